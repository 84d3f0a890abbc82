//! Finding a ship behind a NAT, and crowds at a relay.

use std::time::Duration;

use super::{publish, random_image};
use crate::model::{
    Conditions, Crash, KIB, MIB, Nat, NatKind, ShipId, Spec, World, millis, seconds,
};
use crate::tasks::{Flow, Pleader, Save, Sink, Value};

const GALAXY: ShipId = 0;
const STAR: ShipId = 1;
const PLANET: ShipId = 2;
const STRANGER: ShipId = 3;

/// A galaxy, its star, a planet of that star behind a NAT, and a stranger.
fn family(kind: NatKind) -> World {
    let mut world = World::new(7);
    for number in [0, 0x100, 0x1_0100, 0x201] {
        add(&mut world, number);
    }
    // The others' galaxy, which acks their pings.
    add(&mut world, 1);
    world.network.hide(PLANET, Nat::new(kind, [198, 51, 100, 1].into()));
    world.run_for(seconds(2)).unwrap();
    world
}

fn add(world: &mut World, number: u32) -> ShipId {
    let ship = world.add_ship(Spec::fake(number));
    world.network.set_line(ship, Conditions { delay: millis(5), ..Conditions::default() });
    ship
}

fn offer(world: &mut World, path: &str, bytes: usize) -> Value {
    let image = random_image(bytes, &mut world.rng);
    publish(world, PLANET, path, image).via(None)
}

fn read(world: &mut World, value: &Value, limit: Duration) {
    let task = world.start(STRANGER, Save::new(value));
    world.finish(task, limit).unwrap();
}

#[test]
fn a_stranger_reads_and_pokes_a_planet_and_goes_direct_where_the_nat_allows() {
    use NatKind::*;
    // A NAT that admits only those it has sent to opens once the planet has boons to send.
    for (kind, is_direct) in [
        (FullCone, [true, true]),
        (AddressRestricted, [false, true]),
        (PortRestricted, [false, true]),
        (Symmetric, [false, true]),
    ] {
        let mut world = family(kind);
        let goes_direct = |world: &mut World, path| {
            let (value, before) =
                (offer(world, path, MIB), world.counter(GALAXY, "peeks_forwarded"));
            read(world, &value, seconds(5));
            world.counter(GALAXY, "peeks_forwarded") - before < 512
        };
        assert_eq!(goes_direct(&mut world, "/first"), is_direct[0], "{kind:?}");
        let to = world.ships[PLANET].spec.ship;
        let flow = Flow { to, name: 1, pleas: 10, max_payload_bytes: 20 * KIB };
        world.start(PLANET, Sink::new(vec![flow]));
        world.start(STRANGER, Pleader::new(flow));
        world.finish_all(seconds(30)).unwrap();
        assert_eq!(goes_direct(&mut world, "/second"), is_direct[1], "{kind:?}");
    }
}

#[test]
fn a_planet_is_reachable_after_two_quiet_hours_and_restarts_of_its_sponsors() {
    let mut world = family(NatKind::Symmetric);
    let star = world.ships[STAR].spec.address;
    let [first, second] = ["/first", "/second"].map(|path| offer(&mut world, path, 10 * KIB));
    world.run_for(seconds(2 * 3600)).unwrap();
    assert_eq!(world.counter(GALAXY, "pokes_forwarded"), 1, "only the first ping needs a relay");
    for sponsor in [GALAXY, STAR] {
        world.crash(sponsor, Crash::Power { survival_percent: 0 }, millis(100));
    }
    read(&mut world, &first, seconds(2));
    world.network.partition(STRANGER, GALAXY);
    read(&mut world, &second.via(Some(star)), seconds(2));
}

#[test]
fn a_download_outlasts_a_nat_that_gives_the_planet_a_new_port() {
    for kind in [NatKind::FullCone, NatKind::Symmetric] {
        let mut world = family(kind);
        let value = offer(&mut world, "/file", 4 * MIB);
        let task = world.start(STRANGER, Save::new(&value));
        world
            .run_until(seconds(5), |world| world.counter(STRANGER, "fragments_fetched") > 500)
            .unwrap();
        world.network.nat(PLANET).reboot();
        world.finish(task, seconds(35)).unwrap();
    }
}

#[test]
fn a_hundred_readers_cost_a_hidden_planet_one_copy() {
    crowd(100, 128 * KIB);
}

#[test]
#[ignore = "takes over 6 GB of memory"]
fn so_do_a_thousand() {
    crowd(1000, 128 * KIB);
}

fn crowd(count: u32, bytes: usize) {
    let mut world = family(NatKind::Symmetric);
    let value = offer(&mut world, "/file", bytes);
    let readers: Vec<_> =
        (0..count).map(|index| add(&mut world, 0x2_0001 + (index << 8))).collect();
    for wave in readers.chunks(readers.len() / 10) {
        wave.iter().for_each(|&reader| _ = world.start(reader, Save::new(&value)));
        world.run_for(millis(15)).unwrap();
    }
    world.finish_all(seconds(120)).unwrap();
    let peeks = world.counter(GALAXY, "peeks_forwarded");
    assert!(peeks < 2 * (bytes / KIB) as u64, "the planet was asked for {peeks} pages");

    world.crash(PLANET, Crash::Keyholder, seconds(3600));
    read(&mut world, &value, seconds(5));
}
