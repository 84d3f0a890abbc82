//! The doctor's steps on the way from this machine to its galaxy and its sponsor.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use mesa_wire::stun::Stun;
use mesa_wire::{Rank, Ship};
use serde_json::Value;

use super::{Report, Verdict, fail, ok, skip, warn};
use crate::azimuth::Trouble;
use crate::host::node::{Node, unexpected};
use crate::supervisor::{Remembered, Resolver};
use crate::verbs::{ping, status};

/// Long enough for a stock ship, which is tried in legacy Ames after 8 seconds.
const PING_PATIENCE: Duration = Duration::from_secs(12);
const STUN_TRIES: usize = 3;
const STUN_PATIENCE: Duration = Duration::from_secs(1);

/// `galaxy` is the one that Azimuth gave, for when there is no node to ask.
pub(super) fn check(
    report: &mut Report,
    network: &Remembered,
    unlearnt: Option<Trouble>,
    galaxy: Option<Ship>,
    running: Option<(Node, Value)>,
) -> Result<()> {
    let Some((mut node, status)) = running else {
        let resolver =
            Resolver { server: network.dns_server, listen: (Ipv4Addr::UNSPECIFIED, 0).into() };
        let name = galaxy.map(|galaxy| check_name(network, unlearnt, &resolver, galaxy, None));
        report.add("name", name.unwrap_or(skip("this ship's galaxy is not known")))?;
        let mut rest = ["galaxy", "stun", "sponsor", "nat", "buffers"].into_iter();
        return rest.try_for_each(|step| report.add(step, skip("it needs a running node")));
    };
    let our: Ship = parsed(&status["ship"]).ok_or_else(unexpected)?;
    let listen: SocketAddr = parsed(&status["listen"]).ok_or_else(unexpected)?;
    let way = ping::way(&mut node, our)?;
    let sponsors: Vec<Ship> =
        way["sponsors"].as_array().into_iter().flatten().filter_map(parsed).collect();
    let (galaxy, lane) = (*sponsors.last().unwrap_or(&our), parsed(&way["galaxy_lane"]));

    let resolver = Resolver { server: network.dns_server, listen };
    report.add("name", check_name(network, unlearnt, &resolver, galaxy, lane))?;
    match (lane, sponsors.first()) {
        (Some(lane), Some(&sponsor)) => {
            let seen_at = ask_stun(lane).ok().flatten();
            let verdict = check_galaxy(&mut node, galaxy, lane, listen, seen_at.is_some())?;
            let has_way = verdict.next.is_none();
            report.add("galaxy", verdict)?;
            report.add("stun", check_stun(lane, seen_at))?;
            let verdict = match () {
                () if sponsor == galaxy => skip("it is the galaxy"),
                () if !has_way => skip("the way to it is through the galaxy"),
                () => check_sponsor(&mut node, our, sponsor)?,
            };
            report.add("sponsor", verdict)?;
            let public = parsed(&status::fetch(&mut node)?["public_address"]);
            report.add("nat", check_nat(listen, public))?;
        }
        _ if our.rank() == Rank::Galaxy => {
            let mut steps = ["galaxy", "stun", "sponsor"].into_iter();
            steps.try_for_each(|step| report.add(step, skip("a galaxy has no ship above it")))?;
            report.add("nat", check_own_name(network, &resolver, our, listen))?;
        }
        _ => {
            let text = format!("the node knows no address for {galaxy}");
            report.add("galaxy", fail(text, "mend the step `name`, and restart the node"))?;
            let mut steps = ["stun", "sponsor", "nat"].into_iter();
            steps.try_for_each(|step| report.add(step, skip("it needs the galaxy's address")))?;
        }
    }
    report.add("buffers", check_buffers(&status))
}

fn parsed<T: std::str::FromStr>(value: &Value) -> Option<T> {
    value.as_str()?.parse().ok()
}

fn check_name(
    network: &Remembered,
    unlearnt: Option<Trouble>,
    resolver: &Resolver,
    galaxy: Ship,
    lane: Option<SocketAddr>,
) -> Verdict {
    if network.placed.contains(&galaxy) || network.domains.is_empty() && lane.is_some() {
        return skip(format!("the node has been told where {galaxy} is"));
    }
    match (unlearnt, resolver.find(galaxy, &network.domains)) {
        (Some(trouble), _) => fail(
            format!("the galaxies' domains are not known: {trouble}"),
            "check --roller, or run the node with --dns",
        ),
        (None, _) if network.domains.is_empty() => fail(
            "the node has no domain to look up galaxies under",
            "run it with --roller, --dns or --galaxy",
        ),
        (None, Ok((address, _))) => ok(format!("{galaxy} is at {address}")),
        (None, Err(error)) => fail(
            error.to_string(),
            "check /etc/resolv.conf and /etc/hosts, or give the address with --galaxy",
        ),
    }
}

fn check_galaxy(
    node: &mut Node,
    galaxy: Ship,
    lane: SocketAddr,
    listen: SocketAddr,
    answers_stun: bool,
) -> Result<Verdict> {
    if let Some(time) = ping::ping(node, galaxy, PING_PATIENCE)? {
        return Ok(ok(format!("{galaxy} answers at {lane} in {time:.1?}")));
    }
    let next = if ping::way(node, galaxy)?["keys"].is_null() {
        "the node lacks its keys, so run the node with --roller, or use `mesa peer add`".into()
    } else if listen.ip().is_loopback() && !lane.ip().is_loopback() {
        format!("the node listens on {listen} alone, so run it without --listen")
    } else if answers_stun {
        "it is up, so it may not have this ship's keys yet; mend the step `keys`, or wait".into()
    } else {
        format!(
            "let UDP out to port {} through the firewall, or wait if {galaxy} is down",
            lane.port()
        )
    };
    Ok(fail(format!("{galaxy} does not answer at {lane}"), next))
}

/// Where a galaxy sees a new socket of ours, if it answers.
fn ask_stun(galaxy: SocketAddr) -> Result<Option<SocketAddr>> {
    let socket = match galaxy {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.connect(galaxy)?;
    socket.set_read_timeout(Some(STUN_PATIENCE))?;
    let (mut asked, mut buffer) = ([0; 12], [0; 256]);
    getrandom::fill(&mut asked).map_err(|error| anyhow::anyhow!("{error}"))?;
    Ok((0..STUN_TRIES).find_map(|_| {
        socket.send(&Stun::Request { id: asked }.encode()).ok()?;
        let length = socket.recv(&mut buffer).ok()?;
        match Stun::decode(&buffer[..length])? {
            Stun::Response { id, address } if id == asked => Some(address),
            _ => None,
        }
    }))
}

fn check_stun(galaxy: SocketAddr, seen_at: Option<SocketAddr>) -> Verdict {
    match seen_at {
        Some(address) => ok(format!("the galaxy sees this machine as {}", address.ip())),
        None => fail(
            format!("{galaxy} does not answer STUN, which keeps the way to this ship open"),
            format!("let UDP to and from {galaxy} through the firewall"),
        ),
    }
}

fn check_sponsor(node: &mut Node, our: Ship, sponsor: Ship) -> Result<Verdict> {
    let next: String = match our.rank() {
        Rank::Comet => "wait, or start a new comet with --comet-star and a star that is up".into(),
        Rank::Moon => {
            format!("start {sponsor}, and check that it made this moon's newest key file")
        }
        _ => "ask its owner to start it, or escape to another sponsor".into(),
    };
    Ok(match ping::ping(node, sponsor, PING_PATIENCE)? {
        Some(time) => ok(format!("{sponsor} answers in {time:.1?}")),
        None => fail(format!("{sponsor} does not answer"), next),
    })
}

fn is_local(address: SocketAddr) -> bool {
    UdpSocket::bind((address.ip(), 0)).is_ok()
}

fn check_nat(listen: SocketAddr, public: Option<SocketAddr>) -> Verdict {
    let port = listen.port();
    match public {
        None => fail(
            "the node has had no STUN answer, so it does not know how the world sees it",
            format!("let UDP to and from port {port} through the firewall"),
        ),
        Some(public) if public.port() != port => warn(
            format!(
                "a NAT shows port {port} as {public}, so some ships may reach this one only by a relay"
            ),
            format!("for direct routes, forward UDP port {port} to this machine"),
        ),
        Some(public) if is_local(public) => ok(format!("there is none; the node is at {public}")),
        Some(public) => ok(format!("a NAT shows the node as {public}, and keeps its port")),
    }
}

/// Ships find a galaxy by its name and number alone.
fn check_own_name(
    network: &Remembered,
    resolver: &Resolver,
    our: Ship,
    listen: SocketAddr,
) -> Verdict {
    let Ok((address, _)) = resolver.find(our, &network.domains) else {
        return skip("it needs the galaxy's address");
    };
    let expected = SocketAddr::new(address, crate::supervisor::default_address(our, false).port());
    let is_heard = listen.ip().is_unspecified() || listen.ip() == address;
    if listen.port() == expected.port() && is_local(expected) && is_heard {
        return ok(format!("there is none; ships look for the node at {expected}"));
    }
    warn(
        format!(
            "ships look for {our} at {expected}, and the node listens on {listen} of this machine"
        ),
        "forward that address and port to the node, or change the name's address",
    )
}

fn check_buffers(status: &Value) -> Verdict {
    let [has, wanted] = ["socket_buffer_bytes", "socket_buffer_wanted_bytes"]
        .map(|name| status[name].as_u64().unwrap_or(0));
    if has >= wanted {
        return ok(format!("the socket has the {} KiB that it asked for", wanted >> 10));
    }
    warn(
        format!(
            "the socket has {} KiB of the {} KiB that it asked for, which slows fast links",
            has >> 10,
            wanted >> 10
        ),
        format!(
            "run `sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}`, and restart the node"
        ),
    )
}
