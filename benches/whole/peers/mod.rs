//! The protocols to compare with. Each end is this program, run again as its own process. Neither
//! protocol verifies the file or syncs it.

mod quic;
mod tcp;

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::paths::{End, Ends};
use crate::race::{Contender, Lap, with_children_cpu};
use crate::support::{Job, Process, Sample, scratch, wait_for};

/// The first argument of a process that is one end of a transfer.
pub(crate) const ARGUMENT: &str = "--peer";

const BUFFER_BYTES: usize = 256 << 10;

/// `name` is `tcp` or `quinn`.
pub(crate) fn contender<'a>(
    name: &'static str,
    sample: &'a Sample,
    ends: Ends<'a>,
) -> Contender<'a> {
    let run = move || {
        let directory = scratch();
        let [copy, certificate] = ["copy", "certificate"].map(|name| directory.path().join(name));
        let spawn = |end: End<'_>, role: &str, remote: &str, file: &Path| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args([ARGUMENT, name, role, end.listen, remote]).arg(file).arg(&certificate);
            end.enter(|| Job::start(&mut command))
        };
        let sender = spawn(ends.sender, "send", "", &sample.path);
        let address = wait_for("the sender's address", || {
            Some(String::from_utf8(sender.stdout()).ok()?.split_once('\n')?.0.to_owned())
        });

        let start = Instant::now();
        let (received, receiver_cpu) =
            with_children_cpu(|| spawn(ends.receiver, "receive", &address, &copy).finish().text());
        let elapsed = start.elapsed();

        let (sent, sender_cpu) = with_children_cpu(|| sender.finish().text());
        sample.assert_copied_to(&copy);
        let peak_bytes = [sent, received].map(|text| text.lines().last().unwrap().parse().unwrap());
        Lap { elapsed, cpu: vec![("send", sender_cpu), ("recv", receiver_cpu)], peak_bytes }
    };
    Contender { name, run: Box::new(run) }
}

/// A sender prints its address first. Both ends print their peak memory last.
pub(crate) fn main(args: &[String]) {
    let [protocol, role, local, remote, file, certificate] = args else { panic!("{args:?}") };
    let local: SocketAddr = local.parse().unwrap();
    let (open, create) = (|| File::open(file).unwrap(), || File::create(file).unwrap());
    match (protocol.as_str(), role.as_str()) {
        ("tcp", "send") => tcp::send(local, open()),
        ("tcp", _) => tcp::receive(remote.parse().unwrap(), create()),
        (_, "send") => quic::send(local, open(), certificate),
        (_, _) => quic::receive(local, remote.parse().unwrap(), create(), certificate),
    }
    .unwrap();
    println!("{}", Process::new(std::process::id()).peak_bytes());
}
