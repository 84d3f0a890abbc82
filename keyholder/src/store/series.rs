//! Our series: waves and rocks, each an ordinary binding, and the rule that deletes old ones.
//!
//! A series' record outlives its values, and its numbers only rise. That alone keeps a deleted
//! case from being bound again, so a deleted case leaves nothing behind.

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::host::{Audience, Case, Content, Failure, Reply, Retention, Span};
use mesa_serf_proto::pipe::{Order, Piece};
use mesa_wire::Path;
use serde::{Deserialize, Serialize};

use super::binding::Binding;
use super::dated::History;
use super::{BindingKey, Intake, Stored};
use crate::extension::{self, Extension, Way};
use crate::node::{Asker, Node, Turn};
use crate::records::{Database, Kind, Record};

const MAX_SERIES: usize = 16_384;
const DEFAULT_WAVES_KEPT: u64 = 65_536;
/// The rock before the newest is kept too, for whoever is still reading it.
const ROCKS_KEPT: usize = 2;
const CASES_A_SWEEP: usize = 256;
/// A series' path must leave room in a name for a number as long as this.
const LONGEST_NUMBER: u64 = 999_999_999_999;

pub(super) type Catalogue = BTreeMap<BindingKey, Series>;

pub(super) struct Series {
    record: SeriesRecord,
    /// What is durable, and so may be told to readers.
    pub(super) history: History,
    is_sweeping: bool,
}

#[derive(Clone, Serialize, Deserialize)]
struct SeriesRecord {
    waves_kept: u64,
    oldest: u64,
    latest: u64,
    /// Waves from here up to `oldest` are deleted, but still take up space.
    unswept: u64,
    /// The rocks that take up space, oldest first, of which the last `rocks_kept` are not deleted.
    rocks: Vec<u64>,
    rocks_kept: usize,
    /// The lowest number that a new rock may have.
    next_rock: u64,
    /// The rifts that its values were bound under.
    rifts: [u32; 2],
}

impl Record for SeriesRecord {
    const KIND: Kind = Kind::Series;
    type Key = BindingKey;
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

impl Series {
    fn new(record: SeriesRecord) -> Self {
        Self { history: History::new(record.span()), record, is_sweeping: false }
    }

    pub(super) fn keeps_rock(&self, number: u64) -> bool {
        self.record.rocks[self.record.deleted_rocks()..].contains(&number)
    }

    pub(super) fn has_passed_rock(&self, number: u64) -> bool {
        number < self.record.next_rock
    }
}

impl SeriesRecord {
    fn new(rifts: [u32; 2]) -> Self {
        Self {
            waves_kept: DEFAULT_WAVES_KEPT,
            oldest: 1,
            latest: 0,
            unswept: 1,
            rocks: Vec::new(),
            rocks_kept: 0,
            next_rock: 0,
            rifts,
        }
    }

    fn span(&self) -> Span {
        let rock = self.rocks.last().copied().filter(|_| self.rocks_kept > 0);
        Span { oldest: self.oldest, latest: self.latest, rock }
    }

    fn deleted_rocks(&self) -> usize {
        self.rocks.len() - self.rocks_kept
    }

    fn next_wave(&self, wanted: Option<u64>) -> Result<Case, Failure> {
        let next = self.latest + 1;
        match wanted {
            Some(number) if number != next => Err(Failure::new(
                if number < next { "taken" } else { "number" },
                format!("the next wave of that series is {next}, not {number}; append that one"),
            )),
            _ => Ok(Case::Wave(next)),
        }
    }

    fn next_rock(&self, wanted: Option<u64>) -> Result<Case, Failure> {
        let (number, latest) = (wanted.unwrap_or(self.latest), self.latest);
        if number < self.next_rock {
            let last = self.next_rock - 1;
            let text = format!("a rock already follows wave {last}; give one for a later wave");
            Err(Failure::new("taken", text))
        } else if number > latest || number + 1 < self.oldest {
            let first = self.oldest - 1;
            let text = format!("a rock must follow one of waves {first} to {latest}; pick one");
            Err(Failure::new("number", text))
        } else {
            Ok(Case::Rock(number))
        }
    }

    fn add(&mut self, case: Case) {
        match case {
            Case::Wave(number) => self.latest = number,
            Case::Rock(number) => {
                self.rocks.push(number);
                (self.rocks_kept, self.next_rock) =
                    (ROCKS_KEPT.min(self.rocks_kept + 1), number + 1);
            }
        }
    }

    fn clear(&mut self) {
        (self.oldest, self.rocks_kept) = (self.latest + 1, 0);
    }

    /// Waves after the newest rock stay, or no reader could get from there to the present.
    fn apply_retention(&mut self) {
        let expired = self.latest.saturating_sub(self.waves_kept);
        self.oldest = self.oldest.max(expired.min(self.span().rock.unwrap_or(u64::MAX)) + 1);
    }
}

impl Node {
    pub(crate) fn append_wave(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        number: Option<u64>,
        value: Content,
    ) -> Result<(), Failure> {
        let series = self.series_handle(audience, path)?;
        self.append(asker, series, value, move |record| record.next_wave(number));
        Ok(())
    }

    pub(crate) fn append_rock(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        number: Option<u64>,
        value: Content,
    ) -> Result<(), Failure> {
        let series = self.series_handle(audience, path)?;
        self.append(asker, series, value, move |record| record.next_rock(number));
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
                    node.when_durable(move |node| node.reply(&asker, Reply::Span(record.span())));
                }
                (Ok(mut record), Some(retention)) => {
                    match retention {
                        Retention::Keep(waves) => record.waves_kept = waves,
                        _ => record.clear(),
                    }
                    node.commit_series(asker, series, record);
                }
            }
            node.end_turn(&turn);
        });
        Ok(())
    }

    fn series_handle(&mut self, audience: Audience, path: Path) -> Result<Handle, Failure> {
        let wave = Extension::new(extension::Kind::Wave, LONGEST_NUMBER, &path);
        let way = Way::to(self.ship(), audience);
        // The longest name that a subscriber needs asks whether a wave was deleted.
        let longest = Extension::new(extension::Kind::Yore, LONGEST_NUMBER, &wave.to_path(way)?);
        self.keys.outbound(audience, &longest.to_path(way)?)?;
        Ok(Handle { audience, key: BindingKey::new(&self.keys, audience, path)? })
    }

    /// A series as it stands, which is empty if it is new or a breach has voided its values.
    fn series_record(&self, key: &BindingKey) -> Result<SeriesRecord, Failure> {
        let rifts = key.rifts(&self.keys);
        let mut record = match self.store.series.get(key) {
            Some(series) => series.record.clone(),
            None if self.store.series.len() < MAX_SERIES => SeriesRecord::new(rifts),
            None => {
                let text = format!("this ship has {MAX_SERIES} series already; use one of those");
                return Err(Failure::new("limit", text));
            }
        };
        if std::mem::replace(&mut record.rifts, rifts) != rifts {
            record.clear();
        }
        Ok(record)
    }

    /// The turn ends before the commit, so that appends in a row share one.
    fn append(
        &mut self,
        asker: Asker,
        series: Handle,
        value: Content,
        choose: impl FnOnce(&SeriesRecord) -> Result<Case, Failure> + Send + 'static,
    ) {
        let intake = Intake::new(Vec::new(), value);
        let (turn, held_bytes) = (Turn::Series(series.key.clone()), intake.held_bytes);
        self.hold(held_bytes);
        self.in_turn(turn.clone(), move |node| {
            let chosen = node.series_record(&series.key).and_then(|record| {
                let case = choose(&record)?;
                let path = node.case_path(&series, case)?;
                Ok((case, node.keys.outbound(series.audience, &path)?.cipher))
            });
            let host = asker.clone();
            let finish = move |node: &mut Node, stored: Result<(Case, Stored), Failure>| {
                let bound =
                    stored.and_then(|(case, it)| node.bind_case(asker.clone(), series, case, it));
                bound.unwrap_or_else(|failure| node.conclude(&asker, Err(failure)));
                node.release(held_bytes);
                node.end_turn(&turn);
            };
            match chosen {
                Ok((case, cipher)) => {
                    node.store_value(&host, intake, cipher, move |node, stored| {
                        finish(node, stored.map(|stored| (case, stored)));
                    })
                }
                Err(failure) => finish(node, Err(failure)),
            }
        });
    }

    fn bind_case(
        &mut self,
        asker: Asker,
        series: Handle,
        case: Case,
        stored: Stored,
    ) -> Result<(), Failure> {
        let path = self.case_path(&series, case)?;
        let mut record =
            self.series_record(&series.key).inspect_err(|_| self.discard_stored(stored.clone()))?;
        record.add(case);
        self.keep(&stored);
        let audience = series.audience;
        let binding = Binding::new(stored, record.rifts, audience);
        self.records.put(&series.key.with_path(path.clone()), &binding);
        self.commit_series(asker, series, record);
        // Subscribers are waiting for it already.
        self.when_durable(move |node| {
            if let Ok(outbound) = node.keys.outbound(audience, &path) {
                node.handle_want(outbound.topic, Piece::Head);
            }
        });
        Ok(())
    }

    fn commit_series(&mut self, asker: Asker, series: Handle, mut record: SeriesRecord) {
        record.apply_retention();
        let span = record.span();
        self.records.put(&series.key, &record);
        let empty = || Series::new(SeriesRecord::new(record.rifts));
        self.store.series.entry(series.key.clone()).or_insert_with(empty).record = record.clone();
        self.warn_of_disk(&asker);
        self.when_durable(move |node| {
            let tick = node.clock.steady_tick(node.now);
            if let Some(found) = node.store.series.get_mut(&series.key) {
                found.history.push(tick, span);
            }
            node.reply(&asker, Reply::Span(span));
            node.sweep_series(series);
        });
    }

    fn case_path(&self, series: &Handle, case: Case) -> Result<Path, Failure> {
        Extension::of_case(case, &series.key.path).to_path(Way::to(self.ship(), series.audience))
    }

    /// Frees the space of some deleted cases. What a crash interrupts, the next change finishes.
    fn sweep_series(&mut self, series: Handle) {
        let Some(found) = self.store.series.get_mut(&series.key).filter(|it| !it.is_sweeping)
        else {
            return;
        };
        let record = &found.record;
        let rocks = record.rocks[..record.deleted_rocks()].iter().copied();

        let waves = (record.unswept..record.oldest).map(Case::Wave);
        let cases: Vec<_> = rocks.map(Case::Rock).chain(waves).take(CASES_A_SWEEP).collect();
        if cases.is_empty() {
            return;
        }
        found.is_sweeping = true;
        let key_of = |&case: &Case| Some(series.key.with_path(self.case_path(&series, case).ok()?));
        let keys: Vec<_> = cases.iter().filter_map(key_of).collect();
        let database = self.records.database.clone();
        // A record that cannot be read goes too, at the price of any file that it names.
        let find = move |key: BindingKey| {
            let binding = database.get::<Binding>(&key).ok().flatten();
            (key, binding.and_then(|binding| binding.value))
        };
        let find_all = move || keys.into_iter().map(find).collect::<Vec<_>>();
        // Only what is durable can be looked up.
        self.when_durable(move |node| {
            node.work(find_all, move |node, found| node.remove_cases(series, &cases, found));
        });
    }

    fn remove_cases(
        &mut self,
        series: Handle,
        cases: &[Case],
        found: Vec<(BindingKey, Option<Stored>)>,
    ) {
        for (key, stored) in found {
            self.records.remove::<Binding>(&key);
            stored.into_iter().for_each(|stored| self.discard_stored(stored));
            if let Ok(outbound) = self.keys.outbound(series.audience, &key.path) {
                self.order(Order::Forget { topic: Some(outbound.topic) });
            }
        }
        let Some(Series { record, is_sweeping, .. }) = self.store.series.get_mut(&series.key)
        else {
            return;
        };
        for &case in cases {
            match case {
                Case::Rock(number) => record.rocks.retain(|&rock| rock != number),
                Case::Wave(number) => record.unswept = number + 1,
            }
        }
        *is_sweeping = false;
        self.records.put(&series.key, &*record);
        self.sweep_series(series);
    }
}
