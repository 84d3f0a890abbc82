//! The host that gives a node what Azimuth says, as the node needs it and as it changes.
//!
//! Two threads call the roller, so that a ship that our own host awaits never waits for a call
//! about strangers.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Result;
use mesa_serf_proto::host::{Failure, Peer, Reply, Request};
use mesa_wire::Ship;
use tracing::{debug, error, info, warn};

use super::agenda::{Agenda, Need};
use super::{Endpoint, Roller, Trouble};
use crate::host::node::Node;

/// How often this ship and its sponsors are checked, whatever else happens.
const OWN_INTERVAL: Duration = Duration::from_secs(15);
const URGENT_PAUSE: Duration = Duration::from_millis(50);

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_URGENT_RETRY: Duration = Duration::from_secs(8);
const MAX_RETRY: Duration = Duration::from_secs(60);
/// The longest that a roller can tell us to stay away.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

const MAX_REFUSALS_REMEMBERED: usize = 1024;

/// How hard the roller is worked for all but the awaited ships.
pub(crate) struct Pace {
    /// The most ships in one call.
    pub(crate) batch: usize,
    /// The least time between calls.
    pub(crate) pause: Duration,
    /// How often every known ship is checked.
    pub(crate) interval: Duration,
}

/// Hears of each point that is new to the node, and whether it replaces another.
type Announce = fn(&Peer, bool);

pub(crate) struct Follower {
    pier: PathBuf,
    pace: Pace,
    announce: Announce,
    agenda: Mutex<Agenda>,
    has_work: Condvar,
    /// The points that the node would not take, so that each is complained of once.
    refused: Mutex<BTreeMap<Ship, Peer>>,
}

impl Follower {
    /// Starts the threads that call the roller. They have nothing to ask until it listens.
    pub(crate) fn start(
        pier: PathBuf,
        endpoint: &Endpoint,
        pace: Pace,
        announce: Announce,
    ) -> io::Result<Arc<Self>> {
        let lanes: [(&[Need], _, _); 2] = [
            (&[Need::Awaited], URGENT_PAUSE, MAX_URGENT_RETRY),
            (&[Need::Suspect, Need::Stranger, Need::Stale], pace.pause, MAX_RETRY),
        ];
        let (agenda, has_work, refused) = Default::default();
        let follower = Arc::new(Self { pier, pace, announce, agenda, has_work, refused });
        for (needs, pause, max_retry) in lanes {
            let (follower, roller) = (follower.clone(), Roller::new(endpoint.clone()));
            let work = move || follower.work(roller, needs, pause, max_retry);
            thread::Builder::new().name("mesa-azimuth".into()).spawn(work)?;
        }
        Ok(follower)
    }

    /// Takes in what the node needs, until the connection fails.
    pub(crate) fn listen(&self, node: &mut Node) -> Result<()> {
        node.send(Request::LookUps)?;
        let (mut round_due, mut own_due) = (Instant::now(), None);
        loop {
            let now = Instant::now();
            if round_due <= now {
                node.send(Request::Peers)?;
                round_due = now + self.pace.interval;
            }
            let until = own_due.map_or(round_due, |due| round_due.min(due));
            let reply = node.receive_until(until)?;
            let (now, mut agenda) = (Instant::now(), locked(&self.agenda));
            match reply.map(|(_, reply)| reply) {
                Some(Reply::Hello { ship, .. }) => agenda.set_our(ship),
                Some(Reply::Peers(peers)) => {
                    agenda.start_round(peers);
                    own_due = Some(now);
                }
                Some(Reply::LookUp { ship, awaited }) => agenda.want(now, ship, awaited),
                Some(Reply::Fail(failure)) => return Err(failure.into()),
                _ => {}
            }
            if own_due.is_some_and(|due| due <= now) {
                agenda.want_own_line();
                own_due = Some(now + OWN_INTERVAL);
            }
            self.has_work.notify_all();
        }
    }

    fn work(&self, mut roller: Roller, needs: &[Need], pause: Duration, max_retry: Duration) {
        let (mut retry, mut most) = (None, self.pace.batch);
        loop {
            let agenda = self.has_work.wait_while(locked(&self.agenda), |it| !it.has_any(needs));
            let batch = agenda.unwrap_or_else(PoisonError::into_inner).next_batch(needs, most);
            let Err(trouble) = self.look_up(&mut roller, &batch) else {
                retry.take().inspect(|_| info!("the roller answers again"));
                most = self.pace.batch.min(2 * most);
                thread::sleep(pause);
                continue;
            };
            // It may be the size of the batch that is refused.
            most = 1;
            if retry.is_none() {
                warn!("cannot look up {}: {trouble}; trying again", batch[0].0);
            }
            batch.iter().for_each(|&(ship, need)| locked(&self.agenda).add(ship, need));
            let wait = *retry.insert(retry.map_or(FIRST_RETRY, |last| max_retry.min(2 * last)));
            let asked = Duration::from_secs(trouble.retry_after.unwrap_or(0));
            thread::sleep(wait.max(asked.min(MAX_RETRY_AFTER)));
        }
    }

    fn look_up(&self, roller: &mut Roller, batch: &[(Ship, Need)]) -> Result<(), Trouble> {
        let points = roller.points(&Vec::from_iter(batch.iter().map(|&(ship, _)| ship)))?;
        let mut node = Node::connect(&self.pier).map_err(|error| error.to_string())?;
        for (&(ship, need), point) in batch.iter().zip(points) {
            match point {
                Ok(peer) => self.meet(&mut node, peer, need).map_err(|error| error.to_string())?,
                Err(why) => {
                    let is_news = locked(&self.agenda).note_keyless(Instant::now(), ship);
                    match need {
                        Need::Awaited if is_news => warn!("no keys for {ship}: {why}"),
                        _ => debug!("no keys for {ship}: {why}"),
                    }
                }
            }
        }
        Ok(())
    }

    /// The node is the judge of a point, and lets no life or rift go back.
    fn meet(&self, node: &mut Node, mut peer: Peer, need: Need) -> Result<()> {
        let is_our = locked(&self.agenda).is_our(peer.ship);
        if is_our {
            peer.sponsor.get_or_insert(peer.ship.default_sponsor());
        }
        match node.perform(Request::Meet(peer.clone())) {
            Ok(()) => {
                let earlier = locked(&self.agenda).note_met(Instant::now(), &peer, need);
                self.has_work.notify_all();
                if earlier.as_ref() != Some(&peer) {
                    (self.announce)(&peer, earlier.is_some());
                }
            }
            Err(failure) if failure.is::<Failure>() => {
                let mut refused = locked(&self.refused);
                if refused.len() == MAX_REFUSALS_REMEMBERED {
                    refused.clear();
                }
                match refused.insert(peer.ship, peer.clone()) {
                    Some(earlier) if earlier == peer => {}
                    _ if is_our => error!("{failure}"),
                    _ => warn!("the node refuses the roller's keys for {}: {failure}", peer.ship),
                }
            }
            Err(lost) => return Err(lost),
        }
        Ok(())
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
