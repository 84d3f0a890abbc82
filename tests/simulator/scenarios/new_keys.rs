//! A ship takes new keys, and then breaches, in the middle of work with a peer that hears late.

use fastrand::Rng;
use mesa_serf_proto::host::{Audience, Content, FlowName, Protocol, Request};
use mesa_wire::{Atom, Noun, Ship, aura};

use super::random_image;
use crate::model::{
    Check, Conditions, KIB, ShipId, Spec, Violation, World, millis, seconds, up_to,
};
use crate::tasks::{Flow, Pleader, Publish, Read, Save, Sink, Value, call, identity, send};

const PEER: ShipId = 0;
const CHANGER: ShipId = 1;

#[test]
fn work_goes_on_under_new_keys_and_starts_again_after_a_breach() {
    for seed in 0..8 {
        run(seed).unwrap_or_else(|violation| panic!("seed {seed}: {violation:?}"));
    }
}

pub(super) fn run(seed: u64) -> Result<World, Violation> {
    let mut world = World::new(seed);
    let mut rng = world.rng.fork();
    for number in [PEER, CHANGER] {
        world.add_ship(Spec::fake(number as u32));
        let line = Conditions { delay: millis(5), loss: 0.02, ..Conditions::default() };
        world.network.set_line(number, line);
    }
    if seed % 4 == 3 {
        let ship = world.ships[CHANGER].spec.ship;
        call(&mut world, PEER, Request::Pin { ship, protocol: Some(Protocol::Legacy) })?;
    }

    start_flow(&mut world, PEER, CHANGER, 1);
    start_flow(&mut world, CHANGER, PEER, 2);
    start_private_read(&mut world, PEER, CHANGER, &mut rng);
    start_private_read(&mut world, CHANGER, PEER, &mut rng);
    world.run_for(up_to(millis(200), &mut rng))?;
    change_keys(&mut world, 2, 0, &mut rng)?;
    world.finish_all(seconds(120))?;

    world.network.partition(PEER, CHANGER);
    let flow = FlowName { ship: world.ships[CHANGER].spec.ship, name: 3u64.into() };
    let (vane, payload) = ("g".into(), Content::Noun(Noun::NULL));
    let voided =
        send(&mut world, PEER, Request::Plea { flow, token: 1, vane, path: Noun::NULL, payload });
    change_keys(&mut world, 3, 1, &mut rng)?;
    world.network.heal_partitions();
    start_flow(&mut world, PEER, CHANGER, 4);
    start_flow(&mut world, CHANGER, PEER, 5);
    world.finish_all(seconds(120))?;
    let failure = &world.host(voided).last_failure;
    let is_told = failure.as_ref().is_some_and(|failure| failure.tag == "breach");
    Check::Protocol.require(is_told, || format!("a voided flow ended with {failure:?}"))?;
    Ok(world)
}

fn start_flow(world: &mut World, from: ShipId, to: ShipId, name: u64) {
    let flow = Flow { to: world.ships[to].spec.ship, name, pleas: 20, max_payload_bytes: 64 * KIB };
    world.start(to, Sink::new(vec![flow]));
    world.start(from, Pleader::new(flow));
}

fn start_private_read(world: &mut World, publisher: ShipId, reader: ShipId, rng: &mut Rng) {
    let (path, bytes) = (format!("/from/{publisher}"), random_image(600 * KIB, rng));
    let mut value = Value::public(&world.ships[publisher].spec, &path, bytes);
    value.audience = Audience::Ship(world.ships[reader].spec.ship);
    world.start(publisher, Publish::new(&value));
    match rng.bool() {
        true => world.start(reader, Read::new(&value)),
        false => world.start(reader, Save::new(&value)),
    };
}

fn change_keys(world: &mut World, life: u32, rift: u32, rng: &mut Rng) -> Result<(), Violation> {
    let ship = world.ships[CHANGER].spec.ship;
    let key_file = key_file(ship, life, rift, rng).into_bytes().into();
    call(world, CHANGER, Request::Rekey { key_file })?;
    let peer = identity(world, CHANGER)?;
    world.run_for(up_to(seconds(2), rng))?;
    call(world, PEER, Request::Meet(peer)).map(drop)
}

fn key_file(ship: Ship, life: u32, rift: u32, rng: &mut Rng) -> String {
    let mut ring = [b'B'; 65];
    rng.fill(&mut ring[1..]);
    let keys = Noun::list([Noun::cell(life, Atom::from_bytes(&ring))]);
    aura::base64(&Noun::tuple([Noun::list([2u32]), ship.into(), rift.into(), keys]).jam())
}
