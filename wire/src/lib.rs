//! The formats that Mesa shares with Urbit: ships, paths, nouns, packets and Lockstep trees.
//!
//! A host needs only [`Ship`], [`Path`] and [`Noun`]. The rest serves the `mesa` binary: it is
//! hidden, and may change in any release.

#[doc(hidden)]
pub mod aura;
#[doc(hidden)]
pub mod jael;
#[doc(hidden)]
pub mod legacy;
#[doc(hidden)]
pub mod lockstep;
mod mug;
mod murmur;
mod noun;
#[doc(hidden)]
pub mod packet;
mod path;
#[doc(hidden)]
pub mod run;
mod saved_text;
mod ship;
#[doc(hidden)]
pub mod stun;

#[doc(hidden)]
pub use noun::stream;
pub use noun::{Atom, CueError, Noun, ParseNounError};
pub use path::{Path, PathError};
#[doc(hidden)]
pub use saved_text::{NotText, saved_lines, saved_text};
pub use ship::{Rank, Ship, ShipError};
