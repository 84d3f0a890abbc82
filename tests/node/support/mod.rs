//! The harness that the tests and the whole-node benchmarks share.
//!
//! Every node listens on a port of its own, and boots from a key file. Unlike a fake
//! ship, such a node knows no galaxy's address, so it sends only where a test tells it to.

mod capture;
mod family;
mod files;
mod gate;
mod host;
mod job;
mod keys;
mod namespace;
mod node;
mod ports;
mod process;
mod proxy;
mod site;
mod socket;

use std::thread;
use std::time::{Duration, Instant};

pub(crate) use capture::{Capture, Message, Player};
pub(crate) use family::{Hidden, PLANET, STAR};
pub(crate) use files::{Sample, copy_files, disk_usage, files_under, scratch};
pub(crate) use gate::Gate;
pub(crate) use host::{Host, Plea};
pub(crate) use job::{Job, Outcome};
pub(crate) use keys::Keys;
use mesa_wire::{Atom, Noun, Path, Ship};
pub(crate) use namespace::Namespace;
pub(crate) use node::{Launch, Node, mesa};
pub(crate) use process::Process;
pub(crate) use proxy::{Direction, Faults, Proxy, Verdict};
pub(crate) use site::Site;
pub(crate) use socket::{Socket, fragment_of, public_name};

pub(crate) const ZOD: Ship = Ship::new(0);
pub(crate) const NEC: Ship = Ship::new(1);
pub(crate) const BUD: Ship = Ship::new(2);

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

/// How long anything may take. Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Polls until `probe` gives something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "timed out waiting for {what}");
        thread::sleep(POLL_INTERVAL);
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Says that a test cannot run here, past the test runner's capture of output.
pub(crate) fn skip(reason: &str) {
    use std::io::Write;
    let test = thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}

pub(crate) fn path(text: &str) -> Path {
    text.parse().unwrap()
}

pub(crate) fn noun(text: &str) -> Noun {
    text.parse().unwrap()
}

/// An atom of exactly this many bytes.
pub(crate) fn random_atom(bytes: usize, seed: u64) -> Atom {
    let mut atom = vec![0xff; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut atom[..bytes - 1]);
    atom.into()
}
