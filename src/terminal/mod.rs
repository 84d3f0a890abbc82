//! What a person types and sees.

pub(crate) mod args;
pub(crate) mod interrupt;
pub(crate) mod logging;
pub(crate) mod output;
pub(crate) mod progress;
