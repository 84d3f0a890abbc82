//! Two ships that keep switching between Mesa and legacy Ames, while flows run both ways.

use fastrand::Rng;
use mesa_serf_proto::host::{Protocol, Reply, Request};
use mesa_wire::Ship;

use super::random_image;
use crate::model::{
    Check, Conditions, Crash, KIB, Session, Spec, Task, TaskId, Violation, World, millis, seconds,
    up_to,
};
use crate::tasks::{Flow, Pleader, Publish, Read, Save, Sink, Value};

const SWITCHES: usize = 6;
const LIMIT: std::time::Duration = seconds(300);

/// Pins a peer each time that it connects, and is done if the two ships then agree on the protocol
/// that follows from that.
#[derive(Debug)]
struct Switcher {
    peer: Ship,
    pin: Option<Protocol>,
    is_done: bool,
}

impl Task for Switcher {
    fn connect(&mut self, session: &mut Session<'_>) {
        if !self.is_done {
            session.send(0, Request::Pin { ship: self.peer, protocol: self.pin });
        }
    }

    fn hear(&mut self, _: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        let wanted = self.pin.or(Some(Protocol::Mesa));
        match reply {
            Reply::Protocols(peers) => self.is_done = peers.iter().any(|it| it.agreed == wanted),
            _ => session.send(1, Request::Protocols),
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

/// `MESA_SWITCH_SEEDS` is how many seeds to run.
#[test]
fn every_message_arrives_once_and_in_order_across_switches() {
    for seed in 0..std::env::var("MESA_SWITCH_SEEDS").map_or(4, |count| count.parse().unwrap()) {
        run(seed).unwrap_or_else(|Violation { check, text }| panic!("{seed} {check:?}: {text}"));
    }
}

fn run(seed: u64) -> Result<(), Violation> {
    let mut world = World::new(seed);
    let mut rng = world.rng.fork();
    let ships = [0, 1].map(|number| world.add_ship(Spec::fake(number)));
    let names = ships.map(|ship| world.ships[ship].spec.ship);
    let mut tasks = Vec::new();
    for ship in ships {
        let (delay, jitter) = (millis(10), millis(2));
        let faults =
            Conditions { loss: 0.03, duplication: 0.03, delay, jitter, ..Conditions::default() };
        world.network.set_line(ship, faults);
        let flows =
            [(1, 2 * KIB), (2, 40 * KIB), (3, 400 * KIB)].map(|(name, max_payload_bytes)| Flow {
                to: names[1 - ship],
                name: 10 * ship as u64 + name,
                pleas: 120 / name,
                max_payload_bytes,
            });
        tasks.extend(flows.map(|flow| world.start(ship, Pleader::new(flow))));
        tasks.push(world.start(1 - ship, Sink::new(flows.into())));
    }
    world.run_for(seconds(1))?;

    let (mut pinner, mut busy_switches) = (0, 0);
    for number in 0..SWITCHES {
        let pin = (number % 2 == 0).then_some(Protocol::Legacy);
        pinner = if pin.is_some() { rng.usize(..2) } else { pinner };
        let peer = names[1 - pinner];
        let switch = world.start(pinner, Switcher { peer, pin, is_done: false });
        world.run_for(up_to(millis(60), &mut rng))?;
        strike(&mut world, &tasks, &mut rng);
        while world.host(switch).done_at.is_none() {
            Check::Finishes.require(world.now() < LIMIT, || format!("switch {number} is stuck"))?;
            world.crash(pinner, Crash::Host(switch.host), millis(1));
            world.run_for(millis(300))?;
        }
        busy_switches += usize::from(!world.is_done());
        if number == 2 {
            start_fine(&mut world, pinner, &mut rng);
        }
        world.run_for(up_to(seconds(1), &mut rng))?;
        strike(&mut world, &tasks, &mut rng);
    }
    assert_eq!(busy_switches, SWITCHES, "the flows ended before the switches did");
    world.finish_all(LIMIT)
}

fn start_fine(world: &mut World, reader: usize, rng: &mut Rng) {
    let image = random_image(rng.usize(..600 * KIB), rng);
    let value = Value::public(&world.ships[1 - reader].spec, "/value", image);
    world.start(1 - reader, Publish::new(&value));
    world.start(reader, Read::new(&value));
    world.start(reader, Save::new(&value));
}

fn strike(world: &mut World, tasks: &[TaskId], rng: &mut Rng) {
    let (task, downtime) = (*rng.choice(tasks).unwrap(), up_to(millis(500), rng));
    let crashes = [
        Crash::Driver,
        Crash::Keyholder,
        Crash::Power { survival_percent: 50 },
        Crash::Host(task.host),
    ];
    if let Some(&crash) = crashes.get(rng.usize(..6)) {
        world.crash(task.ship, crash, downtime);
    }
}
