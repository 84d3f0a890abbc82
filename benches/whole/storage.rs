//! What publishing costs, and how memory depends on a file's size.

use std::fs::{self, File};
use std::time::Instant;

use crate::Settings;
use crate::contender::Mesa;
use crate::race::sync_scratch;
use crate::support::{MIB, Node, Sample, ZOD, scratch};
use crate::usage::cpu_time;

/// Small, so that even the smaller file fills it.
const CACHE_MIB: u64 = 16;

pub(crate) fn publish(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes);
    println!("  {} MiB", sample.bytes / MIB);
    settings.compare(["seconds", "CPU-seconds", "times as long as a copy and a sync"], || {
        let node = Node::start(ZOD);
        let publish = seconds(|| node.publish("/bench", &sample, &[]));
        let directory = scratch();
        let copy = directory.path().join("copy");
        let copy = seconds(|| {
            fs::copy(&sample.path, &copy).unwrap();
            File::open(&copy).unwrap().sync_all().unwrap();
        });
        [publish, cpu_time(node.keyholder()).as_secs_f64(), publish / copy]
    });
}

/// Needs free disk of thirty times the file's size.
pub(crate) fn memory(settings: &Settings) {
    println!("  the peaks of each node's two processes, with a cache of {CACHE_MIB} MiB");
    let flags = &["--cache-size", &format!("{CACHE_MIB}MiB")];
    for bytes in [settings.file_bytes, 10 * settings.file_bytes] {
        let sample = Sample::random(bytes);
        let lap = (Mesa { flags, ..Mesa::default() }.contender("mesa", &sample).run)();
        let [publisher, reader] = lap.peak_bytes.map(|bytes| bytes / MIB);
        println!("  {:>6} MiB: publisher {publisher} MiB, reader {reader} MiB", bytes / MIB);
    }
}

fn seconds(work: impl FnOnce()) -> f64 {
    sync_scratch();
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}
