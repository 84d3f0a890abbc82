//! The deterministic simulator: real driver and keyholder cores, in a seeded world.
//!
//! `model` is the world, `tasks` are the hosts that use it and check what they are given, and
//! `scenarios` are the tests. `docs/simulator.md` is the manual.

mod model;
mod scenarios;
mod tasks;
