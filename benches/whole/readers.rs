//! More readers at once than the publisher's cache has blocks, each of a value of its own.

use std::fs::File;
use std::time::Instant;

use mesa_wire::Ship;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::Settings;
use crate::race::gigabits_a_second;
use crate::support::{MIB, Node, Sample, ZOD, files_under};

const READERS: u64 = 80;
const VALUE_BYTES: u64 = 16 * MIB;

pub(crate) fn many(settings: &Settings) {
    let count = settings.scaled(READERS);
    println!(
        "  {count} nodes read a value of 16 MiB each; then one node reads as much in one value"
    );
    let (small, large) = (Sample::random(VALUE_BYTES), Sample::random(count * VALUE_BYTES));
    let names = [
        "Gbit/s, all together",
        "of one reader's rate",
        "read from the disk / sent",
        "read by the keyholder / sent",
    ];
    settings.compare(names, || {
        let publisher = Node::start(ZOD);
        let readers: Vec<_> = (1..=count).map(|ship| Node::start(Ship::new(ship.into()))).collect();
        readers.iter().for_each(|reader| reader.meet(publisher.identity()));
        let [rate, from_disk, by_keyholder] = serve(&publisher, &readers, &small);
        let [alone, ..] = serve(&publisher, &readers[..1], &large);
        [rate, rate / alone, from_disk, by_keyholder]
    });
}

/// Gives the rate, and the bytes that the disk and the keyholder read for each one delivered.
fn serve(publisher: &Node, readers: &[Node], sample: &Sample) -> [f64; 3] {
    let path = |reader: &Node| format!("/{}/{}", sample.bytes, reader.ship.number());
    readers.iter().for_each(|reader| publisher.publish(&path(reader), sample, &[]));
    for file in files_under(&publisher.pier().join("values")) {
        let file = File::open(file).unwrap();
        posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
    let keyholder = publisher.keyholder();
    let counts = || ["read_bytes", "rchar"].map(|name| keyholder.io_count(name));

    let (before, start) = (counts(), Instant::now());
    let get = |reader: &Node| reader.download(ZOD, &path(reader), publisher.address, "copy");
    for download in readers.iter().map(get).collect::<Vec<_>>() {
        download.finish().success();
    }
    let (elapsed, after) = (start.elapsed(), counts());

    readers.iter().for_each(|reader| sample.assert_copied_to(&reader.file("copy")));
    let sent = sample.bytes * readers.len() as u64;
    // Only root can see the counts.
    let share = |it: usize| Some((after[it]? - before[it]?) as f64 / sent as f64);
    let [from_disk, by_keyholder] = [0, 1].map(|it| share(it).unwrap_or(f64::NAN));
    [gigabits_a_second(sent, elapsed), from_disk, by_keyholder]
}
