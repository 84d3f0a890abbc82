//! Finding a ship behind a NAT, and crowds at a relay.

use std::net::Ipv4Addr;
use std::sync::mpsc;
use std::time::Duration;

use mesa_serf_proto::host::{Audience, Content, Reply, Request, Source, Space, Start};
use mesa_serf_proto::pipe::{Head, Order, Piece, Report, Topic};
use mesa_wire::{Noun, Path};

use super::{publish, random_image};
use crate::model::{
    Conditions, Crash, KIB, LightReader, MIB, Nat, NatKind, Session, ShipId, Spec, Task, Violation,
    World, millis, seconds,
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

/// Sends requests once, and is done when so many have had their answers.
#[derive(Debug)]
struct Script {
    requests: Vec<Request>,
    awaited: usize,
}

impl Task for Script {
    fn connect(&mut self, session: &mut Session<'_>) {
        self.requests.drain(..).zip(1..).for_each(|(request, id)| session.send(id, request));
    }

    fn hear(&mut self, _: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        assert!(!matches!(reply, Reply::Fail(_)), "{reply:?}");
        self.awaited -= usize::from(!matches!(reply, Reply::Waiting { .. }));
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.awaited == 0
    }
}

fn numbered(numbers: impl Iterator<Item = usize>, request: impl Fn(Path) -> Request) -> Script {
    let paths = numbers.map(|number| format!("/{number}").parse().unwrap());
    let requests: Vec<_> = paths.map(request).collect();
    Script { awaited: requests.len(), requests }
}

fn of_planet(path: Path) -> Source {
    Source { ship: Spec::fake(0x1_0100).ship, path, space: Space::Public, via: Vec::new() }
}

fn small_value() -> Content {
    Content::Noun(Noun::cell("txt", "small"))
}

#[test]
fn sixty_follows_outlast_a_restart_of_their_publisher_by_any_way() {
    for kind in [NatKind::FullCone, NatKind::Symmetric] {
        let mut world = family(kind);
        let audience = Audience::Public;
        let append = |path| Request::Append { audience, path, number: None, value: small_value() };
        let first = world.start(PLANET, numbered(0..60, append));
        world.finish(first, seconds(5)).unwrap();
        let follow = |path| Request::Follow { source: of_planet(path), start: Start::Afresh };
        let follows = world.start(STRANGER, Script { awaited: 120, ..numbered(0..60, follow) });
        world.run_for(seconds(15)).unwrap();
        world.crash(PLANET, Crash::Keyholder, seconds(1));
        world.run_for(seconds(1)).unwrap();
        world.start(PLANET, numbered(0..60, append));
        world.finish(follows, seconds(5)).unwrap();
    }
}

#[test]
fn a_thousand_reads_wait_through_a_relay_and_cost_it_little_once_the_planet_is_dead() {
    let mut world = family(NatKind::Symmetric);
    let read = |path| Request::Read { source: of_planet(path), progress: false };
    let reads = world.start(STRANGER, Script { awaited: 10, ..numbered(0..1000, read) });
    world.run_for(seconds(66)).unwrap();
    let publish =
        |path| Request::Publish { audience: Audience::Public, path, value: small_value() };
    world.start(PLANET, numbered((0..1000).step_by(100), publish));
    world.finish(reads, millis(60)).unwrap();

    world.crash(PLANET, Crash::Keyholder, seconds(3600));
    world.run_for(seconds(20)).unwrap();
    let before = world.datagrams_sent(STRANGER);
    world.run_for(seconds(100)).unwrap();
    let sent = world.datagrams_sent(STRANGER) - before;
    assert!(sent < 1500, "{sent} packets");
}

#[test]
fn a_hundred_ships_cost_a_hidden_planet_one_copy() {
    crowd(100, 0, 128 * KIB);
}

#[test]
fn so_do_a_thousand_readers() {
    crowd(4, 1000, 256 * KIB);
}

#[test]
#[ignore = "moves 16 GiB; run `cargo test --test simulator sixteen -- --ignored --nocapture`"]
fn so_do_a_thousand_readers_of_sixteen_mebibytes() {
    crowd(4, 1000, 16 * MIB);
}

/// All start within 150 ms, and the planet's line loses packets.
fn crowd(ships: u32, light_readers: u32, bytes: usize) {
    let mut world = family(NatKind::Symmetric);
    let lossy = |delay, loss| Conditions { delay, loss, ..Conditions::default() };
    world.network.set_line(PLANET, lossy(millis(5), 0.01));
    let value = offer(&mut world, "/file", bytes);
    let (topic, head) = first_page(&mut world, "/file");
    let ships: Vec<_> = (0..ships).map(|index| add(&mut world, 0x2_0001 + (index << 8))).collect();
    let (galaxy, before) = (world.ships[GALAXY].spec.address, world.now());
    for wave in 0..10 {
        for &ship in ships.iter().skip(wave).step_by(10) {
            world.start(ship, Save::new(&value));
        }
        for index in (0..light_readers).skip(wave).step_by(10) {
            let address = (Ipv4Addr::from_bits(10 << 24 | index), 4000).into();
            let line = lossy(millis(world.rng.u64(2..40)), 0.001);
            let reader = LightReader::new(address, galaxy, topic.clone(), head.clone());
            world.add_light_reader(reader, line);
        }
        world.run_for(millis(15)).unwrap();
    }
    world.finish_all(seconds(300)).unwrap();
    // Each peek draws at most one page.
    let copies = world.counter(GALAXY, "peeks_forwarded") as f64 / (bytes / KIB) as f64;
    println!("the planet was asked for {copies:.3} copies in {:?}", world.now() - before);
    assert!((1.0..2.0).contains(&copies));

    world.crash(PLANET, Crash::Keyholder, seconds(3600));
    read(&mut world, &value, seconds(5));
}

/// The first page of one of the planet's values, from its keyholder.
fn first_page(world: &mut World, path: &str) -> (Topic, Head) {
    let (now, planet) = (world.now(), &mut world.ships[PLANET]);
    let topic = Topic { ship: planet.spec.ship, rift: 0, path: format!("publ/1{path}").into() };
    let (sender, heads) = mpsc::channel();
    let wanted = topic.clone();
    planet.orders.tap = Some(Box::new(move |parcel| {
        if let Order::Head { topic, head } = &parcel.message
            && *topic == wanted
        {
            sender.send(head.clone()).unwrap();
        }
        vec![parcel]
    }));
    planet.reports.send(now, Report::Want { topic: topic.clone(), piece: Piece::Head }.into());
    world.run_for(millis(10)).unwrap();
    world.ships[PLANET].orders.tap = None;
    (topic, heads.try_recv().unwrap())
}
