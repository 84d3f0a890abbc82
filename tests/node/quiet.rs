//! A ship with nothing to say is not taken for one that is gone.

use mesa_serf_proto::host::{Audience, Space};
use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn thousands_of_waiting_reads_all_reach_a_live_publisher_and_again_when_its_driver_is_replaced() {
    // A silent ship's trickle would keep about 120 in the table.
    const READS: usize = 2000;
    let (zod, nec) = Node::pair();
    let mut host = nec.host();
    let reads: Vec<_> = (0..READS)
        .map(|index| host.start_read(zod.source(Space::Public, &format!("/{index}"))))
        .collect();
    let await_askers =
        || wait_until("every peek", || zod.count("tables", "pending_askers") >= READS as u64);
    await_askers();
    let driver = zod.driver();
    driver.signal(Signal::SIGKILL);
    driver.wait_for_exit();
    await_askers();

    let value = noun("[%txt 'late']");
    zod.host().publish(Audience::Public, "/7", &value);
    assert_eq!(host.value(&reads[7]), value);
}
