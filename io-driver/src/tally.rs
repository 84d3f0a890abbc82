//! Running totals for `mesa status`.

use std::collections::BTreeMap;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dropped {
    /// It is no packet that we know, or a field is impossible.
    Malformed,
    /// Its checksum does not hold.
    Checksum,
    /// It names a fragment size or a page that we do not serve.
    Unsupported,
    /// It is for a ship or a rift that we do not answer for.
    NotOurs,
    /// No read of ours is waiting for this page from this lane.
    Unasked,
    /// We already have this fragment.
    Duplicate,
    /// Its signature, MAC or hash is wrong.
    Forged,
    /// A bounded table or queue had no room for it.
    Overload,
    /// Its source has used up its allowance of work.
    RateLimited,
    /// It would exceed what we send to an address that has not answered a challenge.
    Unproven,
    /// Passing it on would send it back where it came from.
    Loop,
    /// The kernel would not send it.
    SendFailed,
}

/// Something worth counting that is not a drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Counted {
    PacketsIn,
    PacketsOut,
    PacketsOutOnOtherThreads,
    CacheHits,
    CacheMisses,
    CacheEvictions,
    FragmentsFetched,
    FragmentsAskedAgain,
    RunsAsked,
    RunsServed,
    PeeksForwarded,
    PokesForwarded,
    LegacyIn,
    LegacyOut,
    LegacyForwarded,
    StunRequests,
}

#[derive(Default)]
pub(crate) struct Tally {
    drops: BTreeMap<Dropped, u64>,
    counts: BTreeMap<Counted, u64>,
}

impl Tally {
    pub(crate) fn dropped(&mut self, reason: Dropped, packets: usize) {
        *self.drops.entry(reason).or_default() += packets as u64;
    }

    pub(crate) fn count(&mut self, what: Counted, amount: usize) {
        *self.counts.entry(what).or_default() += amount as u64;
    }

    /// Moves the totals of `other` into these.
    pub(crate) fn absorb(&mut self, other: &mut Self) {
        for (&reason, packets) in &mut other.drops {
            self.dropped(reason, std::mem::take(packets) as usize);
        }
        for (&what, amount) in &mut other.counts {
            self.count(what, std::mem::take(amount) as usize);
        }
    }

    pub(crate) fn total(&self, what: Counted) -> u64 {
        self.counts.get(&what).copied().unwrap_or(0)
    }

    pub(crate) fn drops(&self) -> BTreeMap<String, u64> {
        let name = |reason| match reason {
            Dropped::Malformed => "malformed",
            Dropped::Checksum => "checksum",
            Dropped::Unsupported => "unsupported",
            Dropped::NotOurs => "not_ours",
            Dropped::Unasked => "unasked",
            Dropped::Duplicate => "duplicate",
            Dropped::Forged => "forged",
            Dropped::Overload => "overload",
            Dropped::RateLimited => "rate_limited",
            Dropped::Unproven => "unproven",
            Dropped::Loop => "loop",
            Dropped::SendFailed => "send_failed",
        };
        self.drops.iter().map(|(&reason, &count)| (name(reason).to_owned(), count)).collect()
    }

    pub(crate) fn counts(&self) -> BTreeMap<String, u64> {
        let name = |what| match what {
            Counted::PacketsIn => "packets_in",
            Counted::PacketsOut => "packets_out",
            Counted::PacketsOutOnOtherThreads => "packets_out_on_other_threads",
            Counted::CacheHits => "cache_hits",
            Counted::CacheMisses => "cache_misses",
            Counted::CacheEvictions => "cache_evictions",
            Counted::FragmentsFetched => "fragments_fetched",
            Counted::FragmentsAskedAgain => "fragments_asked_again",
            Counted::RunsAsked => "runs_asked",
            Counted::RunsServed => "runs_served",
            Counted::PeeksForwarded => "peeks_forwarded",
            Counted::PokesForwarded => "pokes_forwarded",
            Counted::LegacyIn => "legacy_in",
            Counted::LegacyOut => "legacy_out",
            Counted::LegacyForwarded => "legacy_forwarded",
            Counted::StunRequests => "stun_requests",
        };
        self.counts.iter().map(|(&what, &count)| (name(what).to_owned(), count)).collect()
    }
}
