//! Transfers through a relay, and beside a flood.

use std::fs;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use mesa_wire::packet::Part;

use crate::Settings;
use crate::contender::Mesa;
use crate::race::{Contender, Lap, cpu_time, race};
use crate::support::{
    Hidden, MIB, Node, Process, STAR, Sample, Socket, ZOD, public_name, wait_until,
};

const PATH: &str = "/bench";

const FLOODERS: u8 = 16;
const FLOOD_NAMES_A_MILLISECOND: u64 = 50;

/// The relay verifies and keeps what it passes on. Its cache is far smaller than the file, and
/// each round reads a path of its own.
pub(crate) fn relayed(settings: &Settings) {
    let Some(hidden) = start(&[]) else { return };
    let (sample, reader) = (Sample::random(settings.file_bytes), hidden.reader(&[]));
    let mut round = 0;
    let run = || {
        round += 1;
        let path = format!("{PATH}/{round}");
        hidden.star.publish(&path, &sample, &[]);
        let lap = lap([&hidden.galaxy, &reader], Some(&hidden.star), &path, hidden.lane(), &sample);
        hidden.star.run(&["unpublish", &path]).success();
        lap
    };
    beside_direct(settings, &sample, Contender { name: "relayed", run: Box::new(run) });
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
    let run = || lap([&hidden.galaxy, &reader], None, PATH, lane, &sample);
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
            let lap = lap([&publisher, &reader], None, PATH, publisher.address, &sample);
            is_over.store(true, Ordering::Relaxed);
            println!("  the publisher's peak so far: {} MiB", lap.peak_bytes[0] / MIB);
            lap
        })
    };
    beside_direct(settings, &sample, Contender { name: "flooded", run: Box::new(run) });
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

/// One read from `server` of a value of its own, or else of the star's.
fn lap(
    [server, reader]: [&Node; 2],
    star: Option<&Node>,
    path: &str,
    via: SocketAddr,
    sample: &Sample,
) -> Lap {
    let ship = if server.count("tables", "sponsees") > 0 { STAR } else { server.ship };
    let nodes = [("server", Some(server)), ("reader", Some(reader)), ("publisher", star)];
    let nodes: Vec<_> =
        nodes.into_iter().filter_map(|(name, node)| Some((name, node?.processes()))).collect();
    let cpu = |processes: &[Process; 2]| processes.map(cpu_time).iter().sum::<Duration>();
    let before: Vec<_> = nodes.iter().map(|(_, processes)| cpu(processes)).collect();
    crate::race::sync_scratch();

    let start = Instant::now();
    reader.download(ship, path, via, "copy").finish().success();
    let elapsed = start.elapsed();

    let spent =
        nodes.iter().zip(before).map(|((name, processes), old)| (*name, cpu(processes) - old));
    let lap =
        Lap { elapsed, cpu: spent.collect(), peak_bytes: [server, reader].map(Node::peak_bytes) };
    sample.assert_copied_to(&reader.file("copy"));
    fs::remove_file(reader.file("copy")).unwrap();
    lap
}
