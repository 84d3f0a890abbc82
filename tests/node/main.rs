//! Tests of whole nodes: real processes, started through the real binary, on real sockets and
//! files. Each module is a topic, and `support` is the harness.

mod bundles;
mod captured_flows;
mod captured_reads;
mod commands;
mod decode;
mod disk_full;
mod dns;
mod exactly_once;
mod example_host;
mod flows;
mod forgery;
mod hoarding;
mod hosts;
mod identity;
mod legacy;
mod limits_table;
mod links;
mod load;
mod nat;
mod outputs;
mod pier;
mod privacy;
mod quiet;
mod reasons;
mod relay;
mod resume;
mod roller;
mod series;
mod soak;
mod sockets;
mod sources;
mod store;
mod support;
mod transfer;
