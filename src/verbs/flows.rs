//! `mesa flows`

use std::path::Path;

use anyhow::Result;
use mesa_serf_proto::host::{OpenFlow, Reply, Request};
use mesa_wire::{Atom, Ship};
use serde_json::json;

use crate::host::node::{Node, unexpected};
use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// List only the flows with this ship
    ship: Option<Ship>,
    /// Write a JSON array
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let flows = fetch(&mut Node::connect(pier)?, args.ship)?;
    let opener = |flow: &OpenFlow| if flow.ours { "us" } else { "them" };
    if args.json {
        let object = |flow: &OpenFlow| {
            json!({
                "ship": flow.ship, "bone": flow.bone, "opener": opener(flow),
                "name": flow.name.as_ref().map(show_name),
                "queued": flow.queued, "arrived": flow.arrived, "awaits": flow.awaits,
            })
        };
        return output::json(&flows.iter().map(object).collect());
    }
    let row = |flow: &OpenFlow| {
        [
            flow.ship.to_string(),
            opener(flow).to_owned(),
            flow.bone.to_string(),
            flow.name.as_ref().map_or("-".to_owned(), show_name),
            flow.queued.to_string(),
            flow.arrived.to_string(),
            explain(flow).to_owned(),
        ]
    };
    let heading = ["SHIP", "OPENED BY", "BONE", "NAME", "TO SEND", "RECEIVED", "WAITING FOR"];
    output::table(heading, flows.iter().map(row).collect())
}

pub(super) fn fetch(node: &mut Node, ship: Option<Ship>) -> Result<Vec<OpenFlow>> {
    match node.call(Request::Flows { ship })? {
        Reply::Flows(flows) => Ok(flows),
        _ => Err(unexpected()),
    }
}

/// As text if it is a word, and otherwise as the hex of its bytes.
pub(super) fn show_name(name: &Atom) -> String {
    let is_word = |text: &&str| !text.is_empty() && output::printable(text) == *text;
    name.as_str()
        .filter(is_word)
        .map_or_else(|| format!("0x{}", hex::encode(name.bytes())), str::to_owned)
}

fn explain(flow: &OpenFlow) -> &str {
    match flow.awaits.as_str() {
        "keys" => "the ship's keys",
        "disk" => "the pier's disk",
        "peer" => "the ship, which is quiet",
        "vetting" => "word that the next number is free",
        "ack" => "an ack",
        "message" => "the rest of a message",
        "host" if flow.ours => "a host to confirm boons",
        "host" => "a host to answer",
        "cork" => "its cork",
        other => other,
    }
}
