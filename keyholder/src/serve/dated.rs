//! Serving our extension paths, and above all the dated ones, none of which may ever change.
//!
//! A pine for a tick is the span that was durable before that tick began on the steady clock. It is
//! given only once the tick has begun, so later changes cannot bear on it, and only once the pier
//! records that the tick is spent. The history behind it is in memory, so after a restart no spent
//! tick is answered again.

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::host::{Audience, Span};
use mesa_serf_proto::pipe::{Piece, Topic};
use mesa_wire::Path;
use serde::{Deserialize, Serialize};

use super::ServeCx;
use super::load::Whereabouts;
use crate::extension::{Direction, Extension, Word, pine_value};
use crate::records::{self, Database, Record};
use crate::runtime::{Context, TICKS_A_SECOND, Timer};
use crate::store::{BindingKey, HISTORY_TICKS, Stored, is_reserved};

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
    /// Each pine that was peeked for early, and the timer that answers it.
    awaited: BTreeMap<Topic, Timer>,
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
        Ok(Self { forgotten: spent, spent, durably_spent: spent, awaited: BTreeMap::new() })
    }

    pub(super) fn spent(&self) -> u64 {
        self.spent
    }
}

impl ServeCx<'_> {
    /// Where the value of an extension path is, if it has one now.
    pub(super) fn locate_extension(
        &mut self,
        topic: &Topic,
        audience: Audience,
        path: &Path,
    ) -> Option<Whereabouts> {
        let extension = Extension::parse(path, Direction::to(self.keys.ship(), audience))?;
        let Extension { kind, number, ref subject } = extension;
        let key = BindingKey::new(self.keys, audience, subject.clone()).ok()?;
        let rifts = key.rifts(self.keys);
        let has_begun = number <= self.runtime.clock().steady_tick(self.now);
        let is_timely = number.abs_diff(self.runtime.clock().wall_tick(self.now)) <= MAX_SKEW_TICKS;
        let inline = |jam| Whereabouts::Stored(Stored::Inline(jam));
        let holds = match kind {
            Word::Wave | Word::Rock => {
                let is_kept = self.store.why_no_case(&key, extension.case()?).is_none();
                return is_kept.then(|| Whereabouts::Binding(key.with_path(path.clone()), rifts));
            }
            Word::Pine => return self.pine(topic, &key, number).map(pine_value).map(inline),
            Word::Past => has_begun,
            Word::Soon => !has_begun,
            // Whatever the path, so that it tells nothing of what is there.
            Word::Deny => {
                is_timely && matches!(audience, Audience::Ship(it) if self.keys.is_snubbed(it))
            }
            Word::Nigh | Word::Yore if Word::of(subject).is_some() => {
                let of = Extension::parse(subject, Direction::to(self.keys.ship(), audience))?;
                match self.store.why_no_case(&key.with_path(of.subject.clone()), of.case()?) {
                    // It may have been lost to damage.
                    None if kind == Word::Yore => {
                        return Some(Whereabouts::Reason(kind, key, rifts));
                    }
                    // A deleted case never comes back, so that is true at any date.
                    reason => reason == Some(kind) && (is_timely || kind == Word::Yore),
                }
            }
            Word::Nigh | Word::Yore if is_reserved(subject) => {
                let Audience::Ship(reader) = audience else { return None };
                kind == Word::Nigh && self.flows().holds_claim(reader, subject)
            }
            Word::Nigh | Word::Yore => {
                return is_timely.then_some(Whereabouts::Reason(kind, key, rifts));
            }
        };
        holds.then(|| inline(kind.constant()))
    }

    fn pine(&mut self, topic: &Topic, series: &BindingKey, tick: u64) -> Option<Span> {
        let (now, dates) = (self.runtime.clock().steady_tick(self.now), &mut self.server.dates);
        if tick <= dates.forgotten || tick > now + FORESIGHT_TICKS || tick + HISTORY_TICKS < now {
            return None;
        }
        if tick <= dates.durably_spent {
            return Some(self.store.span_before(series, tick));
        }
        if dates.awaited.len() < MAX_AWAITED_PINES && !dates.awaited.contains_key(topic) {
            let (wait, awaited) = (self.runtime.clock().until(self.now, tick), topic.clone());
            let timer = self.after(wait, move |cx| cx.spend_tick(tick, awaited));
            self.server.dates.awaited.insert(topic.clone(), timer);
        }
        None
    }

    /// The cost to the disk is one record for each tick, however many ask.
    fn spend_tick(&mut self, tick: u64, topic: Topic) {
        if tick > self.server.dates.spent {
            self.server.dates.spent = tick;
            self.runtime.put(&(), &SpentTick(tick));
        }
        self.when_durable(move |cx| {
            let dates = &mut cx.server.dates;
            dates.durably_spent = dates.durably_spent.max(tick);
            dates.awaited.remove(&topic);
            cx.handle_want(topic, Piece::Head);
        });
    }
}
