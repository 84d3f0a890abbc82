//! Which of the addresses that we download from have granted runs, and what their paths carry.
//!
//! We send nothing new until a publisher has made an offer, so a stock ship sees no difference. A
//! publisher repeats its offer while we ask for single pages. So a grant that fails is simply
//! dropped, and the next offer finds what the path carries then.

mod vigil;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::pipe::Lane;
use mesa_wire::run::{CONSENT, Datagram, Gauge, Grant, Nonce, OFFER, Tag};
use mesa_wire::stun::TransactionId;
use vigil::Vigil;

use crate::Outbox;
use crate::gate::PROOF_LIFETIME;
use crate::tally::Dropped;

const MAX_PATHS: usize = 4096;

/// The sizes to try, a rung at a time for as long as the largest arrives. The first rung has what
/// any IPv6 path carries, then a common tunnel, and Ethernet under IPv6 and under IPv4. The second
/// has the same for jumbo frames, and the last is for loopback.
const RUNGS: [&[u16]; 3] = [&[1232, 1372, 1452, 1472], &[8952, 8972], &[65_000]];

/// An offer is taken up only this long after the last was. The wait doubles each time.
const MIN_WAIT: Duration = Duration::from_millis(500);
const MAX_WAIT: Duration = Duration::from_secs(64);

/// A grant is given up this long before the publisher would.
const MARGIN: Duration = Duration::from_secs(10);

pub(crate) struct Grants {
    is_on: bool,
    paths: LruCache<SocketAddr, Path>,
    tags: blake3::OutputReader,
}

#[derive(Default)]
struct Path {
    /// The longest that has come, and when it lapses.
    grant: Option<(Grant, Instant)>,
    trial: Option<Trial>,
    vigil: Vigil,
}

/// The gauges that answered one offer.
struct Trial {
    /// `None` once its grant has failed, so that a replay cannot bring that back.
    tag: Option<Tag>,
    nonce: Nonce,
    rung: usize,
    started_at: Instant,
    wait: Duration,
}

impl Grants {
    pub(crate) fn new(is_on: bool, seed: u64) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("mesa tags");
        let tags = hasher.update(&seed.to_le_bytes()).finalize_xof();
        Self { is_on, paths: LruCache::unbounded(), tags }
    }

    pub(crate) fn new_tag(&mut self) -> Tag {
        draw(&mut self.tags)
    }

    /// The grant for a download to use. Only an address that one has asked about is remembered.
    pub(crate) fn get(&mut self, now: Instant, address: SocketAddr) -> Option<Grant> {
        let grant = self.paths.get_or_insert(address, Path::default).grant;
        if self.paths.len() > MAX_PATHS {
            self.paths.pop_lru();
        }
        grant.filter(|&(_, until)| now < until).map(|(grant, _)| grant)
    }

    /// The nonce of the offer in a STUN request's id, if there is one and we want it.
    pub(crate) fn offer_in(&self, id: TransactionId) -> Option<Nonce> {
        id.first_chunk().copied().filter(|_| self.is_on && id.ends_with(&OFFER))
    }

    /// The id with which to answer an offer.
    pub(crate) fn consent(nonce: Nonce) -> TransactionId {
        std::array::from_fn(|index| *nonce.get(index).unwrap_or(&CONSENT[index % CONSENT.len()]))
    }

    /// Asks for grants, if a download could use them and it is time to.
    pub(crate) fn take_up(&mut self, now: Instant, from: &Lane, nonce: Nonce, outbox: &mut Outbox) {
        let Some(path) = self.paths.peek_mut(&from.remote) else { return };
        let wait = match &path.trial {
            Some(last) if now - last.started_at < last.wait => return,
            Some(last) if now - last.started_at < 2 * MAX_WAIT => (2 * last.wait).min(MAX_WAIT),
            _ => MIN_WAIT,
        };
        let tag = Some(draw(&mut self.tags));
        path.trial.insert(Trial { tag, nonce, rung: 0, started_at: now, wait }).send(from, outbox);
    }

    pub(crate) fn accept(
        &mut self,
        from: &Lane,
        grant: Grant,
        outbox: &mut Outbox,
    ) -> Result<(), Dropped> {
        let path = self.paths.peek_mut(&from.remote).ok_or(Dropped::Unasked)?;
        let trial = path.trial.as_mut().filter(|trial| trial.tag == Some(grant.tag));
        let trial = trial.ok_or(Dropped::Unasked)?;
        let until = trial.started_at + PROOF_LIFETIME - MARGIN;
        match path.grant.filter(|&(_, until)| trial.started_at < until) {
            // The publisher has restarted. The vigil will see that, and excuse the losses.
            Some((known, _)) if known.pass != grant.pass => return Ok(()),
            // A longer one stands, since this trial's may have been lost by chance.
            Some((known, _)) => {
                path.grant = Some((Grant { bytes: known.bytes.max(grant.bytes), ..grant }, until))
            }
            None => (path.grant, path.vigil) = (Some((grant, until)), Vigil::default()),
        }
        if RUNGS.get(trial.rung).and_then(|sizes| sizes.last()) == Some(&grant.bytes) {
            trial.rung += 1;
            trial.send(from, outbox);
        }
        Ok(())
    }

    /// The watch on an address's runs, if it has granted them.
    pub(crate) fn vigil(&mut self, address: SocketAddr) -> Option<&mut Vigil> {
        let path = self.paths.peek_mut(&address)?;
        path.grant.map(|_| &mut path.vigil)
    }

    /// Goes back to single pages.
    pub(crate) fn revoke(&mut self, address: SocketAddr) {
        if let Some(Path { grant: grant @ Some(_), trial: Some(trial), .. }) =
            self.paths.peek_mut(&address)
        {
            tracing::debug!("runs from {address} failed; asking for single pages");
            (*grant, trial.tag) = (None, None);
        }
    }
}

impl Trial {
    fn send(&self, to: &Lane, outbox: &mut Outbox) {
        let (Some(tag), Some(&sizes)) = (self.tag, RUNGS.get(self.rung)) else { return };
        for &bytes in sizes {
            outbox.push_extension(to, &Datagram::Gauge(Gauge { tag, nonce: self.nonce, bytes }));
        }
    }
}

fn draw(tags: &mut blake3::OutputReader) -> Tag {
    let mut bytes = [0; size_of::<Tag>()];
    tags.fill(&mut bytes);
    Tag::from_le_bytes(bytes)
}
