//! Work between two healthy ships, while the faults of others go on and never stop.

use std::time::Duration;

use mesa_serf_proto::host::{Content, FlowName, PeerFlow, Protocol, Reply, Request};
use mesa_wire::{Atom, Noun, Ship};

use super::{publish, random_image};
use crate::model::{
    Bottleneck, Check, Conditions, Crash, Image, KIB, MIB, Session, ShipId, Spec, Task, Violation,
    World, millis, seconds,
};
use crate::tasks::{Flow, Pleader, Read, Save, Sink, call, identity};

/// The ship that has dealings with the troubled ones, and its healthy peer.
const HUB: ShipId = 0;
const PEER: ShipId = 1;
const TROUBLED: ShipId = 2;
const TROUBLED_SHIPS: usize = 6;
/// The healthy work may take this many times as long as it does alone.
const SLOWDOWN: u32 = 3;
const FOR_EVER: Duration = seconds(1_000_000);

type Trouble = fn(&mut World) -> Result<(), Violation>;

/// Sends its requests once, and is done when so many pleas have been acked.
struct Burst {
    requests: Vec<Request>,
    acks_due: usize,
}

/// Acks each plea, and sends boons on its flow until the node will take no more.
#[derive(Debug)]
struct Gusher;

#[test]
fn dead_publishers_hold_up_no_other_read() {
    assert_unhindered(&[dead_publishers]);
}

#[test]
fn pleas_for_dead_ships_hold_up_no_others() {
    assert_unhindered(&[pleas_for_the_dead]);
}

#[test]
fn ships_that_crawl_hold_up_no_other() {
    assert_unhindered(&[crawlers]);
}

#[test]
fn boons_that_are_never_confirmed_hold_up_no_other_flow() {
    assert_unhindered(&[hoarded_boons]);
}

#[test]
fn senders_that_die_part_way_hold_up_no_other_plea() {
    assert_unhindered(&[dead_senders]);
}

#[test]
fn nor_do_all_of_them_together() {
    assert_unhindered(&[
        hoarded_boons,
        crawlers,
        dead_senders,
        dead_publishers,
        pleas_for_the_dead,
    ]);
}

#[test]
fn many_flows_in_ames_are_no_slower_than_few() {
    let [few, many] = [64, 1000].map(|flows| {
        let mut world = world_of(2);
        (0..2).for_each(|ship| {
            world.network.set_line(ship, Conditions { delay: millis(12), ..line() })
        });
        world.start(PEER, Acker);
        let ship = world.ships[PEER].spec.ship;
        let pin = Request::Pin { ship, protocol: Some(Protocol::Legacy) };
        let pleas = (0..2000).map(|index| plea(ship, index % flows, 1 + index / flows, 10));
        let requests = [pin].into_iter().chain(pleas).collect();
        let burst = world.start(HUB, Burst { requests, acks_due: 2000 });
        world.finish(burst, seconds(120)).unwrap()
    });
    println!("2,000 pleas took {few:?} over 64 flows, and {many:?} over 1,000");
    assert!(many <= few);
}

#[test]
fn a_cork_for_an_absent_ship_stops_asking_and_wakes_when_the_ship_is_heard_or_it_is_repeated() {
    let protocols = [Protocol::Mesa, Protocol::Legacy].into_iter();
    for (protocol, is_asked_again) in protocols.flat_map(|it| [(it, false), (it, true)]) {
        let mut world = world_of(2);
        let [hub, peer] = [HUB, PEER].map(|ship| world.ships[ship].spec.ship);
        [HUB, PEER].into_iter().for_each(|ship| _ = world.start(ship, Acker));
        let pin = Request::Pin { ship: peer, protocol: Some(protocol) };
        let opening =
            world.start(HUB, Burst { requests: vec![pin, plea(peer, 1, 1, 10)], acks_due: 1 });
        world.finish(opening, seconds(10)).unwrap();
        world.run_for(seconds(10)).unwrap();
        world.crash(PEER, Crash::Keyholder, seconds(600));
        let request = || Request::Cork { flow: FlowName { ship: peer, name: 1u64.into() } };
        let cork = world.start(HUB, Burst { requests: vec![request()], acks_due: 1 });
        world.run_for(seconds(300)).unwrap();
        let before = world.datagrams_sent(HUB);
        world.run_for(seconds(310)).unwrap();
        assert_eq!(world.datagrams_sent(HUB), before, "{protocol:?}");
        match is_asked_again {
            true => world.start(HUB, Burst { requests: vec![request()], acks_due: 1 }),
            false => world.start(PEER, Burst { requests: vec![plea(hub, 1, 1, 10)], acks_due: 1 }),
        };
        world.finish(cork, seconds(5)).unwrap();
    }
}

#[test]
fn boons_for_a_comet_rest_after_an_hour_and_reach_it_whenever_it_returns() {
    for (absence, is_at_rest) in [(seconds(600), false), (seconds(6000), true)] {
        let mut world = world_of(1);
        let comet = world.add_ship(Spec { is_comet: true, ..Spec::fake(9) });
        let hub = identity(&mut world, HUB).unwrap();
        let lane = || Request::Dear { ship: Ship::new(0), lane: Spec::fake(0).address };
        call(&mut world, comet, Request::Meet(hub)).unwrap();
        call(&mut world, comet, lane()).unwrap();
        world.start(HUB, Acker);
        let opening = Burst { requests: vec![plea(Ship::new(0), 1, 1, 10)], acks_due: 1 };
        let opening = world.start(comet, opening);
        world.finish(opening, seconds(10)).unwrap();
        let flow = PeerFlow { ship: identity(&mut world, comet).unwrap().ship, rift: 0, bone: 0 };

        world.crash(comet, Crash::Keyholder, absence);
        call(&mut world, HUB, Request::Boon { flow, token: 1, payload: payload(10) }).unwrap();
        world.run_for(absence - seconds(100)).unwrap();
        let before = world.datagrams_sent(HUB);
        world.run_for(seconds(99)).unwrap();
        assert_eq!(world.datagrams_sent(HUB) == before, is_at_rest);

        world.run_for(seconds(2)).unwrap();
        call(&mut world, comet, lane()).unwrap();
        world.run_for(seconds(10)).unwrap();
        let listed = call(&mut world, HUB, Request::Flows { ship: None }).unwrap();
        assert!(matches!(&listed, Reply::Flows(flows) if flows[0].queued == 0), "{listed:?}");
    }
}

fn assert_unhindered(troubles: &[Trouble]) {
    let alone = healthy_work(&mut world_of(2), seconds(10)).unwrap();
    let mut world = world_of(TROUBLED + TROUBLED_SHIPS);
    troubles.iter().for_each(|trouble| trouble(&mut world).unwrap());
    let beside = healthy_work(&mut world, alone * SLOWDOWN).unwrap();
    println!("{alone:?} alone, and {beside:?} beside the trouble");
}

fn world_of(ships: usize) -> World {
    let mut world = World::new(1);
    for number in 0..ships {
        let ship = world.add_ship(Spec::fake(number as u32));
        world.network.set_line(ship, line());
        // Hosts may ask for far more than a node's own needs.
        world.ships[ship].allow_keyholder(256 * MIB);
    }
    world
}

/// Reads, pleas and boons, in both directions. Returns how long the slowest took.
fn healthy_work(world: &mut World, limit: Duration) -> Result<Duration, Violation> {
    let [hub, peer] = [HUB, PEER].map(|ship| world.ships[ship].spec.ship);
    let [read, saved] = ["/read", "/saved"].map(|path| {
        let bytes = random_image(3 * MIB, &mut world.rng);
        publish(world, PEER, path, bytes)
    });
    let flows = [(101, peer), (102, hub)].map(|(name, to)| Flow {
        to,
        name,
        pleas: 6,
        max_payload_bytes: 99 * KIB,
    });
    let burst = (1..=20).map(|token| plea(peer, 100, token, 15 * KIB)).collect();
    world.start(PEER, Acker);
    let first = world.start(HUB, Burst { requests: burst, acks_due: 20 });
    let mut slowest = world.finish(first, limit)?;
    world.start(PEER, Sink::new(vec![flows[0]]));
    world.start(HUB, Sink::new(vec![flows[1]]).ignoring_others());
    let start = world.now();
    let tasks = [
        first,
        world.start(HUB, Read::new(&read)),
        world.start(HUB, Save::new(&saved)),
        world.start(HUB, Pleader::new(flows[0])),
        world.start(PEER, Pleader::new(flows[1])),
    ];
    world.run_until(limit, |world| tasks.iter().all(|&task| world.host(task).done_at.is_some()))?;
    slowest = slowest.max(world.now() - start);
    let failure = tasks.iter().find_map(|&task| world.host(task).last_failure.as_ref());
    Check::Finishes.require(failure.is_none(), || format!("{failure:?}")).map(|()| slowest)
}

fn dead_publishers(world: &mut World) -> Result<(), Violation> {
    for path in ["/first", "/second"] {
        let value = publish(world, TROUBLED, path, Image::sparse(31 * MIB as u64));
        world.start(HUB, Read::new(&value));
    }
    slow_down(world, TROUBLED, 50_000_000);
    world.run_for(seconds(1))?;
    world.crash(TROUBLED, Crash::Keyholder, FOR_EVER);
    world.run_for(seconds(5))
}

fn pleas_for_the_dead(world: &mut World) -> Result<(), Violation> {
    for dead in (200..204).map(Ship::new) {
        let requests = (1..=2200).map(|token| plea(dead, 1, token, 15 * KIB + 900)).collect();
        world.start(HUB, Burst { requests, acks_due: 0 });
        world.run_for(seconds(5))?;
    }
    Ok(())
}

fn crawlers(world: &mut World) -> Result<(), Violation> {
    let hub = world.ships[HUB].spec.ship;
    for ship in [TROUBLED + 1, TROUBLED + 2] {
        for path in ["/first", "/second", "/third"] {
            let value = publish(world, ship, path, Image::sparse(20 * MIB as u64));
            slow_down(world, ship, 200_000);
            world.start(HUB, Read::new(&value));
            world.start(HUB, Save::new(&value));
        }
        let requests = (0..40).map(|flow| plea(hub, flow, 1, 500 * KIB)).collect();
        world.start(ship, Burst { requests, acks_due: 0 });
    }
    world.run_for(seconds(5))
}

/// The healthy peer itself sends them, on a flow whose host reads none.
fn hoarded_boons(world: &mut World) -> Result<(), Violation> {
    let requests = vec![plea(world.ships[PEER].spec.ship, 1, 1, 10)];
    world.start(PEER, Gusher);
    world.start(HUB, Burst { requests, acks_due: 0 });
    world.run_for(seconds(60))
}

fn dead_senders(world: &mut World) -> Result<(), Violation> {
    let (hub, senders) = (world.ships[HUB].spec.ship, TROUBLED + 3..TROUBLED + 6);
    for ship in senders.clone() {
        slow_down(world, ship, 2_000_000);
        let requests = (0..32).map(|flow| plea(hub, flow, 1, 200 * KIB)).collect();
        world.start(ship, Burst { requests, acks_due: 0 });
    }
    world.run_for(seconds(3))?;
    senders.for_each(|ship| world.crash(ship, Crash::Keyholder, FOR_EVER));
    world.run_for(seconds(1))
}

fn line() -> Conditions {
    Conditions { delay: millis(5), ..Conditions::default() }
}

fn slow_down(world: &mut World, ship: ShipId, bits_a_second: u64) {
    let bottleneck = Some(Bottleneck { bits_a_second, queue: millis(200) });
    world.network.set_line(ship, Conditions { bottleneck, ..line() });
}

fn payload(bytes: usize) -> Content {
    Content::Noun(Atom::from(vec![0xff; bytes]).into())
}

fn plea(ship: Ship, flow: u64, token: u64, bytes: usize) -> Request {
    let (flow, token) = (FlowName { ship, name: flow.into() }, token.into());
    Request::Plea { flow, token, vane: "g".into(), path: Noun::NULL, payload: payload(bytes) }
}

impl Task for Burst {
    fn connect(&mut self, session: &mut Session<'_>) {
        (1..).zip(self.requests.drain(..)).for_each(|(id, request)| session.send(id, request));
    }

    fn hear(&mut self, _: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        let is_ack = matches!(reply, Reply::Done { error: None });
        self.acks_due = self.acks_due.saturating_sub(is_ack.into());
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.acks_due == 0
    }
}

impl std::fmt::Debug for Burst {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "a burst of pleas, with {} acks due", self.acks_due)
    }
}

impl Task for Gusher {
    fn connect(&mut self, session: &mut Session<'_>) {
        session.send(0, Request::Sink);
    }

    fn hear(&mut self, _: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        if let Reply::Plea { flow, number, .. } = reply {
            session.send(1, Request::Done { flow, number, error: None });
            for token in 1..=700 {
                session.send(2, Request::Boon { flow, token, payload: payload(15 * KIB) });
            }
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        true
    }
}

/// Acks every plea.
#[derive(Debug)]
struct Acker;

impl Task for Acker {
    fn connect(&mut self, session: &mut Session<'_>) {
        session.send(0, Request::Sink);
    }

    fn hear(&mut self, _: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        if let Reply::Plea { flow, number, .. } = reply {
            session.send(1, Request::Done { flow, number, error: None });
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        true
    }
}
