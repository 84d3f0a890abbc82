//! `mesa ping`

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mesa_serf_proto::host::{Reply, Request};
use mesa_wire::{Rank, Ship};
use serde_json::{Value, json};

use super::status;
use crate::host::node::{Node, unexpected};
use crate::terminal::{args, output};

/// How long a galaxy has to answer, once the ship that it sponsors has not.
const GALAXY_PATIENCE: Duration = Duration::from_secs(3);
/// How long a host that looks up keys, such as `mesa peer sync`, has to supply them.
const KEYS_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The ship to reach
    ship: Ship,
    /// How many pings to send, one after another
    #[arg(short, long, default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    count: u16,
    /// A lane for the ship, in place of the one that is known; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::lane)]
    via: Vec<SocketAddr>,
    /// Give up on a ping after this long; legacy Ames is tried after 8 seconds
    #[arg(long, value_name = "SECS", default_value = "12", value_parser = args::seconds)]
    timeout: Duration,
    /// Write a JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let (mut node, ship) = (Node::connect(pier)?, args.ship);
    let our = status::fetch(&mut node)?["ship"].take();
    ensure!(our != json!(ship), "{ship} is this node; name another ship");
    for &lane in &args.via {
        node.perform(Request::Dear { ship, lane })?;
    }
    let mut times = Vec::new();
    while times.len() < args.count.into() {
        let lacks_keys = ship.rank() != Rank::Comet && way(&mut node, ship)?["keys"].is_null();
        let patience = if lacks_keys { KEYS_PATIENCE.min(args.timeout) } else { args.timeout };
        match ping(&mut node, ship, patience)? {
            Some(time) => times.push(time.as_secs_f64() * 1000.0),
            None if lacks_keys && !way(&mut node, ship)?["keys"].is_null() => {}
            None => break,
        }
    }
    let way = way(&mut node, ship)?;
    let (lane, relay) = lanes(&status::fetch(&mut node)?, &way);
    let failure = match times.is_empty() {
        true => Some(diagnose(&mut node, ship, &way, &lane, &our)?),
        false => None,
    };
    let report = json!({
        "ship": ship, "keys": way["keys"], "sponsors": way["sponsors"], "protocol": way["protocol"],
        "lane": lane, "relay": relay, "round_trips_ms": times, "reached": failure.is_none(),
        "failed_step": failure.as_ref().map(|(step, _)| step),
    });
    if args.json {
        output::json(&report)?;
    } else {
        print(&report, &times)?;
    }
    match failure {
        Some((step, text)) => bail!("{ship} was not reached, at the step `{step}`: {text}"),
        None if times.len() < args.count.into() => {
            bail!("{ship} stopped answering after {} of {} pings", times.len(), args.count)
        }
        None => Ok(()),
    }
}

/// Gives nothing if the time runs out.
pub(super) fn ping(node: &mut Node, ship: Ship, patience: Duration) -> Result<Option<Duration>> {
    let start = Instant::now();
    let mut target = node.send(Request::Ping { ship })?;
    while let Some((id, reply)) = node.receive_until(start + patience)? {
        match reply {
            _ if id != target => {}
            // A nack has come just as far as an ack.
            Reply::Done { .. } => return Ok(Some(start.elapsed())),
            Reply::Fail(failure) if failure.tag == "out-of-date" => {
                target = node.send(Request::Ping { ship })?;
            }
            Reply::Fail(failure) => return Err(failure.into()),
            _ => {}
        }
    }
    node.perform(Request::Cancel { target }).map(|()| None)
}

pub(super) fn way(node: &mut Node, ship: Ship) -> Result<Value> {
    match node.call(Request::Way { ship })? {
        Reply::Way { json } => serde_json::from_str(&json).map_err(|_| unexpected()),
        _ => Err(unexpected()),
    }
}

/// The ship's own lane, and the relay that its last answer came by. Either may be null.
fn lanes(status: &Value, way: &Value) -> (Value, Value) {
    let mut peers = status["peers"].as_array().into_iter().flatten();
    let peer = peers.find(|peer| peer["ship"] == way["ship"]).unwrap_or(&Value::Null);
    let direct = if peer["lane"].is_null() { &way["hint"] } else { &peer["lane"] }.clone();
    match (way["protocol"] == "legacy", way["legacy_relayed"].as_bool()) {
        (true, Some(true)) => (direct, way["legacy_lane"].clone()),
        (true, Some(false)) => (way["legacy_lane"].clone(), Value::Null),
        _ => (direct, peer["relay"].clone()),
    }
}

/// The first step on the way that fails, and what to do about it.
fn diagnose(
    node: &mut Node,
    ship: Ship,
    way: &Value,
    lane: &Value,
    our: &Value,
) -> Result<(&'static str, String)> {
    let sponsors = way["sponsors"].as_array().into_iter().flatten();
    let galaxy = sponsors.filter_map(|name| name.as_str()?.parse::<Ship>().ok()).next_back();
    Ok(match (lane.as_str(), galaxy.zip(way["galaxy_lane"].as_str())) {
        _ if way["keys"].is_null() && ship.rank() != Rank::Comet => (
            "keys",
            "its keys are unknown; run the node with --roller, or supply them with `mesa peer add`"
                .into(),
        ),
        (None, _) if way["sponsors"].as_array().is_some_and(|all| all.contains(our)) => {
            let text = "this node sponsors it, and it has not been in touch; start it, and check that it knows where its galaxy is";
            ("lane", text.into())
        }
        (None, None) => {
            let text = "no lane is known for it or for its galaxy; pass --via, or run the node with --galaxy";
            ("lane", text.into())
        }
        (None, Some((galaxy, at))) if ping(node, galaxy, GALAXY_PATIENCE)?.is_none() => (
            "sponsor",
            format!("its galaxy {galaxy} does not answer at {at}; try `mesa ping {galaxy}`"),
        ),
        (None, Some((galaxy, _))) => (
            "answer",
            format!(
                "its galaxy {galaxy} answers, and it does not; it is down, or is not in touch with {galaxy}"
            ),
        ),
        (Some(lane), _) => (
            "answer",
            format!(
                "no ack comes from {lane}; it lacks this ship's keys, is down or has moved, or a firewall is in the way"
            ),
        ),
    })
}

fn print(report: &Value, times: &[f64]) -> Result<()> {
    let text = |value: &Value, otherwise: &str| value.as_str().unwrap_or(otherwise).to_owned();
    let keys = &report["keys"];
    let sponsors = report["sponsors"].as_array().into_iter().flatten().map(|it| text(it, ""));
    let sponsors = Vec::from_iter(sponsors).join(", then ");
    let mut lines = vec![
        ("ship", text(&report["ship"], "")),
        (
            "keys",
            keys.as_object().map_or("unknown".into(), |_| {
                format!("life {}, rift {}", keys["life"], keys["rift"])
            }),
        ),
        ("sponsor", if sponsors.is_empty() { "none".into() } else { sponsors }),
        ("lane", text(&report["lane"], "unknown")),
    ];
    if !times.is_empty() {
        let route =
            report["relay"].as_str().map_or("direct".into(), |it| format!("relayed by {it}"));
        let times = Vec::from_iter(times.iter().map(|time| format!("{time:.2} ms"))).join(", ");
        lines.extend([
            ("route", route),
            ("protocol", text(&report["protocol"], "")),
            ("round trip", times),
        ]);
    }
    lines.into_iter().try_for_each(|(name, text)| output::line(format_args!("{name:<12}{text}")))
}
