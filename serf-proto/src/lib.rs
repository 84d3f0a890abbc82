//! The IPC protocols of a Mesa node, and a client for hosts.
