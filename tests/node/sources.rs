//! One read from several lanes at once.

use std::net::SocketAddr;
use std::time::Duration;

use crate::support::*;

const VALUE_BYTES: u64 = 8 * MIB;
const ROUNDS: usize = 4;

/// Slow enough that a download lasts until every lane has joined it.
const SLOW: Faults = Faults {
    seed: 1,
    drop: 0.0,
    repeat: 0.0,
    reorder: 0.0,
    corrupt: 0.0,
    forge: 0.0,
    delay: Duration::from_millis(2),
    bits_per_second: Some(40e6),
};

fn published() -> (Node, Node, Sample) {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(VALUE_BYTES);
    zod.publish("/file", &sample, &[]);
    (zod, nec, sample)
}

fn download_by(reader: &Node, [first, second]: [SocketAddr; 2], sample: &Sample) {
    let mut get = reader.get(ZOD, "/file", first);
    get.args(["--via", &second.to_string(), "-o"]).arg(reader.file("copy"));
    reader.assert_downloaded(Job::start(&mut get), "copy", sample);
}

/// A lane whose proxy is kept off the processor rightly loses its share, so one round may say
/// nothing. Every round must still give the right bytes.
fn in_some_round<T: std::fmt::Debug>(round: impl Fn() -> Result<(), T>) {
    let failures: Vec<T> = (0..ROUNDS).map_while(|_| round().err()).collect();
    assert!(failures.len() < ROUNDS, "{failures:?}");
}

#[test]
fn every_lane_carries_a_share() {
    in_some_round(|| {
        let (zod, nec, sample) = published();
        let lanes = [(); 2].map(|()| Proxy::new(zod.address, SLOW));
        download_by(&nec, lanes.each_ref().map(|lane| lane.address), &sample);
        let pages = lanes.each_ref().map(|lane| lane.counters().from_target);
        pages.iter().all(|&pages| pages > VALUE_BYTES / KIB / 16).then_some(()).ok_or(pages)
    });
}

#[test]
fn a_lane_that_dies_is_left_behind() {
    in_some_round(|| {
        let (zod, nec, sample) = published();
        let (dying, honest) = (Gate::new(zod.address, MIB), Proxy::new(zod.address, SLOW));
        download_by(&nec, [dying.address, honest.address], &sample);
        (dying.furthest_bytes() > 0).then_some(()).ok_or("it was not used while it lived")
    });
}

#[test]
fn a_lane_that_lies_is_dropped() {
    in_some_round(|| {
        let (zod, nec, sample) = published();
        let liar = Proxy::with_hook(zod.address, SLOW, forge_fragments);
        let honest = Proxy::new(zod.address, SLOW);
        download_by(&nec, [liar.address, honest.address], &sample);
        let forged = nec.count("drops", "forged");
        (1..200).contains(&forged).then_some(()).ok_or(format!("{forged} forgeries were tested"))
    });
}

fn forge_fragments(direction: Direction, datagram: &[u8]) -> Verdict {
    if direction == Direction::ToTarget || fragment_of(datagram).is_none() {
        return Verdict::Pass;
    }
    let mut forged = datagram.to_vec();
    *forged.last_mut().unwrap() ^= 1;
    if !mesa_wire::run::is_ours(datagram) {
        mesa_wire::packet::set_checksums(&mut forged, datagram.len());
    }
    Verdict::Replace(vec![forged])
}
