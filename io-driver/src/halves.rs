//! Crossing IPv6 paths that silently drop large datagrams. No router may split one, and Linux splits
//! only what it knows will not fit, so we send two halves that the far end joins. Real ships have no
//! IPv6, and never see one.
//!
//! Nothing acknowledges a page, but whatever is lost is sent again. So a few of the large packets to
//! each lane are watched, and one that goes for the third time goes in halves that ask for a
//! receipt. If that comes, so do the lane's other large packets.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use lru::LruCache;
use mesa_serf_proto::pipe::Lane;
use mesa_wire::packet::MAX_PACKET_BYTES;
use mesa_wire::run;

use crate::tally::Dropped;
use crate::{Outbox, Transmit};

/// The payload that every IPv6 path must carry whole.
pub(crate) const SAFE_BYTES: usize = 1280 - 40 - 8;

/// A datagram is this, an id of 8 bytes, a byte of flags, and half of a packet.
const MAGIC: &[u8; 8] = b"mesahalf";
const HEADER_BYTES: usize = 17;
const SECOND: u8 = 1;
/// The packet's length is odd, and a zero makes its halves equal, so that they can be sent together.
const PADDED: u8 = 2;
const WANTS_RECEIPT: u8 = 4;
const RECEIPT: u8 = 8;

const MAX_LANES: usize = 4096;
/// Halves travel together, so few wait for long.
const MAX_LONE_HALVES: usize = 1024;

const WATCHED_PACKETS: usize = 8;
const SENDINGS_IF_LOST: u8 = 3;
/// A packet that is not sent again within this long has arrived, and a receipt has been lost.
const WATCH: Duration = Duration::from_secs(8);
/// Halves are slower, so whole packets are tried again after this long.
const NARROW_LIFETIME: Duration = Duration::from_secs(600);

type Id = [u8; 8];
type Half = ArrayVec<u8, { MAX_PACKET_BYTES / 2 }>;

pub(crate) struct Halves {
    paths: LruCache<SocketAddr, Path>,
    lone: LruCache<(SocketAddr, Id), (u8, Half)>,
    ids: DefaultHasher,
}

#[derive(Default)]
struct Path {
    narrow_until: Option<Instant>,
    /// The latest halves that asked for a receipt.
    offers: [Option<Id>; WATCHED_PACKETS],
    watched: [Option<Watched>; WATCHED_PACKETS],
}

#[derive(Clone, Copy)]
struct Watched {
    header: u64,
    sendings: u8,
    until: Instant,
}

impl Halves {
    pub(crate) fn new(seed: u64) -> Self {
        let mut ids = DefaultHasher::new();
        blake3::derive_key("mesa halves", &seed.to_le_bytes()).hash(&mut ids);
        Self { paths: LruCache::unbounded(), lone: LruCache::unbounded(), ids }
    }

    /// Notes packets that are about to be sent. If any must go in halves, this writes them all to
    /// `instead`, and returns true.
    pub(crate) fn divert(
        &mut self,
        now: Instant,
        transmit: &Transmit<'_>,
        instead: &mut Outbox,
    ) -> bool {
        let Transmit { lane, bytes, segment_bytes } = transmit;
        // Slices, and fragments of more than 1 KiB, have fall-backs of their own.
        if lane.remote.is_ipv4()
            || !(SAFE_BYTES + 1..=MAX_PACKET_BYTES).contains(segment_bytes)
            || run::is_ours(bytes)
        {
            return false;
        }
        if self.paths.len() == MAX_LANES && !self.paths.contains(&lane.remote) {
            self.paths.pop_lru();
        }
        let path = self.paths.get_or_insert_mut(lane.remote, Path::default);
        let packets = bytes.chunks(*segment_bytes).enumerate();
        let lost = packets.clone().find_map(|(index, it)| Some((index, path.watch(now, it)?)));
        let is_narrow = path.narrow_until.is_some_and(|until| now < until);
        if !is_narrow && lost.is_none() {
            return false;
        }
        for (index, packet) in packets {
            let offer = lost.filter(|&(lost, _)| lost == index).map(|(_, slot)| slot);
            if !is_narrow && offer.is_none() {
                instead.push_foreign(lane, packet);
                continue;
            }
            self.ids.write_u8(0);
            let id = self.ids.finish().to_le_bytes();
            if let Some(slot) = offer {
                path.offers[slot] = Some(id);
                // What is there now may be a release that cannot join them.
                path.narrow_until = path.narrow_until.min(Some(now + WATCH));
            }
            split(lane, id, if offer.is_some() { WANTS_RECEIPT } else { 0 }, packet, instead);
        }
        true
    }

    pub(crate) fn is_half(lane: &Lane, datagram: &[u8]) -> bool {
        lane.remote.is_ipv6() && datagram.starts_with(MAGIC)
    }

    /// Takes a half or a receipt, and gives the packet if it is now whole.
    pub(crate) fn join(
        &mut self,
        now: Instant,
        lane: &Lane,
        datagram: &[u8],
        outbox: &mut Outbox,
    ) -> Result<Option<Vec<u8>>, Dropped> {
        let parts = datagram.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let Some((&id, &[flags, ref half @ ..])) = parts else { return Err(Dropped::Malformed) };
        if flags == RECEIPT {
            let path = self.paths.peek_mut(&lane.remote).ok_or(Dropped::Unasked)?;
            let offer = path.offers.iter_mut().find(|offer| **offer == Some(id));
            offer.ok_or(Dropped::Unasked)?.take();
            path.narrow_until = Some(now + NARROW_LIFETIME);
            return Ok(None);
        }
        let half = Half::try_from(half).ok().filter(|it| flags < RECEIPT && !it.is_empty());
        let half = half.ok_or(Dropped::Malformed)?;
        let is_twin = |(other_flags, _): &(u8, Half)| other_flags ^ flags == SECOND;
        let Some((_, twin)) = self.lone.pop(&(lane.remote, id)).filter(is_twin) else {
            self.lone.put((lane.remote, id), (flags, half));
            if self.lone.len() > MAX_LONE_HALVES {
                self.lone.pop_lru();
            }
            return Ok(None);
        };
        let halves = if flags & SECOND == 0 { [&half[..], &twin] } else { [&twin[..], &half] };
        let mut packet = halves.concat();
        packet.truncate(packet.len() - usize::from(flags & PADDED != 0));
        if packet.starts_with(MAGIC) {
            return Err(Dropped::Malformed);
        }
        if flags & WANTS_RECEIPT != 0 {
            outbox.push_foreign(lane, &[&MAGIC[..], &id, &[RECEIPT]].concat());
        }
        Ok(Some(packet))
    }
}

impl Path {
    /// Counts a packet's sending, and gives its slot if it seems to have been lost.
    fn watch(&mut self, now: Instant, packet: &[u8]) -> Option<usize> {
        // Every protocol's packets start with a checksum.
        let header =
            u64::from_le_bytes(*packet.first_chunk().filter(|_| packet.len() > SAFE_BYTES)?);
        let slot = (header.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % WATCHED_PACKETS;
        let sendings = match self.watched[slot].filter(|watched| now < watched.until) {
            Some(watched) if watched.header != header => return None,
            watched => watched.map_or(1, |watched| watched.sendings % SENDINGS_IF_LOST + 1),
        };
        self.watched[slot] = Some(Watched { header, sendings, until: now + WATCH });
        (sendings == SENDINGS_IF_LOST).then_some(slot)
    }
}

fn split(lane: &Lane, id: Id, flags: u8, packet: &[u8], outbox: &mut Outbox) {
    let flags = flags | if packet.len() % 2 == 1 { PADDED } else { 0 };
    let (first, second) = packet.split_at(packet.len().div_ceil(2));
    for (flags, half) in [(flags, first), (flags | SECOND, second)] {
        let mut datagram = [&MAGIC[..], &id, &[flags], half].concat();
        datagram.resize(HEADER_BYTES + first.len(), 0);
        outbox.push_foreign(lane, &datagram);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lane() -> Lane {
        "[::1]:1".parse::<SocketAddr>().unwrap().into()
    }

    fn packet(number: u32, length: usize) -> Vec<u8> {
        number.to_le_bytes().into_iter().cycle().take(length).collect()
    }

    fn datagrams(outbox: &mut Outbox) -> Vec<Vec<u8>> {
        outbox.drain().flat_map(|it| it.bytes.chunks(it.segment_bytes)).map(Vec::from).collect()
    }

    /// What is sent in place of a packet.
    fn divert(sender: &mut Halves, now: Instant, bytes: &[u8]) -> Vec<Vec<u8>> {
        let mut outbox = Outbox::new();
        sender.divert(
            now,
            &Transmit { lane: lane(), bytes, segment_bytes: bytes.len() },
            &mut outbox,
        );
        datagrams(&mut outbox)
    }

    /// Sends a packet by a narrow path that reverses datagrams, and returns whether it arrived.
    fn crosses(sender: &mut Halves, now: Instant, bytes: &[u8]) -> bool {
        let (mut receiver, mut outbox, mut joined) = (Halves::new(1), Outbox::new(), None);
        for half in divert(sender, now, bytes).iter().rev() {
            assert!(half.len() <= SAFE_BYTES && Halves::is_half(&lane(), half));
            joined = receiver.join(now, &lane(), half, &mut outbox).unwrap();
        }
        for receipt in datagrams(&mut outbox) {
            assert_eq!(sender.join(now, &lane(), &receipt, &mut outbox), Ok(None));
        }
        joined.inspect(|joined| assert_eq!(joined, bytes)).is_some()
    }

    #[test]
    fn a_narrow_path_is_found_even_after_many_packets_arrived_and_is_forgotten() {
        let (start, mut sender) = (Instant::now(), Halves::new(0));
        assert!(
            (0..1000).all(|number| divert(&mut sender, start, &packet(number, 1400)).is_empty())
        );
        let mut send = |now, number, length| crosses(&mut sender, now, &packet(number, length));
        let now = start + WATCH;
        assert_eq!([(); 3].map(|()| send(now, 5000, 1233)), [false, false, true]);
        assert!((SAFE_BYTES + 1..=MAX_PACKET_BYTES).all(|length| send(now, length as u32, length)));
        assert!(!send(now + NARROW_LIFETIME, 0, 1400));
    }

    #[test]
    fn with_no_true_receipt_only_a_third_sending_is_halved() {
        let (now, mut sender, mut outbox) = (Instant::now(), Halves::new(0), Outbox::new());
        let mut send = |now, number| divert(&mut sender, now, &packet(number, 1400)).len();
        assert_eq!([1, 1, 1, 2, 1, 1, 1].map(|number| send(now, number)), [0, 0, 2, 0, 0, 0, 2]);
        let guess = [&MAGIC[..], &[0; 8], &[RECEIPT]].concat();
        assert_eq!(sender.join(now, &lane(), &guess, &mut outbox), Err(Dropped::Unasked));

        // A peer that gave one may be replaced by one that does not.
        assert!((0..3).any(|_| crosses(&mut sender, now, &packet(1, 1400))));
        let mut send = |now, number| divert(&mut sender, now, &packet(number, 1400)).len();
        assert_eq!([1, 1, 1].map(|number| send(now, number)), [2; 3]);
        assert_eq!(send(now + WATCH, 3), 0);
    }

    #[test]
    fn any_datagrams_take_bounded_memory_and_draw_less_than_was_sent() {
        let (now, mut receiver, mut outbox) = (Instant::now(), Halves::new(0), Outbox::new());
        let (mut rng, mut sent_bytes) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..50_000 {
            let id = rng.u64(..2000).to_le_bytes();
            let mut datagram = [&MAGIC[..], &id, &[rng.u8(..10)]].concat();
            let longest = if rng.bool() { 20 } else { 900 };
            datagram.resize(rng.usize(8..longest), 7);
            sent_bytes += datagram.len();
            let joined = receiver.join(now, &lane(), &datagram, &mut outbox).ok().flatten();
            assert!(joined.is_none_or(|packet| packet.len() <= MAX_PACKET_BYTES));
            assert!(receiver.lone.len() <= MAX_LONE_HALVES);
        }
        let receipts = datagrams(&mut outbox);
        assert!(!receipts.is_empty() && receipts.concat().len() < sent_bytes / 2);
    }
}
