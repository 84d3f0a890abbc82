//! What the keyholder orders, and what the driver reports.

use std::net::{IpAddr, SocketAddr};

use mesa_wire::Ship;
use mesa_wire::lockstep::{self, Hash, LEAF_BYTES, Pair};
use mesa_wire::packet::{Auth, Data, Name, Part};
use serde::{Deserialize, Serialize};

use super::{DriverStatus, LegacyOrder, Message};

/// The keyholder's number for a read. It is never used twice.
pub type ReadId = u64;

/// From the keyholder to the driver.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Order {
    /// The first order to any driver, and again when these change: whose names to serve.
    Serve { ship: Ship, rift: u32 },
    /// Seek a message's first page until told to stop.
    Ask(Ask),
    /// A read is to send nothing once its ship has long been absent, until there is word of it.
    Patient { read: ReadId },
    /// A first page was forged.
    Refuse { read: ReadId },
    /// The first page from `origin` was authentic: fetch the message from `offset`, where the
    /// trusted hashes are `frontier`, in frames that start below `limit`.
    Fetch { read: ReadId, origin: Origin, head: Head, offset: u64, frontier: Vec<Hash>, limit: u64 },
    /// Raises the limit of a fetch.
    Allow { read: ReadId, limit: u64 },
    /// The read is over. If an authentic first page ended it, `origin` is where that came from.
    Finish { read: ReadId, origin: Option<Origin> },

    /// The first page of one of our messages, asked for or not.
    Head { topic: Topic, head: Head },
    /// A block of one of our messages. Its bytes follow, then a pair for each of its leaves.
    Block { topic: Topic, head: Head, block: u64, bytes: u32 },
    /// What a [`Report::Want`] named does not exist, for now.
    Absent { topic: Topic, piece: Piece },
    /// Drop one message from the cache, or all of them.
    Forget { topic: Option<Topic> },

    /// Start or stop serving another ship's message, which is then wanted like one of ours.
    Mirror { topic: Topic, is_served: bool },
    /// A ship proved that it is at `lane`.
    Route { ship: Ship, lane: Lane },
    /// An authentic poke of a ship's came through a relay.
    Heard { ship: Ship },
    /// A lane to try for a ship.
    Hint { ship: Ship, address: SocketAddr },
    /// Forget the route to a ship.
    Tame { ship: Ship },
    /// Retry now whatever waits on a ship, or on any.
    Prod { ship: Option<Ship> },

    /// A ship's sponsor, if that is or was not its default one.
    Sponsor { ship: Ship, sponsor: Ship },
    /// Where a ship that we sponsor last proved to be, before this driver started.
    Sponsee { ship: Ship, lane: Lane },
    /// Keep in touch with our sponsors, lowest first. Each may have an address where it usually is.
    Keep { sponsors: Vec<(Ship, Option<SocketAddr>)> },
    /// The answer to a [`Report::Check`].
    Checked { check: u64, verdict: Verdict },

    /// Something to do in the legacy protocols.
    Legacy(LegacyOrder),
    /// Asks for a [`Report::Status`].
    Status,
}

/// From the driver to the keyholder, which believes none of it unchecked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Report {
    /// Something that claims to be a read's first page.
    First { read: ReadId, head: Head, origin: Origin },
    /// The next frame of a fetch, and the trusted hashes after it. Its bytes follow.
    Frame { read: ReadId, bytes: u32, frontier: Vec<Hash> },
    /// A read has had no answer for a while, or has one again.
    Silence { read: ReadId, silent: bool },
    /// Reads wait on a ship that does not answer STUN, so only another read could show it alive.
    Doubt { ship: Ship },
    /// Someone wants a piece of one of our messages that is not in the cache.
    Want { topic: Topic, piece: Piece },
    /// Something that claims to be a command for us. The ack goes out by an [`Order::Head`].
    Poke { ack: Topic, payload: Topic, head: Head, origin: Origin },
    /// Something that claims to be the first page of a message by a ship that we sponsor.
    Check { check: u64, topic: Topic, head: Head },
    /// One of our sponsors may not know where we are.
    Ping { sponsor: Ship },
    /// Legacy packets for us, each with the lane that it came on.
    Legacy(Vec<(Lane, Vec<u8>)>),
    /// The driver's state.
    Status(Box<DriverStatus>),
}

/// What the keyholder makes of a relayed first page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Its publisher signed it.
    Authentic,
    /// Its signature is wrong.
    Forged,
    /// The keys, or the time, to check it are lacking.
    Unknown,
}

/// A read, as the driver knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ask {
    /// Its number.
    pub read: ReadId,
    /// The message to read.
    pub topic: Topic,
    /// Lanes to try before the ship's route.
    pub via: Vec<SocketAddr>,
    /// The lane of the ship's galaxy, for when there is no route.
    pub relay: Option<SocketAddr>,
    /// If the message is an ack, the command to carry: its name and its first page.
    pub poke: Option<(Topic, Head)>,
}

/// The name of a whole message.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Topic {
    /// Its publisher.
    pub ship: Ship,
    /// The publisher's rift.
    pub rift: u32,
    /// Its wire path, without the leading slash.
    pub path: Vec<u8>,
}

/// A part of a message that is asked of the keyholder as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Piece {
    /// The first page.
    Head,
    /// The block with this number.
    Block(u64),
}

/// The content of a first page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The length of the message.
    pub total_bytes: u64,
    /// What vouches for its root.
    pub authenticator: Authenticator,
    /// The proof, or a message of one leaf. In a poke it may be that leaf's root.
    pub body: Vec<u8>,
}

/// What vouches for a message's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Authenticator {
    /// An Ed25519 signature, in its two halves.
    Signature([[u8; 32]; 2]),
    /// A MAC under the secret that two ships share.
    Mac([u8; 16]),
}

/// A UDP address, and which of ours to use with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lane {
    /// The far end.
    pub remote: SocketAddr,
    /// The address that it wrote to, if our socket has several. Answers must come from there.
    pub local: Option<IpAddr>,
}

/// Where a packet came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The lane that it arrived on.
    pub lane: Lane,
    /// Whether that lane is a relay's.
    pub relayed: bool,
    /// Where the relay heard it from.
    pub next_hop: Option<SocketAddr>,
}

impl Message for Order {
    fn bulk_lengths(&self) -> Option<[usize; 2]> {
        let Self::Block { bytes, .. } = *self else { return None };
        let bytes = bytes as usize;
        Some([bytes, bytes.div_ceil(LEAF_BYTES) * size_of::<Pair>()])
    }
}

impl Message for Report {
    fn bulk_lengths(&self) -> Option<[usize; 2]> {
        let Self::Frame { bytes, .. } = *self else { return None };
        Some([bytes as usize, 0])
    }
}

impl Topic {
    /// The message that `name` is a page of.
    pub fn of(name: &Name<'_>) -> Self {
        Self { ship: name.ship, rift: name.rift, path: name.path.to_vec() }
    }

    /// Becomes [`Topic::of`] `name`, in the memory that it has.
    pub fn assign(&mut self, name: &Name<'_>) {
        (self.ship, self.rift) = (name.ship, name.rift);
        name.path.clone_into(&mut self.path);
    }

    /// The name of one of its pages, in 1 KiB fragments.
    #[inline]
    pub fn name(&self, part: Part) -> Name<'_> {
        Name { ship: self.ship, rift: self.rift, bloq: Name::LEAF_BLOQ, part, path: &self.path }
    }
}

impl Default for Topic {
    fn default() -> Self {
        Self { ship: Ship::new(0), rift: 0, path: Vec::new() }
    }
}

impl Head {
    /// The first page that `data` is, if it can be one.
    pub fn of(data: &Data<'_>) -> Option<Self> {
        let authenticator = match data.auth {
            Auth::Signature(signature) => Authenticator::signature(*signature),
            Auth::Mac(mac) => Authenticator::Mac(*mac),
            Auth::None | Auth::Pair(_) => return None,
        };
        let total_bytes = data.total_bytes;
        (data.body.len() <= lockstep::first_page_len(total_bytes)?).then(|| Self {
            total_bytes,
            authenticator,
            body: data.body.to_vec(),
        })
    }

    /// Restores the trailing zeros that Arvo leaves off a body.
    #[must_use]
    pub fn padded(mut self) -> Self {
        let length = lockstep::first_page_len(self.total_bytes).unwrap_or(0);
        self.body.resize(length.max(self.body.len()), 0);
        self
    }

    /// The root that a padded first page claims.
    pub fn root(&self) -> Option<Hash> {
        lockstep::first_page_root(self.total_bytes, &self.body)
    }

    /// Whether the body is the whole message.
    pub fn is_whole(&self) -> bool {
        self.total_bytes <= LEAF_BYTES as u64
    }

    /// The first page, to put in a packet.
    pub fn data(&self) -> Data<'_> {
        Data { total_bytes: self.total_bytes, auth: self.authenticator.auth(), body: &self.body }
    }
}

impl Authenticator {
    /// A signature, from its 64 bytes.
    pub fn signature(bytes: [u8; 64]) -> Self {
        Self::Signature(std::array::from_fn(|half| bytes.as_chunks().0[half]))
    }

    /// The form that a packet takes.
    #[inline]
    pub fn auth(&self) -> Auth<'_> {
        match self {
            Self::Signature(halves) => Auth::Signature(&halves.as_flattened().as_chunks().0[0]),
            Self::Mac(mac) => Auth::Mac(mac),
        }
    }
}

impl From<SocketAddr> for Lane {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}
