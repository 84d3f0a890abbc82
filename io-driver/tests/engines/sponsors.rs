//! When a ship sends STUN to its sponsors, and when it pings them.

use std::time::Duration;

use mesa_io_driver::{Change, Config};
use mesa_serf_proto::pipe::Order;
use mesa_wire::stun::Stun;

use crate::net::{Net, PLANET, STAR, ZOD, address};
use crate::value::topic;

const ROUND: Duration = Duration::from_secs(25);

#[test]
fn pings_at_start_on_a_change_of_address_and_while_stun_fails() {
    let (mut net, galaxy, star) = (Net::new(), address(1), address(2));
    net.add(star, STAR, &Config::default());
    net.order(star, Order::Keep { sponsors: vec![(ZOD, Some(galaxy))] });
    let mut pings_in_round = |seen_at| {
        let requests = net.collect(galaxy);
        let Some(Stun::Request { id }) = Stun::decode(requests.last().unwrap()) else { panic!() };
        // An answer counts only from the sponsor, and with the right id.
        net.send(address(66), star, &Stun::Response { id, address: address(66) }.encode());
        net.send(galaxy, star, &Stun::Response { id: [0; 12], address: address(66) }.encode());
        if let Some(address) = seen_at {
            net.send(galaxy, star, &Stun::Response { id, address }.encode());
        }
        net.run_for(ROUND / 2);
        let pings = std::mem::take(&mut net.node(star).pings).len();
        net.run_for(ROUND / 2);
        pings
    };
    let (old, new) = (Some(address(70)), Some(address(71)));
    let rounds = [old, old, new, new, None, None, None, new, new];
    assert_eq!(rounds.map(&mut pings_in_round), [1, 0, 1, 0, 0, 1, 1, 1, 0]);
}

#[test]
fn a_planet_pings_its_star_again_once_it_has_a_lane_for_it() {
    let (mut net, galaxy, star, planet) = (Net::new(), address(1), address(2), address(3));
    for (at, ship) in [(galaxy, ZOD), (star, STAR), (planet, PLANET)] {
        net.add(at, ship, &Config::default());
    }
    net.order(planet, Order::Keep { sponsors: vec![(STAR, None), (ZOD, Some(galaxy))] });
    net.run_for(Duration::from_secs(1));
    net.route(planet, STAR, star);
    net.run_for(10 * ROUND - Duration::from_secs(2));
    assert_eq!(net.node(planet).pings, [STAR, ZOD, STAR]);
    assert_eq!([galaxy, star].map(|at| net.figure(at, "packets_in")), [10, 10]);
}

#[test]
fn a_change_of_routes_starts_a_round_at_once_but_many_start_few() {
    let (mut net, galaxy, star) = (Net::new(), address(1), address(2));
    net.add(galaxy, ZOD, &Config::default());
    net.add(star, STAR, &Config::default());
    net.order(star, Order::Keep { sponsors: vec![(ZOD, Some(galaxy))] });
    net.run_for(Duration::from_secs(5));
    for (changes, requests) in [(1, 2), (100, 7)] {
        for _ in 0..changes {
            net.change(star, Change::Routes);
            net.run_for(Duration::from_millis(100));
        }
        assert_eq!(net.figure(galaxy, "packets_in"), requests);
    }
}

#[test]
fn even_a_dormant_read_asks_again_after_a_sleep_or_once_we_are_no_longer_cut_off() {
    let (mut net, galaxy, star, peer) = (Net::new(), address(1), address(2), address(3));
    net.add(star, STAR, &Config::default());
    net.order(star, Order::Keep { sponsors: vec![(ZOD, Some(galaxy))] });
    let read = net.read(star, &topic(PLANET, "a"), peer);
    net.order(star, Order::Patient { read });
    let fall_dormant = |net: &mut Net| {
        net.run_for(8 * ROUND);
        assert!(!net.collect(peer).is_empty());
        net.run_for(8 * ROUND);
        assert!(net.collect(peer).is_empty());
    };
    fall_dormant(&mut net);
    net.change(star, Change::Sleep);
    assert_eq!(net.collect(peer).len(), 1);
    fall_dormant(&mut net);
    net.add(galaxy, ZOD, &Config::default());
    net.run_for(ROUND);
    assert!(!net.collect(peer).is_empty());
}
