//! `mesa get` between two nodes, as a contender.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Instant;

use crate::paths::Ends;
use crate::race::{Contender, Lap};
use crate::support::{Faults, Job, Launch, NEC, Node, Proxy, Sample, ZOD};
use crate::usage::Usage;

pub(crate) const PATH: &str = "/bench";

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
    get.args(is_private.then_some("--private"));
    lap(get, &[("publisher", publisher), ("reader", reader)], sample)
}

/// Times a `mesa get` of the sample, which the first of `nodes` serves to the last.
pub(crate) fn lap(mut get: Command, nodes: &[(&str, &Node)], sample: &Sample) -> Lap {
    let ends = [nodes[0].1, nodes[nodes.len() - 1].1];
    let copy = ends[1].file("copy");
    get.arg("-o").arg(&copy);
    let processes = nodes.iter().flat_map(|(name, node)| {
        let names = ["keyholder", "driver"].map(|role| format!("{name}'s {role}"));
        names.into_iter().zip(node.processes())
    });
    let before: Vec<_> = processes.map(|(name, it)| (name, it, Usage::of(it))).collect();

    let start = Instant::now();
    let (_, command) = Usage::of_children(|| Job::start(&mut get).finish().success());
    let elapsed = start.elapsed();

    let spent = before.into_iter().map(|(name, it, old)| (name, Usage::of(it).since(old)));
    let usage = spent.chain([("mesa get".to_owned(), command)]).collect();
    sample.assert_copied_to(&copy);
    fs::remove_file(copy).unwrap();
    Lap { elapsed, usage, peak_bytes: ends.map(Node::peak_bytes) }
}
