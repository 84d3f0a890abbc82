//! Pooled bump arenas under a byte budget.
//!
//! Touching fresh memory costs about as much as hashing it, so a node takes its large buffers from
//! a [`Pool`] and gives them back whole. The pool's budget is also the limit on that memory.
//! [`Shares`] is the rule by which peers and hosts divide that, and every other budget.
//! Both processes also limit rates with a [`Meter`], and time their peers with a [`RoundTrip`].
//!
//! This crate serves the `mesa` binary. Its items are hidden, and may change in any release.

mod arena;
mod copy;
mod hints;
mod meter;
mod pool;
mod round_trip;
mod shared;
mod shares;

#[doc(hidden)]
pub use arena::{ALIGNMENT, Arena};
#[doc(hidden)]
pub use hints::prefetch_after;
#[doc(hidden)]
pub use meter::{Meter, Nanos, Rate};
#[doc(hidden)]
pub use pool::Pool;
#[doc(hidden)]
pub use round_trip::RoundTrip;
#[doc(hidden)]
pub use shared::SharedMemory;
#[doc(hidden)]
pub use shares::{Ruling, Shares};
