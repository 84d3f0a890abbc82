//! The pipe between the keyholder and the driver. Both ends come from one binary, so this protocol
//! has no version and may change in any release.

mod legacy;
mod message;
mod shelf;
mod status;
mod stream;

pub use legacy::*;
pub use message::*;
pub use shelf::pair;
pub use status::*;
pub use stream::{Message, Parcel, Pipe};

/// The scale of a block: the unit in which values are stored, served and cached.
pub const BLOCK_SCALE: u32 = 10;

/// The size of a block.
pub const BLOCK_BYTES: usize = mesa_wire::lockstep::LEAF_BYTES << BLOCK_SCALE;

/// The most [`Report::Want`]s that may await an answer.
pub const MAX_OPEN_WANTS: usize = 2048;

/// The longest chain of sponsors above a ship. A moon has three.
pub const MAX_SPONSORS: usize = 4;

/// The most sponsored ships whose lanes are kept. As many comets are kept besides.
pub const MAX_SPONSEES: usize = 131_072;

/// The largest fragment in a packet is `2^MAX_FRAGMENT_SCALE` leaves.
pub const MAX_FRAGMENT_SCALE: u32 = 5;
