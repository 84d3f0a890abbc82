//! Reads that are over within a few round trips. Run with `--nocapture` to see the figures.

use std::time::Duration;

use mesa_io_driver::Congestion::Bbr;

use super::paths::{Bench, PUBLISHER, Path};
use super::publish;
use crate::model::{Image, MIB, ShipId, millis, seconds};
use crate::tasks::{Save, Value};

const PATH: Path = Path::new(1000, millis(100));

#[test]
fn a_mebibyte_takes_six_and_a_half_round_trips_on_first_contact() {
    let mut bench = Bench::new(PATH, MIB, 1);
    let (reader, value) = (bench.add_ship(Bbr), bench.value.clone());
    let taken = round_trips(&mut bench, reader, &value);
    println!("on first contact: {taken:.2} round trips");
    assert!(taken <= 6.5);
}

#[test]
fn a_later_read_starts_from_what_an_earlier_one_learnt() {
    let cases = [(MIB, 1, 3.5), (MIB, 300, 4.5), (64 * MIB, 10, 2.5), (64 * MIB, 300, 2.5)];
    for (bytes, idle_seconds, most) in cases {
        let taken = read_again(bytes, seconds(idle_seconds), PATH);
        println!("{idle_seconds} s after {} MiB: {taken:.2} round trips", bytes / MIB);
        assert!(taken <= most);
    }
    assert!(read_again(MIB, seconds(700), PATH) > 5.5, "it should have been forgotten");
}

#[test]
fn a_path_that_has_slowed_down_meanwhile_costs_little() {
    let slow = Path { megabits_a_second: 10, ..PATH };
    let [fresh, misled] = [700, 300].map(|idle| read_again(64 * MIB, seconds(idle), slow));
    println!("at 10 Mbit/s: {fresh:.1} round trips, or {misled:.1} if it was 1000");
    assert!(misled < 1.5 * fresh);
}

/// How long 1 MiB takes over `path`, some time after `bytes` came over [`PATH`].
fn read_again(bytes: usize, idle: Duration, path: Path) -> f64 {
    let mut bench = Bench::new(PATH, bytes, 1);
    let later = publish(&mut bench.world, PUBLISHER, "/later", Image::sparse(MIB as u64));
    let (reader, value) = (bench.add_ship(Bbr), bench.value.clone());
    round_trips(&mut bench, reader, &value);
    bench.world.run_for(idle).unwrap();
    bench.world.network.set_line(PUBLISHER, path.conditions());
    round_trips(&mut bench, reader, &later)
}

/// From the host's request until the file is synced.
fn round_trips(bench: &mut Bench, reader: ShipId, value: &Value) -> f64 {
    let save = bench.world.start(reader, Save::new(value));
    bench.world.finish(save, seconds(20)).unwrap().div_duration_f64(PATH.round_trip)
}
