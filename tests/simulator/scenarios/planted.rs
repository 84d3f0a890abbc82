//! Each check catches a fault that is planted outside the product, and passes without it.

use mesa_serf_proto::pipe::Order;

use super::{publish, random_image, with_frames};
use crate::model::{
    Bottleneck, Check, Conditions, Crash, Defect, Image, KIB, MIB, ShipId, Spec, Violation, World,
    millis, seconds,
};
use crate::tasks::{Flow, Pleader, Save, Sink};

const PUBLISHER: ShipId = 0;
const READER: ShipId = 1;
const LOSE_ALL: Crash = Crash::Power { survival_percent: 0 };

#[test]
fn a_disk_that_garbles_a_download_is_caught() {
    let plant = |world: &mut World| world.ships[READER].disk.plant(Defect::GarblesHostFiles);
    assert_caught(Check::PublishedBytes, plant, download);
}

#[test]
fn a_checkpoint_ahead_of_its_data_is_caught() {
    let plant = |world: &mut World| world.ships[READER].disk.plant(Defect::IgnoresSyncsOfHostFiles);
    assert_caught(Check::HonestRecord, plant, |world| {
        let slow = Bottleneck { bits_a_second: 10_000_000, queue: millis(20) };
        world.network.lines[PUBLISHER].up.conditions.bottleneck = Some(slow);
        let bytes = random_image(4 * MIB, &mut world.rng);
        let value = publish(world, PUBLISHER, "/value", bytes);
        world.start(READER, Save::new(&value));
        world.run_for(seconds(3))?;
        world.crash(READER, LOSE_ALL, millis(10));
        world.finish_all(seconds(30))
    });
}

#[test]
fn a_plea_delivered_twice_by_a_disk_that_lies_about_sync_is_caught() {
    let plant = |world: &mut World| world.ships[READER].disk.plant(Defect::IgnoresSyncs);
    assert_caught(Check::OnceInOrder, plant, |world| {
        let to = world.ships[READER].spec.ship;
        let flow = Flow { to, name: 1, pleas: 3, max_payload_bytes: 100 };
        // No ack gets back, so the first plea is still being repeated when the power returns.
        world.network.partition(READER, PUBLISHER);
        world.start(PUBLISHER, Pleader::new(flow));
        world.start(READER, Sink::new(vec![flow]));
        world.run_for(seconds(2))?;
        world.crash(READER, LOSE_ALL, millis(10));
        world.network.heal_partitions();
        world.finish_all(seconds(30))
    });
}

#[test]
fn a_cache_that_outgrows_its_budget_is_caught() {
    let plant = |world: &mut World| {
        world.ships[PUBLISHER].spec.config.cache_bytes = 256 * MIB;
        world.crash(PUBLISHER, Crash::Driver, millis(1));
    };
    assert_caught(Check::Memory, plant, |world| {
        let value = publish(world, PUBLISHER, "/value", Image::sparse(48 * MIB as u64));
        world.start(READER, Save::new(&value));
        world.finish_all(seconds(30))
    });
}

#[test]
fn a_download_that_stalls_on_a_lost_order_is_caught() {
    let plant = |world: &mut World| {
        world.ships[READER].orders.tap = Some(Box::new(|order| match order.message {
            Order::Fetch { .. } => Vec::new(),
            _ => vec![order],
        }));
    };
    assert_caught(Check::Finishes, plant, download);
}

fn download(world: &mut World) -> Result<(), Violation> {
    let bytes = random_image(300 * KIB, &mut world.rng);
    let value = publish(world, PUBLISHER, "/value", bytes);
    world.start(READER, Save::new(&value));
    world.finish_all(seconds(30))
}

fn assert_caught(
    check: Check,
    plant: impl Fn(&mut World),
    scenario: impl Fn(&mut World) -> Result<(), Violation>,
) {
    scenario(&mut two_ships()).unwrap();
    let mut world = two_ships();
    plant(&mut world);
    let violation = scenario(&mut world).expect_err("the fault went unnoticed");
    assert_eq!(violation.check, check, "{}", violation.text);
}

fn two_ships() -> World {
    let mut world = World::new(1);
    let mut publisher = Spec::fake(0);
    publisher.config.cache_bytes = 4 * MIB;
    world.add_ship(publisher);
    world.add_ship(with_frames(1, 64 * KIB));
    world.network.set_line(READER, Conditions { delay: millis(1), ..Conditions::default() });
    world.run_for(millis(10)).unwrap();
    world
}
