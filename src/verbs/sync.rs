//! `mesa peer sync`

use std::time::Duration;

use anyhow::{Result, bail};
use mesa_serf_proto::host::{Peer, Request};
use mesa_wire::Ship;

use crate::azimuth::{self, Endpoint, Follower, Pace, Roller};
use crate::host::node::Node;
use crate::terminal::{args, output};

/// Each call is about one ship, which any roller can answer.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The roller's JSON-RPC endpoint
    #[arg(long, value_name = "URL", value_parser = azimuth::url)]
    roller: ureq::http::Uri,
    /// Supply the keys of these ships and exit, instead of following the node's needs
    ships: Vec<Ship>,
    /// How often to ask again about every known ship
    #[arg(long, value_name = "SECS", default_value = "600", value_parser = args::seconds)]
    interval: Duration,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECS", default_value = "10", value_parser = args::seconds)]
    timeout: Duration,
}

pub(super) fn run(args: Args, mut node: Node) -> Result<()> {
    let endpoint = Endpoint::new(&args.roller, args.timeout)?;
    if !args.ships.is_empty() {
        let mut roller = Roller::new(endpoint);
        return args.ships.into_iter().try_for_each(|ship| supply(&mut node, &mut roller, ship));
    }
    let pace = Pace { batch: 1, pause: PAUSE, interval: args.interval };
    // The node needs its keys whether or not anyone reads of them.
    let follower =
        Follower::start(node.pier().into(), &endpoint, pace, |peer, _| drop(show(peer)))?;
    node.across_restarts(|node| follower.listen(node))
}

fn supply(node: &mut Node, roller: &mut Roller, ship: Ship) -> Result<()> {
    if !azimuth::has_point(ship) {
        bail!("{ship} is not on Azimuth; supply its keys with `mesa peer add`");
    }
    match roller.point(ship) {
        Ok(Ok(peer)) => node.perform(Request::Meet(peer.clone())).and_then(|()| show(&peer)),
        Ok(Err(why)) => bail!("no keys for {ship}: {why}; check the ship's name"),
        Err(trouble) => bail!("cannot look up {ship}: {trouble}; check --roller"),
    }
}

fn show(peer: &Peer) -> Result<()> {
    output::line(format_args!("{} life {} rift {}", peer.ship, peer.life, peer.rift))
}
