//! The files that a command reads and writes outside the pier.

mod attributes;
pub(crate) mod destination;
pub(crate) mod input;
pub(crate) mod partial;
pub(crate) mod received;
