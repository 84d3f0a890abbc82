//! Our series: waves and rocks, each an ordinary binding, and the rule that deletes old ones.

mod history;
mod record;
mod sweep;

use std::collections::BTreeMap;
use std::io;

pub(crate) use history::HISTORY_TICKS;
use history::History;
use mesa_serf_proto::host::{Audience, Case, Content, Reply, Retention, Span};
use mesa_wire::Path;
pub(crate) use record::NewCase;
use record::SeriesRecord;

use super::binding::Binding;
use super::{BindingKey, Store, Stored};
use crate::error::Result;
use crate::extension::{self, Direction, Extension};
use crate::records::{Database, Records};
use crate::runtime::{Asker, Context, Signal, Turnstile};
use crate::store::StoreCx;

const MAX_SERIES: usize = 16_384;
/// A series' path must leave room in a name for a number as long as this.
const LONGEST_NUMBER: u64 = 999_999_999_999;

pub(super) type Catalogue = BTreeMap<BindingKey, Series>;

type FoundCases = BTreeMap<BindingKey, ([u32; 2], Vec<Case>)>;

pub(super) struct Series {
    record: SeriesRecord,
    /// What is durable, and so may be told to readers.
    history: History,
    is_sweeping: bool,
}

/// A series as a host names it.
#[derive(Clone)]
struct Handle {
    audience: Audience,
    key: BindingKey,
}

pub(super) fn load(database: &Database) -> io::Result<Catalogue> {
    let records = database.all::<SeriesRecord>()?.into_iter();
    Ok(records.map(|(key, record)| (key, Series::new(record))).collect())
}

/// Adds a binding to what is known of its series, if it is a case of one.
pub(super) fn note_case(found: &mut FoundCases, key: &BindingKey, binding: &Binding) {
    let extension = Direction::ALL.into_iter().find_map(|way| Extension::parse(&key.path, way));
    if let Some((case, extension)) = extension.and_then(|it| Some((it.case()?, it))) {
        let series = found.entry(key.with_path(extension.subject));
        series.or_insert((binding.rifts, Vec::new())).1.push(case);
    }
}

/// Makes each series' record account for the cases that were found, so that none is bound again.
pub(super) fn pass_cases(records: &mut Records, found: FoundCases) -> io::Result<()> {
    for (key, (rifts, mut cases)) in found {
        let record = records.database().get::<SeriesRecord>(&key)?;
        let mut record = record.unwrap_or_else(|| SeriesRecord::new(rifts));
        cases.sort_by_key(|case| case.number());
        cases.into_iter().for_each(|case| record.pass(case));
        records.put(&key, &record);
    }
    Ok(())
}

impl Series {
    fn new(record: SeriesRecord) -> Self {
        Self { history: History::new(record.span()), record, is_sweeping: false }
    }
}

impl Handle {
    fn turnstile(&self) -> Turnstile {
        Turnstile::of("series", &self.key)
    }
}

impl Store {
    /// What a series held before a tick began.
    pub(crate) fn span_before(&self, series: &BindingKey, tick: u64) -> Span {
        self.series.get(series).map_or(Span::EMPTY, |series| series.history.before(tick))
    }

    /// Why a case has no value, if it has none.
    pub(crate) fn why_no_case(&self, series: &BindingKey, case: Case) -> Option<extension::Word> {
        use extension::Word::{Nigh, Yore};
        let Some(Series { record, history, .. }) = self.series.get(series) else {
            return Some(Nigh);
        };
        let span = history.before(u64::MAX);
        match case {
            Case::Wave(number) if number > span.latest => Some(Nigh),
            Case::Wave(number) => (number < span.oldest).then_some(Yore),
            Case::Rock(number) if record.keeps_rock(number) => None,
            Case::Rock(number) if record.has_passed_rock(number) => Some(Yore),
            Case::Rock(_) => Some(Nigh),
        }
    }
}

impl StoreCx<'_> {
    /// The turn ends before the commit, so that appends in a row share one.
    pub(crate) fn append(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        wanted: NewCase,
        value: Content,
    ) -> Result<()> {
        let series = self.series_handle(audience, path)?;
        let intake = self.store.intake(&asker, Vec::new(), value);
        let held = self.runtime.hold(intake.held_bytes);
        self.in_turn(series.turnstile(), move |cx, turn| {
            let chosen = cx.series_record(&series.key).and_then(|record| {
                let case = record.next_case(wanted)?;
                let path = cx.case_path(&series, case)?;
                Ok((case, cx.keys.outbound(series.audience, &path)?.cipher))
            });
            let rifts = series.key.rifts(cx.keys);
            let finish = move |cx: &mut StoreCx, stored: Result<(Case, Stored)>| {
                let bound = stored
                    .and_then(|(case, it)| cx.bind_case(asker.clone(), series, rifts, case, it));
                bound.unwrap_or_else(|failure| cx.runtime.conclude(&asker, Err(failure)));
                drop((held, turn));
            };
            match chosen {
                Ok((case, cipher)) => {
                    let finish = Self::then(move |cx, stored: Result<_, _>| {
                        finish(cx, stored.map(|stored| (case, stored)));
                    });
                    cx.store_value(intake, cipher, finish);
                }
                Err(failure) => finish(cx, Err(failure)),
            }
        });
        Ok(())
    }

    pub(crate) fn review_series(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        retention: Option<Retention>,
    ) -> Result<()> {
        if retention == Some(Retention::Keep(0)) {
            bail!(Number, "a series must keep a wave; give a count from 1");
        }
        let series = self.series_handle(audience, path)?;
        self.in_turn(series.turnstile(), move |cx, _turn| {
            match (cx.series_record(&series.key), retention) {
                (Err(failure), _) => cx.runtime.conclude(&asker, Err(failure)),
                (Ok(record), None) => {
                    cx.runtime.reply_when_durable(asker, Reply::Span(record.span()))
                }
                (Ok(mut record), Some(retention)) => {
                    match retention {
                        Retention::Keep(waves) => record.waves_kept = waves,
                        _ => record.clear(),
                    }
                    cx.commit_series(Some(asker), series.clone(), record);
                    cx.when_durable_or_stuck(move |cx| cx.free_cases_if_stuck(series));
                }
            }
        });
        Ok(())
    }

    /// Clears each series whose values a breach has voided, be it ours or its one reader's.
    pub(crate) fn clear_voided_series(&mut self) {
        let voided =
            self.store.series.iter().filter(|(key, it)| it.record.rifts != key.rifts(self.keys));
        let voided: Vec<_> = voided.map(|(key, it)| (key.clone(), it.record.clone())).collect();
        for (key, mut record) in voided {
            record.rifts = key.rifts(self.keys);
            record.clear();
            self.commit_series(None, Handle { audience: key.audience(record.group), key }, record);
        }
    }

    fn series_handle(&mut self, audience: Audience, path: Path) -> Result<Handle> {
        let wave = Extension::new(extension::Word::Wave, LONGEST_NUMBER, &path);
        let way = Direction::to(self.keys.ship(), audience);
        // The longest name that a subscriber needs asks whether a wave was deleted.
        let longest = Extension::new(extension::Word::Yore, LONGEST_NUMBER, &wave.to_path(way)?);
        self.keys.outbound(audience, &longest.to_path(way)?)?;
        Ok(Handle { audience, key: BindingKey::new(self.keys, audience, path)? })
    }

    /// A series as it stands, which is empty if it is new.
    fn series_record(&self, key: &BindingKey) -> Result<SeriesRecord> {
        match self.store.series.get(key) {
            Some(series) => Ok(series.record.clone()),
            None if self.store.series.len() < MAX_SERIES => {
                Ok(SeriesRecord::new(key.rifts(self.keys)))
            }
            None => {
                Err(failure!(Limit, "this ship has {MAX_SERIES} series already; use one of those"))
            }
        }
    }

    fn bind_case(
        &mut self,
        asker: Asker,
        series: Handle,
        rifts: [u32; 2],
        case: Case,
        stored: Stored,
    ) -> Result<()> {
        if rifts != series.key.rifts(self.keys) {
            self.discard_stored(stored);
            bail!(
                Breach,
                "a breach cleared the series while the value was being stored; append it again"
            );
        }
        let path = self.case_path(&series, case)?;
        let mut record =
            self.series_record(&series.key).inspect_err(|_| self.discard_stored(stored.clone()))?;
        record.add(case);
        self.keep(&stored);
        let audience = series.audience;
        let binding = Binding::new(stored, record.rifts, audience);
        self.runtime.put(&series.key.with_path(path.clone()), &binding);
        self.commit_series(Some(asker), series, record);
        // Subscribers are waiting for it already.
        self.when_durable(move |cx| {
            if let Ok(outbound) = cx.keys.outbound(audience, &path) {
                cx.runtime.raise(Signal::Bound(outbound.topic));
            }
        });
        Ok(())
    }

    fn commit_series(&mut self, asker: Option<Asker>, series: Handle, mut record: SeriesRecord) {
        record.apply_retention();
        if let Audience::Group(group) = series.audience {
            record.group = group;
        }
        let span = record.span();
        self.runtime.put(&series.key, &record);
        let empty = || Series::new(SeriesRecord::new(record.rifts));
        self.store.series.entry(series.key.clone()).or_insert_with(empty).record = record.clone();
        asker.iter().for_each(|asker| self.runtime.warn_of_disk(asker));
        self.when_durable(move |cx| {
            let tick = cx.runtime.clock().steady_tick(cx.now);
            if let Some(found) = cx.store.series.get_mut(&series.key) {
                found.history.push(tick, span);
            }
            asker.iter().for_each(|asker| cx.runtime.reply(asker, Reply::Span(span)));
            cx.sweep_series(series);
        });
    }

    fn case_path(&self, series: &Handle, case: Case) -> Result<Path> {
        Extension::of_case(case, &series.key.path)
            .to_path(Direction::to(self.keys.ship(), series.audience))
    }
}
