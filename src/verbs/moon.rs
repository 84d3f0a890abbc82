//! `mesa moon`

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mesa_keyholder::NewKeys;
use mesa_serf_proto::host::{Failure, Peer, Reply, Request};
use mesa_wire::{Rank, Ship};
use zeroize::Zeroizing;

use crate::host::node::{Node, unexpected};
use crate::terminal::output;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Make a moon of this ship, and write its key file
    New {
        /// The moon; by default, one is picked at random
        moon: Option<Ship>,
        #[command(flatten)]
        to: Destination,
    },
    /// Move a moon to a new life, and write its new key file
    Rekey {
        /// The moon
        moon: Ship,
        /// Also give it a new rift, so that it can start again from a new pier
        #[arg(long)]
        breach: bool,
        #[command(flatten)]
        to: Destination,
    },
}

#[derive(clap::Args)]
pub(crate) struct Destination {
    /// Write the key to this new file, and the moon's name to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let parent = parent(&mut node)?;
    let Reply::Peers(peers) = node.call(Request::Peers)? else { return Err(unexpected()) };
    let find = |moon: Ship| {
        ensure!(
            moon.rank() == Rank::Moon && moon.default_sponsor() == parent,
            "{moon} is not a moon of {parent}; a moon's number is its parent's, plus a multiple of 2^32"
        );
        Ok(peers.iter().find(|peer| peer.ship == moon))
    };
    match args {
        Args::New { moon, to } => {
            let moon = moon.map_or_else(|| random_moon(parent), Ok)?;
            if find(moon)?.is_some() {
                bail!("{moon} exists already; give it new keys with `mesa moon rekey {moon}`");
            }
            issue(&mut node, moon, 1, 0, &to)
        }
        Args::Rekey { moon, breach, to } => {
            let Some(old) = find(moon)? else {
                bail!("{moon} does not exist; make it with `mesa moon new {moon}`");
            };
            let next = old.life.checked_add(1).zip(old.rift.checked_add(breach.into()));
            let (life, rift) = next.context("the moon's life or rift is the last; make another")?;
            issue(&mut node, moon, life, rift, &to)
        }
    }
}

/// The node's ship, if that can have moons.
fn parent(node: &mut Node) -> Result<Ship> {
    let Reply::Status { json } = node.call(Request::Status)? else { return Err(unexpected()) };
    let status: serde_json::Value = serde_json::from_str(&json)?;
    let ship: Ship = status["ship"].as_str().ok_or_else(unexpected)?.parse()?;
    if matches!(ship.rank(), Rank::Moon | Rank::Comet) {
        bail!("{ship} can have no moons; run this on the pier of a planet, a star or a galaxy");
    }
    if status["fake"] == true {
        bail!("a fake ship's moons need no key file; start one with `mesa run --fake MOON`");
    }
    Ok(ship)
}

fn random_moon(parent: Ship) -> Result<Ship> {
    let number = getrandom::u32().map_err(no_randomness)?.max(1);
    Ok(Ship::new(u128::from(number) << 32 | parent.number()))
}

fn issue(node: &mut Node, moon: Ship, life: u32, rift: u32, to: &Destination) -> Result<()> {
    let mut seeds = Zeroizing::new([[0; 32]; 2]);
    getrandom::fill(seeds.as_flattened_mut()).map_err(no_randomness)?;
    let NewKeys { key_file, pass } = NewKeys::new(moon, life, rift, &seeds);
    let meet = Request::Meet(Peer { ship: moon, life, rift, pass, sponsor: None });
    let Some(path) = &to.output else {
        node.perform(meet)?;
        _ = writeln!(io::stderr(), "{moon} is at life {life} and rift {rift}");
        return output::line(&*key_file);
    };
    // The file comes first, so that the network never hears of keys that no one has.
    save(path, &key_file).map_err(|error| {
        anyhow!("cannot make {}: {error}; name a new file in a folder of yours", path.display())
    })?;
    node.perform(meet).inspect_err(|error| {
        // After any other error, the node may have taken the keys.
        if error.is::<Failure>() {
            _ = fs::remove_file(path);
        }
    })?;
    output::line(moon)
}

fn save(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let saved = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    saved.and_then(|()| File::open(folder)?.sync_all()).inspect_err(|_| _ = fs::remove_file(path))
}

fn no_randomness(error: getrandom::Error) -> anyhow::Error {
    anyhow!("the system gives no random numbers: {error}")
}
