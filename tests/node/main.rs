//! Tests of whole nodes: real processes, started through the real binary, on real sockets and
//! files. Each module is a topic, and `support` is the harness.

mod dns;
mod limits_table;
mod nat;
mod relay;
mod roller;
mod support;
