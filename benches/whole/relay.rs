//! Transfers through a relay, and beside a flood.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use mesa_wire::packet::Part;

use crate::Settings;
use crate::contender::{Mesa, PATH, get_lap, lap};
use crate::race::{Contender, race, sync_scratch};
use crate::support::{Hidden, MIB, Node, STAR, Sample, Socket, ZOD, public_name, wait_until};

const FLOODERS: u8 = 16;
const FLOOD_NAMES_A_MILLISECOND: u64 = 50;

/// The relay verifies and keeps what it passes on. Its cache is far smaller than the file, and
/// each round reads a path of its own.
pub(crate) fn relayed(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes);
    let Some(ours) = through_relay("relayed", &sample) else { return };
    let mut contenders = vec![ours, Mesa::default().contender("direct", &sample)];
    contenders.extend(settings.with_rival(|| through_relay("rival", &sample)).flatten());
    race(&sample, settings.rounds, contenders);
}

pub(crate) fn cached(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes.min(256 * MIB));
    let Some(mut hidden) = start(&["--cache-size", "512MiB"]) else { return };
    let (reader, lane) = (hidden.reader(&[]), hidden.lane());
    hidden.star.publish(PATH, &sample, &[]);
    // A relay whose keyholder is slow to check the first page passes fragments on unkept.
    wait_until("the relay to hold the whole value", || {
        let sent = || hidden.star.count("counters", "packets_out");
        let before = sent();
        reader.assert_downloaded(reader.download(STAR, PATH, lane, "copy"), "copy", &sample);
        sent() == before
    });
    let _ = hidden.star.stop(nix::sys::signal::Signal::SIGTERM);
    let nodes = [("relay", &hidden.galaxy), ("reader", &reader)];
    let run = || lap(reader.get(STAR, PATH, lane), &nodes, &sample);
    beside_direct(settings, &sample, Contender { name: "cached", run: Box::new(run) });
}

/// The flood's own processor time is not counted, though it comes out of the same cores.
pub(crate) fn flood(settings: &Settings) {
    println!(
        "  {FLOOD_NAMES_A_MILLISECOND},000 distinct names a second, from {FLOODERS} addresses"
    );
    let sample = Sample::random(settings.file_bytes);
    let (publisher, reader) = Node::pair();
    publisher.publish(PATH, &sample, &[]);
    let mut names = 0;
    let run = || {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| send_flood(publisher.address, &mut names, &is_over));
            let lap = get_lap(&publisher, &reader, publisher.address, false, &sample);
            is_over.store(true, Ordering::Relaxed);
            println!("  the publisher's peak so far: {} MiB", lap.peak_bytes[0] / MIB);
            lap
        })
    };
    beside_direct(settings, &sample, Contender { name: "flooded", run: Box::new(run) });
}

fn through_relay<'a>(name: &'static str, sample: &'a Sample) -> Option<Contender<'a>> {
    let hidden = start(&[])?;
    let (reader, mut round) = (hidden.reader(&[]), 0);
    let run = move || {
        round += 1;
        let path = format!("{PATH}/{round}");
        hidden.star.publish(&path, sample, &[]);
        sync_scratch();
        let nodes = [("relay", &hidden.galaxy), ("publisher", &hidden.star), ("reader", &reader)];
        let lap = lap(reader.get(STAR, &path, hidden.lane()), &nodes, sample);
        hidden.star.run(&["unpublish", &path]).success();
        lap
    };
    Some(Contender { name, run: Box::new(run) })
}

fn start(flags: &[&str]) -> Option<Hidden> {
    let hidden = Hidden::start(flags);
    if hidden.is_none() {
        println!("  skipped: hiding a publisher behind its relay needs IPv6 on loopback");
    }
    hidden
}

fn beside_direct<'a>(settings: &Settings, sample: &'a Sample, contender: Contender<'a>) {
    race(sample, settings.rounds, vec![contender, Mesa::default().contender("direct", sample)]);
}

fn send_flood(to: SocketAddr, names: &mut u64, is_over: &AtomicBool) {
    const LONGEST: Duration = Duration::from_secs(60);
    let sockets: Vec<_> =
        (0..FLOODERS).map(|n| Socket::at(([127, 0, 1, 1 + n], 0).into())).collect();
    let (start, first) = (Instant::now(), *names);
    while !is_over.load(Ordering::Relaxed) && start.elapsed() < LONGEST {
        let due = first + start.elapsed().as_millis() as u64 * FLOOD_NAMES_A_MILLISECOND;
        for name in std::mem::replace(names, due)..due {
            let path = format!("publ/1/flood/{name}");
            sockets[name as usize % sockets.len()].peek(to, public_name(ZOD, &path, Part::First));
        }
        thread::sleep(Duration::from_millis(1));
    }
}
