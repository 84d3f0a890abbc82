//! Downloads across a bottleneck, and the figures that they give.

use std::time::Duration;

use mesa_io_driver::Congestion;

use super::publish;
use crate::model::{
    Bottleneck, Conditions, Image, MIB, Machine, ShipId, Spec, Usage, World, millis, seconds,
};
use crate::tasks::{Save, Value};

pub(super) const PUBLISHER: ShipId = 0;

/// What 1 KiB takes of a link, with its part of a pair, in slices that fill Ethernet frames.
const FRAGMENT_COST_BYTES: f64 = 1028.0 * 1500.0 / 1452.0;

/// The paths of the manual's table, each with the size of the file that crosses it.
pub(super) const BENCHMARKS: [(Path, usize); 3] = [
    (Path::new(10, millis(20)), 16 * MIB),
    (Path::new(100, millis(80)), 192 * MIB),
    (Path::new(1000, millis(30)), 384 * MIB),
];

/// The publisher's line, which all of its readers share.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub(super) megabits_a_second: u64,
    pub(super) round_trip: Duration,
    pub(super) queue: Duration,
    /// In each direction.
    pub(super) loss: f64,
    pub(super) jitter: Duration,
    pub(super) machine: Machine,
}

/// A publisher with one large value, behind a path.
pub(super) struct Bench {
    pub(super) world: World,
    pub(super) value: Value,
    pub(super) path: Path,
}

impl Path {
    /// A clean path whose queue holds one round trip.
    pub(super) const fn new(megabits_a_second: u64, round_trip: Duration) -> Self {
        let (jitter, machine) = (Duration::ZERO, Machine::IDEAL);
        Self { megabits_a_second, round_trip, queue: round_trip, loss: 0.0, jitter, machine }
    }

    pub(super) fn lossy(self) -> Self {
        Self { loss: 0.01, ..self }
    }

    pub(super) fn with_queue(self, round_trips: f64) -> Self {
        Self { queue: self.round_trip.mul_f64(round_trips), ..self }
    }

    pub(super) fn conditions(&self) -> Conditions {
        let Self { megabits_a_second, round_trip, queue, loss, jitter, .. } = *self;
        let bottleneck = Some(Bottleneck { bits_a_second: megabits_a_second * 1_000_000, queue });
        Conditions { bottleneck, delay: round_trip / 2, loss, jitter, ..Conditions::default() }
    }
}

impl Bench {
    pub(super) fn new(path: Path, bytes: usize, seed: u64) -> Self {
        let mut world = World::new(seed);
        world.add_ship(Spec { machine: path.machine, ..Spec::fake(0) });
        world.network.set_line(PUBLISHER, path.conditions());
        let value = publish(&mut world, PUBLISHER, "/bulk", Image::sparse(bytes as u64));
        Self { world, value, path }
    }

    pub(super) fn add_ship(&mut self, congestion: Congestion) -> ShipId {
        let number = self.world.ships.len() as u32;
        let mut spec = Spec { machine: self.path.machine, ..Spec::fake(number) };
        spec.config.congestion = congestion;
        self.world.add_ship(spec)
    }

    /// Adds a ship, which starts to download the value.
    pub(super) fn add_reader(&mut self, congestion: Congestion) -> ShipId {
        let reader = self.add_ship(congestion);
        self.world.start(reader, Save::new(&self.value));
        reader
    }

    /// What the pages have met at the bottleneck.
    pub(super) fn usage(&self) -> &Usage {
        &self.world.network.lines[PUBLISHER].up.usage
    }

    /// Runs for `limit`, or until every download is saved. Gives each reader's new fragments in that
    /// time, as a share of those that the bottleneck could have carried.
    pub(super) fn measure(&mut self, limit: Duration) -> Vec<f64> {
        let fetched = |world: &World, reader| world.counter(reader, "fragments_fetched");
        let readers = 1..self.world.ships.len();
        let before: Vec<u64> = readers.clone().map(|it| fetched(&self.world, it)).collect();
        let start = self.world.now();
        let is_over = |world: &World| world.is_done() || world.now() >= start + limit;
        self.world.run_until(limit + seconds(1), is_over).unwrap();

        let bytes_a_second = self.path.megabits_a_second as f64 * 1e6 / 8.0;
        let capacity =
            (self.world.now() - start).as_secs_f64() * bytes_a_second / FRAGMENT_COST_BYTES;
        let share = |(reader, before)| (fetched(&self.world, reader) - before) as f64 / capacity;
        readers.zip(before).map(share).collect()
    }
}

/// The share of a path that one download uses, from the request until the file is synced, or for
/// the first minute if it takes longer.
pub(super) fn share_of(path: Path, bytes: usize, congestion: Congestion) -> f64 {
    let mut bench = Bench::new(path, bytes, 1);
    bench.add_reader(congestion);
    bench.measure(seconds(60))[0]
}
