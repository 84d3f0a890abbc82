//! `mesa run`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use mesa_keyholder::Identity;
use mesa_wire::Ship;

use crate::files::input;
use crate::supervisor::{self, Network, Tuning};
use crate::terminal::args;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Be a fake ship, whose keys every other fake ship knows
    #[arg(long, value_name = "SHIP", conflicts_with_all = ["key_file", "roller"])]
    fake: Option<Ship>,
    /// Be the ship in this key file; with neither flag, a new pier is a comet
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The UDP address to listen on [default: loopback for a fake ship, else every address]
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::address)]
    listen: Option<SocketAddr>,
    #[command(flatten, next_help_heading = "Joining a network")]
    network: Network,
    #[command(flatten, next_help_heading = "Tuning")]
    tuning: Tuning,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let identity = match (args.fake, &args.key_file) {
        (Some(ship), _) => Identity::Fake(ship),
        (None, Some(key_file)) => Identity::KeyFile(input::open(key_file)?),
        (None, None) => Identity::Stored,
    };
    supervisor::run(pier, identity, args.listen, args.network, args.tuning)
}
