//! One peer fills a budget, and another is served as if it had not.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_serf_proto::pipe::{Order, Verdict};
use mesa_wire::Ship;
use mesa_wire::packet::{Body, Packet, Part};

use crate::limits::prove;
use crate::net::{NEC, Net, STAR, address};
use crate::relay::galaxy;
use crate::value::{Value, peek, topic};

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

fn pair() -> (Net, SocketAddr, SocketAddr) {
    let (mut net, publisher, reader) = (Net::new(), address(2), address(1));
    net.add(publisher, STAR, &Config::default());
    net.add(reader, NEC, &Config::default());
    (net, publisher, reader)
}

/// Starts a download from each of `count` ships that are far away, and lose one page in four.
fn crawl(net: &mut Net, reader: SocketAddr, count: u16, bytes: usize) -> Vec<u64> {
    net.delay = |from| if from > address(99) { SECOND / 5 } else { SECOND / 1000 };
    let mut sent = BTreeMap::new();
    net.filter = Box::new(move |from, _, _| {
        let sent = sent.entry(from).or_insert(0);
        *sent += 1;
        from < address(99) || *sent % 4 > 0
    });
    let start = |number: u16| {
        let (at, ship) = (address(100 + number), Ship::new(u128::from(number + 1) << 16));
        let value = Value::new(ship, "slow", bytes);
        net.add(at, ship, &Config::default());
        net.publish(at, &value);
        net.read(reader, &value.topic, at)
    };
    (0..count).map(start).collect()
}

#[test]
fn downloads_that_crawl_give_their_frames_to_one_that_does_not_and_still_finish() {
    for (count, bytes) in [(24, MIB + 5000), (4, MIB)] {
        let (mut net, publisher, reader) = pair();
        let value = Value::new(STAR, "a", if bytes > MIB { 3 * MIB } else { MIB });
        net.publish(publisher, &value);
        let slow = crawl(&mut net, reader, count, bytes);
        net.run_for(3 * SECOND);
        let read = net.read(reader, &value.topic, publisher);
        let taken = net.finish_reads(reader, &[read]);
        assert!(taken < SECOND / 5, "{taken:?} beside {count}");
        net.finish_reads(reader, &slow);
        assert_eq!(net.figure(reader, "download_bytes"), 0);
    }
}

#[test]
fn a_download_that_crawls_keeps_its_share_beside_a_ship_that_wants_every_frame() {
    let (mut net, publisher, reader) = pair();
    let slow = crawl(&mut net, reader, 1, MIB);
    net.delay = |from| if from > address(99) { SECOND / 5 } else { SECOND / 10 };
    let value = Value::new(STAR, "a", MIB);
    net.publish(publisher, &value);
    (0..1000).for_each(|_| _ = net.read(reader, &value.topic, publisher));
    net.finish_reads(reader, &slow);
    assert!(net.figure(reader, "reads") > 500);
}

#[test]
fn downloads_that_take_each_others_pages_do_not_mistake_the_path_for_a_short_one() {
    let (mut net, publisher, reader) = pair();
    net.delay = |_| SECOND / 10;
    let value = Value::new(STAR, "a", MIB);
    net.publish(publisher, &value);
    (0..30).for_each(|_| _ = net.read(reader, &value.topic, publisher));
    let taken = net.finish();
    assert!(taken < 25 * SECOND, "{taken:?}");
}

#[test]
fn nor_do_they_keep_to_a_first_round_trip_that_was_slow() {
    let (mut net, publisher, reader) = pair();
    net.delay = |_| SECOND / 10;
    let value = Value::new(STAR, "a", 8 * MIB);
    net.publish(publisher, &value);
    (0..2).for_each(|_| _ = net.read(reader, &value.topic, publisher));
    net.run_for(SECOND * 7 / 10);
    net.delay = |_| SECOND / 1000;
    let taken = net.finish();
    assert!(taken < 2 * SECOND, "{taken:?}");
}

#[test]
fn thousands_of_reads_of_one_value_do_not_starve_another() {
    for bytes in [10, 20_000] {
        let (mut net, publisher, reader) = pair();
        let [popular, other] = ["a", "b"].map(|path| Value::new(STAR, path, bytes));
        net.publish(publisher, &other);
        net.route(reader, STAR, publisher);
        let crowd: Vec<_> =
            (0..5000).map(|_| net.read(reader, &popular.topic, publisher)).collect();
        net.run_for(10 * SECOND);
        net.publish(publisher, &popular);
        net.run_for(SECOND / 200);
        let read = net.read(reader, &other.topic, publisher);
        let taken = net.finish_reads(reader, &[read]);
        assert!(taken < SECOND / 20, "{taken:?} for {bytes} bytes");
        let taken = net.finish_reads(reader, &crowd);
        assert!(taken < 2 * SECOND, "{taken:?} for the crowd of {bytes} bytes");
        assert_eq!(net.figure(reader, "overload"), 0);
    }
}

#[test]
fn a_fast_ship_with_many_downloads_leaves_another_its_share_of_frames() {
    let (mut net, publisher, reader) = pair();
    let (busy, ship) = (address(3), Ship::new(0x200));
    net.add(busy, ship, &Config::default());
    net.delay = |_| SECOND / 100;
    let value = Value::new(STAR, "a", 4 * MIB);
    net.publish(publisher, &value);
    let read = net.read(reader, &value.topic, publisher);
    let alone = net.finish_reads(reader, &[read]);
    net.run_for(60 * SECOND);

    let large = Value::new(ship, "b", 4 * MIB);
    for number in 0..40 {
        let large = Value { topic: topic(ship, &number.to_string()), ..large.clone() };
        net.publish(busy, &large);
        net.read(reader, &large.topic, busy);
    }
    net.run_for(SECOND / 10);
    let read = net.read(reader, &value.topic, publisher);
    let beside = net.finish_reads(reader, &[read]);
    assert!(beside < alone * 3 / 2, "{beside:?}, and {alone:?} alone");
    net.finish();
}

/// A publisher, and two lanes on different hosts that have answered its challenge.
fn proven_lanes() -> (Net, SocketAddr, [SocketAddr; 2]) {
    let ((mut net, publisher, _), lanes) = (pair(), [address(8), address(9)]);
    let value = Value::new(STAR, "proof", MIB);
    net.publish(publisher, &value);
    lanes.into_iter().for_each(|lane| prove(&mut net, publisher, &value, lane));
    lanes.into_iter().for_each(|lane| drop(net.collect(lane)));
    (net, publisher, lanes)
}

#[test]
fn a_host_that_fills_the_pit_makes_way_for_another_and_displaces_no_one() {
    let (mut net, publisher, [greedy, modest]) = proven_lanes();
    let values: Vec<_> = (0..600).map(|it| Value::new(STAR, &format!("m/{it}"), 9)).collect();
    let (early, late) = values.split_at(300);
    early.iter().for_each(|value| net.send(modest, publisher, &value.peek(Part::First)));
    for name in 0..90_000 {
        net.send(greedy, publisher, &peek(&topic(STAR, &name.to_string()), Part::First));
        net.run_for(Duration::from_micros(25));
    }
    late.iter().for_each(|value| net.send(modest, publisher, &value.peek(Part::First)));
    assert!(net.collect(modest).is_empty());
    let askers = net.figure(publisher, "pending_askers");
    values.iter().for_each(|value| net.publish(publisher, value));
    assert_eq!((net.collect(modest).len(), askers), (600, 81_920));
}

#[test]
fn a_host_that_outruns_the_keyholder_leaves_room_for_anothers_peek_and_poke() {
    let (mut net, publisher, [greedy, modest]) = proven_lanes();
    let (value, payload) = (Value::new(STAR, "a", 9), Value::new(NEC, "plea", 9).private());
    net.publish(publisher, &value);
    net.order(publisher, Order::Forget { topic: None });
    let poke = |ack: &str| {
        let (ack, data) = (topic(STAR, ack), payload.head.data());
        let (ack, payload) = (ack.name(Part::First), payload.topic.name(Part::First));
        Packet::new(Body::Poke { ack, payload, data }).encode()
    };
    net.node(publisher).is_paused = true;
    for name in (0..3000).map(|name| name.to_string()) {
        net.send(greedy, publisher, &peek(&topic(STAR, &name), Part::First));
        net.send(greedy, publisher, &poke(&name));
    }
    net.send(modest, publisher, &value.peek(Part::First));
    net.send(modest, publisher, &poke("ack"));
    assert!(net.collect(modest).is_empty());
    net.node(publisher).is_paused = false;
    net.order(publisher, Order::Prod { ship: None });
    assert_eq!(net.collect(modest), [value.page(Part::First).encode()]);
    let pokes = &net.node(publisher).pokes;
    assert!(pokes.contains(&modest) && pokes.len() < 1100);
}

/// Reads a value of a second star through the galaxy, and returns whether that kept a copy.
fn is_kept(net: &mut Net, relay: SocketAddr, bytes: usize) -> bool {
    let (at, ship) = (address(3), Ship::new(0x200));
    let value = Value::new(ship, "kept", bytes);
    net.add(at, ship, &Config::default());
    net.route(relay, ship, at);
    net.publish(at, &value);
    let mut parts = vec![Part::First];
    parts.extend((0..20).filter(|_| bytes > 1024).map(Part::Fragment));
    let ask = |net: &mut Net| {
        let is_answered = |&part: &Part| {
            net.send(address(9), relay, &value.peek(part));
            net.collect(address(9)).len() == 1
        };
        parts.iter().all(is_answered)
    };
    assert!(ask(net));
    net.nodes.remove(&at);
    ask(net)
}

#[test]
fn a_ship_whose_messages_crawl_through_a_relay_leaves_room_to_verify_anothers() {
    for (count, bytes) in [(30, MIB), (260, 10_000)] {
        let (mut net, relay, star) = galaxy(&Config::default());
        net.add(star, STAR, &Config::default());
        let slow = Value::new(STAR, "slow", bytes);
        for number in 0..count {
            let slow = Value { topic: topic(STAR, &number.to_string()), ..slow.clone() };
            net.publish(star, &slow);
            net.send(address(8), relay, &slow.peek(Part::First));
            net.run_for(Duration::from_millis(3));
            net.send(address(8), relay, &slow.peek(Part::Fragment(0)));
        }
        net.collect(address(8));
        assert!(is_kept(&mut net, relay, MIB), "beside {count}");
    }
}

#[test]
fn a_ship_whose_first_pages_wait_to_be_checked_leaves_room_for_anothers() {
    let (mut net, relay, star) = galaxy(&Config::default());
    net.node(relay).judge = |head| (head.total_bytes != 11).then_some(Verdict::Authentic);
    for value in (0..600).map(|number| Value::new(STAR, &number.to_string(), 11)) {
        net.send(address(8), relay, &value.peek(Part::First));
        net.send(star, relay, &value.page(Part::First).encode());
    }
    assert!(is_kept(&mut net, relay, 10));
}
