//! Packets on their way out, laid out for segmented sends.

use mesa_arena::Arena;
use mesa_serf_proto::pipe::Lane;
use mesa_wire::packet::{self, Packet};
use mesa_wire::run::Datagram;
use mesa_wire::stun::Stun;

const CAPACITY_BYTES: usize = 1 << 20;

/// Enough for a first page to each of the most askers that may wait for one, and as many again.
const MAX_BATCHES: usize = 4096;

/// Above this, it is time to send: what is written stays in the processor's cache.
const FLUSH_BYTES: usize = 192 << 10;
const FLUSH_BATCHES: usize = 512;

/// The most segments in one send, and the most that older kernels take.
const MAX_SEGMENTS: usize = 128;
pub(crate) const SAFE_SEGMENTS: usize = 64;

/// The most payload in one send, over IPv6 as well as IPv4.
pub(crate) const MAX_BATCH_BYTES: usize = 65_535 - 40 - 8;

/// The packets that the engine has written and a back end has yet to send.
pub struct Outbox {
    arena: Arena,
    used_bytes: usize,
    batches: Vec<Batch>,
    max_segments: usize,
}

/// Packets for one lane, back to back.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    /// Where they go.
    pub lane: Lane,
    /// The packets.
    pub bytes: &'a [u8],
    /// The length of each but perhaps the last, which may be shorter.
    pub segment_bytes: usize,
}

struct Batch {
    lane: Lane,
    bytes: std::ops::Range<usize>,
    segment_bytes: usize,
    /// How much more may join. A short packet ends a batch, or the kernel would cut it wrongly.
    room_bytes: usize,
    is_mesa: bool,
}

impl Outbox {
    pub(crate) fn new() -> Self {
        let lengths = [CAPACITY_BYTES];
        let arena = Arena::standalone(lengths);
        let batches = Vec::with_capacity(FLUSH_BATCHES);
        Self { arena, used_bytes: 0, batches, max_segments: MAX_SEGMENTS }
    }

    pub(crate) fn keep_to_safe_segments(&mut self) {
        self.max_segments = SAFE_SEGMENTS;
    }

    /// Whether to send before making more work for it.
    pub fn should_flush(&self) -> bool {
        self.used_bytes >= FLUSH_BYTES || self.batches.len() >= FLUSH_BATCHES
    }

    /// Finishes the packets and empties the outbox, which lends them until it is next written to.
    pub fn drain(&mut self) -> impl Iterator<Item = Transmit<'_>> {
        for batch in self.batches.iter().filter(|batch| batch.is_mesa) {
            let packets = &mut self.arena.bytes_mut()[batch.bytes.clone()];
            packet::set_checksums(packets, batch.segment_bytes);
        }
        self.used_bytes = 0;
        let bytes = self.arena.bytes();
        self.batches.drain(..).map(|batch| Transmit {
            lane: batch.lane,
            bytes: &bytes[batch.bytes],
            segment_bytes: batch.segment_bytes,
        })
    }

    /// Returns whether there was room.
    #[inline]
    pub(crate) fn push(&mut self, lane: &Lane, packet: &Packet<'_>) -> bool {
        let Some(out) = self.reserve(lane, packet.encoded_len(), true) else { return false };
        packet.write(out);
        true
    }

    /// Sends a STUN datagram, if there is room.
    pub(crate) fn push_stun(&mut self, lane: &Lane, stun: &Stun) {
        self.push_foreign(lane, &stun.encode());
    }

    /// Sends a finished datagram of another protocol, and returns whether there was room.
    pub(crate) fn push_foreign(&mut self, lane: &Lane, datagram: &[u8]) -> bool {
        self.reserve_foreign(lane, datagram.len())
            .map(|out| out.copy_from_slice(datagram))
            .is_some()
    }

    /// Returns whether there was room.
    pub(crate) fn push_extension(&mut self, lane: &Lane, datagram: &Datagram<'_>) -> bool {
        self.reserve_foreign(lane, datagram.encoded_len()).map(|out| datagram.write(out)).is_some()
    }

    /// Room for a datagram that needs no checksum of Mesa's.
    #[inline]
    pub(crate) fn reserve_foreign(&mut self, lane: &Lane, length: usize) -> Option<&mut [u8]> {
        self.reserve(lane, length, false)
    }

    /// Whether pages that can wait should leave the rest of the room to packets that cannot.
    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.used_bytes >= CAPACITY_BYTES / 2 || self.batches.len() >= MAX_BATCHES / 2
    }

    #[inline]
    fn reserve(&mut self, lane: &Lane, length: usize, is_mesa: bool) -> Option<&mut [u8]> {
        let (start, end) = (self.used_bytes, self.used_bytes + length);
        if end > CAPACITY_BYTES || self.batches.len() == MAX_BATCHES {
            return None;
        }
        match self.batches.last_mut() {
            Some(last)
                if length <= last.segment_bytes.min(last.room_bytes)
                    && last.lane == *lane
                    && last.is_mesa == is_mesa =>
            {
                last.bytes.end = end;
                last.room_bytes =
                    if length < last.segment_bytes { 0 } else { last.room_bytes - length };
            }
            _ => self.batches.push(Batch {
                lane: *lane,
                bytes: start..end,
                segment_bytes: length,
                room_bytes: (length * self.max_segments)
                    .min(MAX_BATCH_BYTES)
                    .saturating_sub(length),
                is_mesa,
            }),
        }
        self.used_bytes = end;
        Some(&mut self.arena.bytes_mut()[start..end])
    }
}

#[cfg(test)]
mod tests {
    use mesa_serf_proto::pipe::Topic;
    use mesa_wire::packet::{Body, Part};

    use super::*;

    #[test]
    fn every_batch_cuts_back_into_the_packets_that_went_in() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut outbox = Outbox::new();
        let (mut expected, mut path_bytes, mut port) = (Vec::new(), 1400, 1);
        for _ in 0..700 {
            if rng.u8(..) < 4 {
                path_bytes = rng.usize(1..1400);
            }
            port += u16::from(rng.u8(..) < 2);
            let lane = Lane::from(std::net::SocketAddr::from(([127, 0, 0, 1], port)));
            let topic = Topic { path: vec![rng.u8(..); path_bytes], ..Topic::default() };
            let packet = Packet::new(Body::Peek(topic.name(Part::First)));
            assert!(outbox.push(&lane, &packet));
            expected.push((lane, packet.encode()));
        }
        let batches: Vec<Transmit<'_>> = outbox.drain().collect();
        assert!(batches.len() < 50);
        let mut sent = Vec::new();
        for batch in batches {
            let packets = batch.bytes.chunks(batch.segment_bytes);
            assert!(packets.len() <= MAX_SEGMENTS && batch.bytes.len() <= MAX_BATCH_BYTES);
            sent.extend(packets.map(|packet| (batch.lane, packet.to_vec())));
        }
        assert!(sent == expected);
    }
}
