//! Our series: waves and rocks, each an ordinary binding, and the rule that deletes old ones.

mod record;
mod sweep;

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::host::{Audience, Case, Content, Failure, Reply, Retention};
use mesa_serf_proto::pipe::Piece;
use mesa_wire::Path;
pub(crate) use record::NewCase;
use record::SeriesRecord;

use super::binding::Binding;
use super::dated::History;
use super::{BindingKey, Stored};
use crate::extension::{self, Extension, Way};
use crate::node::{Asker, Node, Turn};
use crate::records::{Database, Records};

const MAX_SERIES: usize = 16_384;
/// A series' path must leave room in a name for a number as long as this.
const LONGEST_NUMBER: u64 = 999_999_999_999;

pub(super) type Catalogue = BTreeMap<BindingKey, Series>;

type FoundCases = BTreeMap<BindingKey, ([u32; 2], Vec<Case>)>;

pub(super) struct Series {
    record: SeriesRecord,
    /// What is durable, and so may be told to readers.
    pub(super) history: History,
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
    let extension = Way::ALL.into_iter().find_map(|way| Extension::parse(&key.path, way));
    if let Some((case, extension)) = extension.and_then(|it| Some((it.case()?, it))) {
        let series = found.entry(key.with_path(extension.subject));
        series.or_insert((binding.rifts, Vec::new())).1.push(case);
    }
}

/// Makes each series' record account for the cases that were found, so that none is bound again.
pub(super) fn pass_cases(records: &mut Records, found: FoundCases) -> io::Result<()> {
    for (key, (rifts, mut cases)) in found {
        let record = records.database.get::<SeriesRecord>(&key)?;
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

    /// Why a case has no value, if it has none.
    pub(super) fn why_no(&self, case: Case) -> Option<extension::Kind> {
        use extension::Kind::{Nigh, Yore};
        let span = self.history.before(u64::MAX);
        match case {
            Case::Wave(number) if number > span.latest => Some(Nigh),
            Case::Wave(number) => (number < span.oldest).then_some(Yore),
            Case::Rock(number) if self.record.keeps_rock(number) => None,
            Case::Rock(number) if self.record.has_passed_rock(number) => Some(Yore),
            Case::Rock(_) => Some(Nigh),
        }
    }
}

impl Node {
    /// The turn ends before the commit, so that appends in a row share one.
    pub(crate) fn append(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        wanted: NewCase,
        value: Content,
    ) -> Result<(), Failure> {
        let series = self.series_handle(audience, path)?;
        let intake = self.store.intake(&asker, Vec::new(), value);
        let (turn, held_bytes) = (Turn::Series(series.key.clone()), intake.held_bytes);
        self.hold(held_bytes);
        self.in_turn(turn.clone(), move |node| {
            let chosen = node.series_record(&series.key).and_then(|record| {
                let case = record.next_case(wanted)?;
                let path = node.case_path(&series, case)?;
                Ok((case, node.keys.outbound(series.audience, &path)?.cipher))
            });
            let rifts = series.key.rifts(&node.keys);
            let finish = move |node: &mut Node, stored: Result<(Case, Stored), Failure>| {
                let bound = stored
                    .and_then(|(case, it)| node.bind_case(asker.clone(), series, rifts, case, it));
                bound.unwrap_or_else(|failure| node.conclude(&asker, Err(failure)));
                node.release(held_bytes);
                node.end_turn(&turn);
            };
            match chosen {
                Ok((case, cipher)) => node.store_value(intake, cipher, move |node, stored| {
                    finish(node, stored.map(|stored| (case, stored)));
                }),
                Err(failure) => finish(node, Err(failure)),
            }
        });
        Ok(())
    }

    pub(crate) fn review_series(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        retention: Option<Retention>,
    ) -> Result<(), Failure> {
        if retention == Some(Retention::Keep(0)) {
            return Err(Failure::new("number", "a series must keep a wave; give a count from 1"));
        }
        let series = self.series_handle(audience, path)?;
        let turn = Turn::Series(series.key.clone());
        self.in_turn(turn.clone(), move |node| {
            match (node.series_record(&series.key), retention) {
                (Err(failure), _) => node.conclude(&asker, Err(failure)),
                (Ok(record), None) => {
                    node.warn_of_disk(&asker);
                    node.when_durable(move |node| node.reply(&asker, Reply::Span(record.span())));
                }
                (Ok(mut record), Some(retention)) => {
                    match retention {
                        Retention::Keep(waves) => record.waves_kept = waves,
                        _ => record.clear(),
                    }
                    node.commit_series(Some(asker), series.clone(), record);
                    node.when_durable_or_stuck(move |node| node.free_cases_if_stuck(series));
                }
            }
            node.end_turn(&turn);
        });
        Ok(())
    }

    /// Clears each series whose values a breach has voided, be it ours or its one reader's.
    pub(crate) fn clear_voided_series(&mut self) {
        let voided =
            self.store.series.iter().filter(|(key, it)| it.record.rifts != key.rifts(&self.keys));
        let voided: Vec<_> = voided.map(|(key, it)| (key.clone(), it.record.clone())).collect();
        for (key, mut record) in voided {
            record.rifts = key.rifts(&self.keys);
            record.clear();
            self.commit_series(None, Handle { audience: key.audience(record.group), key }, record);
        }
    }

    fn series_handle(&mut self, audience: Audience, path: Path) -> Result<Handle, Failure> {
        let wave = Extension::new(extension::Kind::Wave, LONGEST_NUMBER, &path);
        let way = Way::to(self.ship(), audience);
        // The longest name that a subscriber needs asks whether a wave was deleted.
        let longest = Extension::new(extension::Kind::Yore, LONGEST_NUMBER, &wave.to_path(way)?);
        self.keys.outbound(audience, &longest.to_path(way)?)?;
        Ok(Handle { audience, key: BindingKey::new(&self.keys, audience, path)? })
    }

    /// A series as it stands, which is empty if it is new.
    fn series_record(&self, key: &BindingKey) -> Result<SeriesRecord, Failure> {
        match self.store.series.get(key) {
            Some(series) => Ok(series.record.clone()),
            None if self.store.series.len() < MAX_SERIES => {
                Ok(SeriesRecord::new(key.rifts(&self.keys)))
            }
            None => {
                let text = format!("this ship has {MAX_SERIES} series already; use one of those");
                Err(Failure::new("limit", text))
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
    ) -> Result<(), Failure> {
        if rifts != series.key.rifts(&self.keys) {
            self.discard_stored(stored);
            let text =
                "a breach cleared the series while the value was being stored; append it again";
            return Err(Failure::new("breach", text));
        }
        let path = self.case_path(&series, case)?;
        let mut record =
            self.series_record(&series.key).inspect_err(|_| self.discard_stored(stored.clone()))?;
        record.add(case);
        self.keep(&stored);
        let audience = series.audience;
        let binding = Binding::new(stored, record.rifts, audience);
        self.records.put(&series.key.with_path(path.clone()), &binding);
        self.commit_series(Some(asker), series, record);
        // Subscribers are waiting for it already.
        self.when_durable(move |node| {
            if let Ok(outbound) = node.keys.outbound(audience, &path) {
                node.handle_want(outbound.topic, Piece::Head);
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
        self.records.put(&series.key, &record);
        let empty = || Series::new(SeriesRecord::new(record.rifts));
        self.store.series.entry(series.key.clone()).or_insert_with(empty).record = record.clone();
        asker.iter().for_each(|asker| self.warn_of_disk(asker));
        self.when_durable(move |node| {
            let tick = node.clock.steady_tick(node.now);
            if let Some(found) = node.store.series.get_mut(&series.key) {
                found.history.push(tick, span);
            }
            asker.iter().for_each(|asker| node.reply(asker, Reply::Span(span)));
            node.sweep_series(series);
        });
    }

    fn case_path(&self, series: &Handle, case: Case) -> Result<Path, Failure> {
        Extension::of_case(case, &series.key.path).to_path(Way::to(self.ship(), series.audience))
    }
}
