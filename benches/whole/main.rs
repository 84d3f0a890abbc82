//! Benchmarks of whole nodes, as real processes, beside TCP and QUIC.
//!
//! `cargo bench --bench whole -- [ROW]...` runs the rows whose names contain any `ROW`, or all.
//!
//! | Variable | Sets | Default |
//! |---|---|---|
//! | `MESA_BENCH_MIB` | the size of the file | 1024 |
//! | `MESA_BENCH_ROUNDS` | the rounds that each median is taken over | 5 |
//! | `MESA_BENCH_DIVISOR` | what crowds of peers and reads are divided by | 1 |
//! | `MESA_BENCH_RIVAL` | another `mesa` program, to run beside this one | none |
//! | `MESA_BENCH_TMPFS` | a directory that is held in memory | `/dev/shm` |
//! | `MESA_BENCH_PLOT` | where to write the plot of the headline rows | nowhere |
//!
//! `cargo test --bench whole` runs every row once at a small size, to show that it works.

mod builds;
mod bulk;
mod contender;
mod crowd;
mod delay;
mod legacy;
mod paths;
mod peers;
mod pings;
mod plot;
mod race;
mod readers;
mod relay;
mod small;
mod star;
mod storage;
#[expect(dead_code, unused_imports, reason = "the benchmarks need a part of the tests' harness")]
#[path = "../../tests/node/support/mod.rs"]
mod support;
mod usage;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use Medium::{Disk, Memory};
use race::Standing;
use support::{MIB, Site};

/// The rows that race the other protocols, and are plotted.
const HEADLINES: &[Row<Vec<Standing>>] = &[
    ("main-tmpfs", Memory, bulk::main_job),
    ("main-disk", Disk, bulk::main_job),
    ("veth-split", Memory, paths::split_veth),
    ("veth-limited", Memory, paths::limited_veth),
];

const ROWS: &[Row<()>] = &[
    ("private", Memory, bulk::private),
    ("plain", Memory, bulk::plain_backend),
    ("no-offload", Memory, bulk::no_offload),
    ("large-fragments", Memory, bulk::large_fragments),
    ("delay-long", Memory, delay::long_transfer),
    ("delay-short", Memory, delay::short_transfer),
    ("proxy", Memory, delay::lossy_link),
    ("many-readers", Disk, readers::many),
    ("threads", Memory, readers::threads),
    ("relayed", Memory, relay::relayed),
    ("cached", Memory, relay::cached),
    ("flood", Memory, relay::flood),
    ("legacy-direct", Disk, legacy::direct),
    ("legacy-sponsor", Disk, legacy::relayed),
    ("publish", Disk, storage::publish),
    ("memory", Disk, storage::memory),
    ("small-read", Disk, small::cached_read),
    ("plea-latency", Disk, small::plea_latency),
    ("plea-rate", Disk, small::plea_rate),
    ("append-latency", Disk, small::append_latency),
    ("idle", Disk, small::idle),
    ("dead-peers", Disk, crowd::dead_peers),
    ("star", Disk, star::sponsees),
];

type Row<T> = (&'static str, Medium, fn(&Settings) -> T);

/// Where a row keeps its piers and files. Memory measures the protocol, and the disk the job.
#[derive(Clone, Copy)]
enum Medium {
    Memory,
    Disk,
}

struct Settings {
    file_bytes: u64,
    rounds: usize,
    /// What crowds, and the time spent watching them, are divided by.
    divisor: u32,
    rival: Option<PathBuf>,
    tmpfs: PathBuf,
}

impl Settings {
    fn scaled(&self, count: u64) -> u64 {
        count.div_ceil(self.divisor.into())
    }

    fn shortened(&self, time: Duration) -> Duration {
        time / self.divisor
    }

    fn run<T>(&self, &(name, medium, row): &Row<T>) -> T {
        let (site, place) = match medium {
            Memory => (Site { directory: self.tmpfs.clone(), ..Site::current() }, "in memory"),
            Disk => (Site::current(), "on disk"),
        };
        println!("\n{name}, {place}");
        site.during(|| row(self))
    }
}

fn main() {
    let args: Vec<String> = env::args().skip(1).collect();
    if args.first().is_some_and(|first| first == peers::ARGUMENT) {
        return peers::main(&args[1..]);
    }
    // Only `cargo bench` passes this flag.
    let is_timed = args.iter().any(|arg| arg == "--bench");
    let (mib, rounds, divisor) = if is_timed { (1024, 5, 1) } else { (8, 1, 100) };
    let settings = Settings {
        file_bytes: setting("MESA_BENCH_MIB", mib) * MIB,
        rounds: setting("MESA_BENCH_ROUNDS", rounds) as usize,
        divisor: setting("MESA_BENCH_DIVISOR", divisor).try_into().unwrap_or(u32::MAX),
        rival: env::var_os("MESA_BENCH_RIVAL").map(PathBuf::from),
        tmpfs: env::var_os("MESA_BENCH_TMPFS").map_or("/dev/shm".into(), PathBuf::from),
    };
    let filters: Vec<_> = args.iter().filter(|arg| !arg.starts_with('-')).collect();
    let is_wanted =
        |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(*filter));
    let names = HEADLINES.iter().map(|row| row.0).chain(ROWS.iter().map(|row| row.0));
    if !names.clone().any(is_wanted) {
        println!("no row matches; the rows are {}", names.collect::<Vec<_>>().join(", "));
    }

    let headlines = HEADLINES.iter().filter(|row| is_wanted(row.0));
    let races: Vec<_> = headlines.map(|row| (row.0, settings.run(row))).collect();
    if let Some(path) = env::var_os("MESA_BENCH_PLOT") {
        std::fs::write(path, plot::draw(&races).unwrap()).expect("the plot cannot be written");
    }
    ROWS.iter().filter(|row| is_wanted(row.0)).for_each(|row| settings.run(row));
}

fn setting(variable: &str, default: u64) -> u64 {
    let Ok(text) = env::var(variable) else { return default };
    text.parse().ok().filter(|&number| number > 0).unwrap_or_else(|| {
        eprintln!("{variable} must be a whole number above zero");
        std::process::exit(2)
    })
}
