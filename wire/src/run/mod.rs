//! Runs, our extension: one request for many leaves, answered by slices that fill the path's packets.
//!
//! A publisher offers runs in the id of a STUN challenge. The reader then sends a [`Gauge`] for each
//! size of datagram that it wants tried, and a [`Grant`] of that size comes back if the path carries
//! it. With the pass from a grant, a [`Run`] draws [`Slice`]s.
//!
//! None of these has a checksum, since Lockstep verifies all that a slice holds.
//!
//! ```
//! use mesa_wire::run::{Datagram, Gauge};
//!
//! let gauge = Datagram::Gauge(Gauge { tag: 7, nonce: [1; 8], bytes: 1472 });
//! assert_eq!(Datagram::decode(&gauge.encode()), Ok(gauge));
//! ```

mod layout;

use std::ops::RangeInclusive;

pub use layout::{Layout, Place, Portion};

use crate::lockstep::{LEAF_BYTES, MAX_MESSAGE_BYTES, MAX_SCALE};
use crate::packet::cursor::{Reader, Writer};
use crate::packet::{COOKIE, Name, PacketError, Part};

/// The end of a challenge's id that offers runs, and what a reader that wants them puts in its place.
pub const OFFER: [u8; 4] = *b"run?";
/// See [`OFFER`].
pub const CONSENT: [u8; 4] = *b"run!";

/// The most leaves in one run.
pub const MAX_RUN_LEAVES: u16 = 64;

/// The sizes of datagram that may be asked for. Even the least holds a leaf and its pair, so no leaf
/// is cut twice.
pub const DATAGRAM_BYTES: RangeInclusive<u16> = 1232..=65_000;

/// A Mesa header of version 7, which ships drop.
const LEAD: u8 = 0x70;
const GAUGE: u8 = 0;
const GRANT: u8 = 1;
const RUN: u8 = 2;
const SLICE: u8 = 3;

const HEADER_BYTES: usize = 12;
const LEAF_WIDTH: usize = 7;
const MAX_LEAVES: u64 = MAX_MESSAGE_BYTES / LEAF_BYTES as u64;

/// Chosen by the reader and echoed by the publisher, so that no one off the path can answer.
pub type Tag = u32;

/// The start of a challenge's id.
pub type Nonce = [u8; 8];

/// Known only at the address that it was granted to, so that no one can draw runs to another's.
pub type Pass = [u8; 8];

/// One datagram of the extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Datagram<'a> {
    Gauge(Gauge),
    Grant(Grant),
    Run(Run<'a>),
    Slice(Slice<'a>),
}

/// A request for a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gauge {
    /// For the grant to echo.
    pub tag: Tag,
    /// From the challenge that made the offer.
    pub nonce: Nonce,
    /// How long the grant should be.
    pub bytes: u16,
}

/// Leave to ask for runs, padded to show that the path carries a datagram so long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The gauge's.
    pub tag: Tag,
    /// For each run to show.
    pub pass: Pass,
    /// Its own length.
    pub bytes: u16,
}

/// A request for consecutive leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run<'a> {
    /// For the slices to echo, in place of the name.
    pub tag: Tag,
    /// From a grant.
    pub pass: Pass,
    /// The longest slice to send.
    pub slice_bytes: u16,
    /// How the reader will take the slices apart.
    pub layout: Layout,
    /// How many leaves.
    pub leaves: u16,
    /// The name of the first, as a peek for 1 KiB would have it.
    pub name: Name<'a>,
}

/// A stretch of the answer to a run, cut wherever its datagram is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice<'a> {
    /// The run's.
    pub tag: Tag,
    /// The scale of its [`Layout`].
    pub scale: u32,
    /// Where it starts.
    pub place: Place,
    /// Pairs and leaves.
    pub body: &'a [u8],
}

impl Slice<'_> {
    /// What a slice takes besides its body.
    pub const OVERHEAD_BYTES: usize = HEADER_BYTES + 1 + LEAF_WIDTH;
}

/// Whether a datagram claims to be of this extension.
#[inline]
pub fn is_ours(datagram: &[u8]) -> bool {
    matches!(datagram, [LEAD, _, _, _, rest @ ..] if rest.starts_with(&COOKIE))
}

impl<'a> Datagram<'a> {
    /// Reads a datagram.
    #[inline]
    pub fn decode(datagram: &'a [u8]) -> Result<Self, PacketError> {
        if !is_ours(datagram) {
            return Err(PacketError::Foreign);
        }
        let mut reader = Reader(datagram);
        let &[_, kind, low, high, _, _, _, _, ref tag @ ..] = reader.array::<HEADER_BYTES>()?;
        let (number, tag) = (u16::from_le_bytes([low, high]), Tag::from_le_bytes(*tag));
        let decoded = match kind {
            GAUGE => Self::Gauge(Gauge { tag, nonce: *reader.array()?, bytes: number }),
            GRANT => {
                let pass = *reader.array()?;
                reader.bytes(usize::from(number).saturating_sub(HEADER_BYTES + pass.len()))?;
                Self::Grant(Grant { tag, pass, bytes: number })
            }
            RUN => {
                let (pass, total_bytes) = (*reader.array()?, u64::from_le_bytes(*reader.array()?));
                let layout = Layout { total_bytes, scale: reader.byte()?.into() };
                let (leaves, name) = (reader.byte()?.into(), Name::read(&mut reader)?);
                Self::Run(Run { tag, pass, slice_bytes: number, layout, leaves, name })
            }
            SLICE => {
                let scale_and_leaf = u64::from_le_bytes(*reader.array()?);
                let place = Place { leaf: scale_and_leaf >> 8, offset: number };
                let (scale, body) = ((scale_and_leaf as u8).into(), std::mem::take(&mut reader.0));
                Self::Slice(Slice { tag, scale, place, body })
            }
            _ => return Err(PacketError::Reserved),
        };
        match reader.0 {
            [_, ..] => Err(PacketError::Trailing),
            [] if decoded.is_in_range() => Ok(decoded),
            [] => Err(PacketError::Reserved),
        }
    }

    /// The datagram.
    pub fn encode(&self) -> Vec<u8> {
        let mut datagram = vec![0; self.encoded_len()];
        self.write(&mut datagram);
        datagram
    }

    /// Its length.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        match self {
            Self::Gauge(_) => HEADER_BYTES + size_of::<Nonce>(),
            Self::Grant(grant) => grant.bytes.into(),
            Self::Run(run) => HEADER_BYTES + size_of::<Pass>() + 10 + run.name.encoded_len(),
            Self::Slice(slice) => Slice::OVERHEAD_BYTES + slice.body.len(),
        }
    }

    /// Writes the datagram.
    ///
    /// # Panics
    ///
    /// If `out` is shorter than [`encoded_len`](Self::encoded_len).
    #[inline]
    pub fn write(&self, out: &mut [u8]) {
        let (kind, number, tag) = match self {
            Self::Gauge(gauge) => (GAUGE, gauge.bytes, gauge.tag),
            Self::Grant(grant) => (GRANT, grant.bytes, grant.tag),
            Self::Run(run) => (RUN, run.slice_bytes, run.tag),
            Self::Slice(slice) => (SLICE, slice.place.offset, slice.tag),
        };
        let mut writer = Writer(&mut out[..self.encoded_len()]);
        writer.bytes(&[LEAD, kind]);
        writer.bytes(&number.to_le_bytes());
        writer.bytes(&COOKIE);
        writer.bytes(&tag.to_le_bytes());
        match self {
            Self::Gauge(gauge) => writer.bytes(&gauge.nonce),
            Self::Grant(grant) => {
                writer.bytes(&grant.pass);
                writer.0.fill(0);
            }
            Self::Run(run) => {
                writer.bytes(&run.pass);
                writer.bytes(&run.layout.total_bytes.to_le_bytes());
                writer.bytes(&[run.layout.scale as u8, run.leaves as u8]);
                run.name.write(&mut writer);
            }
            Self::Slice(slice) => {
                writer.bytes(&(slice.place.leaf << 8 | u64::from(slice.scale)).to_le_bytes());
                writer.bytes(slice.body);
            }
        }
    }

    #[inline]
    fn is_in_range(&self) -> bool {
        match self {
            Self::Gauge(Gauge { bytes, .. }) | Self::Grant(Grant { bytes, .. }) => {
                DATAGRAM_BYTES.contains(bytes)
            }
            Self::Run(Run { slice_bytes, layout, leaves, name, .. }) => {
                DATAGRAM_BYTES.contains(slice_bytes)
                    && layout.scale <= MAX_SCALE
                    && (1..=MAX_RUN_LEAVES).contains(leaves)
                    && name.bloq == Name::LEAF_BLOQ
                    && matches!(name.part, Part::Fragment(leaf) if leaf < MAX_LEAVES)
            }
            Self::Slice(slice) => slice.scale <= MAX_SCALE && slice.place.leaf < MAX_LEAVES,
        }
    }
}
