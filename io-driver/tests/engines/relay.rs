//! Forwarding, and the relay's cache.

use std::net::SocketAddr;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_serf_proto::pipe::{Authenticator, Order, Verdict};
use mesa_wire::Ship;
use mesa_wire::packet::{Body, Packet, Part};

use crate::net::{NEC, Net, PLANET, STAR, ZOD, address};
use crate::value::{Value, peek, topic};

const MIB: usize = 1 << 20;

/// A galaxy, and the address of its star.
pub(crate) fn galaxy(config: &Config) -> (Net, SocketAddr, SocketAddr) {
    let (mut net, relay, star) = (Net::new(), address(1), address(2));
    net.add(relay, ZOD, config);
    net.route(relay, STAR, star);
    (net, relay, star)
}

/// Lets the star talk to its galaxy alone, and loses one packet in `odds` between them.
pub(crate) fn hide_star(net: &mut Net, odds: u32) {
    let mut rng = fastrand::Rng::with_seed(5);
    net.filter = Box::new(move |from, to, _| {
        ![from, to].contains(&address(2)) || [from, to].contains(&address(1)) && rng.u32(..odds) > 0
    });
}

/// The page as the galaxy passes it on.
pub(crate) fn relayed(page: Packet<'_>) -> Vec<u8> {
    let Body::Page { name, data, .. } = page.body else { unreachable!() };
    Packet { hops: 1, body: Body::Page { name, data, next_hop: Some(address(2)) } }.encode()
}

fn crowd(readers: u16, bytes: usize, stagger: Duration, loss_odds: u32) {
    let (mut net, relay, star) = galaxy(&Config::default());
    let value = Value::new(STAR, "big", bytes);
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    hide_star(&mut net, loss_odds);
    for reader in (10..10 + readers).map(address) {
        net.add(reader, NEC, &Config::default());
        net.read(reader, &value.topic, relay);
        net.run_for(stagger);
    }
    net.finish();
    let sent_bytes = net.nodes.remove(&star).unwrap().sent_bytes;
    assert!(sent_bytes < bytes * 3 / 2, "the publisher sent {sent_bytes} bytes");

    net.add(address(9), NEC, &Config::default());
    net.read(address(9), &value.topic, relay);
    net.finish();
    assert_eq!(net.figure(relay, "relayed_streams"), 0);
}

#[test]
fn readers_in_step_cost_the_publisher_one_copy_which_outlasts_it() {
    crowd(30, 2 * MIB + 5, Duration::ZERO, u32::MAX);
}

#[test]
fn so_do_readers_that_straggle_over_a_lossy_path() {
    crowd(30, 2 * MIB, Duration::from_millis(3), 50);
}

#[test]
fn values_pass_through_a_cache_that_is_smaller_or_cannot_check_them() {
    for cache_bytes in [0, 4 * MIB] {
        let (mut net, relay, star) = galaxy(&Config { cache_bytes, ..Config::default() });
        let values = [Value::new(STAR, "a", 6 * MIB), Value::new(STAR, "b", 2 * MIB).private()];
        net.add(star, STAR, &Config::default());
        net.add(address(9), NEC, &Config::default());
        hide_star(&mut net, 100);
        for value in values.iter().chain(&values) {
            net.publish(star, value);
            net.read(address(9), &value.topic, relay);
            net.finish();
        }
    }
}

#[test]
fn a_galaxy_reaches_a_planet_through_its_star() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (planet, asker, value) = (address(3), address(9), Value::new(PLANET, "a", 100));
    net.add(star, STAR, &Config::default());
    net.route(star, PLANET, planet);
    net.send(asker, relay, &value.peek(Part::First));
    let twice_relayed = Packet { hops: 2, body: Body::Peek(value.topic.name(Part::First)) };
    assert_eq!(net.collect(planet), [twice_relayed.encode()]);
    net.send(planet, star, &value.page(Part::First).encode());
    let page = relayed(value.page(Part::First));
    assert_eq!(net.collect(asker), [Packet { hops: 2, ..Packet::decode(&page).unwrap() }.encode()]);
}

#[test]
fn forwards_only_for_ships_that_it_sponsors() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (foreign_star, asker) = (Ship::new(0x101), address(9));
    let reaches = |net: &mut Net, ship, lane| {
        net.send(asker, relay, &peek(&topic(ship, "a"), Part::First));
        !net.collect(lane).is_empty()
    };
    net.route(relay, foreign_star, address(3));
    assert!(!reaches(&mut net, foreign_star, address(3)));
    assert!(reaches(&mut net, PLANET, star));

    net.order(relay, Order::Sponsor { ship: PLANET, sponsor: foreign_star });
    assert!(!reaches(&mut net, PLANET, star));
    net.order(relay, Order::Sponsor { ship: foreign_star, sponsor: ZOD });
    net.route(relay, foreign_star, address(3));
    assert!(reaches(&mut net, PLANET, address(3)));
}

#[test]
fn askers_share_one_peek_and_wait_for_the_page() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let value = Value::new(STAR, "a", 100);
    (10..20).for_each(|asker| net.send(address(asker), relay, &value.peek(Part::First)));
    assert_eq!(net.collect(star).len(), 1);
    net.run_for(Duration::from_secs(20));
    for _ in 0..2 {
        net.send(star, relay, &value.page(Part::First).encode());
        net.run_for(Duration::from_millis(5));
    }
    for asker in 10..20 {
        assert_eq!(net.collect(address(asker)), [relayed(value.page(Part::First))]);
    }
    assert_eq!((net.figure(relay, "unasked"), net.figure(relay, "pending_askers")), (1, 0));
}

#[test]
fn a_crowds_peek_is_repeated_by_the_clock_and_a_lone_askers_whenever_it_asks() {
    let peeks = [1, 2, 200].map(|askers| {
        let (mut net, relay, star) = galaxy(&Config::default());
        let peek = peek(&topic(STAR, "a"), Part::First);
        for _ in 0..100 {
            (10..10 + askers).for_each(|asker| net.send(address(asker), relay, &peek));
            net.run_for(Duration::from_millis(100));
        }
        net.collect(star).len()
    });
    // At 0, 0.2, 0.6, 1.4 and 3 seconds, and then every 2.
    assert_eq!(peeks, [100, 8, 8]);
}

#[test]
fn askers_of_a_lost_fragment_share_one_retry() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let peek = peek(&topic(STAR, "a"), Part::Fragment(1));
    for _ in 0..3 {
        (10..20).for_each(|asker| net.send(address(asker), relay, &peek));
        assert_eq!(net.collect(star).len(), 1);
    }
}

/// A galaxy that has passed on a value's first page, and then one peek for each of its leaves.
pub(crate) fn awaiting_leaves(leaves: u64) -> (Net, Value, Value) {
    let (mut net, relay, star) = galaxy(&Config::default());
    let value = Value::new(STAR, "a", leaves as usize * 1024);
    let mut forged = value.clone();
    forged.bytes.iter_mut().for_each(|byte| *byte ^= 1);
    net.send(address(8), relay, &value.peek(Part::First));
    net.send(star, relay, &value.page(Part::First).encode());
    net.collect(address(8));
    (0..leaves).for_each(|leaf| net.send(address(8), relay, &value.peek(Part::Fragment(leaf))));
    assert_eq!(net.collect(star).len() as u64, 1 + leaves);
    (net, value, forged)
}

#[test]
fn a_forged_fragment_out_of_order_does_not_displace_the_true_one() {
    let (relay, star) = (address(1), address(2));
    // The true leaf 1 comes before the forgery, after it, or only once that has been found out.
    for (order, peeks_again) in [("t1 f1 t0", 0), ("f1 t1 t0", 0), ("f1 t0 t1", 1)] {
        let (mut net, value, forged) = awaiting_leaves(3);
        for step in order.split(' ').chain(["t2"]) {
            let source = if step.starts_with('t') { &value } else { &forged };
            net.send(
                star,
                relay,
                &source.page(Part::Fragment(step[1..].parse().unwrap())).encode(),
            );
        }
        let truth = [0, 1, 2].map(|leaf| relayed(value.page(Part::Fragment(leaf))));
        assert!(net.collect(address(8)).ends_with(&truth), "{order}");
        assert_eq!(net.collect(star).len(), peeks_again, "{order}");
        assert_eq!(net.figure(relay, "pending_askers"), 0, "{order}");
        net.send(address(9), relay, &value.peek(Part::Fragment(1)));
        assert_eq!(net.collect(address(9)), truth[1..2], "{order}");
    }
}

#[test]
fn an_asker_that_never_retries_gets_every_true_fragment_however_many_are_forged() {
    let ((mut net, value, forged), relay, star) = (awaiting_leaves(100), address(1), address(2));
    for (source, leaves) in [(&forged, 1..100), (&value, 1..100), (&value, 0..1)] {
        for leaf in leaves {
            net.send(star, relay, &source.page(Part::Fragment(leaf)).encode());
        }
    }
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    net.run_for(Duration::from_secs(1));
    let truth: Vec<_> = (0..100).map(|leaf| relayed(value.page(Part::Fragment(leaf)))).collect();
    assert!(net.collect(address(8)).ends_with(&truth));
    assert_eq!(net.figure(relay, "forged"), 99);
}

#[test]
fn a_fragment_that_was_passed_on_early_and_holds_is_not_sent_twice() {
    let ((mut net, value, _), relay, star) = (awaiting_leaves(3), address(1), address(2));
    let parts = [2, 1, 0].map(Part::Fragment);
    parts.iter().for_each(|&part| net.send(star, relay, &value.page(part).encode()));
    assert_eq!(net.collect(address(8)), parts.map(|part| relayed(value.page(part))));
    assert_eq!(net.figure(relay, "pending_askers"), 0);
}

#[test]
fn forged_pages_are_not_kept_and_do_not_stop_the_true_ones() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let value = Value::new(STAR, "a", 3000);
    let mut forged = value.clone();
    forged.head.body[0] ^= 1;
    forged.bytes.iter_mut().for_each(|byte| *byte ^= 1);
    for part in [Part::First, Part::Fragment(0), Part::Fragment(1), Part::Fragment(2)] {
        net.send(address(8), relay, &value.peek(part));
        assert_eq!(net.collect(star).len(), 1);
        net.send(address(66), relay, &value.page(part).encode());
        net.send(star, relay, &forged.page(part).encode());
        assert!(net.collect(address(8)).is_empty());
        net.send(star, relay, &value.page(part).encode());
        assert_eq!(net.collect(address(8)), [relayed(value.page(part))]);
    }
    for part in [Part::First, Part::Fragment(1)] {
        net.send(address(9), relay, &value.peek(part));
        assert_eq!(net.collect(address(9)), [relayed(value.page(part))]);
    }
    assert!(net.collect(star).is_empty());
}

#[test]
fn a_first_page_that_cannot_be_disproved_is_followed_by_the_true_one() {
    let signed = Value::new(STAR, "a", 4000);
    let mut wrong_total = signed.clone();
    wrong_total.head.total_bytes -= 1;
    let private = signed.clone().private();
    let mut wrong_mac = private.clone();
    wrong_mac.head.authenticator = Authenticator::Mac([0; 16]);
    for (value, forged) in [(signed, wrong_total), (private, wrong_mac)] {
        let (mut net, relay, star) = galaxy(&Config::default());
        net.send(address(8), relay, &value.peek(Part::First));
        for sent in [&forged, &value] {
            net.send(star, relay, &sent.page(Part::First).encode());
            assert_eq!(net.collect(address(8)), [relayed(sent.page(Part::First))]);
        }
        net.send(address(9), relay, &value.peek(Part::First));
        assert_eq!(net.collect(star).len(), 2, "neither page was kept");
    }
}

#[test]
fn relays_without_keeping_when_the_keyholder_lacks_keys_or_is_paused() {
    for judge in [|_: &_| Some(Verdict::Unknown), |_: &_| None] {
        let (mut net, relay, star) = galaxy(&Config::default());
        let value = Value::new(STAR, "a", 50_000);
        net.node(relay).judge = judge;
        net.add(star, STAR, &Config::default());
        net.publish(star, &value);
        hide_star(&mut net, u32::MAX);
        net.add(address(9), NEC, &Config::default());
        net.read(address(9), &value.topic, relay);
        net.finish();
        assert_eq!(net.figure(relay, "cache_bytes") + net.figure(relay, "cached_first_pages"), 0);
    }
}

#[test]
fn no_route_makes_a_loop() {
    let value = Value::new(PLANET, "a", 100);
    let (name, data) = (value.topic.name(Part::First), value.head.data());
    let poke = Packet::new(Body::Poke { ack: name, payload: name, data }).encode();
    // The planet's last lane is now the galaxy's own, or that of a relay whose route leads back.
    for lanes in [&[1][..], &[2, 1], &[2, 3, 1]] {
        let mut net = Net::new();
        for (at, &next) in (1..).zip(lanes) {
            net.add(address(at), if at == 1 { ZOD } else { STAR }, &Config::default());
            net.route(address(at), PLANET, address(next));
        }
        net.send(address(9), address(1), &value.peek(Part::First));
        net.send(address(9), address(1), &poke);
        net.run_for(Duration::from_secs(1));
        assert!((2..10).contains(&net.figure(address(1), "packets_in")));
    }
}

#[test]
fn a_read_goes_direct_and_falls_back_on_the_relay_when_that_stops() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (reader, value) = (address(9), Value::new(STAR, "a", 8 * MIB));
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    net.add(reader, NEC, &Config::default());
    // Slices are so full that these have about 4,000 leaves.
    let mut direct_pages = 0;
    net.filter = Box::new(move |from, to, _| {
        direct_pages += u32::from((from, to) == (star, reader));
        (from, to) != (star, reader) || direct_pages < 3000
    });
    net.read(reader, &value.topic, relay);
    let time = net.finish();
    assert!((3800..4500).contains(&net.figure(relay, "peeks_forwarded")));
    assert!(time < Duration::from_secs(1), "{time:?}");
}

#[test]
fn a_relayed_copy_that_comes_after_the_direct_one_leaves_the_route_direct() {
    let (mut net, relay, star, reader) = (Net::new(), address(1), address(2), address(9));
    let value = Value::new(STAR, "a", 50_000);
    net.add(reader, NEC, &Config::default());
    net.read(reader, &value.topic, relay);
    net.send(star, reader, &value.page(Part::First).encode());
    net.run_for(Duration::from_millis(2));
    net.send(relay, reader, &relayed(value.page(Part::First)));
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    net.finish();
    // The next read goes by the route alone.
    let next = Value::new(STAR, "b", 100);
    net.publish(star, &next);
    net.collect(relay);
    net.read(reader, &next.topic, relay);
    net.finish();
    assert!(net.collect(relay).is_empty());
}

#[test]
fn a_read_follows_its_galaxy_to_a_new_address() {
    let (mut net, relay, star) = galaxy(&Config::default());
    let (reader, value) = (address(9), Value::new(STAR, "a", 100));
    net.add(star, STAR, &Config::default());
    net.publish(star, &value);
    net.add(reader, NEC, &Config::default());
    net.read(reader, &value.topic, address(50));
    net.order(reader, Order::Hint { ship: ZOD, address: address(51) });
    net.run_for(Duration::from_secs(10));
    assert!(!net.collect(address(51)).is_empty());
    net.order(reader, Order::Hint { ship: ZOD, address: relay });
    assert!(net.finish() < Duration::from_millis(10));
}
