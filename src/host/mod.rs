//! The command as a host: its node, and what it fetches on the node's behalf.

pub(crate) mod folders;
pub(crate) mod node;
