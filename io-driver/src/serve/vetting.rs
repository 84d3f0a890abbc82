//! First pages on their way through a relay: those that the keyholder is checking, and those that
//! were passed on and may yet prove false.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::Shares;
use mesa_serf_proto::pipe::{Authenticator, Head, Report, Topic};
use mesa_wire::Ship;

use super::pit::Asker;
use crate::output::Output;
use crate::sponsees::Upstream;

/// Shared among the ships whose pages they are.
const MAX_OPEN_CHECKS: u64 = 512;

/// How the names of private messages start. No other has a MAC in place of a signature.
const PRIVATE_SPACE: &[u8] = b"chum/";

/// Those who were sent a page that may be false also get any other that comes this soon.
const DOUBT_LIFETIME: Duration = Duration::from_secs(5);
const MAX_DOUBTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_ASKERS_IN_DOUBT: usize = 16;
const MAX_RIVALS: usize = 16;

pub(super) struct Vetting {
    checks: BTreeMap<u64, Arrival>,
    shares: Shares<Ship>,
    next_check: u64,
    doubts: LruCache<Topic, Doubt>,
}

/// A first page from a ship that we sponsor.
pub(super) struct Arrival {
    pub(super) topic: Topic,
    pub(super) head: Head,
    pub(super) upstream: Upstream,
}

struct Doubt {
    until: Instant,
    askers: Vec<Asker>,
    sent: Head,
    rivals: usize,
}

impl Vetting {
    pub(super) fn new() -> Self {
        let shares = Shares::new(MAX_OPEN_CHECKS, Duration::ZERO);
        Self { checks: BTreeMap::new(), shares, next_check: 0, doubts: LruCache::new(MAX_DOUBTS) }
    }

    /// Hands a page to the keyholder, or gives it back if it cannot be checked now. The same page
    /// coming twice means that an asker has tired of waiting.
    pub(super) fn submit(
        &mut self,
        now: Instant,
        arrival: Arrival,
        out: &mut Output,
    ) -> Option<Arrival> {
        let Arrival { topic, head, .. } = &arrival;
        if matches!(head.authenticator, Authenticator::Mac(_))
            && topic.path.starts_with(PRIVATE_SPACE)
            || !self.shares.admits(now, topic.ship, 1)
            || self.checks.values().any(|open| open.head == *head && open.topic == *topic)
        {
            return Some(arrival);
        }
        let check = self.next_check;
        self.next_check += 1;
        out.report(Report::Check { check, topic: topic.clone(), head: head.clone() });
        self.shares.add(now, topic.ship, 1);
        self.checks.insert(check, arrival);
        None
    }

    pub(super) fn close(&mut self, check: u64) -> Option<Arrival> {
        self.checks.remove(&check).inspect(|arrival| self.shares.remove(arrival.topic.ship, 1))
    }

    /// Whether some asker has lately been sent a different page under this name.
    pub(super) fn is_rival(&self, now: Instant, topic: &Topic, head: &Head) -> bool {
        self.doubts.peek(topic).is_some_and(|doubt| doubt.is_open(now) && doubt.sent != *head)
    }

    /// Adds to `askers` those who have had a different page. Unless this one `is_certain`, they are
    /// all remembered, with those who have had it already.
    pub(super) fn address(
        &mut self,
        now: Instant,
        arrival: &Arrival,
        is_certain: bool,
        askers: &mut Vec<Asker>,
    ) {
        let Arrival { topic, head, .. } = arrival;
        let (mut earlier, mut rivals) = (Vec::new(), 0);
        if let Some(doubt) = self.doubts.pop(topic).filter(|doubt| doubt.is_open(now)) {
            (earlier, rivals) = (doubt.askers, doubt.rivals);
            earlier.retain(|asker| !askers.contains(asker));
            if doubt.sent != *head {
                askers.append(&mut earlier);
                rivals += 1;
            }
        }
        let askers: Vec<_> =
            askers.iter().copied().chain(earlier).take(MAX_ASKERS_IN_DOUBT).collect();
        if !is_certain && !askers.is_empty() {
            let doubt = Doubt { until: now + DOUBT_LIFETIME, askers, sent: head.clone(), rivals };
            self.doubts.put(topic.clone(), doubt);
        }
    }

    /// Drops the checks under way, whose verdicts may rest on old keys.
    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        let doomed = self.checks.extract_if(.., |_, open| topic.is_none_or(|it| open.topic == *it));
        doomed.for_each(|(_, open)| self.shares.remove(open.topic.ship, 1));
    }
}

impl Doubt {
    fn is_open(&self, now: Instant) -> bool {
        now < self.until && self.rivals < MAX_RIVALS
    }
}
