//! Series, through a relay: many subscribers, and clocks that disagree.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use mesa_serf_proto::host::Case;
use mesa_serf_proto::pipe::{Head, Order, Piece, Report, Topic};

use crate::model::{Bottleneck, Conditions, Crash, ShipId, Spec, World, millis, seconds};
use crate::tasks::{Append, Latest, Subscribe};

const TODAY: Duration = seconds(1_800_000_000);
const TEN_MINUTES: Duration = seconds(600);
const PATIENCE: Duration = seconds(120);
const STAR: u32 = 0x100;

/// A galaxy, and a star that others can reach only through it.
struct Stage {
    world: World,
    relay: ShipId,
    publisher: ShipId,
    /// Every first page that the publisher has made.
    pages: Rc<RefCell<BTreeMap<Topic, Head>>>,
}

/// What a run has cost the publisher.
#[derive(Debug)]
struct Cost {
    packets: usize,
    disk_changes: u64,
    most_askers: u64,
}

impl Stage {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed);
        let [relay, publisher] = [0, STAR].map(|number| world.add_ship(Spec::fake(number)));
        world.set_clock(publisher, TODAY);
        // Too wide to matter, but it counts the packets.
        let bottleneck = Some(Bottleneck { bits_a_second: 1 << 40, queue: seconds(1) });
        world.network.set_line(
            publisher,
            Conditions { bottleneck, delay: millis(5), ..Conditions::default() },
        );
        let pages = Rc::<RefCell<BTreeMap<_, _>>>::default();
        let seen = pages.clone();
        world.ships[publisher].orders.tap = Some(Box::new(move |parcel| {
            if let Order::Head { topic, head } = &parcel.message {
                let earlier = seen.borrow_mut().insert(topic.clone(), head.clone());
                let path = String::from_utf8_lossy(&topic.path);
                assert!(earlier.is_none_or(|earlier| earlier == *head), "{path} has two values");
            }
            vec![parcel]
        }));
        world.run_for(seconds(1)).unwrap();
        Self { world, relay, publisher, pages }
    }

    /// A planet of an absent galaxy, on a line that loses packets.
    fn add_reader(&mut self, loss: f64) -> ShipId {
        let reader =
            self.world.add_ship(Spec::fake(0x1_0001 + (self.world.ships.len() << 8) as u32));
        let delay = millis(self.world.rng.u64(5..40));
        self.world.network.set_line(reader, Conditions { delay, loss, ..Conditions::default() });
        self.world.network.partition(reader, self.publisher);
        self.world.set_clock(reader, TODAY);
        reader
    }

    fn append(&mut self, case: Case, waves_kept: u64) {
        let task = self.world.start(self.publisher, Append::new(case, waves_kept));
        self.world.finish(task, PATIENCE).unwrap();
    }

    /// Returns a count of the rocks that it takes.
    fn subscribe(&mut self, reader: ShipId, until: u64) -> Rc<Cell<u32>> {
        let task = Subscribe::new(Spec::fake(STAR).ship, until);
        let rocks = task.rocks_taken.clone();
        self.world.start(reader, task);
        rocks
    }

    /// As if each had dropped out of every cache.
    fn ask_again_for_every_page(&mut self) {
        self.world.run_for(seconds(3)).unwrap();
        let now = self.world.now();
        for topic in self.pages.borrow().keys().cloned() {
            let want = Report::Want { topic, piece: Piece::Head };
            self.world.ships[self.publisher].reports.send(now, want.into());
        }
        self.world.run_for(seconds(1)).unwrap();
    }

    fn ask_latest(&mut self, reader: ShipId, at_least: u64) -> Duration {
        let task = self.world.start(reader, Latest::new(Spec::fake(STAR).ship, at_least));
        self.world.finish(task, PATIENCE).unwrap()
    }
}

/// Twenty waves under loss and crashes. There is no rock, so each must get every one.
fn broadcast(subscribers: usize) -> Cost {
    const WAVES: u64 = 20;
    const CRASHES_A_WAVE: usize = 10;
    let mut stage = Stage::new(9);
    let readers: Vec<_> = (0..subscribers).map(|_| stage.add_reader(0.03)).collect();
    for &reader in &readers {
        stage.subscribe(reader, WAVES);
    }
    let mut most_askers = 0;
    for wave in 1..=WAVES {
        stage.append(Case::Wave(wave), WAVES);
        let Stage { world, relay, publisher, .. } = &mut stage;
        world.run_for(millis(500)).unwrap();
        most_askers = most_askers.max(world.driver_status(*publisher).tables["pending_askers"]);
        let power = Crash::Power { survival_percent: 50 };
        match wave {
            8 => world.crash(*publisher, power, millis(300)),
            14 => world.crash(*relay, Crash::Driver, millis(300)),
            _ => {}
        }
        for _ in 0..CRASHES_A_WAVE {
            let reader = readers[world.rng.usize(..subscribers)];
            let crash = world.rng.choice([Crash::Driver, Crash::Keyholder, Crash::Host(0), power]);
            world.crash(reader, crash.unwrap(), millis(300));
        }
    }
    // Waiting costs a little every second, so every audience is charged for the same time.
    stage.world.run_for(seconds(20) - stage.world.now()).unwrap();
    let line = &stage.world.network.lines[stage.publisher];
    let cost = Cost {
        packets: line.up.usage.waits.len() + line.down.usage.waits.len(),
        disk_changes: stage.world.ships[stage.publisher].disk.changes(),
        most_askers,
    };
    stage.world.finish_all(PATIENCE).unwrap();
    cost
}

fn assert_cost_is_flat(subscribers: [usize; 2]) {
    let [few, many] = subscribers.map(broadcast);
    println!("{subscribers:?} subscribers: {few:?} and {many:?}");
    // Each name costs the same however many ask, but a larger crowd asks for a few more names.
    assert!(many.packets < few.packets * 3 / 2);
    assert!(many.disk_changes < few.disk_changes * 5 / 4);
    assert!(many.most_askers < few.most_askers * 3 / 2);
}

#[test]
fn hundreds_of_subscribers_get_every_wave_at_much_the_same_cost_to_the_publisher() {
    assert_cost_is_flat([100, 400]);
}

#[test]
#[ignore = "takes 3 GB; run `cargo test --test simulator thousand_subscribers -- --ignored`"]
fn so_do_a_thousand_subscribers() {
    assert_cost_is_flat([100, 1000]);
}

#[test]
fn a_late_or_lagging_subscriber_recovers_by_a_rock() {
    for seed in 0..8 {
        let mut stage = Stage::new(seed);
        let [steady, lagging, late] = [0; 3].map(|_| stage.add_reader(0.05));
        let mut rocks = vec![stage.subscribe(lagging, 30)];
        stage.subscribe(steady, 30);
        for wave in 1..=30 {
            stage.append(Case::Wave(wave), 5);
            if wave % 10 == 5 {
                stage.append(Case::Rock(wave), 5);
            }
            stage.world.run_for(seconds(2)).unwrap();
            if wave == 4 {
                stage.world.network.partition(lagging, stage.relay);
                stage.world.network.partition(stage.relay, lagging);
            }
        }
        // Its cache would otherwise supply the waves that the publisher has deleted.
        stage.world.crash(stage.relay, Crash::Driver, millis(100));
        stage.world.network.heal_partitions();
        rocks.push(stage.subscribe(late, 30));
        stage.world.finish_all(PATIENCE).unwrap();
        assert!(rocks.iter().all(|rocks| rocks.get() == 1), "seed {seed}: {rocks:?}");
    }
}

#[test]
fn the_latest_is_found_whatever_the_clocks_do_and_no_answer_ever_changes() {
    for seed in 0..4 {
        let mut stage = Stage::new(seed);
        let (reader, publisher) = (stage.add_reader(0.0), stage.publisher);
        let clocks = [TODAY - TEN_MINUTES, TODAY, TODAY + TEN_MINUTES];
        for wave in 1..=30 {
            for ship in [reader, publisher] {
                let clock = stage.world.rng.choice(clocks).unwrap();
                stage.world.set_clock(ship, clock);
            }
            if wave % 3 == 0 {
                // Back to just before the ticks that it has answered for.
                let pines = stage.pages.borrow().keys().filter_map(tick_of_pine).max().unwrap();
                stage
                    .world
                    .set_clock(publisher, millis(pines * 250) - stage.world.now() - seconds(2));
                stage.world.crash(publisher, Crash::Power { survival_percent: 0 }, millis(100));
            }
            stage.append(Case::Wave(wave), 100);
            let taken = stage.ask_latest(reader, wave);
            assert!(taken < seconds(10), "seed {seed}: wave {wave} took {taken:?}");
            stage.ask_again_for_every_page();
        }
    }
}

fn tick_of_pine(topic: &Topic) -> Option<u64> {
    str::from_utf8(&topic.path)
        .ok()?
        .strip_prefix("publ/1/mesa/pine/all/")?
        .strip_suffix("/log")?
        .parse()
        .ok()
}
