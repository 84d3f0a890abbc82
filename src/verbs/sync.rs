//! `mesa peer sync`

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mesa_serf_proto::host::{Failure, Notice, Peer, Reply, Request};
use mesa_wire::{Rank, Ship};
use tracing::warn;

use crate::host::node::{Node, unexpected};
use crate::host::roller::{self, Point, Roller};
use crate::terminal::args;
use crate::terminal::output::{self, printable};

/// Anyone can name a stranger in a packet, so the roller is asked no faster than this, and no more
/// than so many wait.
const PAUSE: Duration = Duration::from_millis(50);
const MAX_WANTED: usize = 1024;

/// Strangers are not looked up once the node has this many peers, so that they cannot take the
/// room that is left for those that the operator names.
const MAX_KNOWN: usize = 49_152;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The roller's JSON-RPC endpoint
    #[arg(long, value_name = "URL", value_parser = roller::url)]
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

struct Follower {
    roller: Roller,
    interval: Duration,
    known: BTreeMap<Ship, Peer>,
    /// Ships that the node needs now. They go before any that is only due to be checked again.
    wanted: Agenda,
    stale: Agenda,
    /// Ships that had no keys in this round, and are not asked about again until the next.
    keyless: BTreeSet<Ship>,
    is_stale_first: bool,
}

/// For each ship: when to ask, and how long to wait if that fails.
type Agenda = BTreeMap<Ship, (Instant, Duration)>;

pub(super) fn run(args: Args, mut node: Node) -> Result<()> {
    let roller = Roller::new(args.roller, args.timeout);
    if !args.ships.is_empty() {
        return args.ships.into_iter().try_for_each(|ship| supply(&mut node, &roller, ship));
    }
    let (known, wanted, stale, keyless) = Default::default();
    let interval = args.interval;
    let mut follower =
        Follower { roller, interval, known, wanted, stale, keyless, is_stale_first: false };
    node.across_restarts(|node| follower.run(node))
}

fn supply(node: &mut Node, roller: &Roller, ship: Ship) -> Result<()> {
    if !is_on_azimuth(ship) {
        bail!("{ship} is not on Azimuth; supply its keys with `mesa peer add`");
    }
    match roller.point(ship) {
        Ok(Point::Keyed(peer)) => meet(node, &peer),
        Ok(Point::Keyless(why)) => bail!("no keys for {ship}: {why}; check the ship's name"),
        Err(error) => bail!("cannot look up {ship}: {error}; check --roller"),
    }
}

fn meet(node: &mut Node, peer: &Peer) -> Result<()> {
    node.perform(Request::Meet(peer.clone()))?;
    output::line(format_args!("{} life {} rift {}", peer.ship, peer.life, peer.rift))
}

fn is_on_azimuth(ship: Ship) -> bool {
    ship.rank() <= Rank::Planet
}

impl Follower {
    fn run(&mut self, node: &mut Node) -> Result<()> {
        loop {
            self.start_round(node)?;
            // Notices have a connection of their own, so that no call drops one. A new watch
            // names again every ship that the node still waits for.
            let mut notices = Node::connect(node.pier())?;
            notices.send(Request::Watch)?;
            self.finish_round(node, &mut notices)?;
        }
    }

    fn finish_round(&mut self, node: &mut Node, notices: &mut Node) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < self.interval || !self.stale_are_tried() {
            let until = Instant::now() + PAUSE;
            while let Some((_, reply)) = notices.receive_until(until)? {
                match reply {
                    Reply::Notice(Notice::Stranger { ship }) => self.want(ship),
                    Reply::Fail(failure) => return Err(failure.into()),
                    _ => {}
                }
            }
            self.ask_next(node)?;
        }
        Ok(())
    }

    fn start_round(&mut self, node: &mut Node) -> Result<()> {
        let Reply::Peers(peers) = node.call(Request::Peers)? else { return Err(unexpected()) };
        let status = super::status::fetch(node)?;
        let our =
            status["ship"].as_str().and_then(|ship| ship.parse().ok()).ok_or_else(unexpected)?;
        let now = Instant::now();
        self.known = peers.into_iter().map(|peer| (peer.ship, peer)).collect();
        self.keyless.clear();
        // Our own point says who our sponsor is.
        let ships = self.known.keys().copied().chain([our]).filter(|&ship| is_on_azimuth(ship));
        self.stale = ships.map(|ship| (ship, (now, FIRST_RETRY))).collect();
        Ok(())
    }

    fn stale_are_tried(&self) -> bool {
        self.stale.values().all(|&(_, retry)| retry > FIRST_RETRY)
    }

    fn want(&mut self, ship: Ship) {
        if self.known.len() >= MAX_KNOWN {
            return warn!(
                "not looking up {ship}, as the node has {MAX_KNOWN} peers; name it to add it"
            );
        }
        if is_on_azimuth(ship) && !self.keyless.contains(&ship) && self.wanted.len() < MAX_WANTED {
            self.wanted.entry(ship).or_insert((Instant::now(), FIRST_RETRY));
        }
    }

    fn ask_next(&mut self, node: &mut Node) -> Result<()> {
        let now = Instant::now();
        // They take turns at being first, so that strangers cannot keep old keys from being checked.
        self.is_stale_first = !self.is_stale_first;
        let mut agendas = [&mut self.wanted, &mut self.stale];
        agendas.rotate_left(self.is_stale_first.into());
        let due = agendas.into_iter().find_map(|agenda| {
            let (&ship, &(at, retry)) = agenda.iter().min_by_key(|(_, (at, _))| *at)?;
            (at <= now).then_some((agenda, ship, retry))
        });
        let Some((agenda, ship, retry)) = due else { return Ok(()) };
        agenda.remove(&ship);
        match self.roller.point(ship) {
            Ok(Point::Keyed(peer)) => return self.take(node, peer),
            Ok(Point::Keyless(why)) => {
                warn!("no keys for {ship}: {}", printable(&why.to_string()));
                if self.keyless.len() < MAX_WANTED {
                    self.keyless.insert(ship);
                }
            }
            Err(error) => {
                warn!("cannot look up {ship}: {}; trying again", printable(&error.to_string()));
                agenda.insert(ship, (Instant::now() + retry, (retry * 2).min(MAX_RETRY)));
            }
        }
        Ok(())
    }

    fn take(&mut self, node: &mut Node, peer: Peer) -> Result<()> {
        if self.known.get(&peer.ship) == Some(&peer) {
            return Ok(());
        }
        match meet(node, &peer) {
            Err(error) if error.is::<Failure>() => {
                warn!("the node refuses the roller's keys for {}: {error}", peer.ship);
            }
            outcome => outcome?,
        }
        // The way to a ship is through its sponsor's sponsor.
        let sponsor = peer.sponsor.unwrap_or(peer.ship.default_sponsor());
        self.known.insert(peer.ship, peer);
        if !self.known.contains_key(&sponsor) {
            self.want(sponsor);
        }
        Ok(())
    }
}
