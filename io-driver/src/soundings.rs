//! STUN requests that ask whether a ship is alive, and whether it is the same process as before.
//!
//! Any ship answers one. A request's id is a nonce and then a fixed mark, and where a real ship
//! echoes that mark, ours put a tag that changes when they restart. So no answer grows by a byte.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mesa_serf_proto::pipe::Lane;
use mesa_wire::Ship;
use mesa_wire::stun::{Stun, TransactionId};

use crate::Outbox;

const MARK: Tag = *b"mesa";

pub(crate) type Nonce = [u8; 8];
type Tag = [u8; 4];

pub(crate) struct Soundings {
    /// The requests that may yet be answered.
    open: BTreeMap<Nonce, (Ship, SocketAddr)>,
    nonces: blake3::OutputReader,
    secret: [u8; 32],
}

/// An answer. While it stays the same, the ship still has the peeks that we sent it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Echo {
    pub(crate) lane: Lane,
    tag: Tag,
    seen_at: SocketAddr,
}

impl Soundings {
    pub(crate) fn new(seed: u64) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("mesa soundings");
        let (mut nonces, mut secret) = (hasher.update(&seed.to_le_bytes()).finalize_xof(), [0; 32]);
        nonces.fill(&mut secret);
        Self { open: BTreeMap::new(), nonces, secret }
    }

    pub(crate) fn send(&mut self, ship: Ship, lane: &Lane, outbox: &mut Outbox) -> Nonce {
        let mut nonce = Nonce::default();
        self.nonces.fill(&mut nonce);
        self.open.insert(nonce, (ship, lane.remote));
        outbox.push_stun(lane, &Stun::Request { id: join(nonce, MARK) });
        nonce
    }

    pub(crate) fn close(&mut self, nonces: &mut Vec<Nonce>) {
        nonces.drain(..).for_each(|nonce| _ = self.open.remove(&nonce));
    }

    /// Takes a STUN answer, if it is to one of these requests.
    pub(crate) fn accept(
        &self,
        lane: Lane,
        id: TransactionId,
        seen_at: SocketAddr,
    ) -> Option<(Ship, Echo)> {
        let (nonce, tag) = split(id);
        let &(ship, _) = self.open.get(&nonce).filter(|(_, asked)| *asked == lane.remote)?;
        Some((ship, Echo { lane, tag, seen_at }))
    }

    /// The id with which to answer anyone's request. The tag changes once we begin to serve, since
    /// peeks are dropped until then, and differs for each pair of addresses, so that it links none.
    pub(crate) fn answer(&self, from: &Lane, id: TransactionId, is_serving: bool) -> TransactionId {
        let (nonce, MARK) = split(id) else { return id };
        let mut mac = blake3::Hasher::new_keyed(&self.secret);
        for ip in std::iter::once(from.remote.ip()).chain(from.local) {
            match ip {
                IpAddr::V4(ip) => mac.update(&ip.octets()),
                IpAddr::V6(ip) => mac.update(&ip.octets()),
            };
        }
        let mut tag = Tag::default();
        mac.update(&[is_serving.into()]).finalize_xof().fill(&mut tag);
        join(nonce, tag)
    }
}

fn join(nonce: Nonce, tag: Tag) -> TransactionId {
    std::array::from_fn(|index| *nonce.get(index).unwrap_or(&tag[index % tag.len()]))
}

fn split([nonce @ .., a, b, c, d]: TransactionId) -> (Nonce, Tag) {
    (nonce, [a, b, c, d])
}
