//! Engines wired together, each with a stand-in for its keyholder.

mod cache;
mod captures;
mod forgery;
mod limits;
mod net;
mod relay;
mod sizes;
mod sources;
mod sponsors;
mod value;
