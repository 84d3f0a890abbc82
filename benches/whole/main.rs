//! Benchmarks of whole nodes, as real processes, beside TCP and QUIC.
//!
//! `cargo bench --bench whole -- [ROW]...` runs the rows whose names contain any `ROW`, or all.
//!
//! | Variable | Sets | Default |
//! |---|---|---|
//! | `MESA_BENCH_MIB` | the size of the file | 1024 |
//! | `MESA_BENCH_ROUNDS` | the rounds that each median is taken over | 5 |
//! | `MESA_BENCH_DIVISOR` | what crowds of peers and reads are divided by | 1 |
//! | `MESA_BENCH_PLOT` | where to write the main job's plot | nowhere |
//!
//! `cargo test --bench whole` runs every row once at a small size, to show that it works.

mod bulk;
mod contender;
mod crowd;
mod legacy;
mod paths;
mod peers;
mod pings;
mod plot;
mod race;
mod relay;
mod small;
mod star;
mod storage;
#[expect(dead_code, unused_imports, reason = "the benchmarks need a part of the tests' harness")]
#[path = "../../tests/node/support/mod.rs"]
mod support;

use std::env;
use std::time::Duration;

use support::MIB;

type Row = (&'static str, fn(&Settings));

const ROWS: &[Row] = &[
    ("main", bulk::main_job),
    ("private", bulk::private),
    ("plain", bulk::plain_backend),
    ("no-offload", bulk::no_offload),
    ("large-fragments", bulk::large_fragments),
    ("relayed", relay::relayed),
    ("cached", relay::cached),
    ("flood", relay::flood),
    ("legacy-direct", legacy::direct),
    ("legacy-sponsor", legacy::relayed),
    ("publish", storage::publish),
    ("memory", storage::memory),
    ("small-read", small::cached_read),
    ("plea-latency", small::plea_latency),
    ("plea-rate", small::plea_rate),
    ("append-latency", small::append_latency),
    ("idle", small::idle),
    ("dead-peers", crowd::dead_peers),
    ("star", star::sponsees),
    ("proxy", paths::lossy_proxy),
    ("veth-limited", paths::limited_veth),
    ("veth-split", paths::split_veth),
];

struct Settings {
    file_bytes: u64,
    rounds: usize,
    /// What crowds, and the time spent watching them, are divided by.
    divisor: u32,
}

impl Settings {
    fn scaled(&self, count: u64) -> u64 {
        count.div_ceil(self.divisor.into())
    }

    fn shortened(&self, time: Duration) -> Duration {
        time / self.divisor
    }
}

fn main() {
    let args: Vec<String> = env::args().skip(1).collect();
    if args.first().is_some_and(|first| first == peers::ARGUMENT) {
        return peers::main(&args[1..]);
    }
    // Only `cargo bench` passes this flag.
    let (mib, rounds, divisor) =
        if args.iter().any(|arg| arg == "--bench") { (1024, 5, 1) } else { (8, 1, 100) };
    let settings = Settings {
        file_bytes: setting("MESA_BENCH_MIB", mib) * MIB,
        rounds: setting("MESA_BENCH_ROUNDS", rounds) as usize,
        divisor: setting("MESA_BENCH_DIVISOR", divisor).try_into().unwrap_or(u32::MAX),
    };
    let filters: Vec<_> = args.iter().filter(|arg| !arg.starts_with('-')).collect();
    let is_wanted =
        |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(*filter));
    if !ROWS.iter().any(|(name, _)| is_wanted(name)) {
        let names: Vec<_> = ROWS.iter().map(|(name, _)| *name).collect();
        println!("no row matches; the rows are {}", names.join(", "));
    }
    for (name, run) in ROWS.iter().filter(|(name, _)| is_wanted(name)) {
        println!("\n{name}");
        run(&settings);
    }
}

fn setting(variable: &str, default: u64) -> u64 {
    let Ok(text) = env::var(variable) else { return default };
    text.parse().ok().filter(|&number| number > 0).unwrap_or_else(|| {
        eprintln!("{variable} must be a whole number above zero");
        std::process::exit(2)
    })
}
