//! A subscriber who is far behind: it catches up in parallel, and then asks for little.

use std::time::Duration;

use mesa_serf_proto::host::Case;

use crate::model::{Conditions, ShipId, Spec, World, millis, seconds};
use crate::tasks::{Append, Subscribe};

const WAVES: u64 = 300;
const ROUND_TRIP: Duration = millis(100);
const PATIENCE: Duration = seconds(60);

fn stage() -> (World, ShipId, ShipId) {
    let mut world = World::new(1);
    let [publisher, reader] = [0, 1].map(|number| world.add_ship(Spec::fake(number)));
    for ship in [publisher, reader] {
        world.set_clock(ship, seconds(1_800_000_000));
    }
    world.network.set_line(reader, Conditions { delay: ROUND_TRIP / 2, ..Conditions::default() });
    (world, publisher, reader)
}

fn append(world: &mut World, publisher: ShipId, waves: impl Iterator<Item = u64>) {
    for wave in waves {
        let task = world.start(publisher, Append::new(Case::Wave(wave), WAVES));
        world.finish(task, PATIENCE).unwrap();
    }
}

/// The waves that the publisher is still being asked for, once earlier peeks have lapsed.
fn sticky_reads(world: &mut World, publisher: ShipId) -> u64 {
    world.run_for(seconds(60)).unwrap();
    world.driver_status(publisher).tables["pending_askers"]
}

#[test]
fn a_backlog_is_fetched_in_parallel_and_leaves_few_reads_open() {
    for is_known_at_the_start in [true, false] {
        let (mut world, publisher, reader) = stage();
        let subscribe = Subscribe::new(Spec::fake(0).ship, WAVES);
        let task = if is_known_at_the_start {
            append(&mut world, publisher, 1..=WAVES);
            world.start(reader, subscribe)
        } else {
            append(&mut world, publisher, 1..=1);
            let task = world.start(reader, subscribe);
            world.run_for(seconds(2)).unwrap();
            world.network.partition(reader, publisher);
            append(&mut world, publisher, 2..=WAVES);
            world.network.heal_partitions();
            task
        };
        let taken = world.finish(task, PATIENCE).unwrap();
        assert!(taken < ROUND_TRIP * WAVES as u32 / 4, "{WAVES} waves took {taken:?}");
        // Some are questions, of which each round asks afresh.
        let open = sticky_reads(&mut world, publisher);
        assert!((1..=10).contains(&open), "{open} reads are open");
    }
}
