//! Random work under random faults, and then calm, in which all of the work must finish.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use mesa_io_driver::Congestion;
use mesa_serf_proto::host::Audience;

use super::{chosen_seeds, random_image, with_frames};
use crate::model::{
    Bottleneck, Conditions, Crash, DiskFault, KIB, MIB, Spec, TaskId, Violation, World, micros,
    millis, seconds, up_to,
};
use crate::tasks::{Flow, Pleader, Publish, Read, Save, Sink, Value};

const SHIPS: usize = 3;
const VALUES: usize = 6;
const FLOWS: u64 = 4;
const FAULTS: usize = 40;

/// Everything must finish within this long of the last fault.
const CALM: Duration = seconds(120);

#[test]
fn quick_batch() {
    run_batch(0..24);
}

#[test]
#[ignore = "takes minutes; see docs/simulator.md"]
fn long_batch() {
    run_batch(chosen_seeds(0..5000));
}

fn run_batch(seeds: Range<u64>) {
    let failure = |seed| match std::panic::catch_unwind(|| run(seed).err()) {
        Ok(None) => None,
        Ok(Some(Violation { check, text })) => Some(format!("MESA_SEEDS={seed} {check:?}: {text}")),
        Err(_) => Some(format!("MESA_SEEDS={seed} panicked")),
    };
    let failures = seeds.filter_map(failure).inspect(|failure| eprintln!("{failure}")).count();
    assert_eq!(failures, 0, "replay one with its MESA_SEEDS and `-- --ignored long_batch`");
}

pub(super) fn run(seed: u64) -> Result<World, Violation> {
    let mut world = World::new(seed);
    let mut rng = world.rng.fork();
    for number in 0..SHIPS {
        let ship = world.add_ship(random_ship(number as u32, &mut rng));
        world.network.set_line(ship, random_conditions(&mut rng));
    }
    let mut tasks = start_flows(&mut world, &mut rng);
    for number in 0..VALUES {
        tasks.extend(start_value(&mut world, number, &mut rng));
    }

    let pace = *rng.choice(&[millis(20), millis(200), seconds(1)]).unwrap();
    for _ in 0..FAULTS {
        world.run_for(up_to(pace, &mut rng))?;
        strike(&mut world, &tasks, pace, &mut rng);
    }

    world.network.heal_partitions();
    for ship in 0..SHIPS {
        world.network.set_line(ship, Conditions { delay: millis(1), ..Conditions::default() });
        world.ships[ship].disk.repair();
    }
    world.finish_all(CALM)?;
    Ok(world)
}

fn random_ship(number: u32, rng: &mut Rng) -> Spec {
    let mut spec = with_frames(number, (64 * KIB) << rng.u32(..5));
    spec.config.cache_bytes = rng.usize(3..16) * MIB;
    spec.config.congestion = match rng.u8(..8) {
        0 => Congestion::Vere,
        1 | 2 => Congestion::NewReno,
        _ => Congestion::Bbr,
    };
    spec.machine.job_delay = *rng.choice(&[micros(100), millis(2), millis(20)]).unwrap();
    spec.machine.socket_buffer_bytes = *rng.choice(&[208 * KIB, 8 * MIB]).unwrap();
    spec
}

fn random_conditions(rng: &mut Rng) -> Conditions {
    let mut sometimes = |most: f64| if rng.u8(..3) == 0 { rng.f64() * most } else { 0.0 };
    Conditions {
        loss: sometimes(0.05),
        reordering: sometimes(0.2),
        duplication: sometimes(0.1),
        corruption: sometimes(0.05),
        burst: rng.u32(..8),
        bottleneck: Some(Bottleneck {
            bits_a_second: 4_000_000 << rng.u32(..8),
            queue: millis(2) + up_to(millis(100), rng),
        }),
        delay: up_to(millis(10), rng),
        jitter: up_to(millis(1), rng),
        mtu: rng.choice([None, None, Some(1280), Some(9000)]).flatten(),
    }
}

fn two_ships(rng: &mut Rng) -> (usize, usize) {
    let first = rng.usize(..SHIPS);
    (first, (first + rng.usize(1..SHIPS)) % SHIPS)
}

fn start_flows(world: &mut World, rng: &mut Rng) -> Vec<TaskId> {
    let mut tasks = Vec::new();
    let mut incoming = [const { Vec::new() }; SHIPS];
    for name in 1..=FLOWS {
        let (from, to) = two_ships(rng);
        let (pleas, max_payload_bytes) = (rng.u64(1..30), KIB << rng.u32(..9));
        let flow = Flow { to: world.ships[to].spec.ship, name, pleas, max_payload_bytes };
        tasks.push(world.start(from, Pleader::new(flow)));
        incoming[to].push(flow);
    }
    for (ship, flows) in incoming.into_iter().enumerate() {
        tasks.push(world.start(ship, Sink::new(flows)));
    }
    tasks
}

/// Its readers start with its publisher, so they may ask before it is bound.
fn start_value(world: &mut World, number: usize, rng: &mut Rng) -> Vec<TaskId> {
    let (publisher, reader) = two_ships(rng);
    let bytes = match rng.u8(..4) {
        0 => rng.usize(..2 * KIB),
        1 => rng.usize(..100 * KIB),
        _ => rng.usize(..3 * MIB),
    };
    let path = format!("/value/{number}");
    let mut value = Value::public(&world.ships[publisher].spec, &path, random_image(bytes, rng));
    if rng.u8(..3) == 0 {
        value.audience = Audience::Ship(world.ships[reader].spec.ship);
    }
    let mut tasks = vec![world.start(publisher, Publish::new(&value))];
    for _ in 0..rng.u8(1..=2) {
        tasks.push(match rng.u8(..3) {
            0 => world.start(reader, Read::new(&value)),
            _ => world.start(reader, Save::new(&value)),
        });
    }
    tasks
}

fn strike(world: &mut World, tasks: &[TaskId], pace: Duration, rng: &mut Rng) {
    let (ship, other) = two_ships(rng);
    let downtime = up_to(pace, rng);
    let survival_percent = *rng.choice(&[0, 50, 90]).unwrap();
    let disk = world.ships[ship].disk.clone();
    match rng.u8(..16) {
        0 | 1 => world.crash(ship, Crash::Driver, downtime),
        2 => world.crash(ship, Crash::Keyholder, downtime),
        3 => world.crash(ship, Crash::Power { survival_percent }, downtime),
        4..=6 => {
            let task = rng.choice(tasks).unwrap();
            world.crash(task.ship, Crash::Host(task.host), downtime);
        }
        7 => disk.plan(rng.u64(..50), DiskFault::PowerCut { survival_percent }),
        8 => disk.plan(rng.u64(..50), *rng.choice(&[DiskFault::Error, DiskFault::Full]).unwrap()),
        9 | 10 => disk.repair(),
        11 => world.network.partition(ship, other),
        12 | 13 => world.network.heal_partitions(),
        _ => world.network.set_line(ship, random_conditions(rng)),
    }
}
