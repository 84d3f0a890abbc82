//! Disks that are damaged, that fill up, and that go back in time.

use fastrand::Rng;
use mesa_keyholder::StoppedPier;

use super::{publish, random_image};
use crate::model::{
    Conditions, Crash, DiskFault, Files, Image, KIB, MIB, ShipId, Spec, Violation, World, millis,
    seconds, up_to,
};
use crate::tasks::{Clerk, Entry, Flow, Ledger, Pleader, Publish, Read, Sink, Unpublish, Value};

const VICTIM: ShipId = 0;
const PEER: ShipId = 1;
const RECORD_FILES: [&str; 4] = ["records.redb", "records-twin.redb", "journal", "journal-twin"];

#[test]
fn damage_to_any_one_file_of_the_records_loses_nothing() {
    for_seeds(12, |world, rng| {
        let mut values = Vec::new();
        for (name, from, to) in [(1, VICTIM, PEER), (2, PEER, VICTIM)] {
            let to_ship = world.ships[to].spec.ship;
            let flow = Flow { to: to_ship, name, pleas: 150, max_payload_bytes: 20 * KIB };
            world.start(from, Pleader::new(flow));
            world.start(to, Sink::new(vec![flow]));
        }
        let mut older = world.ships[VICTIM].disk.files();
        for round in 0..12 {
            let bytes = random_image(rng.usize(..20 * KIB), rng);
            values.push(publish(world, VICTIM, &format!("/{round}"), bytes));
            world.run_for(up_to(millis(300), rng))?;
            let (name, disk) =
                (*rng.choice(&RECORD_FILES).unwrap(), world.ships[VICTIM].disk.clone());
            // The journal's twin is synced late, so a power cut is the one other fault it may have.
            let crash = match name.starts_with("records") && rng.bool() {
                true => Crash::Power { survival_percent: 50 },
                false => Crash::Keyholder,
            };
            world.crash(VICTIM, crash, millis(1));
            let before = disk.files();
            disk.replace(name, harmed(name, &before, &older, rng));
            older = before;
        }
        values.iter().for_each(|value| _ = world.start(PEER, Read::new(value)));
        world.finish_all(seconds(120))
    });
}

#[test]
fn a_damaged_value_is_never_served_and_a_repair_lets_it_be_published_again() {
    for_seeds(12, |world, rng| {
        let [spared, value] = [40 * KIB, rng.usize(20 * KIB..3 * MIB)]
            .map(|bytes| publish(world, VICTIM, &format!("/{bytes}"), random_image(bytes, rng)));
        world.crash(VICTIM, Crash::Keyholder, millis(1));
        let disk = world.ships[VICTIM].disk.clone();
        let (files, mut older) = (disk.files(), Files::new());
        older.insert("values/1".into(), files["values/0"].clone());
        disk.replace("values/1", harmed("values/1", &files, &older, rng));
        let reads = [&spared, &value].map(|value| world.start(PEER, Read::new(value)));
        world.finish(reads[0], seconds(10))?;
        world.run_for(seconds(5))?;

        world.crash(VICTIM, Crash::Keyholder, millis(1));
        let pier = StoppedPier::open(disk.mount()).unwrap();
        let lost = pier.repair([0; 32], &mut |_, _| {}).unwrap();
        assert_eq!(lost.is_empty(), world.host(reads[1]).done_at.is_some(), "{lost:?}");
        assert_eq!(pier.check(&mut |_, _| {}).unwrap(), []);
        let rival = Value::public(&world.ships[VICTIM].spec, value.path(), Image::of(b"other"));
        world.start(VICTIM, Publish::new(&value));
        world.finish_all(seconds(60))?;
        let rival = world.start(VICTIM, Publish::new(&rival));
        world.run_until(seconds(10), |it| it.host(rival).last_failure.is_some())?;
        assert_eq!(world.host(rival).last_failure.as_ref().unwrap().tag, "taken");
        Ok(())
    });
}

#[test]
fn a_node_that_only_serves_gets_over_reads_that_fail() {
    for_seeds(4, |world, rng| {
        let values = Vec::from_iter((0..400).map(|number| {
            publish(world, VICTIM, &format!("/{number}"), random_image(15 * KIB, rng))
        }));
        world.run_for(seconds(1))?;
        for (value, failures) in values.iter().step_by(40).zip(1..) {
            world.ships[VICTIM].disk.fail_reads(failures);
            world.start(PEER, Read::new(value));
            world.finish_all(seconds(60))?;
        }
        Ok(())
    });
}

/// What a failed sync leaves in the cache is not on the disk, though it reads as if it were.
#[test]
fn nothing_is_built_on_pages_that_a_failed_sync_left_in_the_cache() {
    for_seeds(40, |world, rng| {
        let mut values = Vec::new();
        for round in 0..40 {
            let disk = world.ships[VICTIM].disk.clone();
            disk.fail_next_sync_after(rng.u64(..4));
            let value = Value::public(
                &world.ships[VICTIM].spec,
                &format!("/{round}"),
                random_image(15 * KIB, rng),
            );
            let task = world.start(VICTIM, Publish::new(&value));
            world.run_for(up_to(millis(3), rng))?;
            if rng.bool() {
                world.crash(VICTIM, Crash::Keyholder, millis(1));
            }
            world.finish(task, seconds(60))?;
            values.push(value);
        }
        world.ships[VICTIM].disk.repair();
        world.crash(VICTIM, Crash::Power { survival_percent: 0 }, millis(1));
        values.iter().for_each(|value| _ = world.start(PEER, Read::new(value)));
        world.finish_all(seconds(60))
    });
}

#[test]
fn a_full_disk_always_lets_a_value_be_unpublished() {
    for_seeds(12, |world, rng| {
        let large = publish(world, VICTIM, "/large", random_image(3 * MIB, rng));
        let disk = world.ships[VICTIM].disk.clone();
        disk.leave_free(rng.u64(..300) << 10);
        let (mut kept, spec) = (Vec::new(), world.ships[VICTIM].spec.clone());
        let refused = loop {
            let bytes = random_image(rng.usize(..16 * KIB), rng);
            let value = Value::public(&spec, &format!("/{}", kept.len()), bytes);
            let task = world.start(VICTIM, Publish::new(&value));
            world.run_for(millis(100))?;
            kept.push(value);
            if world.host(task).done_at.is_none() {
                break task;
            }
            assert!(kept.len() < 1000, "the disk never filled");
        };
        if rng.bool() {
            world.crash(VICTIM, Crash::Power { survival_percent: 50 }, millis(1));
        }
        let read = world.start(PEER, Read::new(&large));
        world.finish(read, seconds(30))?;
        let before = disk.used_bytes();
        let unpublish = world.start(VICTIM, Unpublish::new(&large));
        world.finish(unpublish, seconds(30))?;
        world.finish(refused, seconds(30))?;
        assert!(disk.used_bytes() < before);
        kept.iter().for_each(|value| _ = world.start(PEER, Read::new(value)));
        world.finish_all(seconds(60))
    });
}

/// Nothing at all can be written, as on a full disk that copies every page that is changed.
#[test]
fn a_disk_that_takes_no_commit_still_gives_up_the_space_of_a_value() {
    for_seeds(1, |world, rng| {
        let large = publish(world, VICTIM, "/large", random_image(MIB, rng));
        let disk = world.ships[VICTIM].disk.clone();
        disk.plan(0, DiskFault::Full);
        world.start(VICTIM, Unpublish::new(&large));
        world.run_until(seconds(10), |_| !disk.files().contains_key("values/0"))?;
        disk.repair();
        world.finish_all(seconds(10))
    });
}

#[test]
fn an_old_copy_is_never_given_another_pleas_ack() {
    for_seeds(40, |world, rng| {
        let (ledger, to) = (Ledger::default(), world.ships[PEER].spec.ship);
        world.start(PEER, Clerk(ledger.clone()));
        let (mut tokens, mut saved) = ([0; 3], None);
        let mut delivered = 0;
        for serial in 0..60 {
            let disk = world.ships[VICTIM].disk.clone();
            match (rng.u8(..8), &saved) {
                (0, _) => {
                    world.run_for(seconds(1))?;
                    world.crash(VICTIM, Crash::Keyholder, millis(1));
                    saved = Some((disk.files(), tokens));
                }
                (1, Some((files, old_tokens))) => {
                    world.crash(VICTIM, Crash::Keyholder, millis(1));
                    disk.put_back(files, rng.bool());
                    tokens = *old_tokens;
                }
                (2, _) if rng.u8(..4) == 0 => {
                    world.crash(VICTIM, Crash::Keyholder, millis(1));
                    disk.put_back(&Files::new(), true);
                    (tokens, saved) = ([0; 3], None);
                }
                _ => {}
            }
            let flow = rng.usize(..tokens.len());
            tokens[flow] += 1;
            let (ledger, padding_bytes) =
                (ledger.clone(), *rng.choice(&[1, 2000, 30_000]).unwrap());
            let (flow, token) = (flow as u64, tokens[flow]);
            let entry = Entry {
                ledger: ledger.clone(),
                to,
                flow,
                token,
                serial,
                padding_bytes,
                is_done: false,
            };
            let task = world.start(VICTIM, entry);
            // The peer is out of reach for a while, and the sender may crash meanwhile.
            if rng.u8(..4) == 0 {
                world.network.partition(VICTIM, PEER);
                world.run_for(up_to(seconds(3), rng))?;
                if rng.bool() {
                    world.crash(VICTIM, Crash::Power { survival_percent: 0 }, millis(1));
                }
                world.network.heal_partitions();
            }
            world.finish(task, seconds(60))?;
            delivered += u32::from(ledger.has(serial));
        }
        assert!(delivered > 30, "only {delivered} were delivered");
        Ok(())
    });
}

fn for_seeds(count: u64, scenario: impl Fn(&mut World, &mut Rng) -> Result<(), Violation>) {
    for seed in 0..count {
        let mut world = World::new(seed);
        for number in [0, 1] {
            let ship = world.add_ship(Spec::fake(number));
            world.network.set_line(ship, Conditions { delay: millis(2), ..Conditions::default() });
        }
        let mut rng = world.rng.fork();
        let outcome = world.run_for(millis(10)).and_then(|()| scenario(&mut world, &mut rng));
        outcome.unwrap_or_else(|violation| panic!("seed {seed}: {violation:?}"));
    }
}

/// A file with a bit flipped, cut short, with a page zeroed, as it was before, or deleted.
fn harmed(name: &str, files: &Files, older: &Files, rng: &mut Rng) -> Option<Image> {
    let mut bytes = files[name].to_vec();
    let at = rng.choice(Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at] != 0))).unwrap_or(0);
    match rng.u8(..5) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes.truncate(at),
        2 => bytes.chunks_mut(4096).nth(at / 4096)?.fill(0),
        3 => return older.get(name).cloned(),
        _ => return None,
    }
    Some(Image::of(&bytes))
}
