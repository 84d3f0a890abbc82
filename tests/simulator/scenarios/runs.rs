//! Runs of fragments, across paths that are wide, narrow, lossy or changing.

use std::time::Duration;

use mesa_io_driver::Congestion::Bbr;

use super::paths::{Bench, PUBLISHER, Path};
use crate::model::{Conditions, Crash, MIB, ShipId, millis, seconds};

const PATH: Path = Path::new(100, millis(20));
const ENDLESS: usize = 128 * MIB;

#[test]
fn slices_grow_to_what_the_path_carries_and_shrink_with_it() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let reader = bench.add_reader(Bbr);
    bench.world.network.set_line(reader, Conditions { mtu: Some(9000), ..Conditions::default() });
    for (mtu, sizes) in [(9000, 4000..9000), (1500, 1240..1452), (1280, 1080..1232)] {
        set_mtu(&mut bench, mtu);
        bench.world.run_for(seconds(2)).unwrap();
        let (bytes, requests, share) = watch(&mut bench, reader);
        println!(
            "MTU {mtu}: {bytes} bytes a packet, {requests:.3} requests a KiB, share {share:.2}"
        );
        assert!(sizes.contains(&bytes) && requests < 0.15 && share > 0.85);
    }
}

#[test]
fn a_path_too_narrow_for_any_slice_is_read_in_pages() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let reader = bench.add_reader(Bbr);
    bench.world.run_for(seconds(1)).unwrap();
    set_mtu(&mut bench, 1200);
    bench.world.run_for(seconds(1)).unwrap();
    let (bytes, requests, share) = watch(&mut bench, reader);
    assert!(bytes <= 1024 && requests > 0.9 && share > 0.8, "{bytes} {requests} {share}");
}

#[test]
fn loss_reordering_and_duplication_do_not_end_runs() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let conditions =
        Conditions { reordering: 0.01, duplication: 0.02, ..PATH.lossy().conditions() };
    bench.world.network.set_line(PUBLISHER, conditions);
    let reader = bench.add_reader(Bbr);
    for _ in 0..4 {
        bench.world.run_for(seconds(1)).unwrap();
        let (_, requests, share) = watch(&mut bench, reader);
        assert!(requests < 0.3 && share > 0.7, "{requests} {share}");
    }
    assert!(!bench.world.driver_status(reader).drops.contains_key("forged"));
}

#[test]
fn runs_come_back_after_either_driver_restarts() {
    let mut bench = Bench::new(PATH, ENDLESS, 1);
    let reader = bench.add_reader(Bbr);
    for ship in [PUBLISHER, reader] {
        bench.world.run_for(seconds(1)).unwrap();
        bench.world.crash(ship, Crash::Driver, Duration::ZERO);
        bench.world.run_for(seconds(2)).unwrap();
        let (_, requests, share) = watch(&mut bench, reader);
        assert!(requests < 0.15 && share > 0.85, "{requests} {share}");
    }
}

fn set_mtu(bench: &mut Bench, mtu: usize) {
    bench.world.network.set_line(PUBLISHER, Conditions { mtu: Some(mtu), ..PATH.conditions() });
}

/// Over one second: the new bytes in each packet, the requests for each KiB, and the link's share.
fn watch(bench: &mut Bench, reader: ShipId) -> (u64, f64, f64) {
    let counters =
        [(reader, "fragments_fetched"), (reader, "packets_in"), (PUBLISHER, "packets_in")];
    let count = |bench: &Bench| counters.map(|(ship, name)| bench.world.counter(ship, name));
    let (before, share, after) = (count(bench), bench.measure(seconds(1))[0], count(bench));
    let [leaves, packets, requests] = std::array::from_fn(|index| after[index] - before[index]);
    (leaves * 1024 / packets, requests as f64 / leaves as f64, share)
}
