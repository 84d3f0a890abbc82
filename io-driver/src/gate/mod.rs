//! What each source address may cost us, in bytes sent and in work.
//!
//! A source address can be forged, and a page is twenty times the size of its peek. So a lane is a
//! *stranger*, on a short allowance, until it has echoed the id of a STUN request. Strangers share
//! a fixed number of meters by a keyed hash, and a challenge carries its own proof, so no number
//! of them takes any memory or displaces a lane that has answered.
//!
//! A challenge also offers runs, for which a lane that has answered is given a pass.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::{Meter, Nanos, Rate};
use mesa_serf_proto::pipe::Lane;
use mesa_wire::run::{CONSENT, Nonce, OFFER, Pass};
use mesa_wire::stun::{Stun, TransactionId};

use crate::Outbox;

/// Bytes sent to a stranger, and to all the strangers at one host.
const LANE_BYTES: Rate = Rate { burst: 1 << 20, a_second: 1_200_000 };
const HOST_BYTES: Rate = Rate { burst: 8 << 20, a_second: 2_400_000 };

/// Work is counted in names that miss the cache, pokes, and peeks passed on.
const LANE_WORK: Rate = Rate { burst: 2048, a_second: 2500 };
const HOST_WORK: Rate = Rate { burst: 4096, a_second: 5000 };
const ALL_STRANGERS_WORK: Rate = Rate { burst: 8192, a_second: 8000 };
const PROVEN_WORK: Rate = Rate { burst: 16_384, a_second: 50_000 };

/// What a name counts for once the tables are crowded.
const SURPLUS_WORK: u64 = 32;

/// Kept for strangers that have used less than [`LIGHT_WORK`], so that a flood spares them.
const RESERVED_WORK: Rate = Rate { burst: 4096, a_second: 2000 };
const LIGHT_WORK: u64 = 64;

/// A stranger is challenged once it has used one part in this many of its allowance. That leaves
/// an honest reader time to answer, and never troubles one that wants little.
const CHALLENGE_SHARE: u64 = 4;
const CHALLENGES: Rate = Rate { burst: 1, a_second: 5 };
/// A challenge may be answered in the period that it was made in, or the next.
const CHALLENGE_PERIOD: Duration = Duration::from_secs(15);

pub(crate) const PROOF_LIFETIME: Duration = Duration::from_secs(600);
/// A lane in use is challenged again this long before that, so that a long transfer never falters.
const RENEWAL: Duration = Duration::from_secs(60);
const RENEWAL_RETRY: Duration = Duration::from_secs(1);
/// A lane that wants runs and yet asks for single pages may have lost its grant.
const OFFER_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PROVEN_LANES: usize = 65_536;
const LANE_METERS: usize = 4096;
const HOST_METERS: usize = 1024;

pub(crate) struct Gate {
    secret: [u8; 32],
    offers_runs: bool,
    epoch: Option<Instant>,
    proven: LruCache<SocketAddr, Proven>,
    lanes: Vec<Account>,
    hosts: Vec<Account>,
    strangers: Meter,
    reserve: Meter,
}

struct Proven {
    until: Instant,
    /// Its own timer, since strangers can use up the challenges of a meter that they share.
    renew_at: Instant,
    /// When to offer runs again, if it wants them.
    offer_at: Option<Instant>,
    pass: Pass,
    work: Meter,
}

#[derive(Clone, Copy, Default)]
struct Account {
    bytes: Meter,
    work: Meter,
    challenges: Meter,
}

/// All the lanes of one host that have answered a challenge, or all that have not.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Source {
    host: usize,
    pub(crate) is_proven: bool,
}

/// Something that a source makes us do.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// Take a poke, check a page from a lane that we did not ask, or start to seek a piece of a message.
    Name,
    /// Pass on this many peeks, each of which draws a page from a ship that we sponsor.
    Forwards(u32),
    /// Look for an asker among the many that wait for one piece.
    Search,
    /// Seek a piece although the tables are crowded.
    Surplus,
}

impl Gate {
    pub(crate) fn new(offers_runs: bool, seed: u64) -> Self {
        Self {
            secret: blake3::derive_key("mesa gate", &seed.to_le_bytes()),
            offers_runs,
            epoch: None,
            proven: LruCache::unbounded(),
            lanes: vec![Account::default(); LANE_METERS],
            hosts: vec![Account::default(); HOST_METERS],
            strangers: Meter::default(),
            reserve: Meter::default(),
        }
    }

    /// How many bytes may go to a lane, if there is a limit.
    pub(crate) fn credit(&mut self, now: Instant, to: &Lane, outbox: &mut Outbox) -> Option<usize> {
        if let Some(proven) = self.proven(now, to.remote) {
            if now >= proven.renew_at {
                proven.renew_at = now + RENEWAL_RETRY;
                self.send_challenge(now, to, outbox);
            }
            return None;
        }
        let (now, lane, host) = self.accounts(now, to.remote);
        Some(lane.bytes.left(now, LANE_BYTES).min(host.bytes.left(now, HOST_BYTES)) as usize)
    }

    /// Records that `bytes` of its credit went to a stranger.
    pub(crate) fn charge(&mut self, now: Instant, to: &Lane, bytes: usize, outbox: &mut Outbox) {
        let (tick, lane, host) = self.accounts(now, to.remote);
        lane.bytes.spend(tick, LANE_BYTES, bytes as u64);
        host.bytes.spend(tick, HOST_BYTES, bytes as u64);
        if lane.bytes.used(tick, LANE_BYTES) > LANE_BYTES.burst / CHALLENGE_SHARE
            || host.bytes.used(tick, HOST_BYTES) > HOST_BYTES.burst / 2
        {
            self.challenge(now, to, outbox);
        }
    }

    /// Whether to do `work` for `from`.
    pub(crate) fn admit(
        &mut self,
        now: Instant,
        from: &Lane,
        work: Work,
        outbox: &mut Outbox,
    ) -> bool {
        let tick = self.tick(now);
        let amount = match (self.proven(now, from.remote), work) {
            (Some(proven), Work::Name) => return proven.work.take(tick, PROVEN_WORK, 1),
            (Some(_), Work::Forwards(_) | Work::Search | Work::Surplus) => return true,
            (None, Work::Name | Work::Search) => 1,
            (None, Work::Surplus) => SURPLUS_WORK,
            (None, Work::Forwards(count)) => count.into(),
        };
        let (lane, host) = self.places(from.remote);
        let (lane, host) = (&mut self.lanes[lane].work, &mut self.hosts[host].work);
        let used = lane.used(tick, LANE_WORK);
        let admitted = lane.take(tick, LANE_WORK, amount)
            && (used < LIGHT_WORK && self.reserve.take(tick, RESERVED_WORK, amount)
                || host.take(tick, HOST_WORK, amount)
                    && self.strangers.take(tick, ALL_STRANGERS_WORK, amount));
        if !admitted || used > LANE_WORK.burst / CHALLENGE_SHARE {
            self.challenge(now, from, outbox);
        }
        admitted
    }

    /// Takes a STUN answer, and returns whether it meets a challenge of ours.
    pub(crate) fn accept(&mut self, now: Instant, address: SocketAddr, id: &TransactionId) -> bool {
        let wants_runs = self.offers_runs && id.ends_with(&CONSENT);
        let answered = if wants_runs { &id[..size_of::<Nonce>()] } else { id };
        let Some(proven) = self.prove(now, address, answered) else { return false };
        proven.offer_at = wants_runs.then_some(now + OFFER_INTERVAL);
        true
    }

    /// The pass for an address that shows the nonce of a challenge, which is as good as an answer.
    pub(crate) fn grant(
        &mut self,
        now: Instant,
        address: SocketAddr,
        nonce: Nonce,
    ) -> Option<Pass> {
        self.offers_runs.then(|| Some(self.prove(now, address, &nonce)?.pass))?
    }

    /// Whether to serve a run to `address`.
    pub(crate) fn honours(&mut self, now: Instant, address: SocketAddr, pass: Pass) -> bool {
        self.offers_runs && self.proven(now, address).is_some_and(|proven| proven.pass == pass)
    }

    /// Repeats the offer of runs to a lane that has asked for single pages, if it wants them.
    pub(crate) fn remind(&mut self, now: Instant, to: &Lane, outbox: &mut Outbox) {
        let offer_at = self.proven(now, to.remote).and_then(|proven| proven.offer_at.as_mut());
        if let Some(offer_at) = offer_at.filter(|at| now >= **at) {
            *offer_at = now + OFFER_INTERVAL;
            self.send_challenge(now, to, outbox);
        }
    }

    /// Who `address` counts as, where a table is shared out among sources.
    pub(crate) fn source(&mut self, now: Instant, address: SocketAddr) -> Source {
        Source { host: self.places(address).1, is_proven: self.proven(now, address).is_some() }
    }

    /// Gives a stranger the chance to prove its address, unless it has just had one.
    pub(crate) fn challenge(&mut self, now: Instant, to: &Lane, outbox: &mut Outbox) {
        let (tick, lane, _) = self.accounts(now, to.remote);
        if lane.challenges.take(tick, CHALLENGES, 1) {
            self.send_challenge(now, to, outbox);
        }
    }

    pub(crate) fn proven_count(&self) -> usize {
        self.proven.len()
    }

    fn proven(&mut self, now: Instant, address: SocketAddr) -> Option<&mut Proven> {
        self.proven.get_mut(&address).filter(|proven| now < proven.until)
    }

    /// Counts an address as proven if `answered` is the start of a recent challenge to it.
    fn prove(&mut self, now: Instant, address: SocketAddr, answered: &[u8]) -> Option<&mut Proven> {
        let period = self.period(now);
        let mut recent = [period, period.wrapping_sub(1)].into_iter();
        recent.find(|&period| self.challenge_id(period, address).starts_with(answered))?;
        // What the lane took as a stranger should not count against its neighbours.
        let (tick, lane, host) = self.accounts(now, address);
        host.bytes.refund(HOST_BYTES, lane.bytes.used(tick, LANE_BYTES));
        *lane = Account::default();

        let (until, renew_at) = (now + PROOF_LIFETIME, now + PROOF_LIFETIME - RENEWAL);
        let (pass, work) = (*answered.first_chunk()?, Meter::default());
        let proven = match self.proven.pop(&address).filter(|known| now < known.until) {
            Some(known) => Proven { until, renew_at, ..known },
            None => Proven { until, renew_at, offer_at: None, pass, work },
        };
        if self.proven.len() == MAX_PROVEN_LANES {
            self.proven.pop_lru();
        }
        Some(self.proven.get_or_insert_mut(address, || proven))
    }

    fn send_challenge(&mut self, now: Instant, to: &Lane, outbox: &mut Outbox) {
        let period = self.period(now);
        outbox.push_stun(to, &Stun::Request { id: self.challenge_id(period, to.remote) });
    }

    /// A MAC of the period and the address, which ends in any offer.
    fn challenge_id(&self, period: u64, address: SocketAddr) -> TransactionId {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut mac = blake3::Hasher::new_keyed(&self.secret);
        mac.update(&period.to_le_bytes()).update(&ip.octets());
        mac.update(&address.port().to_le_bytes());
        let mut id = TransactionId::default();
        mac.finalize_xof().fill(&mut id);
        if self.offers_runs {
            id[size_of::<Nonce>()..].copy_from_slice(&OFFER);
        }
        id
    }

    fn accounts(
        &mut self,
        now: Instant,
        address: SocketAddr,
    ) -> (Nanos, &mut Account, &mut Account) {
        let (lane, host) = self.places(address);
        (self.tick(now), &mut self.lanes[lane], &mut self.hosts[host])
    }

    fn places(&self, address: SocketAddr) -> (usize, usize) {
        // One IPv6 host commands a whole /64.
        let host = match address.ip() {
            IpAddr::V4(ip) => self.scatter(ip),
            IpAddr::V6(ip) => self.scatter(ip.to_bits() >> 64),
        };
        (self.scatter(address) % LANE_METERS, host % HOST_METERS)
    }

    /// A hash that no outsider can steer.
    fn scatter(&self, source: impl Hash) -> usize {
        let mut hasher = DefaultHasher::new();
        hasher.write(&self.secret[..16]);
        source.hash(&mut hasher);
        hasher.finish() as usize
    }

    fn tick(&mut self, now: Instant) -> Nanos {
        (now - *self.epoch.get_or_insert(now)).as_nanos() as Nanos
    }

    fn period(&mut self, now: Instant) -> u64 {
        self.tick(now) / CHALLENGE_PERIOD.as_nanos() as Nanos
    }
}
