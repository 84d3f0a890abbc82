//! Reads that wait: on a ship with nothing to say, on one that restarts, and on one that is gone.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use mesa_io_driver::Config;
use mesa_serf_proto::pipe::Order;
use mesa_wire::Ship;
use mesa_wire::stun::Stun;

use crate::net::{NEC, Net, STAR, address};
use crate::value::{Value, topic};

const SECOND: Duration = Duration::from_secs(1);
const ROUND_TRIP: Duration = Duration::from_millis(2);

/// A reader with `count` reads of a publisher that has bound nothing.
fn waiting(count: u64) -> (Net, SocketAddr, SocketAddr) {
    let (mut net, publisher, reader) = (Net::new(), address(2), address(9));
    net.add(publisher, STAR, &Config::default());
    net.add(reader, NEC, &Config::default());
    net.route(reader, STAR, publisher);
    for read in 0..count {
        net.read(reader, &topic(STAR, &read.to_string()), address(1));
    }
    (net, publisher, reader)
}

/// Binds the values of some of those reads, and returns how long they take to arrive.
fn bind(net: &mut Net, reads: impl Iterator<Item = u64>) -> Duration {
    let reads: Vec<_> = reads.collect();
    reads.iter().for_each(|read| net.publish(address(2), &Value::new(STAR, &read.to_string(), 9)));
    net.finish_reads(address(9), &reads)
}

/// Counts the datagrams that are sent from now on for a while, and lets none arrive.
fn count_datagrams(net: &mut Net, time: Duration) -> u32 {
    let count = Rc::new(Cell::new(0));
    let counter = count.clone();
    net.filter = Box::new(move |_, _, _| {
        counter.set(counter.get() + 1);
        false
    });
    net.run_for(time);
    net.filter = Box::new(|_, _, _| true);
    count.get()
}

#[test]
fn reads_that_wait_on_a_live_ship_are_answered_the_moment_that_it_binds() {
    for count in [1000, 65_536] {
        let (mut net, publisher, _) = waiting(count);
        for round in 0..2 {
            net.run_for(36 * SECOND);
            assert_eq!(net.figure(publisher, "pending_askers"), count - 10 * round);
            let taken = bind(&mut net, (round..count).step_by(count as usize / 10 + 1));
            assert!(taken <= ROUND_TRIP, "{taken:?} among {count}");
        }
    }
}

#[test]
fn a_restart_is_noticed_however_quick_it_is() {
    for (count, down) in [(240, 10), (8000, 0), (8000, 10)] {
        let (mut net, publisher, _) = waiting(count);
        net.run_for(45 * SECOND);
        count_datagrams(&mut net, down * SECOND);
        net.add(publisher, STAR, &Config::default());
        let taken = bind(&mut net, (0..count).step_by(count as usize / 60));
        assert!(taken < 7 * SECOND, "{taken:?} among {count}, after {down} s down");
    }
}

#[test]
fn a_ship_that_only_echoes_stun_is_asked_for_everything_in_time_and_its_relay_is_spared() {
    let (mut net, publisher, reader) = waiting(5000);
    net.nodes.remove(&publisher);
    let mut run_for = |seconds: u32| {
        let mut peeks = std::collections::BTreeSet::new();
        for _ in 0..seconds * 10 {
            net.run_for(SECOND / 10);
            for datagram in net.collect(publisher) {
                let Some(Stun::Request { id }) = Stun::decode(&datagram) else {
                    peeks.insert(datagram);
                    continue;
                };
                net.send(publisher, reader, &Stun::Response { id, address: reader }.encode());
            }
        }
        (peeks.len(), net.collect(address(1)).len())
    };
    run_for(40);
    let (asked, relayed) = run_for(17);
    assert!(asked == 5000 && relayed < 100, "{asked} names, and {relayed} peeks by the relay");
}

#[test]
fn a_dead_ship_costs_a_trickle_though_its_galaxy_lives() {
    let (mut net, publisher, reader) = waiting(5000);
    net.add(address(1), Ship::new(0), &Config::default());
    net.run_for(10 * SECOND);
    net.nodes.remove(&publisher);
    net.run_for(20 * SECOND);
    let sent_bytes = net.node(reader).sent_bytes;
    net.run_for(100 * SECOND);
    assert!(net.node(reader).sent_bytes - sent_bytes < 50_000);
    assert!(count_datagrams(&mut net, 100 * SECOND) < 900);
}

#[test]
fn a_thousand_dead_ships_share_one_trickle_and_a_live_one_is_not_held_to_it() {
    let (mut net, publisher, reader) = waiting(12);
    for ship in (1..=1000).map(|number| Ship::new(number << 16)) {
        (0..20).for_each(|read| _ = net.read(reader, &topic(ship, &read.to_string()), address(1)));
    }
    net.run_for(60 * SECOND);
    net.add(publisher, STAR, &Config::default());
    assert!(bind(&mut net, 0..12) < 5 * SECOND);
    let sent = count_datagrams(&mut net, 20 * SECOND);
    assert!((5000..12_000).contains(&sent), "{sent} datagrams");
}

#[test]
fn a_patient_read_outlasts_a_quiet_ship_stops_for_an_absent_one_and_wakes_at_word_of_it() {
    let lane = address(2).into();
    for word in [Order::Heard { ship: STAR }, Order::Route { ship: STAR, lane }] {
        let (mut net, publisher, reader) = waiting(40);
        (0..40).for_each(|read| net.order(reader, Order::Patient { read }));
        net.run_for(300 * SECOND);
        assert!(bind(&mut net, 0..38) <= ROUND_TRIP);
        net.run_for(300 * SECOND);
        assert!(bind(&mut net, 38..39) <= ROUND_TRIP);

        assert!(count_datagrams(&mut net, 140 * SECOND) > 0);
        assert_eq!(count_datagrams(&mut net, 3600 * SECOND), 0);
        net.add(publisher, STAR, &Config::default());
        net.order(reader, word);
        assert!(bind(&mut net, 39..40) <= ROUND_TRIP);
    }
}

#[test]
fn a_ship_that_has_just_answered_is_listed_with_its_way_however_many_others_speak() {
    let (mut net, publisher, reader) = waiting(1);
    bind(&mut net, 0..1);
    net.run_for(SECOND);
    (1..1000).for_each(|number| net.route(reader, Ship::new(number << 16), address(7)));
    let peer = net.status(reader).peers.remove(0);
    assert_eq!((peer.ship, peer.lane, peer.relay), (STAR, Some(publisher), None));
    assert_eq!(peer.round_trip_micros, Some(2000));
}
