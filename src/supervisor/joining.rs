//! What the supervisor asks a roller: who a new pier is, and afterwards whatever changes.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use mesa_serf_proto::control::{Control, Message};
use mesa_serf_proto::host::Peer;
use mesa_wire::Ship;
use tracing::{debug, info, warn};

use super::galaxies::Names;
use super::{Remembered, dns};
use crate::azimuth::{Endpoint, Follower, Pace, Roller, Trouble};
use crate::host::node::Node;

const PACE: Pace =
    Pace { batch: 64, pause: Duration::from_millis(500), interval: Duration::from_secs(600) };

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(60);
const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
/// How often a new pier asks before it gives up.
const FIRST_START_TRIES: u32 = 3;

/// The first five stars of ~zod, which carry comets on the live network.
const COMET_STARS: [u128; 5] = [0x100, 0x200, 0x300, 0x400, 0x500];
const MAX_COMET_STARS: usize = 16;

/// Tells a new pier what Azimuth says of its ship.
pub(super) fn find_point(endpoint: Endpoint, control: Weak<Control>, ship: Ship) -> io::Result<()> {
    spawn(move || {
        let mut roller = Roller::new(endpoint);
        let point = match insist(|| roller.point(ship)) {
            Ok(Ok(Peer { life, rift, pass, .. })) => Ok((life, rift, pass.into_bytes())),
            Ok(Err(why)) => Err(format!(
                "Azimuth has no keys for {ship}: {why}; set its network keys, or check --roller"
            )),
            Err(trouble) => Err(format!(
                "a new pier needs Azimuth's word on {ship}, and {trouble}; check --roller, or try `mesa doctor`"
            )),
        };
        tell(&control, &Message::Point(point));
    })
}

/// Tells a new pier which stars its comet may be under. None means any.
pub(super) fn find_stars(
    endpoint: Option<Endpoint>,
    control: Weak<Control>,
    named: &[Ship],
) -> io::Result<()> {
    let named = Vec::from_iter(named.iter().copied().take(MAX_COMET_STARS));
    spawn(move || {
        let stars = match endpoint.filter(|_| named.is_empty()) {
            Some(endpoint) => living_stars(&mut Roller::new(endpoint)),
            None => Ok(named),
        };
        tell(&control, &Message::Stars(stars));
    })
}

/// On a network where the usual stars have no keys, any of ~zod's will do, or any galaxy's first.
fn living_stars(roller: &mut Roller) -> Result<Vec<Ship>, String> {
    let others = (6..=0xff).map(|number| number << 8).chain(0x101..=0x1ff);
    let (usual, others) = (COMET_STARS.map(Ship::new), Vec::from_iter(others.map(Ship::new)));
    for stars in [&usual[..]].into_iter().chain(others.chunks(PACE.batch)) {
        let points = insist(|| roller.points(stars)).map_err(|trouble| {
            format!("a new comet needs a star, and {trouble}; check --roller, or give --comet-star")
        })?;
        let keyed = points.into_iter().flatten().map(|peer| peer.ship).take(MAX_COMET_STARS);
        match Vec::from_iter(keyed) {
            keyed if keyed.is_empty() => {}
            keyed => return Ok(keyed),
        }
    }
    Err("no star that could carry a comet was found on Azimuth; name one with --comet-star".into())
}

/// Keeps the node on `pier` supplied with keys, for as long as this process runs.
pub(super) fn follow_points(endpoint: &Endpoint, pier: &Path) -> io::Result<()> {
    let (follower, pier) =
        (Follower::start(pier.into(), endpoint, PACE, announce)?, pier.to_owned());
    spawn(move || {
        loop {
            // The keyholder is being replaced, which is reported elsewhere.
            let ended = Node::connect(&pier).and_then(|mut node| follower.listen(&mut node));
            ended.unwrap_or_else(|error| debug!("not following Azimuth for the moment: {error}"));
            thread::sleep(RECONNECT_PAUSE);
        }
    })
}

pub(super) fn follow_domains(
    endpoint: Endpoint,
    pier: &Path,
    mut remembered: Remembered,
    names: Arc<Names>,
) -> io::Result<()> {
    let (pier, mut retry) = (pier.to_owned(), FIRST_RETRY);
    spawn(move || {
        loop {
            let domains =
                Roller::new(endpoint.clone()).domains().map(|it| dns::usable_domains(&it));
            match domains {
                Ok(domains) if !domains.is_empty() => {
                    if remembered.domains != domains {
                        names.set_domains(domains.clone());
                        remembered.domains = domains;
                        remembered.save(&pier);
                    }
                    retry = FIRST_RETRY;
                    thread::sleep(PACE.interval);
                }
                failed => {
                    if retry == FIRST_RETRY {
                        let why = failed.err().unwrap_or("the roller names none".into());
                        warn!(
                            "cannot learn the galaxies' domains: {why}; trying again, unless you give --dns"
                        );
                    }
                    thread::sleep(retry);
                    retry = MAX_RETRY.min(2 * retry);
                }
            }
        }
    })
}

fn announce(Peer { ship, life, rift, sponsor, .. }: &Peer, is_change: bool) {
    let sponsor = sponsor.unwrap_or(ship.default_sponsor());
    match is_change {
        true => info!("{ship} is now at life {life} and rift {rift}, under {sponsor}"),
        false => debug!("{ship} is at life {life} and rift {rift}, under {sponsor}"),
    }
}

fn insist<T>(mut ask: impl FnMut() -> Result<T, Trouble>) -> Result<T, Trouble> {
    let mut outcome = ask();
    for tries in 1..FIRST_START_TRIES {
        let Err(trouble) = &outcome else { break };
        let asked = Duration::from_secs(trouble.retry_after.unwrap_or(0));
        thread::sleep(asked.clamp(FIRST_RETRY * tries, Endpoint::USUAL_TIMEOUT));
        outcome = ask();
    }
    outcome
}

/// A keyholder that has gone is noticed by whoever reads the channel.
fn tell(control: &Weak<Control>, message: &Message) {
    control.upgrade().inspect(|control| drop(control.send(message, None)));
}

/// Off the main thread, which must go on hearing signals and children.
fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("mesa-azimuth".into()).spawn(work).map(drop)
}
