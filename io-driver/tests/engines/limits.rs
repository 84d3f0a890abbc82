//! What a source may cost before and after it answers a challenge.

use std::net::SocketAddr;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_wire::packet::Part;
use mesa_wire::stun::Stun;

use crate::net::{NEC, Net, STAR, address};
use crate::relay::{galaxy, hide_star};
use crate::value::{Value, peek, topic};

const MIB: usize = 1 << 20;

fn publisher(bytes: usize) -> (Net, SocketAddr, Value) {
    let (mut net, at, value) = (Net::new(), address(2), Value::new(STAR, "a", bytes));
    net.add(at, STAR, &Config::default());
    net.publish(at, &value);
    (net, at, value)
}

/// Asks for 10 MB a second, spread over `lanes`, and returns the bytes that were sent for it.
fn draw(net: &mut Net, at: SocketAddr, value: &Value, lanes: &[SocketAddr], seconds: u32) -> usize {
    let (before, mut lanes) = (net.node(at).sent_bytes, lanes.iter().cycle());
    for _ in 0..seconds * 100 {
        for (leaf, &lane) in (0..100).zip(&mut lanes) {
            net.send(lane, at, &value.peek(Part::Fragment(leaf)));
        }
        net.run_for(Duration::from_millis(10));
    }
    net.node(at).sent_bytes - before
}

#[test]
fn an_address_gets_about_a_megabyte_a_second_until_it_answers_its_challenge() {
    let ((mut net, at, value), asker) = (publisher(MIB), address(9));
    assert!(draw(&mut net, at, &value, &[asker], 1) < 2_400_000);
    let challenge = net.collect(asker).iter().find_map(|datagram| Stun::decode(datagram));
    let Some(Stun::Request { id }) = challenge else { panic!("no challenge") };

    let neighbour = SocketAddr::new(asker.ip(), 1);
    let guess = std::array::from_fn(|index| id[index] ^ u8::from(index == 11));
    net.send(neighbour, at, &Stun::Response { id, address: at }.encode());
    net.send(asker, at, &Stun::Response { id: guess, address: at }.encode());
    assert!((1_000_000..1_300_000).contains(&draw(&mut net, at, &value, &[asker], 1)));
    assert_eq!(net.figure(at, "proven_lanes"), 0);

    net.send(asker, at, &Stun::Response { id, address: at }.encode());
    assert!(draw(&mut net, at, &value, &[asker], 1) > 10_000_000);

    // It is asked again before its answer runs out.
    net.run_for(Duration::from_secs(595));
    net.collect(asker);
    net.send(asker, at, &value.peek(Part::Fragment(0)));
    assert!(net.collect(asker).iter().any(|datagram| Stun::decode(datagram).is_some()));
    net.run_for(Duration::from_secs(10));
    assert!(draw(&mut net, at, &value, &[asker], 1) < 2_400_000);
}

#[test]
fn a_transfer_that_outlasts_its_answer_is_never_held_back_even_if_challenges_are_lost() {
    let ((mut net, at, value), asker) = (publisher(MIB), address(9));
    let mut challenges = 0;
    // For 25 minutes, it asks every 5 seconds for more than a stranger may have at once.
    for round in 0..300 {
        (0..1024).for_each(|leaf| net.send(asker, at, &value.peek(Part::Fragment(leaf))));
        let mail = net.collect(asker);
        let challenge = mail.iter().find_map(|datagram| Stun::decode(datagram));
        let pages = mail.len() - usize::from(challenge.is_some());
        assert_eq!(pages == 1024, round > 0, "{pages} pages in round {round}");
        if let Some(Stun::Request { id }) = challenge {
            if challenges % 5 == 0 {
                net.send(asker, at, &Stun::Response { id, address: at }.encode());
            }
            challenges += 1;
        }
        net.run_for(Duration::from_secs(5));
    }
    assert_eq!(challenges, 11);
}

#[test]
fn many_ports_of_one_host_share_an_allowance() {
    let (mut net, at, value) = publisher(MIB);
    let lanes: Vec<_> = (1..=100).map(|port| SocketAddr::new(address(9).ip(), port)).collect();
    draw(&mut net, at, &value, &lanes, 2);
    assert!(draw(&mut net, at, &value, &lanes, 1) < 2_600_000);
}

#[test]
fn a_small_read_meets_no_challenge_and_a_large_one_no_cap() {
    let (mut net, at, value) = publisher(8 * MIB);
    (0..200).for_each(|leaf| net.send(address(8), at, &value.peek(Part::Fragment(leaf))));
    assert_eq!(net.collect(address(8)).len(), 200);

    net.add(address(9), NEC, &Config::default());
    net.read(address(9), &value.topic, at);
    net.finish();
    assert_eq!((net.figure(at, "proven_lanes"), net.figure(at, "unproven")), (1, 0));
}

#[test]
fn a_flood_that_fills_the_table_soon_costs_the_keyholder_little_and_a_read_goes_on() {
    let (mut net, at, value) = publisher(2 * MIB);
    let flood = |net: &mut Net, names: std::ops::Range<u32>| {
        let before = net.node(at).wants;
        for name in names {
            net.send(
                address(100 + name as u16 % 8),
                at,
                &peek(&topic(STAR, &name.to_string()), Part::First),
            );
            net.run_for(Duration::from_micros(50));
        }
        net.node(at).wants - before
    };
    let wants = [0..20_000, 20_000..40_000].map(|names| flood(&mut net, names));
    assert!(wants[0] > 8000 && wants[1] < 1000, "{wants:?}");
    net.add(address(9), NEC, &Config::default());
    net.read(address(9), &value.topic, at);
    assert!(net.finish() < Duration::from_millis(100));
}

#[test]
fn a_flood_of_names_is_bounded_and_displaces_no_one() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (early, late) = (Value::new(STAR, "early", 10), Value::new(STAR, "late", 10));
    net.send(address(8), relay, &early.peek(Part::First));
    for name in 0..100_000_u32 {
        let from = address(100 + name as u16 % 8);
        net.send(from, relay, &peek(&topic(STAR, &name.to_string()), Part::First));
        if name % 100 == 0 {
            net.run_for(Duration::from_millis(3));
        }
    }
    net.send(address(9), relay, &late.peek(Part::First));
    assert!(net.collect(star).len() < 8300);
    assert!(net.figure(relay, "rate_limited") > 50_000);
    for (asker, value) in [(address(8), early), (address(9), late)] {
        net.send(star, relay, &value.page(Part::First).encode());
        assert_eq!(net.collect(asker).len(), 1);
    }
    net.run_for(Duration::from_secs(31));
    assert_eq!(net.figure(relay, "pending_askers"), 0);
}

/// Sends the galaxy new names at a pace that every rate allows, for 10 seconds.
fn fill_table(from: fn(u32) -> SocketAddr) -> (Net, SocketAddr, SocketAddr) {
    let (mut net, relay, star) = galaxy(&Config::default());
    for name in 0..40_000 {
        net.send(from(name), relay, &peek(&topic(STAR, &name.to_string()), Part::First));
        net.run_for(Duration::from_micros(250));
    }
    net.collect(star);
    (net, relay, star)
}

#[test]
fn one_host_with_many_ports_gets_one_share_of_a_crowded_table() {
    let (mut net, relay, star) = fill_table(|name| SocketAddr::new(address(66).ip(), name as u16));
    assert_eq!(net.figure(relay, "pending_askers"), 8192);
    net.send(address(9), relay, &peek(&topic(STAR, "a"), Part::First));
    assert_eq!(net.collect(star).len(), 1);
}

#[test]
fn a_reader_gets_through_a_table_that_forged_addresses_have_filled() {
    let (mut net, relay, star) = fill_table(|name| address(100 + name as u16));
    assert_eq!(net.figure(relay, "pending_askers"), 8192);
    let value = Value::new(STAR, "a", 100_000);
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    hide_star(&mut net, u32::MAX);
    net.add(address(9), NEC, &Config::default());
    net.read(address(9), &value.topic, relay);
    assert!(net.finish() < Duration::from_secs(1));
}

/// Has `lane` ask for more than a stranger may, and answer the challenge that this draws.
pub(crate) fn prove(net: &mut Net, at: SocketAddr, value: &Value, lane: SocketAddr) {
    (0..300).for_each(|leaf| net.send(lane, at, &value.peek(Part::Fragment(leaf))));
    let challenge = net.collect(lane).iter().find_map(|datagram| Stun::decode(datagram));
    let Some(Stun::Request { id }) = challenge else { panic!("no challenge") };
    net.send(lane, at, &Stun::Response { id, address: at }.encode());
}

/// Asks for a first page once from each of these ports of one host.
fn throng(net: &mut Net, at: SocketAddr, value: &Value, ports: std::ops::Range<u16>) {
    let peek = value.peek(Part::First);
    ports.for_each(|port| net.send(SocketAddr::new(address(66).ip(), port), at, &peek));
    net.run_for(Duration::from_millis(10));
}

#[test]
fn the_oldest_stranger_makes_way_when_too_many_wait_for_one_name() {
    let ((mut net, at, value), unbound) = (publisher(MIB), Value::new(STAR, "b", 100));
    let [early, late, stranger] = [7, 8, 9].map(address);
    [early, late].into_iter().for_each(|lane| prove(&mut net, at, &value, lane));
    net.send(early, at, &unbound.peek(Part::First));
    throng(&mut net, at, &unbound, 1..2100);
    for lane in [late, stranger] {
        net.send(lane, at, &unbound.peek(Part::First));
    }
    net.run_for(Duration::from_millis(10));
    assert_eq!(net.figure(at, "pending_askers"), 2048);
    net.publish(at, &unbound);
    for lane in [early, late, stranger] {
        assert_eq!(net.collect(lane), [unbound.page(Part::First).encode()], "{lane}");
    }
    assert_eq!(net.figure(at, "pending_askers"), 0);
}

#[test]
fn a_stranger_pays_for_each_peek_of_a_name_that_a_crowd_waits_for() {
    for (ports, is_limited) in [(1000, false), (1100, true)] {
        let ((mut net, at, _), unbound) = (galaxy(&Config::default()), Value::new(STAR, "b", 100));
        (0..15).for_each(|_| throng(&mut net, at, &unbound, 0..ports));
        assert_eq!(net.figure(at, "rate_limited") > 0, is_limited, "{ports} ports");
    }
}
