//! Runs: who is granted them, and what happens when they stop working.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_wire::packet::{Packet, Part};
use mesa_wire::run::{Datagram, Gauge, Grant, Layout, Nonce, Pass, Place, Run, Slice, is_ours};
use mesa_wire::stun::Stun;

use crate::net::{NEC, Net, STAR, address};
use crate::relay::{galaxy, hide_star};
use crate::value::Value;

const MIB: usize = 1 << 20;

type Log = Rc<RefCell<Vec<(SocketAddr, Vec<u8>)>>>;

fn config(runs: bool) -> Config {
    Config { runs, ..Config::default() }
}

/// A publisher and a reader, with a value that is not yet being read.
fn pair([publisher, reader]: [bool; 2], bytes: usize) -> (Net, [SocketAddr; 2], Value) {
    let (mut net, ends, value) = (Net::new(), [2, 9].map(address), Value::new(STAR, "a", bytes));
    net.add(ends[0], STAR, &config(publisher));
    net.add(ends[1], NEC, &config(reader));
    net.publish(ends[0], &value);
    (net, ends, value)
}

/// Notes every datagram from now on, with its sender.
fn log(net: &mut Net) -> Log {
    let log = Log::default();
    let writer = log.clone();
    net.filter = Box::new(move |from, _, datagram| {
        writer.borrow_mut().push((from, datagram.clone()));
        true
    });
    log
}

fn run_until(net: &mut Net, at: SocketAddr, figure: &str, least: u64) {
    for _ in 0..100_000 {
        if net.figure(at, figure) >= least {
            return;
        }
        net.run_for(Duration::from_micros(200));
    }
    panic!("{figure} never reached {least}");
}

/// Draws a challenge to a lane that has no node.
fn challenge(net: &mut Net, at: SocketAddr, value: &Value, lane: SocketAddr) -> Nonce {
    (0..300).for_each(|leaf| net.send(lane, at, &value.peek(Part::Fragment(leaf))));
    let challenge = net.collect(lane).iter().find_map(|datagram| Stun::decode(datagram));
    let Some(Stun::Request { id }) = challenge else { panic!("no challenge") };
    *id.first_chunk().unwrap()
}

fn gauge(net: &mut Net, at: SocketAddr, lane: SocketAddr, nonce: Nonce) -> Option<Pass> {
    net.send(lane, at, &Datagram::Gauge(Gauge { tag: 1, nonce, bytes: 1472 }).encode());
    let Datagram::Grant(grant) = Datagram::decode(&net.collect(lane).pop()?).unwrap() else {
        panic!("not a grant")
    };
    Some(grant.pass)
}

fn run(value: &Value, pass: Pass, leaf: u64) -> Run<'_> {
    let layout = Layout { total_bytes: value.head.total_bytes, scale: 4 };
    let name = value.topic.name(Part::Fragment(leaf));
    Run { tag: 1, pass, slice_bytes: 1472, layout, leaves: 64, name }
}

fn draw(net: &mut Net, at: SocketAddr, lane: SocketAddr, run: Run<'_>) -> Vec<Vec<u8>> {
    net.send(lane, at, &Datagram::Run(run).encode());
    net.collect(lane)
}

#[test]
fn runs_take_under_two_fifths_of_the_packets_and_fewer_bytes() {
    let [(with, with_bytes), (without, without_bytes)] = [true, false].map(|runs| {
        let (mut net, [star, reader], value) = pair([runs; 2], 32 * MIB);
        net.read(reader, &value.topic, star);
        net.finish();
        assert_eq!(net.figure(reader, "fragments_asked_again"), 0);
        (
            net.figure(star, "packets_in") + net.figure(reader, "packets_in"),
            net.node(star).sent_bytes,
        )
    });
    assert!(with * 5 < without * 2, "{with} packets against {without}");
    assert!(with_bytes < 33 * MIB && without_bytes > 34 * MIB);
}

#[test]
fn messages_of_every_shape_come_in_slices() {
    let (mut net, [star, reader], first) = pair([true; 2], 4 * MIB);
    net.read(reader, &first.topic, star);
    net.finish();
    let edges =
        [2, 3, 16, 17, 32, 33, 48, 49, 65, 1024, 1025, 1041, 2048].map(|leaves| leaves * 1024);
    for length in edges.into_iter().flat_map(|edge| [edge - 1023, edge - 1, edge]) {
        let (value, runs) =
            (Value::new(STAR, &length.to_string(), length), net.figure(star, "runs_served"));
        net.publish(star, &value);
        net.read(reader, &value.topic, star);
        net.finish();
        assert!(net.figure(star, "runs_served") > runs, "{length}");
    }
    assert_eq!(["forged", "fragments_asked_again"].map(|name| net.figure(reader, name)), [0; 2]);
}

#[test]
fn a_peer_without_runs_is_sent_what_it_would_be_by_another_without() {
    let traffic = |runs| {
        let (mut net, [star, reader], value) = pair(runs, 4 * MIB);
        net.delay = |_| Duration::from_millis(100);
        let log = log(&mut net);
        net.read(reader, &value.topic, star);
        net.finish();
        // An id is the asker's to choose, so long as the answer echoes it.
        let mut asked = None;
        let without_ids = log.take().into_iter().map(|(from, bytes)| match Stun::decode(&bytes) {
            Some(Stun::Request { id }) => (from, vec![asked.replace(id).is_some().into()]),
            Some(Stun::Response { id, .. }) => (from, vec![(asked == Some(id)).into()]),
            None => (from, bytes),
        });
        without_ids.collect::<Vec<_>>()
    };
    let plain = traffic([false; 2]);
    assert!(traffic([true, false]) == plain && traffic([false, true]) == plain);
    assert!(traffic([true; 2]) != plain);
}

#[test]
fn only_the_lane_that_met_a_challenge_can_draw_a_grant_or_a_run() {
    let (mut net, [star, _], value) = pair([true; 2], MIB);
    let [lane, other] = [20, 21].map(address);
    let nonce = challenge(&mut net, star, &value, lane);
    assert!(draw(&mut net, star, lane, run(&value, nonce, 0)).is_empty());
    assert_eq!(
        [(other, nonce), (lane, [0; 8])].map(|it| gauge(&mut net, star, it.0, it.1)),
        [None; 2]
    );

    let pass = gauge(&mut net, star, lane, nonce).unwrap();
    let others_nonce = challenge(&mut net, star, &value, other);
    let others_pass = gauge(&mut net, star, other, others_nonce).unwrap();
    assert_eq!(draw(&mut net, star, lane, run(&value, pass, 0)).len(), 46);
    // Whoever forges the lane's address does not know its pass.
    assert!(draw(&mut net, star, lane, run(&value, others_pass, 0)).is_empty());

    net.run_for(Duration::from_secs(31));
    assert_eq!(gauge(&mut net, star, lane, nonce), None);
    net.run_for(Duration::from_secs(600));
    assert!(draw(&mut net, star, lane, run(&value, pass, 0)).is_empty());
}

#[test]
fn a_run_past_the_end_draws_what_there_is_and_one_with_a_false_length_draws_pages() {
    let (mut net, [star, _], value) = pair([true; 2], 400 * 1024);
    let lane = address(20);
    let nonce = challenge(&mut net, star, &value, lane);
    let pass = gauge(&mut net, star, lane, nonce).unwrap();
    let counts =
        [397, 400, 900].map(|leaf| draw(&mut net, star, lane, run(&value, pass, leaf)).len());
    assert_eq!(counts, [3, 0, 0]);

    let layout = Layout { total_bytes: u64::MAX, scale: 0 };
    let pages = draw(&mut net, star, lane, Run { layout, ..run(&value, pass, 399) });
    assert_eq!(pages, [value.page(Part::Fragment(399)).encode()]);
}

#[test]
fn an_offer_from_an_address_that_we_do_not_read_from_draws_only_its_answer() {
    let (mut net, [_, reader], _) = pair([true; 2], MIB);
    net.send(address(20), reader, &Stun::Request { id: *b"12345678run?" }.encode());
    let answer = Stun::Response { id: *b"12345678run!", address: address(20) };
    assert_eq!(net.collect(address(20)), [answer.encode().to_vec()]);
}

#[test]
fn a_forged_or_replayed_grant_is_ignored() {
    let (mut net, [star, reader], value) = pair([true; 2], 16 * MIB);
    let log = log(&mut net);
    net.read(reader, &value.topic, star);
    run_until(&mut net, reader, "runs_asked", 1);
    let grants = log.take().into_iter().filter_map(|(_, bytes)| match Datagram::decode(&bytes) {
        Ok(Datagram::Grant(grant)) => Some(grant),
        _ => None,
    });
    let grant = grants.max_by_key(|grant| grant.bytes).unwrap();
    let false_pass = Grant { pass: [0; 8], ..grant };
    net.send(star, reader, &Datagram::Grant(Grant { tag: grant.tag ^ 1, ..false_pass }).encode());
    net.send(address(20), reader, &Datagram::Grant(false_pass).encode());
    net.finish();
    assert_eq!([net.figure(reader, "unasked"), net.figure(star, "unproven")], [2, 0]);

    // Once it has failed, not even the true one counts.
    net.add(star, STAR, &config(false));
    let later = Value::new(STAR, "b", 4 * MIB);
    net.publish(star, &later);
    net.read(reader, &later.topic, star);
    net.finish();
    net.run_for(Duration::from_secs(1));
    net.read(reader, &later.topic, star);
    net.finish();
    let runs = net.figure(reader, "runs_asked");
    net.send(star, reader, &Datagram::Grant(grant).encode());
    net.read(reader, &later.topic, star);
    net.finish();
    assert_eq!(net.figure(reader, "runs_asked"), runs);
}

#[test]
fn a_read_goes_on_when_its_publisher_restarts_with_runs_or_without() {
    for runs in [true, false] {
        let (mut net, [star, reader], value) = pair([true; 2], 32 * MIB);
        net.delay = |_| Duration::from_millis(20);
        net.read(reader, &value.topic, star);
        run_until(&mut net, reader, "fragments_fetched", 2000);
        assert!(net.figure(star, "runs_served") > 0);
        net.add(star, STAR, &config(runs));
        net.publish(star, &value);
        let time = net.finish();
        assert!(time < Duration::from_secs(2), "{time:?}");
        for _ in 0..2 {
            net.run_for(Duration::from_secs(2));
            net.read(reader, &value.topic, star);
            net.finish();
        }
        assert_eq!(net.figure(star, "runs_served") > 0, runs);
    }
}

#[test]
fn a_reader_that_restarts_is_offered_runs_again() {
    let (mut net, [star, reader], value) = pair([true; 2], 4 * MIB);
    net.read(reader, &value.topic, star);
    net.finish();
    net.add(reader, NEC, &config(true));
    net.run_for(Duration::from_secs(1));
    net.read(reader, &value.topic, star);
    net.finish();
    assert!(net.figure(reader, "runs_asked") > 0);
}

#[test]
fn a_path_that_carries_grants_and_no_slices_is_tried_less_and_less() {
    let (mut net, [star, reader], value) = pair([true; 2], 4 * MIB);
    let trials = Rc::new(RefCell::new(0));
    let counter = trials.clone();
    net.filter = Box::new(move |_, _, datagram| {
        let decoded = Datagram::decode(datagram);
        *counter.borrow_mut() +=
            u32::from(matches!(decoded, Ok(Datagram::Gauge(Gauge { bytes: 1232, .. }))));
        !matches!(decoded, Ok(Datagram::Slice(_)))
    });
    for _ in 0..30 {
        net.read(reader, &value.topic, star);
        assert!(net.finish() < Duration::from_secs(2));
        net.run_for(Duration::from_secs(2));
    }
    assert!((5..=10).contains(&trials.take()));
}

#[test]
fn a_relay_answers_runs_in_slices_if_it_can_verify_and_else_in_pages() {
    for (is_private, loss_odds) in [(false, u32::MAX), (false, 40), (true, 40)] {
        let (mut net, relay, star) = galaxy(&config(true));
        let value = Value::new(STAR, "a", 8 * MIB);
        let value = if is_private { value.private() } else { value };
        net.add(star, STAR, &config(true));
        net.add(address(9), NEC, &config(true));
        net.publish(star, &value);
        hide_star(&mut net, loss_odds);
        net.read(address(9), &value.topic, relay);
        net.finish();
        let [runs, packets, forged] =
            ["runs_asked", "packets_in", "forged"].map(|it| net.figure(address(9), it));
        assert!(runs > 100 && forged == 0, "{runs} runs");
        assert!(loss_odds == 40 || packets < 7000, "{packets} packets");
        assert!(!is_private || packets >= 8192, "{packets} packets");
    }
}

#[test]
fn a_stock_relay_sees_nothing_new() {
    let (mut net, relay, star) = galaxy(&config(false));
    let value = Value::new(STAR, "a", 4 * MIB);
    net.add(star, STAR, &config(true));
    net.add(address(9), NEC, &config(true));
    net.publish(star, &value);
    net.filter = Box::new(move |from, to, datagram| {
        assert!(Packet::decode(datagram).is_ok() || Stun::decode(datagram).is_some());
        from == relay || to == relay
    });
    net.read(address(9), &value.topic, relay);
    net.finish();
}

#[test]
fn slices_that_are_damaged_in_any_field_cost_only_time() {
    for seed in 0..8 {
        let (mut net, [star, reader], value) = pair([true; 2], 3 * MIB + 100);
        let mut rng = fastrand::Rng::with_seed(seed);
        net.filter = Box::new(move |_, _, datagram| {
            if let (Ok(Datagram::Slice(true_one)), 0) = (Datagram::decode(datagram), rng.u8(..8)) {
                let Place { leaf, offset } = true_one.place;
                let slice = match rng.u8(..4) {
                    0 => Slice { scale: rng.u32(..8), ..true_one },
                    1 => {
                        Slice { place: Place { leaf: leaf + rng.u64(..4000), offset }, ..true_one }
                    }
                    2 => Slice { place: Place { leaf, offset: rng.u16(..1200) }, ..true_one },
                    _ => Slice {
                        body: &true_one.body[..rng.usize(..true_one.body.len())],
                        ..true_one
                    },
                };
                *datagram = Datagram::Slice(slice).encode();
            } else if is_ours(datagram) && rng.u8(..16) == 0 {
                let index = rng.usize(..datagram.len().min(48));
                datagram[index] = rng.u8(..);
            }
            true
        });
        net.read(reader, &value.topic, star);
        assert!(net.finish() < Duration::from_secs(5));
        assert!(net.figure(reader, "runs_asked") > 0);
    }
}
