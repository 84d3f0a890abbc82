//! `mesa peer`

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use mesa_serf_proto::host::{Peer, Reply, Request};
use mesa_wire::{Atom, Noun, Ship, saved_text};
use serde_json::json;

use crate::host::node::{Node, unexpected};
use crate::terminal::{args, output};

const PASS_BYTES: usize = 65;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Supply a ship's public keys, or newer ones
    Add {
        /// The ship
        ship: Ship,
        /// Its public keys, as `mesa status` shows them there, or as a 0x or 0w atom
        #[arg(value_parser = pass)]
        pass: Atom,
        /// The number of those keys
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        life: u32,
        /// The number of times that it has been reset
        #[arg(long, default_value_t = 0)]
        rift: u32,
        /// Its sponsor, if that is not the one its name implies
        #[arg(long, value_name = "SHIP")]
        sponsor: Option<Ship>,
    },
    /// List the ships whose keys this ship holds
    List {
        /// Write a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Forget a ship's keys
    Remove {
        /// The ship
        ship: Ship,
    },
    /// Give a lane to try for a ship
    Lane {
        /// The ship
        ship: Ship,
        /// Where it listens
        #[arg(value_name = "ADDR:PORT", value_parser = args::lane)]
        lane: SocketAddr,
    },
    #[command(flatten)]
    Protocol(super::protocol::Args),
    /// Supply keys from Azimuth as the node needs them, and follow their changes
    Sync(super::sync::Args),
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let request = match args {
        Args::Add { ship, pass, life, rift, sponsor } => {
            Request::Meet(Peer { ship, life, rift, pass, sponsor })
        }
        Args::List { json } => return list(&mut node, json),
        Args::Protocol(args) => return super::protocol::run(args, node),
        Args::Sync(args) => return super::sync::run(args, node),
        Args::Remove { ship } => Request::PeerRemove { ship },
        Args::Lane { ship, lane } => Request::Dear { ship, lane },
    };
    node.perform(request)
}

fn list(node: &mut Node, json: bool) -> Result<()> {
    let Reply::Peers(peers) = node.call(Request::Peers)? else { return Err(unexpected()) };
    let peers = peers.into_iter().map(|Peer { ship, life, rift, pass, sponsor }| {
        let sponsor = sponsor.unwrap_or(ship.default_sponsor());
        let pass = format!("{:0<1$}", hex::encode(pass.bytes()), 2 * PASS_BYTES);
        (ship.to_string(), life, rift, sponsor.to_string(), pass)
    });
    if json {
        let objects = peers.map(|(ship, life, rift, sponsor, pass)| {
            json!({ "ship": ship, "life": life, "rift": rift, "sponsor": sponsor, "pass": pass })
        });
        output::json(&objects.collect())
    } else {
        let rows = peers.map(|(ship, life, rift, sponsor, pass)| {
            [ship, life.to_string(), rift.to_string(), sponsor, pass]
        });
        output::table(["SHIP", "LIFE", "RIFT", "SPONSOR", "PASS"], rows.collect())
    }
}

/// The node judges the keys themselves.
fn pass(text: &str) -> Result<Atom, &'static str> {
    let unreadable = "write the pass as 130 hex digits, or as a 0x or 0w atom";
    let mut text = saved_text(text.as_bytes()).map_err(|_| unreadable)?;
    if !text.starts_with("0w") {
        text.make_ascii_lowercase();
    }
    let is_atom = text.starts_with("0x") || text.starts_with("0w");
    let atom =
        text.parse::<Noun>().ok().and_then(|noun| noun.as_atom().cloned()).filter(|_| is_atom);
    let wire_order = hex::decode(text.trim_start_matches("0x")).ok().map(Atom::from);
    // After 0x the digits could be in either order, but a pass starts with its suite's letter.
    let names_suite = |atom: &Atom| matches!(atom.bytes(), [b'b' | b'c', ..]);
    atom.clone().filter(names_suite).or(wire_order).or(atom).ok_or(unreadable)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_pass_is_the_same_atom() {
        let bytes: Vec<u8> = (b'b'..).take(PASS_BYTES).collect();
        let atom = Atom::from(bytes.clone());
        let wire_order = hex::encode(&bytes);
        for text in [
            format!(" {}\r\n", wire_order.to_uppercase()),
            format!("0x{wire_order}"),
            Noun::from(atom.clone()).to_text(200).unwrap(),
            mesa_wire::aura::base64(&bytes),
        ] {
            assert_eq!(pass(&text), Ok(atom.clone()), "{text}");
        }
        assert!(pass("62f").is_err() && pass("%term").is_err());
    }
}
