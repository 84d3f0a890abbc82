//! The tests.

mod backlog;
mod budgets;
mod chaos;
mod congestion;
mod damage;
mod disk_faults;
mod fingerprints;
mod liveness;
mod lying_driver;
mod new_keys;
mod paths;
mod planted;
mod plot;
mod routes;
mod runs;
mod series;
mod short_reads;
mod stalled_pleas;
mod switching;

use std::ops::Range;

use fastrand::Rng;

use crate::model::{Image, ShipId, Spec, World, seconds};
use crate::tasks::{Publish, Value};

/// `MESA_SEEDS` is one seed to replay, or a range such as `1000..2000`.
fn chosen_seeds(otherwise: Range<u64>) -> Range<u64> {
    let Ok(seeds) = std::env::var("MESA_SEEDS") else { return otherwise };
    let number = |text: &str| text.parse::<u64>().expect("MESA_SEEDS is N or FIRST..END");
    match seeds.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    }
}

fn random_image(bytes: usize, rng: &mut Rng) -> Image {
    let mut content = vec![0; bytes];
    rng.fill(&mut content);
    Image::of(&content)
}

/// A fake ship that hands over frames of `frame_bytes`.
fn with_frames(number: u32, frame_bytes: usize) -> Spec {
    let mut spec = Spec::fake(number);
    spec.config.frame_bytes = frame_bytes;
    spec
}

/// Publishes a public value, and waits until that is done.
fn publish(world: &mut World, ship: ShipId, path: &str, bytes: Image) -> Value {
    let value = Value::public(&world.ships[ship].spec, path, bytes);
    let task = world.start(ship, Publish::new(&value));
    world.finish(task, seconds(60)).unwrap();
    value
}
