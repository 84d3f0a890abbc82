//! One fault at each change that a piece of work makes to a disk, in turn.

use super::{publish, random_image, with_frames};
use crate::model::{
    Bottleneck, Crash, DiskFault, KIB, MIB, ShipId, Spec, Violation, World, millis, seconds,
};
use crate::tasks::{Flow, Pleader, Publish, Read, Save, Sink, Value};

const FAULTS: [DiskFault; 4] = [
    DiskFault::Error,
    DiskFault::Full,
    DiskFault::PowerCut { survival_percent: 0 },
    DiskFault::PowerCut { survival_percent: 50 },
];

const LOSE_ALL: Crash = Crash::Power { survival_percent: 0 };

/// A world that is about to do some work, and whose ship 0 will suffer for it.
struct Trial {
    world: World,
    /// What must be readable from ship 0 afterwards.
    published: Option<Value>,
}

const VICTIM: ShipId = 0;
const PEER: ShipId = 1;

#[test]
fn creating_a_pier_and_publishing() {
    sweep(|mut world| {
        let bytes = random_image(MIB + 5 * KIB, &mut world.rng);
        let value = Value::public(&world.ships[VICTIM].spec, "/kept", bytes);
        world.start(VICTIM, Publish::new(&value));
        Trial { world, published: Some(value) }
    });
}

#[test]
fn downloading_with_checkpoints() {
    sweep(|mut world| {
        let bytes = random_image(400 * KIB, &mut world.rng);
        let value = publish(&mut world, PEER, "/fetched", bytes);
        // Slow enough for several checkpoints, which come once a second.
        let slow = Bottleneck { bits_a_second: 800_000, queue: millis(100) };
        world.network.lines[PEER].up.conditions.bottleneck = Some(slow);
        world.start(VICTIM, Save::new(&value));
        Trial { world, published: None }
    });
}

/// Jobs are so slow that the last frames come while a checkpoint is being synced.
#[test]
fn a_downloads_last_sync_does_not_hide_the_failure_of_an_earlier_one() {
    for seed in 0..160 {
        let (mut world, mut victim) = (World::new(seed), with_frames(0, 64 * KIB));
        victim.machine.job_delay = millis(900);
        world.add_ship(victim);
        world.add_ship(Spec::fake(1));
        let bytes = random_image(200 * KIB, &mut world.rng);
        let value = publish(&mut world, PEER, "/fetched", bytes);
        world.ships[VICTIM].disk.fail_next_sync_after(seed % 4);
        world.start(VICTIM, Save::new(&value));
        world.finish_all(seconds(120)).unwrap_or_else(|error| panic!("seed {seed}: {error:?}"));
    }
}

#[test]
fn sending_pleas() {
    sweep(|world| flow_between(world, VICTIM, PEER));
}

#[test]
fn receiving_pleas() {
    sweep(|world| flow_between(world, PEER, VICTIM));
}

fn flow_between(mut world: World, from: ShipId, to: ShipId) -> Trial {
    world.run_for(millis(10)).unwrap();
    let flow =
        Flow { to: world.ships[to].spec.ship, name: 1, pleas: 7, max_payload_bytes: 5 * KIB };
    world.start(from, Pleader::new(flow));
    world.start(to, Sink::new(vec![flow]));
    Trial { world, published: None }
}

/// Every trial has one seed, so each is the same as the clean one until its fault.
fn sweep(prepare: impl Fn(World) -> Trial) {
    let prepare = || {
        let mut world = World::new(1);
        world.add_ship(with_frames(0, 64 * KIB));
        world.add_ship(Spec::fake(1));
        prepare(world)
    };
    let mut clean = prepare().world;
    let before = clean.ships[VICTIM].disk.changes();
    clean.finish_all(seconds(10)).unwrap();
    let changes = clean.ships[VICTIM].disk.changes() - before;
    println!("{changes} changes");
    assert!(changes >= 20, "only {changes} changes to fail");

    for change in 0..changes {
        for fault in FAULTS {
            if let Err(violation) = prepare().suffer(change, fault) {
                panic!("{fault:?} at change {change} of {changes}: {violation:?}");
            }
        }
    }
}

impl Trial {
    fn suffer(self, change: u64, fault: DiskFault) -> Result<(), Violation> {
        let Self { mut world, published } = self;
        let disk = world.ships[VICTIM].disk.clone();
        disk.plan(change, fault);
        world.run_until(seconds(10), |_| !disk.has_plan())?;
        world.run_for(millis(500))?;
        disk.repair();
        world.finish_all(seconds(60))?;

        // Whatever was promised on the way must outlast the loss of all that is not synced.
        world.crash(VICTIM, LOSE_ALL, millis(1));
        if let Some(value) = published {
            world.start(PEER, Read::new(&value));
        }
        world.run_for(millis(500))?;
        world.finish_all(seconds(60))
    }
}
