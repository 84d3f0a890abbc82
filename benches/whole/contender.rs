//! `mesa get` between two nodes, as a contender.

use std::fs;
use std::net::SocketAddr;
use std::time::Instant;

use crate::paths::Ends;
use crate::race::{Contender, Lap, cpu_time, with_children_cpu};
use crate::support::{Faults, Job, Launch, NEC, Node, Proxy, Sample, ZOD};

pub(crate) const PATH: &str = "/bench";
const PROCESSES: [&str; 4] = ["send keyholder", "send driver", "recv keyholder", "recv driver"];

/// How a transfer differs from the main job.
#[derive(Default)]
pub(crate) struct Mesa<'a> {
    /// Flags for both nodes.
    pub(crate) flags: &'a [&'a str],
    pub(crate) is_private: bool,
    /// A link to put between the nodes. Its own processor time is not counted.
    pub(crate) proxy: Option<Faults>,
    pub(crate) ends: Ends<'a>,
}

impl Mesa<'_> {
    /// Starts the nodes and publishes the sample, none of which is timed.
    pub(crate) fn contender<'a>(self, name: &'static str, sample: &'a Sample) -> Contender<'a> {
        let [publisher, reader] =
            [(ZOD, self.ends.sender), (NEC, self.ends.receiver)].map(|(ship, end)| {
                end.enter(|| Launch::new(ship).listen(end.listen).flags(self.flags).start())
            });
        publisher.introduce(&reader);
        let is_private = self.is_private;
        publisher.publish(PATH, sample, if is_private { &["--to", "nec"] } else { &[] });
        let proxy = self.proxy.map(|faults| Proxy::new(publisher.address, faults));
        let run = move || {
            let via = proxy.as_ref().map_or(publisher.address, |proxy| proxy.address);
            get_lap(&publisher, &reader, via, is_private, sample)
        };
        Contender { name, run: Box::new(run) }
    }
}

/// Times one download of the sample, which is published at [`PATH`].
pub(crate) fn get_lap(
    publisher: &Node,
    reader: &Node,
    via: SocketAddr,
    is_private: bool,
    sample: &Sample,
) -> Lap {
    let mut get = reader.get(ZOD, PATH, via);
    get.args(is_private.then_some("--private")).arg("-o").arg(reader.file("copy"));
    let processes = [publisher, reader].map(Node::processes).concat();
    let before: Vec<_> = processes.iter().copied().map(cpu_time).collect();

    let start = Instant::now();
    let (_, command_cpu) = with_children_cpu(|| Job::start(&mut get).finish().success());
    let elapsed = start.elapsed();

    let spent = processes.iter().zip(before).map(|(&process, old)| cpu_time(process) - old);
    let cpu = PROCESSES.into_iter().zip(spent).chain([("get", command_cpu)]).collect();
    sample.assert_copied_to(&reader.file("copy"));
    fs::remove_file(reader.file("copy")).unwrap();
    Lap { elapsed, cpu, peak_bytes: [publisher, reader].map(Node::peak_bytes) }
}
