//! Runs of fragments between two real nodes.

use mesa_wire::packet::Packet;
use mesa_wire::stun::Stun;
use nix::sys::signal::Signal;

use crate::support::*;

const VALUE_BYTES: u64 = 16 * MIB;

fn published(flags: [&[&str]; 2]) -> (Node, Node, Sample) {
    let [zod, nec] =
        [(ZOD, 0), (NEC, 1)].map(|(ship, end)| Launch::new(ship).flags(flags[end]).start());
    zod.introduce(&nec);
    let sample = Sample::random(VALUE_BYTES);
    zod.publish("/file", &sample, &[]);
    (zod, nec, sample)
}

/// Reads until one read takes few requests, and slices of at least `bytes`. A process that stalls
/// may be asked for pages for a while.
fn assert_comes_in_runs(zod: &Node, nec: &Node, sample: &Sample, bytes: u64) {
    let count = || [zod, nec].map(|node| node.count("counters", "packets_in"));
    wait_until("a read in runs", || {
        let before = count();
        nec.assert_gets(zod, "/file", &[], sample);
        let [requests, slices] = std::array::from_fn(|end| count()[end] - before[end]);
        requests < VALUE_BYTES / KIB / 4 && slices < VALUE_BYTES / bytes
    });
}

#[test]
fn loopback_is_found_to_carry_long_slices_with_any_back_end() {
    for flags in [&[][..], &["--backend", "plain", "--no-offload"]] {
        let (zod, nec, sample) = published([flags; 2]);
        assert_comes_in_runs(&zod, &nec, &sample, 9000);
    }
}

#[test]
fn runs_come_back_after_either_node_restarts() {
    let (mut zod, mut nec, sample) = published([&[]; 2]);
    assert_comes_in_runs(&zod, &nec, &sample, 1300);
    let _ = zod.stop(Signal::SIGKILL);
    zod.resume();
    assert_comes_in_runs(&zod, &nec, &sample, 1300);
    let _ = nec.stop(Signal::SIGKILL);
    nec.resume();
    assert_comes_in_runs(&zod, &nec, &sample, 1300);
}

#[test]
fn no_runs_at_either_end_leaves_only_what_a_stock_ship_sends() {
    for flags in [[&["--no-runs"][..], &[]], [&[], &["--no-runs"]]] {
        let (zod, nec, sample) = published(flags);
        let proxy = Proxy::with_hook(zod.address, Faults::default(), |_, datagram| {
            let is_stock = Packet::decode(datagram).is_ok()
                || Stun::decode(datagram).is_some()
                || mesa_wire::legacy::Packet::decode(datagram).is_ok();
            assert!(is_stock && !mesa_wire::run::is_ours(datagram));
            Verdict::Pass
        });
        nec.assert_downloaded(nec.download(ZOD, "/file", proxy.address, "copy"), "copy", &sample);
        assert!(proxy.counters().to_target >= VALUE_BYTES / KIB);
    }
}
