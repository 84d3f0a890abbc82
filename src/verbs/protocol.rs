//! `mesa peer protocols`, `pin`, `unpin` and `rehearse`

use std::time::Duration;

use anyhow::{Result, bail};
use mesa_serf_proto::host::{Content, FlowName, Protocol, Reply, Request};
use mesa_wire::{Noun, Ship};

use crate::host::node::{Node, unexpected};
use crate::nouns::tang;
use crate::terminal::{args, output};

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// List the protocol that is spoken with each ship
    Protocols {
        /// Write a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Hold a ship to one protocol, and ask it to switch if need be
    Pin {
        /// The ship
        ship: Ship,
        /// The protocol
        protocol: ProtocolName,
    },
    /// Let the node choose a ship's protocol again
    Unpin {
        /// The ship
        ship: Ship,
    },
    /// Ask whether a ship would switch to a protocol, and switch nothing
    Rehearse {
        /// The ship
        ship: Ship,
        /// The protocol
        protocol: ProtocolName,
        /// Stop waiting after this long
        #[arg(long, value_name = "SECS", default_value = "30", value_parser = args::seconds)]
        timeout: Duration,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum ProtocolName {
    /// Directed Messaging
    Mesa,
    /// Legacy Ames and Fine
    Legacy,
}

pub(super) fn run(args: Args, mut node: Node) -> Result<()> {
    match args {
        Args::Protocols { json } => list(&mut node, json),
        Args::Pin { ship, protocol } => {
            let protocol = match protocol {
                ProtocolName::Mesa => Protocol::Mesa,
                ProtocolName::Legacy => Protocol::Legacy,
            };
            node.perform(Request::Pin { ship, protocol: Some(protocol) })
        }
        Args::Unpin { ship } => node.perform(Request::Pin { ship, protocol: None }),
        Args::Rehearse { ship, protocol, timeout } => {
            node.set_timeout(Some(timeout));
            rehearse(&mut node, ship, protocol)
        }
    }
}

fn list(node: &mut Node, json: bool) -> Result<()> {
    let Reply::Protocols(peers) = node.call(Request::Protocols)? else { return Err(unexpected()) };
    if json {
        return output::json(&serde_json::to_value(peers)?);
    }
    let name = |protocol| match protocol {
        Some(Protocol::Mesa) => "mesa".to_owned(),
        Some(Protocol::Legacy) => "legacy".to_owned(),
        None => "-".to_owned(),
    };
    let rows = peers.iter().map(|peer| [peer.ship.to_string(), name(peer.agreed), name(peer.pin)]);
    output::table(["SHIP", "AGREED", "PIN"], rows.collect())
}

/// A dry run is an ordinary plea, on a flow that is closed straight after it.
fn rehearse(node: &mut Node, ship: Ship, protocol: ProtocolName) -> Result<()> {
    let (segment, tag) = match protocol {
        ProtocolName::Mesa => ("mesa-2", "ahoy"),
        ProtocolName::Legacy => ("ames", "back"),
    };
    let flow = FlowName { ship, name: super::poke::fresh_name()? };
    let plea = node.send(Request::Plea {
        flow: flow.clone(),
        token: 1,
        vane: 0u32.into(),
        path: Noun::list(["test", segment]),
        payload: Content::Noun(Noun::cell(tag, Noun::NULL)),
    })?;
    node.send(Request::Cork { flow })?;
    loop {
        match node.receive()? {
            (id, Reply::Done { error: None }) if id == plea => return Ok(()),
            (id, Reply::Done { error: Some(error) }) if id == plea => {
                bail!("{ship} would not switch: {}", tang::render(&error))
            }
            (_, Reply::Fail(failure)) => return Err(failure.into()),
            _ => {}
        }
    }
}
