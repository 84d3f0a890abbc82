//! Serving our extension paths, and above all the dated ones, none of which may ever change.
//!
//! A pine for a tick is the span that was durable before that tick began on the steady clock. It is
//! given only once the tick has begun, so later changes cannot bear on it, and only once the pier
//! records that the tick is spent. The history behind it is in memory, so after a restart no spent
//! tick is answered again.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use mesa_serf_proto::host::{Audience, Case, Span};
use mesa_serf_proto::pipe::{Piece, Topic};
use mesa_wire::Path;
use serde::{Deserialize, Serialize};

use super::binding::is_reserved;
use super::serve::Place;
use super::{BindingKey, Stored};
use crate::clock::TICKS_A_SECOND;
use crate::extension::{Extension, Kind, Way, pine_value};
use crate::node::Node;
use crate::records::{self, Database, Record};

/// How long a tick's pine can be had after the tick begins.
const HISTORY_TICKS: u64 = 60 * TICKS_A_SECOND;
/// How long before its tick a peek for a pine is remembered, and how many such peeks are.
const FORESIGHT_TICKS: u64 = 5 * TICKS_A_SECOND;
const MAX_AWAITED_PINES: usize = 1024;
/// A reason is given only under a date this near to ours, so that none can be stored up for later.
const MAX_SKEW_TICKS: u64 = 3600 * TICKS_A_SECOND;

pub(super) struct Dates {
    /// The last tick that an earlier run may have answered for.
    forgotten: u64,
    spent: u64,
    durably_spent: u64,
    awaited: BTreeSet<Topic>,
}

/// The recent spans of one series.
pub(super) struct History {
    earlier: Span,
    /// Each later span, and the tick during which it became durable.
    changes: VecDeque<(u64, Span)>,
}

#[derive(Serialize, Deserialize)]
struct SpentTick(u64);

impl Record for SpentTick {
    const KIND: records::Kind = records::Kind::SpentTick;
    type Key = ();
}

impl Dates {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        let spent = database.get(&())?.map_or(0, |SpentTick(tick)| tick);
        Ok(Self { forgotten: spent, spent, durably_spent: spent, awaited: BTreeSet::new() })
    }

    pub(super) fn spent(&self) -> u64 {
        self.spent
    }
}

impl History {
    pub(super) fn new(span: Span) -> Self {
        Self { earlier: span, changes: VecDeque::new() }
    }

    pub(super) fn push(&mut self, tick: u64, span: Span) {
        self.changes.pop_back_if(|(last, _)| *last == tick);
        self.changes.push_back((tick, span));
        while let Some((_, span)) = self.changes.pop_front_if(|(at, _)| *at + HISTORY_TICKS < tick)
        {
            self.earlier = span;
        }
    }

    pub(super) fn before(&self, tick: u64) -> Span {
        self.changes.iter().rfind(|(at, _)| *at < tick).map_or(self.earlier, |&(_, span)| span)
    }
}

impl Node {
    /// Where the value of an extension path is, if it has one now.
    pub(super) fn place_extension(
        &mut self,
        topic: &Topic,
        audience: Audience,
        path: &Path,
    ) -> Option<Place> {
        let extension = Extension::parse(path, Way::to(self.ship(), audience))?;
        let Extension { kind, number, ref subject } = extension;
        let key = BindingKey::new(&self.keys, audience, subject.clone()).ok()?;
        let rifts = key.rifts(&self.keys);
        let has_begun = number <= self.clock.steady_tick(self.now);
        let is_timely = number.abs_diff(self.clock.wall_tick(self.now)) <= MAX_SKEW_TICKS;
        let inline = |jam| Place::Stored(Stored::Inline(jam));
        let holds = match kind {
            Kind::Wave | Kind::Rock => {
                let is_kept = self.why_no_case(&key, extension.case()?).is_none();
                return is_kept.then(|| Place::Binding(key.with_path(path.clone()), rifts));
            }
            Kind::Pine => return self.pine(topic, &key, number).map(pine_value).map(inline),
            Kind::Past => has_begun,
            Kind::Soon => !has_begun,
            // Whatever the path, so that it tells nothing of what is there.
            Kind::Deny => {
                is_timely && matches!(audience, Audience::Ship(it) if self.keys.is_snubbed(it))
            }
            Kind::Nigh | Kind::Yore if Kind::of(subject).is_some() => {
                let of = Extension::parse(subject, Way::to(self.ship(), audience))?;
                match self.why_no_case(&key.with_path(of.subject.clone()), of.case()?) {
                    // It may have been lost to damage.
                    None if kind == Kind::Yore => return Some(Place::Reason(kind, key, rifts)),
                    // A deleted case never comes back, so that is true at any date.
                    reason => reason == Some(kind) && (is_timely || kind == Kind::Yore),
                }
            }
            Kind::Nigh | Kind::Yore if is_reserved(subject) => {
                kind == Kind::Nigh
                    && matches!(audience, Audience::Ship(it) if self.holds_claim(it, subject))
            }
            Kind::Nigh | Kind::Yore => return is_timely.then_some(Place::Reason(kind, key, rifts)),
        };
        holds.then(|| inline(kind.constant()))
    }

    fn why_no_case(&self, series: &BindingKey, case: Case) -> Option<Kind> {
        self.store.series.get(series).map_or(Some(Kind::Nigh), |series| series.why_no(case))
    }

    fn pine(&mut self, topic: &Topic, series: &BindingKey, tick: u64) -> Option<Span> {
        let (now, dates) = (self.clock.steady_tick(self.now), &mut self.store.dates);
        if tick <= dates.forgotten || tick > now + FORESIGHT_TICKS || tick + HISTORY_TICKS < now {
            return None;
        }
        if tick <= dates.durably_spent {
            let series = self.store.series.get(series);
            return Some(series.map_or(Span::EMPTY, |series| series.history.before(tick)));
        }
        if dates.awaited.len() < MAX_AWAITED_PINES && dates.awaited.insert(topic.clone()) {
            let topic = topic.clone();
            self.after(self.clock.until(self.now, tick), move |node| node.spend_tick(tick, topic));
        }
        None
    }

    /// The cost to the disk is one record for each tick, however many ask.
    fn spend_tick(&mut self, tick: u64, topic: Topic) {
        if tick > self.store.dates.spent {
            self.store.dates.spent = tick;
            self.records.put(&(), &SpentTick(tick));
        }
        self.when_durable(move |node| {
            let dates = &mut node.store.dates;
            dates.durably_spent = dates.durably_spent.max(tick);
            dates.awaited.remove(&topic);
            node.handle_want(topic, Piece::Head);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_keeps_its_span_for_as_long_as_it_is_answered() {
        let mut rng = fastrand::Rng::with_seed(9);
        let (mut history, mut told, mut now) = (History::new(Span::EMPTY), Vec::new(), 1);
        for latest in 1..2000 {
            now += rng.u64(0..3);
            told.push((now, history.before(now)));
            history.push(now, Span { latest, ..Span::EMPTY });
            told.retain(|(tick, _)| tick + HISTORY_TICKS >= now);
            assert!(told.iter().all(|&(tick, span)| history.before(tick) == span));
            assert_eq!(history.before(now + 1).latest, latest);
            assert!(history.changes.len() as u64 <= HISTORY_TICKS + 1);
        }
    }
}
