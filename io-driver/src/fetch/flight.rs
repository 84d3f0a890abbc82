//! The peeks that one download has out on one link, and the finding of lost ones.
//!
//! Loss is found as in RFC 8985: a peek is lost once a later one is answered and it is overdue
//! itself. When nothing at all comes, the latest peek is repeated to draw such an answer.
//!
//! A peek for a large fragment, or a run, stands for several leaves, which come in order.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::congestion::{Link, Loss, Stamp};

/// A lane is dead once this many timeouts in a row have passed, and at least this long.
const MAX_TIMEOUTS: u32 = 3;
const MIN_DEATH: Duration = Duration::from_millis(500);

/// Tickets are 16 bits, so the record of peeks must stay shorter than that.
const MAX_PEEKS: usize = u16::MAX as usize - 64;

/// The leaves that one peek can stand for.
const WIDTH: u64 = u64::BITS as u64;

pub(super) struct Flight {
    /// In the order that they were sent. The first is unanswered.
    peeks: VecDeque<Peek>,
    first_number: u64,
    /// Leaves below this were asked for before one that has come. Each peek counts for [`WIDTH`].
    overtaken_below: u64,
    /// The answers that the link has not been told of: how many, and the index of the last peek.
    answers: Option<(u32, usize)>,
    /// When a page last came, or the first peek went out after none was.
    quiet_since: Instant,
    was_ever_answered: bool,
    timeouts: u32,
    timed_out_at: Instant,
}

#[derive(Clone, Copy)]
struct Peek {
    first_leaf: u64,
    /// A bit for each leaf that it still waits for.
    open: u64,
    stamp: Stamp,
    repeated: bool,
}

/// What the flight's timers call for.
pub(super) enum Verdict {
    /// Nothing until then.
    Wait(Option<Instant>),
    /// Ask for this leaf again at once, whatever the window.
    Probe(u64),
    /// Give up on the lane.
    Dead,
}

impl Flight {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            peeks: VecDeque::new(),
            first_number: 0,
            overtaken_below: 0,
            answers: None,
            quiet_since: now,
            was_ever_answered: false,
            timeouts: 0,
            timed_out_at: now,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.peeks.is_empty()
    }

    /// Whether its latest timeout has gone unanswered.
    pub(super) fn is_faltering(&self) -> bool {
        self.timeouts > 0
    }

    pub(super) fn room(&self) -> u32 {
        MAX_PEEKS.saturating_sub(self.peeks.len()) as u32
    }

    /// Records a peek for the `open` leaves from `first_leaf`, and returns the ticket that finds it.
    #[inline]
    pub(super) fn push(&mut self, first_leaf: u64, open: u64, stamp: Stamp, repeated: bool) -> u16 {
        if self.peeks.is_empty() && self.timeouts == 0 {
            self.quiet_since = stamp.asked_at;
        }
        self.peeks.push_back(Peek { first_leaf, open, stamp, repeated });
        (self.first_number + self.peeks.len() as u64 - 1) as u16
    }

    /// Whether a peek asks for what has been asked for before.
    #[inline]
    pub(super) fn is_repeat(&self, ticket: u16) -> bool {
        self.peeks.get(self.index_of(ticket)).is_some_and(|peek| peek.repeated)
    }

    /// Strikes a leaf from its peek. Call [`settle`](Self::settle) after a batch of these.
    #[inline]
    pub(super) fn answer(&mut self, now: Instant, ticket: u16, leaf: u64) {
        let index = self.index_of(ticket);
        let Some(peek) = self.peeks.get_mut(index) else { return };
        let place = leaf.wrapping_sub(peek.first_leaf);
        if place >= WIDTH || peek.open & 1 << place == 0 {
            return;
        }
        peek.open ^= 1 << place;
        if !peek.repeated {
            let rank = (self.first_number + index as u64) * WIDTH + place;
            self.overtaken_below = self.overtaken_below.max(rank);
        }
        let (count, latest) = self.answers.get_or_insert((0, index));
        (*count, *latest) = (*count + 1, index.max(*latest));
        self.quiet_since = now;
    }

    /// Tells the link of the answers since the last call. If the message `is_shared`, one that comes
    /// sooner than ever may answer another download's peek, and says nothing of the round trip.
    pub(super) fn settle(&mut self, now: Instant, link: &mut Link, is_shared: bool) {
        let Some((count, latest)) = self.answers.take() else { return };
        let latest = self.peeks[latest];
        if latest.repeated {
            if now - latest.stamp.asked_at >= link.too_soon() {
                let earlier =
                    self.peeks.partition_point(|peek| peek.stamp.asked_at < latest.stamp.asked_at);
                let rank = (self.first_number + earlier as u64) * WIDTH;
                self.overtaken_below = self.overtaken_below.max(rank);
            } else if self.timeouts == 0 {
                link.on_reordered();
            }
        }
        let is_anothers = is_shared && link.doubts(now, now - latest.stamp.asked_at);
        link.on_answered(now, count, &latest.stamp, latest.repeated || is_anothers);
        (self.timeouts, self.was_ever_answered) = (0, true);
        self.trim();
    }

    /// Gives `lost` each leaf that is now known to be lost, and says what else is due.
    pub(super) fn check(
        &mut self,
        now: Instant,
        link: &mut Link,
        lost: impl FnMut(u64),
    ) -> Verdict {
        if let Some(timeout) = link.loss_timeout() {
            let deadline = self.expire(now, link, u64::MAX, timeout, lost);
            self.timeouts = (now - self.quiet_since).div_duration_f64(timeout) as u32;
            return if self.is_dead(now) { Verdict::Dead } else { Verdict::Wait(deadline) };
        }

        let overtaken =
            self.expire(now, link, self.overtaken_below, link.overtaken_timeout(), lost);
        if self.peeks.is_empty() {
            return Verdict::Wait(None);
        }
        let since = if self.timeouts == 0 { self.quiet_since } else { self.timed_out_at };
        let timeout = since + link.overdue() * (1 << self.timeouts.min(16));
        if now < timeout {
            return Verdict::Wait(Some(overtaken.map_or(timeout, |at| at.min(timeout))));
        }
        self.timeouts += 1;
        self.timed_out_at = now;
        if self.is_dead(now) {
            // The first block may be slow to leave the publisher's disk.
            if self.was_ever_answered {
                link.on_silence(now, self.quiet_since);
            }
            return Verdict::Dead;
        }
        let latest = self.peeks.iter_mut().rfind(|peek| peek.open != 0);
        let leaf = latest.map(|peek| {
            let place = peek.open.ilog2();
            peek.open ^= 1 << place;
            peek.first_leaf + u64::from(place)
        });
        self.trim();
        link.on_abandoned(leaf.is_some().into());
        leaf.map_or(Verdict::Wait(None), Verdict::Probe)
    }

    /// Stops waiting, and gives `abandoned` each leaf that was out.
    pub(super) fn abandon(&mut self, link: &mut Link, abandoned: impl FnMut(u64)) {
        self.first_number += self.peeks.len() as u64;
        let open = self.peeks.drain(..).flat_map(|peek| leaves_in(peek.first_leaf, peek.open));
        link.on_abandoned(open.map(abandoned).count() as u32);
        self.timeouts = 0;
    }

    #[inline]
    fn index_of(&self, ticket: u16) -> usize {
        ticket.wrapping_sub(self.first_number as u16).into()
    }

    fn is_dead(&self, now: Instant) -> bool {
        self.timeouts >= MAX_TIMEOUTS && now - self.quiet_since >= MIN_DEATH
    }

    /// Declares lost the leaves below `rank` that are older than `age`, and returns when the
    /// next will be.
    fn expire(
        &mut self,
        now: Instant,
        link: &mut Link,
        rank: u64,
        age: Duration,
        mut lost: impl FnMut(u64),
    ) -> Option<Instant> {
        let mut loss = None::<Loss>;
        let deadline = loop {
            let Some(peek) = self.peeks.front_mut() else { break None };
            let places = rank.saturating_sub(self.first_number * WIDTH).min(WIDTH);
            let overtaken = peek.open & u64::MAX.unbounded_shr((WIDTH - places) as u32);
            if overtaken == 0 {
                break None;
            }
            let asked_at = peek.stamp.asked_at;
            if now < asked_at + age {
                break Some(asked_at + age);
            }
            peek.open ^= overtaken;
            leaves_in(peek.first_leaf, overtaken).for_each(&mut lost);
            let (leaves, peeks) = loss.map_or((0, 0), |loss| (loss.leaves, loss.peeks));
            loss =
                Some(Loss { leaves: leaves + overtaken.count_ones(), peeks: peeks + 1, asked_at });
            self.trim();
        };
        if let Some(loss) = loss {
            link.on_lost(now, loss);
        }
        deadline
    }

    fn trim(&mut self) {
        while self.peeks.pop_front_if(|peek| peek.open == 0).is_some() {
            self.first_number += 1;
        }
    }
}

/// The leaves from `first` that `bits` picks.
#[inline]
pub(super) fn leaves_in(first: u64, mut bits: u64) -> impl Iterator<Item = u64> {
    std::iter::from_fn(move || {
        let place = (bits != 0).then(|| bits.trailing_zeros())?;
        bits ^= 1 << place;
        Some(first + u64::from(place))
    })
}
