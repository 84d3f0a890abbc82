//! Engines wired together, each with a stand-in for its keyholder.

mod cache;
mod captures;
mod crowds;
mod forgery;
mod limits;
mod net;
mod quiet;
mod relay;
mod runs;
mod shares;
mod sizes;
mod sources;
mod sponsors;
mod value;
