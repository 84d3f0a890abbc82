//! The figures of `docs/reference/congestion.md`, in simulated time. Run with `--nocapture` to see
//! them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use mesa_io_driver::Congestion::{Bbr, NewReno, Vere};
use mesa_serf_proto::pipe::Order;

use super::paths::{BENCHMARKS, Bench, PUBLISHER, Path, share_of};
use super::publish;
use crate::model::{Crash, Image, KIB, MIB, Machine, ShipId, World, micros, millis, seconds};
use crate::tasks::{Flow, Pleader, Read, Save, Sink, Value};

const PATH: Path = Path::new(20, millis(40));

/// More than any test here has time to fetch.
const ENDLESS: usize = 128 * MIB;

#[test]
fn fills_10_megabits_at_20_ms() {
    assert_fills(BENCHMARKS[0], 0.88, 0.80);
}

#[test]
fn fills_100_megabits_at_80_ms() {
    assert_fills(BENCHMARKS[1], 0.90, 0.75);
}

#[test]
fn fills_a_gigabit_at_30_ms() {
    assert_fills(BENCHMARKS[2], 0.85, 0.70);
}

#[test]
fn fills_a_path_that_holds_more_than_its_memory() {
    let mut bench = Bench::new(Path::new(3000, millis(100)), 1024 * MIB, 1);
    let reader = bench.add_reader(Bbr);
    bench.world.run_for(millis(1800)).unwrap();
    let share = bench.measure(millis(600))[0];
    let held = bench.world.driver_status(reader).tables["download_bytes"];
    println!("3 Gbit/s at 100 ms: {share:.2}, with {} MiB of frames", held >> 20);
    assert!(share > 0.85 && held < 20 << 20);
}

#[test]
fn asking_past_its_memory_wastes_little_when_leaves_are_lost_or_the_disk_lags() {
    let path = Path::new(3000, millis(100));
    let lagging = Machine { job_delay: millis(12), ..Machine::IDEAL };
    for path in [Path { loss: 0.000_02, ..path }, Path { machine: lagging, ..path }] {
        let mut bench = Bench::new(path, 384 * MIB, 1);
        bench.add_reader(Bbr);
        let took = bench.world.now();
        bench.world.finish_all(seconds(20)).unwrap();
        let took = bench.world.now() - took;
        let sent = bench.usage().busy.as_secs_f64() * 3000e6 / 8.0 / (384 * MIB) as f64;
        println!("{took:?}, and {sent:.2} times the file was sent");
        assert!(sent < 1.3);
    }
}

#[test]
fn adds_less_than_a_round_trip_to_a_deep_queue() {
    let waits = [Bbr, NewReno].map(|congestion| {
        let mut bench = Bench::new(PATH.with_queue(10.0), 32 * MIB, 1);
        bench.add_reader(congestion);
        assert!(bench.measure(seconds(30))[0] > 0.9);
        let waits = [0.5, 0.95].map(|share| bench.usage().wait_within(share));
        println!("{congestion:?}: median and 95th percentile of queueing {waits:?}");
        waits
    });
    assert!(waits[0][0] < PATH.round_trip / 4 && waits[0][1] < PATH.round_trip);
    assert!(waits[1][0] > PATH.round_trip, "the queue is not deep enough to tell");
}

#[test]
fn four_readers_share_a_link() {
    for (queue, seed) in [(0.5, 1), (1.0, 2), (10.0, 3)] {
        let mut bench = Bench::new(PATH.with_queue(queue), ENDLESS, seed);
        for _ in 0..4 {
            bench.add_reader(Bbr);
            bench.world.run_for(seconds(1)).unwrap();
        }
        let shares = bench.measure(seconds(30));
        let total: f64 = shares.iter().sum();
        let jain = total * total / (4.0 * shares.iter().map(|share| share * share).sum::<f64>());
        let wait = bench.usage().wait_within(0.5);
        println!("a queue of {queue} round trips: {shares:.2?}, Jain index {jain:.3}, {wait:?}");
        assert!(jain >= 0.9 && total >= 0.9);
        assert!(wait < PATH.round_trip * 5 / 4);
    }
}

#[test]
fn one_ships_downloads_share_one_window() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let others = ["/a", "/b"]
        .map(|path| publish(&mut bench.world, PUBLISHER, path, Image::sparse(ENDLESS as u64)));
    let greedy = bench.add_reader(Bbr);
    others.iter().for_each(|value| _ = bench.world.start(greedy, Save::new(value)));
    bench.add_reader(Bbr);
    let shares = bench.measure(seconds(30));
    println!("three downloads on one ship, and one on another: {shares:.2?}");
    assert!(shares[0] < 0.62 && shares[0] + shares[1] > 0.9);
}

#[test]
fn does_not_starve_new_reno() {
    for queue in [0.5, 1.0, 4.0] {
        let mut bench = Bench::new(PATH.with_queue(queue), ENDLESS, 1);
        bench.add_reader(Bbr);
        bench.world.run_for(seconds(1)).unwrap();
        bench.add_reader(NewReno);
        let shares = bench.measure(seconds(30));
        println!("a queue of {queue} round trips: the default and NewReno get {shares:.2?}");
        assert!(shares[1] >= 0.25 && shares[0] >= 0.1);
    }
}

#[test]
fn only_veres_controller_waits_for_a_timeout_after_a_loss() {
    let path = Path::new(100, millis(2)).with_queue(10.0).lossy();
    let [bbr, new_reno, vere] = [Bbr, NewReno, Vere].map(|congestion| {
        let time = |seed| {
            let mut bench = Bench::new(path, 100 * KIB, seed);
            let reader = bench.add_reader(congestion);
            bench.world.run_until(seconds(5), |world| has_begun(world, reader)).unwrap();
            let start = bench.world.now();
            bench.world.finish_all(seconds(5)).unwrap();
            bench.world.now() - start
        };
        (0..30).map(time).max().unwrap()
    });
    println!("the slowest of 30 short downloads: {bbr:?}, {new_reno:?}, {vere:?}");
    assert!(bbr.max(new_reno) < millis(100) && vere > millis(200));
}

#[test]
fn late_timers_and_loss_together_cost_little() {
    let machine = Machine {
        timer_jitter: millis(1),
        stall: millis(8),
        stall_interval: millis(60),
        ..Machine::IDEAL
    };
    let path = Path { machine, jitter: millis(4), ..Path::new(100, millis(40)) };
    let [clean, lossy] = [path, path.lossy()].map(|path| share_of(path, 64 * MIB, Bbr));
    println!("with jitter: {clean:.2} clean, {lossy:.2} lossy");
    assert!(clean > 0.8 && lossy > 0.8 * clean);
}

#[test]
fn a_small_socket_buffer_costs_little_where_processors_are_the_limit() {
    let [roomy, clamped] = [8 * MIB, 208 * KIB].map(|socket_buffer_bytes| {
        let machine = Machine {
            call_cost: micros(5),
            kib_cost: Duration::from_nanos(900),
            stall: millis(4),
            stall_interval: millis(40),
            socket_buffer_bytes,
            ..Machine::IDEAL
        };
        let path = Path { machine, queue: seconds(1), ..Path::new(40_000, micros(30)) };
        let mut bench = Bench::new(path, ENDLESS, 1);
        let (start, reader) = (bench.world.now(), bench.add_reader(Bbr));
        bench.measure(seconds(10));
        let fragments = bench.world.counter(reader, "fragments_fetched") as f64;
        let repeats = bench.world.counter(reader, "fragments_asked_again") as f64 / fragments;
        let rate = fragments / (bench.world.now() - start).as_secs_f64();
        println!("{socket_buffer_bytes} B: {rate:.0} fragments a second, {repeats:.3} repeated");
        assert!(repeats < 0.15);
        rate
    });
    // These costs and stalls leave room for about 700,000 fragments a second.
    assert!(roomy > 600_000.0 && clamped > 0.6 * roomy);
}

#[test]
fn follows_a_link_that_slows_down_and_speeds_up() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let reader = bench.add_reader(Bbr);
    for megabits_a_second in [20, 5, 40] {
        bench.path.megabits_a_second = megabits_a_second;
        bench.world.network.set_line(PUBLISHER, bench.path.conditions());
        bench.world.run_for(seconds(5)).unwrap();
        bench.world.network.lines[PUBLISHER].up.usage = Default::default();
        let repeats = bench.world.counter(reader, "fragments_asked_again");
        assert!(bench.measure(seconds(2))[0] > 0.85, "at {megabits_a_second} Mbit/s");
        assert!(bench.world.counter(reader, "fragments_asked_again") < repeats + 10);
    }
}

#[test]
fn small_reads_and_pleas_do_not_wait_behind_a_download() {
    let mut bench = Bench::new(PATH.with_queue(10.0), ENDLESS, 1);
    let small = publish(&mut bench.world, PUBLISHER, "/small", Image::sparse(8 * KIB as u64));
    let reader = bench.add_reader(Bbr);
    let world = &mut bench.world;
    world.run_for(seconds(2)).unwrap();

    let read = world.start(reader, Read::new(&small));
    let took = world.finish(read, seconds(5)).unwrap();
    assert!(took < PATH.round_trip * 3, "a first page and then its fragments took {took:?}");

    let to = world.ships[PUBLISHER].spec.ship;
    let [first, flow] = [1, 2].map(|name| Flow { to, name, pleas: 1, max_payload_bytes: 100 });
    world.start(PUBLISHER, Sink::new(vec![first, flow]));
    // A run's first flow to a ship takes a round trip more, to check that its bone is free.
    let first = world.start(reader, Pleader::new(first));
    assert!(world.finish(first, seconds(5)).unwrap() < PATH.round_trip * 3);
    let plea = world.start(reader, Pleader::new(flow));
    let took = world.finish(plea, seconds(5)).unwrap();
    assert!(took < PATH.round_trip * 2, "a plea, its ack and its boon took {took:?}");
}

#[test]
fn unanswerable_reads_do_not_disturb_a_download() {
    let [alone, beside] = [0, 50].map(|unanswerable| {
        let mut bench = Bench::new(PATH, ENDLESS, 1);
        let reader = bench.add_reader(Bbr);
        for number in 0..unanswerable {
            let publisher = &bench.world.ships[PUBLISHER].spec;
            let unbound = Value::public(publisher, &format!("/none/{number}"), Image::default());
            bench.world.start(reader, Read::new(&unbound));
        }
        bench.measure(seconds(8))[0]
    });
    assert!(alone > 0.9 && beside > alone - 0.01, "{alone} and {beside}");
}

#[test]
fn wall_clocks_that_step_do_not_disturb_a_download() {
    const DAY: u64 = 86_400;
    let [steady, stepping] = [[0; 4], [20_000, 0, 40_000, 19_999]].map(|days| {
        let mut bench = Bench::new(PATH, ENDLESS, 1);
        let reader = bench.add_reader(Bbr);
        // This one dates its questions by the clock.
        let publisher = &bench.world.ships[PUBLISHER].spec;
        let unbound = Value::public(publisher, "/none", Image::default());
        bench.world.start(reader, Read::new(&unbound));
        bench.measure(seconds(2));
        let steps = [reader, PUBLISHER].into_iter().flat_map(|ship| days.map(|day| (ship, day)));
        let shares = steps.map(|(ship, day)| {
            bench.world.set_clock(ship, seconds(day * DAY));
            bench.measure(seconds(1))[0]
        });
        shares.sum::<f64>() / 8.0
    });
    assert!(steady > 0.9 && stepping > steady - 0.01, "{steady} and {stepping}");
}

#[test]
fn a_slow_first_page_or_block_is_not_taken_for_congestion() {
    type Slow = fn(&Order) -> bool;
    let nothing: Slow = |_| false;
    let head: Slow = |order| matches!(order, Order::Head { .. });
    let block: Slow = |order| matches!(order, Order::Block { .. });
    for congestion in [Bbr, NewReno] {
        let [prompt, late_head, late_block] = [nothing, head, block].map(|is_slow| {
            let mut bench = Bench::new(PATH, ENDLESS, 1);
            // The link has been used before, so that it has something to forget.
            let small =
                publish(&mut bench.world, PUBLISHER, "/small", Image::sparse(8 * KIB as u64));
            let reader = bench.add_ship(congestion);
            let read = bench.world.start(reader, Read::new(&small));
            bench.world.finish(read, seconds(1)).unwrap();
            let before = bench.world.counter(reader, "fragments_fetched");

            let release = hold_back(&mut bench.world, is_slow);
            bench.world.start(reader, Save::new(&bench.value));
            let has_begun = |world: &World| world.counter(reader, "fragments_fetched") > before;
            if bench.world.run_until(seconds(6), has_begun).is_err() {
                release(&mut bench.world);
                bench.world.run_until(seconds(5), has_begun).unwrap();
            }
            bench.measure(seconds(2))[0]
        });
        println!("{congestion:?}: {prompt:.2}, then {late_head:.2} and {late_block:.2}");
        assert!(late_head > 0.9 * prompt && late_block > 0.9 * prompt);
    }
}

#[test]
fn what_is_known_of_an_idle_path_expires() {
    let links = |world: &World, ship: ShipId| -> usize {
        world.driver_status(ship).peers.iter().map(|peer| peer.links.len()).sum()
    };
    let mut bench = Bench::new(PATH, MIB, 1);
    let reader = bench.add_reader(Bbr);
    bench.measure(seconds(5));
    let world = &mut bench.world;
    world.run_for(seconds(10)).unwrap();
    assert_eq!(links(world, reader), 1);
    world.run_for(seconds(50)).unwrap();
    assert_eq!(links(world, reader), 0);

    let again = world.start(reader, Save::new(&bench.value));
    world.finish(again, seconds(2)).unwrap();
}

fn assert_fills((path, bytes): (Path, usize), clean_target: f64, lossy_target: f64) {
    let [clean, lossy] = [path, path.lossy()].map(|path| share_of(path, bytes, Bbr));
    println!("{} Mbit/s: {clean:.3} clean, {lossy:.3} lossy", path.megabits_a_second);
    assert!(clean >= clean_target && lossy >= lossy_target);
}

fn has_begun(world: &World, reader: ShipId) -> bool {
    world.counter(reader, "fragments_fetched") > 0
}

/// Restarts the publisher's driver, and keeps some orders from it until the result is called.
fn hold_back(world: &mut World, is_slow: fn(&Order) -> bool) -> impl FnOnce(&mut World) + use<> {
    let held = Rc::new(Cell::new(Vec::new()));
    let holder = held.clone();
    world.crash(PUBLISHER, Crash::Driver, Duration::ZERO);
    world.ships[PUBLISHER].orders.tap = Some(Box::new(move |order| {
        if !is_slow(&order.message) {
            return vec![order];
        }
        holder.set(holder.take().into_iter().chain([order]).collect());
        Vec::new()
    }));
    move |world| {
        let now = world.now();
        let orders = &mut world.ships[PUBLISHER].orders;
        orders.tap = None;
        held.take().into_iter().for_each(|order| orders.send(now, order));
    }
}
