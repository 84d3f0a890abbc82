//! The formats that Mesa shares with Urbit: ships, paths, nouns, packets and Lockstep trees.

pub mod aura;
#[doc(hidden)]
pub mod legacy;
pub mod lockstep;
mod mug;
mod murmur;
mod noun;
pub mod packet;
mod path;
mod saved_text;
mod ship;
pub mod stun;

pub use noun::{Atom, CueError, Noun, ParseNounError, stream};
pub use path::{Path, PathError};
pub use saved_text::{NotText, saved_lines, saved_text};
pub use ship::{Rank, Ship, ShipError};
