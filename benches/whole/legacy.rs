//! The legacy protocols, at the size for which real ships were measured.

use std::net::SocketAddr;
use std::time::Instant;

use mesa_serf_proto::host::{Audience, Content, Protocol, Request, Source, Space};
use mesa_wire::{Noun, Ship};

use crate::Settings;
use crate::race::median;
use crate::support::{Hidden, Host, Launch, Node, path, random_atom};

const BYTES: usize = 2 << 20;

/// What two real ships reach on loopback, in Gbit/s.
const REAL_AMES: f64 = 0.003;
const REAL_FINE: f64 = 0.001;

pub(crate) fn direct(settings: &Settings) {
    let (far, near) = Node::pair();
    near.route(far.ship, far.address);
    measure(settings, &near, &far, far.address);
}

pub(crate) fn relayed(settings: &Settings) {
    let Some(hidden) = Hidden::start(&[]) else {
        return println!("  skipped: hiding a ship behind its relay needs IPv6 on loopback");
    };
    let near = Launch::new(Ship::new(0x200)).under(hidden.lane()).start();
    near.introduce(&hidden.galaxy);
    near.introduce(&hidden.star);
    hidden.galaxy.await_sponsees(2);
    measure(settings, &near, &hidden.star, hidden.lane());
}

/// Each round has a plea and a value of its own, so nothing is signed ahead of time.
fn measure(settings: &Settings, near: &Node, far: &Node, via: SocketAddr) {
    let (mut host, mut other) = (near.host(), far.host());
    host.perform(Request::Pin { ship: far.ship, protocol: Some(Protocol::Legacy) });
    other.perform(Request::Pin { ship: near.ship, protocol: Some(Protocol::Legacy) });
    other.perform(Request::Sink);
    let rounds = 1..=settings.rounds as u64;

    let pleas = rounds.clone().map(|round| {
        let (payload, start) = (Content::Noun(random_atom(BYTES, round).into()), Instant::now());
        let plea = host.send(Host::plea(far.ship, 1, round, payload));
        other.ack_next();
        assert_eq!(host.done(&plea), None);
        start.elapsed().as_secs_f64()
    });
    report("a plea over Ames", median(pleas), REAL_AMES);

    let reads = rounds.map(|round| {
        let (at, value) = (format!("/{round}"), Noun::cell("atom", random_atom(BYTES, round)));
        other.publish(Audience::Public, &at, &value);
        let source =
            Source { ship: far.ship, path: path(&at), space: Space::Public, via: vec![via] };
        let start = Instant::now();
        assert!(host.read(source) == value);
        start.elapsed().as_secs_f64()
    });
    report("a value over Fine", median(reads), REAL_FINE);
}

fn report(what: &str, seconds: f64, real_rate: f64) {
    let rate = 8.0 * BYTES as f64 / seconds / 1e9;
    println!("  2 MiB, {what}: {rate:.3} Gbit/s, {:.0} times a real ship's", rate / real_rate);
}
