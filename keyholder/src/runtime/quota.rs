//! Limits on how many of something hosts may have open, which no one host or ship can use up.

use std::time::{Duration, Instant};

use mesa_arena::Shares;
use mesa_wire::Ship;

/// Counts what each host has open with each ship. One such pair may reach the limit. As much again
/// goes to the others in ever smaller shares, and no more than half of that to the same host.
pub(crate) struct Quota {
    limit: u64,
    pairs: Shares<(u64, Ship)>,
    hosts: Shares<u64>,
}

impl Quota {
    pub(crate) fn new(limit: usize) -> Self {
        let limit = limit as u64;
        let (pairs, hosts) =
            (Shares::new(2 * limit, Duration::ZERO), Shares::new(3 * limit, Duration::ZERO));
        Self { limit, pairs, hosts }
    }

    /// For what is too seldom asked for to be worth keeping count of.
    pub(crate) fn admits_beside(
        now: Instant,
        limit: usize,
        open: impl ExactSizeIterator<Item = (u64, Ship)>,
        (host, ship): (u64, Ship),
    ) -> bool {
        if open.len() < limit {
            return true;
        }
        let (mut quota, mut counts) = (Self::new(limit), [0; 3]);
        open.for_each(|pair| {
            counts[if pair.0 != host { 2 } else { usize::from(pair.1 != ship) }] += 1
        });
        // Who the others are makes no difference.
        let pairs = [(host, ship), (host, Ship::new(!ship.number())), (!host, ship)];
        pairs.into_iter().zip(counts).for_each(|(pair, count)| quota.add(now, pair, count));
        quota.admits(now, (host, ship))
    }

    pub(crate) fn admits(&self, now: Instant, pair: (u64, Ship)) -> bool {
        self.pairs.used() < self.limit
            || self.pairs.admits(now, pair, 1) && self.hosts.admits(now, pair.0, 1)
    }

    pub(crate) fn add(&mut self, now: Instant, pair: (u64, Ship), count: u64) {
        self.pairs.add(now, pair, count);
        self.hosts.add(now, pair.0, count);
    }

    pub(crate) fn remove(&mut self, pair: (u64, Ship)) {
        self.pairs.remove(pair, 1);
        self.hosts.remove(pair.0, 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_fills_it_for_every_ship_leaves_room_for_others() {
        let (now, mut open) = (Instant::now(), Vec::new());
        let mut fill = |host, ship| {
            let (before, pair) = (open.len(), (host, Ship::new(ship)));
            while Quota::admits_beside(now, 256, open.iter().copied(), pair) {
                open.push(pair);
            }
            open.len() - before
        };
        assert_eq!([fill(1, 0), fill(1, 1), fill(2, 0)], [256, 32, 32]);
        assert!((2..1000).map(|ship| fill(1, ship)).sum::<usize>() < 128);
        assert!((3..50).all(|host| fill(host, 0) > 0));
    }
}
