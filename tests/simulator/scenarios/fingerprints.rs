//! A seed decides a run, so two commits that give the same fingerprints behave alike.

use super::{chaos, chosen_seeds, new_keys};
use crate::model::{Violation, World};

type Scenario = fn(u64) -> Result<World, Violation>;

const SCENARIOS: [(&str, Scenario); 2] = [("chaos", chaos::run), ("new_keys", new_keys::run)];

#[test]
fn a_seed_decides_every_datagram_reply_and_disk_change() {
    for (name, run) in SCENARIOS {
        let [first, again, other] = [7, 7, 8].map(|seed| run(seed).unwrap().fingerprint());
        assert_eq!(first, again, "{name}");
        assert_ne!(first.datagrams, other.datagrams, "{name}");
        assert_ne!(first.replies, other.replies, "{name}");
        assert_ne!(first.disk_changes, other.disk_changes, "{name}");
    }
}

#[test]
#[ignore = "prints a table to compare between commits; see docs/simulator.md"]
fn print() {
    for seed in chosen_seeds(0..20) {
        for (name, run) in SCENARIOS {
            println!("{name} {seed} {:x?}", run(seed).unwrap().fingerprint());
        }
    }
}
