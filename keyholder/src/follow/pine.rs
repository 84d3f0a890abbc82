//! Learning what another ship's series holds now.
//!
//! That is the pine of any tick that has yet to begin there, and the sooner the better. The two
//! clocks need not agree, so the tick is found by bisection, starting from our own. Of the two
//! paths that say a tick is `past` and that it is `soon`, the publisher answers just one.

use std::time::Duration;

use mesa_serf_proto::host::{Case, Reply, Source, Space, Span};
use mesa_wire::Path;

use super::{FollowCx, Follows};
use crate::error::Result;
use crate::extension::{Extension, Word, parse_pine};
use crate::read::{Fetched, Plan, ReadKey};
use crate::runtime::{Asker, Context, Sequel, Timer};

const MAX_ANSWER_BYTES: u64 = 64;
/// A pine that is due and has not come in this long may be one that a restart made unanswerable.
const PATIENCE: Duration = Duration::from_secs(5);
/// How many times a search may trust answers that are shared with other readers.
const SHARED_ATTEMPTS: u32 = 2;
const STRIDE_GROWTH: u64 = 4;

/// Whether a search may use the same names as other readers, and so whatever a relay has cached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    Shared,
    /// The span is no older than the search.
    Exact,
}

pub(super) struct Search {
    pub(super) asker: Asker,
    source: Source,
    shared_attempts: u32,
    nonce: u64,
    bounds: Bounds,
    /// The reads of the two paths for one tick.
    probes: Vec<ReadKey>,
    pine: Option<ReadKey>,
    patience: Timer,
    then: WithSpan,
}

type WithSpan = Box<dyn FnOnce(&mut FollowCx, Result<Span>) + Send>;

/// What is known of the publisher's clock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Bounds {
    past: Option<u64>,
    soon: Option<u64>,
    stride: u64,
}

impl Bounds {
    /// The next tick to ask about, until no tick lies between the two.
    fn next(&mut self, guess: u64) -> Option<u64> {
        let stride = self.stride;
        self.stride = stride.saturating_mul(STRIDE_GROWTH).max(1);
        let tick = match (self.past, self.soon) {
            (None, None) => guess,
            (Some(past), None) => past.saturating_add(stride),
            (None, Some(soon)) => soon.saturating_sub(stride),
            (Some(past), Some(soon)) => past.midpoint(soon),
        };
        (Some(tick) != self.past && Some(tick) != self.soon).then_some(tick)
    }
}

impl FollowCx<'_> {
    pub(crate) fn pine_for_host(&mut self, asker: Asker, source: Source) -> Result<()> {
        let open = self.follows.searches.values().map(|it| (it.asker.host, it.source.ship));
        self.runtime.check_standing_with(open, (asker.host, source.ship))?;
        self.seek_span(asker.clone(), source.clone(), Freshness::Exact, move |cx, span| {
            let reply = span.and_then(|span| {
                let wave = Case::Wave(span.latest.max(span.oldest));
                let path =
                    Extension::of_case(wave, &source.path).beside(&source, cx.keys.ship())?.path;
                Ok(Reply::Latest { span, path })
            });
            cx.runtime.conclude(&asker, reply);
        });
        Ok(())
    }

    /// Starts a search, which calls `then` unless it is stopped, and returns its key.
    pub(super) fn seek_span(
        &mut self,
        asker: Asker,
        source: Source,
        freshness: Freshness,
        then: impl Sequel<Follows, Result<Span>>,
    ) -> u64 {
        let search = Search {
            asker,
            source,
            shared_attempts: if freshness == Freshness::Shared { SHARED_ATTEMPTS } else { 0 },
            nonce: 0,
            bounds: Bounds::default(),
            probes: Vec::new(),
            pine: None,
            patience: Timer::default(),
            then: Box::new(then),
        };
        let key = self.follows.next_key();
        self.follows.searches.insert(key, search);
        self.defer(move |cx| cx.begin_search(key));
        key
    }

    pub(super) fn stop_search(&mut self, key: u64) -> Option<Search> {
        let search = self.follows.searches.remove(&key)?;
        search.probes.iter().chain(&search.pine).for_each(|&read| self.reads().cancel_read(read));
        Some(search)
    }

    fn begin_search(&mut self, key: u64) {
        let Some(mut search) = self.stop_search(key) else { return };
        match search.shared_attempts.checked_sub(1) {
            Some(left) => search.shared_attempts = left,
            None => search.nonce = self.keys.random(),
        }
        let fresh = Search { bounds: Bounds::default(), probes: Vec::new(), pine: None, ..search };
        self.follows.searches.insert(key, fresh);
        self.narrow(key).unwrap_or_else(|failure| self.end_search(key, Err(failure)));
    }

    fn narrow(&mut self, key: u64) -> Result<()> {
        let guess = self.runtime.clock().wall_tick(self.now) + 1;
        let search = &mut self.follows.searches[key];
        let (tick, bounds) = (search.bounds.next(guess), search.bounds);
        let Some(tick) = tick else {
            search.patience =
                self.runtime.after(PATIENCE, Self::later(move |cx| cx.begin_search(key)));
            return Ok(());
        };
        let (clock, asker) =
            (Source { space: Space::Public, ..search.source.clone() }, search.asker.clone());
        let [root, nonce] = [String::new(), format!("{:x}", search.nonce)]
            .map(|text| format!("/{text}").parse::<Path>().expect("it is a well-formed path"));
        for (kind, subject) in [(Word::Past, root), (Word::Soon, nonce)] {
            let source = Extension::new(kind, tick, &subject).beside(&clock, self.keys.ship())?;
            let plan = Plan::to_memory(source, MAX_ANSWER_BYTES).telling(asker.clone());
            let hear = Self::then(move |cx, fetched: Result<_, _>| {
                let outcome = fetched.and_then(|_| cx.hear_of_clock(key, bounds, kind, tick));
                outcome.unwrap_or_else(|failure| cx.end_search(key, Err(failure)));
            });
            let read = self.reads().start_read(plan, hear)?;
            self.follows.searches[key].probes.push(read);
        }
        Ok(())
    }

    fn hear_of_clock(&mut self, key: u64, asked: Bounds, kind: Word, tick: u64) -> Result<()> {
        let Some(search) = self.follows.searches.get_mut(&key).filter(|it| it.bounds == asked)
        else {
            return Ok(());
        };
        let mut outdated = std::mem::take(&mut search.probes);
        let source = search.source.clone();
        if kind == Word::Soon {
            search.bounds.soon = Some(tick);
            outdated.extend(search.pine.take());
        } else {
            search.bounds.past = Some(tick);
        }
        outdated.into_iter().for_each(|read| self.reads().cancel_read(read));
        if kind == Word::Soon {
            self.read_pine(key, &source, tick)?;
        }
        self.narrow(key)
    }

    fn read_pine(&mut self, key: u64, series: &Source, tick: u64) -> Result<()> {
        let source =
            Extension::new(Word::Pine, tick, &series.path).beside(series, self.keys.ship())?;
        let end = Self::then(move |cx, fetched: Result<Fetched, _>| {
            let unsound = || {
                failure!(
                    Value,
                    "the publisher's account of the series is impossible; tell the publisher"
                )
            };
            cx.end_search(key, fetched.and_then(|it| parse_pine(&it.jam).ok_or_else(unsound)));
        });
        let read = self.reads().start_read(Plan::to_memory(source, MAX_ANSWER_BYTES), end)?;
        self.reads().inquire_if_silent(read, &[Word::Deny]);
        self.follows.searches[key].pine = Some(read);
        Ok(())
    }

    fn end_search(&mut self, key: u64, span: Result<Span>) {
        if let Some(search) = self.stop_search(key) {
            (search.then)(self, span);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_clock_is_found_in_few_steps() {
        let guess = 7_000_000_000;
        for (clock, most) in [(guess - 1, 2), (guess + 2400, 20), (guess - 2400, 20), (0, 51)] {
            let (mut bounds, mut steps) = (Bounds::default(), 0);
            while let Some(tick) = bounds.next(guess) {
                *if tick <= clock { &mut bounds.past } else { &mut bounds.soon } = Some(tick);
                steps += 1;
            }
            assert_eq!(bounds.soon, Some(clock + 1));
            assert!(steps <= most, "{steps} steps to find {clock}");
        }
    }
}
