//! Links that carry datagrams as real ones do.

use crate::Settings;
use crate::bulk::beside_peers;
use crate::race::Standing;
use crate::support::Namespace;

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

pub(crate) fn limited_veth(settings: &Settings) -> Vec<Standing> {
    println!("  a veth pair that tbf limits to 1 Gbit/s");
    let limit = "tc qdisc add dev link0 root tbf rate 1gbit burst 256kb latency 10ms";
    across_veth(settings, settings.file_bytes / 4, limit)
}

pub(crate) fn split_veth(settings: &Settings) -> Vec<Standing> {
    println!("  a veth pair that splits every segmented send into packets");
    across_veth(settings, settings.file_bytes / 4, "ip link set link0 gso_max_segs 1")
}

/// `shaping` is run at both ends.
fn across_veth(settings: &Settings, file_bytes: u64, shaping: &str) -> Vec<Standing> {
    let Some((near, far)) = Namespace::new().zip(Namespace::new()) else {
        println!("  skipped: network namespaces need root and iproute2");
        return Vec::new();
    };
    near.run(&format!("ip link add link0 type veth peer name link0 netns {}", far.handle()));
    for (namespace, address) in [(&near, "192.0.2.1"), (&far, "192.0.2.2")] {
        namespace.run(&format!("ip address add {address}/24 dev link0"));
        namespace.run("ip link set link0 up");
        namespace.run(shaping);
    }
    let sender = End { namespace: Some(&near), listen: "192.0.2.1:0" };
    let receiver = End { namespace: Some(&far), listen: "192.0.2.2:0" };
    beside_peers(settings, file_bytes, Ends { sender, receiver })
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
