//! Engines wired together, each with a stand-in for its keyholder.

mod captures;
mod limits;
mod net;
mod relay;
mod sizes;
mod sources;
mod sponsors;
mod value;
