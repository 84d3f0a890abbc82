//! What to compare with. Each end is this program, run again as its own process. A sender reads
//! from the page cache, and a receiver syncs its file once, at the end.

mod bare;
mod quic;
mod tcp;

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};

use crate::paths::{End, Ends};
use crate::race::{Contender, Lap};
use crate::support::{Faults, Job, Process, Proxy, Sample, scratch, wait_for};
use crate::usage::Usage;

pub(crate) const NAMES: [&str; 3] = ["quinn", "tcp", "bare loop"];

/// The first argument of a process that is one end of a transfer.
pub(crate) const ARGUMENT: &str = "--peer";

const BUFFER_BYTES: usize = 256 << 10;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// `name` is one of [`NAMES`]. TCP cannot cross a `link`.
pub(crate) fn contender<'a>(
    name: &'static str,
    sample: &'a Sample,
    ends: Ends<'a>,
    link: Option<Faults>,
) -> Contender<'a> {
    let run = move || {
        let directory = scratch();
        let [copy, certificate] = ["copy", "certificate"].map(|name| directory.path().join(name));
        let spawn = |end: End<'_>, role: &str, remote: &str| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args([ARGUMENT, name, role, end.listen, remote]);
            end.enter(|| Job::start(command.args([&sample.path, &copy, &certificate])))
        };
        let sender = spawn(ends.sender, "send", "");
        let address: SocketAddr = wait_for("the sender's address", || {
            String::from_utf8(sender.stdout()).ok()?.split_once('\n')?.0.parse().ok()
        });
        let proxy = link.map(|faults| Proxy::new(address, faults));
        let via = proxy.as_ref().map_or(address, |proxy| proxy.address).to_string();

        let start = Instant::now();
        let (received, receiving) =
            Usage::of_children(|| spawn(ends.receiver, "receive", &via).finish().text());
        let elapsed = start.elapsed();

        let (sent, sending) = Usage::of_children(|| sender.finish().text());
        sample.assert_copied_to(&copy);
        let peak_bytes = [sent, received].map(|text| text.lines().last().unwrap().parse().unwrap());
        let usage = vec![("sender".to_owned(), sending), ("receiver".to_owned(), receiving)];
        Lap { elapsed, usage, peak_bytes }
    };
    Contender { name, run: Box::new(run) }
}

/// A sender prints its address first. Both ends print their peak memory last.
pub(crate) fn main(args: &[String]) {
    let [protocol, role, local, remote, source, copy, certificate] = args else {
        panic!("{args:?}")
    };
    let local: SocketAddr = local.parse().unwrap();
    if role == "send" {
        let file = &File::open(source).unwrap();
        match protocol.as_str() {
            "tcp" => tcp::send(local, file),
            "quinn" => quic::send(local, file, certificate),
            _ => bare::send(local, file),
        }
        .unwrap();
    } else {
        let (remote, file) = (remote.parse().unwrap(), &File::create(copy).unwrap());
        match protocol.as_str() {
            "tcp" => tcp::receive(remote, file),
            "quinn" => quic::receive(local, remote, file, certificate),
            _ => bare::receive(local, remote, file, fs::metadata(source).unwrap().len() as usize),
        }
        .unwrap();
        file.sync_data().unwrap();
    }
    println!("{}", Process::new(std::process::id()).peak_bytes());
}

fn udp_socket(local: SocketAddr) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind(local)?;
    setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER_BYTES)?;
    setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER_BYTES)?;
    Ok(socket)
}
