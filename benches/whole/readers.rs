//! Many readers at once.

use std::fs::{self, File};
use std::time::Instant;

use mesa_wire::Ship;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::Settings;
use crate::contender::PATH;
use crate::race::{gigabits_a_second, median};
use crate::support::{GIB, Launch, MIB, Node, Sample, ZOD, files_under};
use crate::usage::cpu_time_by_thread;

const READERS: u64 = 80;
const VALUE_BYTES: u64 = 16 * MIB;
const THREAD_READERS: u64 = 12;

/// More than the publisher's cache has blocks, each with a value of its own.
pub(crate) fn many(settings: &Settings) {
    let count = settings.scaled(READERS);
    println!("  {count} reads of 16 MiB, beside one read of as much; all from a cold page cache");
    let (small, large) = (Sample::random(VALUE_BYTES), Sample::random(count * VALUE_BYTES));
    let names = [
        "a node each: rate / one read's",
        "  read from the disk / sent",
        "  read by the keyholder / sent",
        "all by one node: rate / one read's",
        "  read from the disk / sent",
        "  read by the keyholder / sent",
        "one read, Gbit/s",
    ];
    settings.compare(names, || {
        let publisher = Node::start(ZOD);
        let nodes = readers_of(&publisher, count);
        let (each, one) = (Vec::from_iter(&nodes), vec![&nodes[0]; nodes.len()]);
        (0..nodes.len()).for_each(|read| publisher.publish(&format!("/{read}"), &small, &[]));
        publisher.publish(PATH, &large, &[]);
        let own_value = |read| format!("/{read}");
        // A node's first read also pays for touching its memory.
        read_at_once(&publisher, &each, |_| own_value(0), &small);

        let by_each = serve_cold(&publisher, &each, own_value, &small);
        let [alone, ..] = serve_cold(&publisher, &one[..1], |_| PATH.to_owned(), &large);
        let by_one = serve_cold(&publisher, &one, own_value, &small);
        [by_each[0] / alone, by_each[1], by_each[2], by_one[0] / alone, by_one[1], by_one[2], alone]
    });
}

/// With the readers on the same cores, this shows how the work divides and not what that gains.
pub(crate) fn threads(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes.min(32 * MIB));
    let count = settings.scaled(THREAD_READERS);
    println!("  {count} nodes read one cached value of {} MiB", sample.bytes / MIB);
    for threads in ["1", "2", "4"] {
        let publisher = Launch::new(ZOD).flags(&["--threads", threads]).start();
        publisher.publish(PATH, &sample, &[]);
        let (nodes, driver) = (readers_of(&publisher, count), publisher.driver());
        let readers = Vec::from_iter(&nodes);
        read_at_once(&publisher, &readers[..1], |_| PATH.to_owned(), &sample);
        let before = cpu_time_by_thread(driver);
        let round = |_| read_at_once(&publisher, &readers, |_| PATH.to_owned(), &sample);
        let rate = median((0..settings.rounds).map(round));
        let gib = (settings.rounds as u64 * count * sample.bytes) as f64 / GIB as f64;
        let spent = cpu_time_by_thread(driver).into_iter().zip(before);
        let spent: Vec<_> = spent.map(|(new, old)| (new - old).as_secs_f64() / gib).collect();
        println!("  --threads {threads}: {rate:.3} Gbit/s; CPU-s/GiB by thread {spent:.2?}");
    }
}

fn readers_of(publisher: &Node, count: u64) -> Vec<Node> {
    let readers: Vec<_> = (1..=count).map(|ship| Node::start(Ship::new(ship.into()))).collect();
    readers.iter().for_each(|reader| reader.meet(publisher.identity()));
    readers
}

/// Gives the rate, and the bytes that the disk and the keyholder read for each one delivered.
fn serve_cold(
    publisher: &Node,
    readers: &[&Node],
    path: impl Fn(usize) -> String,
    sample: &Sample,
) -> [f64; 3] {
    for file in files_under(&publisher.pier().join("values")) {
        let file = File::open(file).unwrap();
        posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
    let keyholder = publisher.keyholder();
    let counts = || ["read_bytes", "rchar"].map(|name| keyholder.io_count(name));

    let (before, rate, after) =
        (counts(), read_at_once(publisher, readers, path, sample), counts());
    let sent = sample.bytes * readers.len() as u64;
    // Only root can see the counts.
    let share = |it: usize| Some((after[it]? - before[it]?) as f64 / sent as f64);
    let [from_disk, by_keyholder] = [0, 1].map(|it| share(it).unwrap_or(f64::NAN));
    [rate, from_disk, by_keyholder]
}

/// Gives the rate of all together.
fn read_at_once(
    publisher: &Node,
    readers: &[&Node],
    path: impl Fn(usize) -> String,
    sample: &Sample,
) -> f64 {
    let start = Instant::now();
    let get = |(read, reader): (usize, &&Node)| {
        reader.download(ZOD, &path(read), publisher.address, &read.to_string())
    };
    for download in readers.iter().enumerate().map(get).collect::<Vec<_>>() {
        download.finish().success();
    }
    let elapsed = start.elapsed();
    for copy in readers.iter().enumerate().map(|(read, reader)| reader.file(&read.to_string())) {
        sample.assert_copied_to(&copy);
        fs::remove_file(copy).unwrap();
    }
    gigabits_a_second(sample.bytes * readers.len() as u64, elapsed)
}
