//! The IPC protocols of a Mesa node, and a client for hosts.

#[doc(hidden)]
pub mod bundle;
#[doc(hidden)]
pub mod control;
mod descriptor;
pub mod host;
mod newt;
#[doc(hidden)]
pub mod pipe;
