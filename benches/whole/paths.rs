//! Paths that are harder than loopback.

use std::time::Duration;

use crate::Settings;
use crate::bulk::beside_peers;
use crate::contender::Mesa;
use crate::race::race;
use crate::support::{Faults, Namespace, Sample};

/// Where the two ends of a transfer run. By default, on this machine's loopback.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ends<'a> {
    pub(crate) sender: End<'a>,
    pub(crate) receiver: End<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct End<'a> {
    namespace: Option<&'a Namespace>,
    pub(crate) listen: &'static str,
}

pub(crate) fn lossy_proxy(settings: &Settings) {
    println!("  a link of 200 Mbit/s with a round trip of 40 ms, and 1% loss each way or none");
    let sample = Sample::random(settings.file_bytes / 8);
    let delay = Duration::from_millis(20);
    let clean = Faults { delay, bits_per_second: Some(200e6), ..Faults::default() };
    let links = [("lossy", Faults { drop: 0.01, ..clean }), ("clean", clean)];
    let contenders = links.map(|(name, faults)| {
        Mesa { proxy: Some(faults), ..Mesa::default() }.contender(name, &sample)
    });
    race(&sample, settings.rounds, contenders.into());
}

pub(crate) fn limited_veth(settings: &Settings) {
    println!("  a veth pair that tbf limits to 1 Gbit/s");
    let limit = "tc qdisc add dev link0 root tbf rate 1gbit burst 256kb latency 10ms";
    across_veth(settings.file_bytes / 4, settings.rounds, limit);
}

pub(crate) fn split_veth(settings: &Settings) {
    println!("  a veth pair that splits every segmented send into packets");
    across_veth(settings.file_bytes, settings.rounds, "ip link set link0 gso_max_segs 1");
}

/// `shaping` is run at both ends.
fn across_veth(file_bytes: u64, rounds: usize, shaping: &str) {
    let Some((near, far)) = Namespace::new().zip(Namespace::new()) else {
        return println!("  skipped: network namespaces need root and iproute2");
    };
    near.run(&format!("ip link add link0 type veth peer name link0 netns {}", far.handle()));
    for (namespace, address) in [(&near, "192.0.2.1"), (&far, "192.0.2.2")] {
        namespace.run(&format!("ip address add {address}/24 dev link0"));
        namespace.run("ip link set link0 up");
        namespace.run(shaping);
    }
    let sender = End { namespace: Some(&near), listen: "192.0.2.1:0" };
    let receiver = End { namespace: Some(&far), listen: "192.0.2.2:0" };
    beside_peers(file_bytes, rounds, Ends { sender, receiver });
}

impl End<'_> {
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match self.namespace {
            Some(namespace) => namespace.enter(work),
            None => work(),
        }
    }
}

impl Default for End<'_> {
    fn default() -> Self {
        Self { namespace: None, listen: "127.0.0.1:0" }
    }
}
