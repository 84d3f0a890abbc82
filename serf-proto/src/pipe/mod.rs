//! The pipe between the keyholder and the driver. Both ends come from one binary, so this protocol
//! has no version and may change in any release.

mod message;
mod status;
mod stream;

pub use message::*;
pub use status::*;
pub use stream::{Message, Parcel, Pipe};

/// The scale of a block: the unit in which values are stored, served and cached.
pub const BLOCK_SCALE: u32 = 10;

/// The size of a block.
pub const BLOCK_BYTES: usize = mesa_wire::lockstep::LEAF_BYTES << BLOCK_SCALE;

/// The most [`Report::Want`]s that may await an answer.
pub const MAX_OPEN_WANTS: usize = 1024;
