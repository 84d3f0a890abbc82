//! One direction of a ship's line to the network: a drop-tail queue, a rate, then a faulty wire.

use std::time::Duration;

use fastrand::Rng;
use mesa_wire::{packet, run};

use super::{Datagram, Time, up_to};

/// The IPv4 and UDP headers, which count against a rate and a queue.
const HEADER_BYTES: usize = 28;

const ETHERNET_MTU: usize = 1500;

/// How a channel treats datagrams. The default is perfect. Each `f64` is a share of all datagrams.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) bottleneck: Option<Bottleneck>,
    /// Ethernet's, unless given. IP splits what is longer, which loses only a slice or a grant.
    pub(crate) mtu: Option<usize>,
    pub(crate) delay: Duration,
    /// Datagrams are held up to this much longer, and stay in order.
    pub(crate) jitter: Duration,
    pub(crate) loss: f64,
    /// How many more are lost, at most, straight after each of those.
    pub(crate) burst: u32,
    /// These take up to twice the delay.
    pub(crate) reordering: f64,
    pub(crate) duplication: f64,
    /// These have one bit flipped, and half of them a checksum to match.
    pub(crate) corruption: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bottleneck {
    pub(crate) bits_a_second: u64,
    /// The longest wait that its queue has room for.
    pub(crate) queue: Duration,
}

#[derive(Default)]
pub(crate) struct Channel {
    pub(crate) conditions: Conditions,
    pub(crate) usage: Usage,
    idle_at: Time,
    last_arrival: Time,
    burst_left: u32,
}

/// What has met the bottleneck.
#[derive(Default)]
pub(crate) struct Usage {
    /// Datagrams that it has been given.
    pub(crate) offered: u64,
    /// How long it has spent sending.
    pub(crate) busy: Duration,
    /// How long each datagram that it sent had queued.
    pub(crate) waits: Vec<Duration>,
    pub(crate) overflows: u64,
}

impl Channel {
    /// Gives `arrive` each copy of the datagram that reaches the far end, and when it does.
    pub(super) fn carry(
        &mut self,
        now: Time,
        mut datagram: Datagram,
        rng: &mut Rng,
        mut arrive: impl FnMut(Time, Datagram),
    ) {
        self.usage.offered += 1;
        let Some(sent_at) = self.queue(now, datagram.bytes.len()) else { return };
        let fits =
            datagram.bytes.len() + HEADER_BYTES <= self.conditions.mtu.unwrap_or(ETHERNET_MTU);
        if self.loses(rng) || !fits && run::is_ours(&datagram.bytes) {
            return;
        }
        let Conditions { delay, jitter, reordering, duplication, corruption, .. } = self.conditions;
        if rng.f64() < corruption {
            corrupt(&mut datagram.bytes, rng);
        }
        // Jitter comes in spells, as when a timer fires late, so it holds whatever is behind.
        if sent_at + delay > self.last_arrival {
            self.last_arrival = sent_at + delay + up_to(jitter, rng);
        }
        let mut at = self.last_arrival;
        if rng.f64() < duplication {
            arrive(at + up_to(delay, rng), datagram.clone());
        }
        if rng.f64() < reordering {
            at += up_to(delay, rng);
        }
        arrive(at, datagram);
    }

    /// Returns when the last bit leaves the bottleneck, unless its queue is full.
    fn queue(&mut self, now: Time, bytes: usize) -> Option<Time> {
        let Some(bottleneck) = self.conditions.bottleneck else { return Some(now) };
        let wait = self.idle_at.saturating_sub(now);
        if wait > bottleneck.queue {
            self.usage.overflows += 1;
            return None;
        }
        let bits = (bytes + HEADER_BYTES) as u64 * 8;
        let sending = Duration::from_nanos(bits * 1_000_000_000 / bottleneck.bits_a_second);
        self.usage.busy += sending;
        self.usage.waits.push(wait);
        self.idle_at = now + wait + sending;
        Some(self.idle_at)
    }

    fn loses(&mut self, rng: &mut Rng) -> bool {
        if self.burst_left == 0 && rng.f64() < self.conditions.loss {
            self.burst_left = 1 + rng.u32(..=self.conditions.burst);
        }
        let is_lost = self.burst_left > 0;
        self.burst_left -= u32::from(is_lost);
        is_lost
    }
}

impl Usage {
    /// The wait that this share of the datagrams stayed within.
    pub(crate) fn wait_within(&self, share: f64) -> Duration {
        let mut waits = self.waits.clone();
        let rank = ((waits.len() - 1) as f64 * share) as usize;
        *waits.select_nth_unstable(rank).1
    }
}

fn corrupt(bytes: &mut [u8], rng: &mut Rng) {
    // Names and lengths are near the start, and are where a flip does the most harm.
    let span = if rng.bool() { bytes.len().min(64) } else { bytes.len() };
    bytes[rng.usize(..span)] ^= 1 << rng.u8(..8);
    if rng.bool() && !run::is_ours(bytes) {
        packet::set_checksums(bytes, bytes.len());
    }
}
