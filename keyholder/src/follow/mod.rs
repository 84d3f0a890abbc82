//! Following another ship's series: its newest rock, then each wave in order, by ordinary reads.

mod pine;
mod places;
mod window;

use std::io;
use std::time::Duration;

use mesa_arena::Shares;
use mesa_serf_proto::host::{Case, Place, Reply, Source, Span, Start};
use mesa_wire::Ship;
use pine::{Freshness, Search};
use places::Places;
use smart_default::SmartDefault;
use window::{ReadCase, Window};

use crate::error::{Cause, Failure, Result};
use crate::extension::{Extension, Word};
use crate::keys::Keys;
use crate::read::{Fetched, MAX_NOUN_BYTES, Plan, ReadCx, ReadKey, Reads};
use crate::records::Database;
use crate::routes::Routes;
use crate::runtime::{Asker, Context, Table, Timer, context, lend};
use crate::store::Store;

/// The cases of all follows that wait for their turn, shared among hosts and ships.
const ALL_EARLY_BYTES: u64 = 16 << 20;
/// A follow that gets nothing for this long has reached the end of its series.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The pause when a span names the very case that was found to be deleted.
const STALE_PAUSE: Duration = Duration::from_secs(1);

#[derive(SmartDefault)]
pub(crate) struct Follows {
    /// A follow gets a new key whenever it starts again, so that older news of it is ignored.
    table: Table<u64, Follow>,
    searches: Table<u64, Search>,
    places: Places,
    #[default(Shares::new(ALL_EARLY_BYTES, Duration::ZERO))]
    early: Shares<(u64, Ship)>,
    last_key: u64,
}

context!(FollowCx of Follows {
    follows: Follows, reads: Reads, store: Store, routes: Routes, keys: Keys
});

struct Follow {
    asker: Asker,
    source: Source,
    /// The last wave that the host has had.
    place: Option<Place>,
    stage: FollowStage,
    /// Whether a case is on its way to the host, which the next must not overtake.
    is_delivering: bool,
}

enum FollowStage {
    Seeking(u64),
    /// It seeks again when the timer runs.
    Pausing {
        _timer: Timer,
    },
    Reading(Window),
}

impl Follows {
    pub(crate) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self { places: Places::load(database)?, ..Self::default() })
    }

    fn next_key(&mut self) -> u64 {
        self.last_key += 1;
        self.last_key
    }

    fn window(&mut self, key: u64) -> Option<&mut Window> {
        match &mut self.table.get_mut(&key)?.stage {
            FollowStage::Reading(window) => Some(window),
            _ => None,
        }
    }
}

impl Follow {
    fn pair(&self) -> (u64, Ship) {
        (self.asker.host, self.source.ship)
    }
}

impl FollowCx<'_> {
    lend! { fn reads() -> ReadCx { reads, store, routes, keys } }

    pub(crate) fn follow(&mut self, asker: Asker, source: Source, start: Start) -> Result<()> {
        let standing = self.follows.table.values().map(Follow::pair);
        self.runtime.check_standing_with(standing, (asker.host, source.ship))?;
        let place = match start {
            Start::After(place) => Some(place),
            Start::Saved(label) => self.follows.places.get(&source, label),
            _ => None,
        };
        self.find_start(asker, source, place, None, Freshness::Shared);
        Ok(())
    }

    /// Goes on with whatever was held up by a host that had fallen behind.
    pub(crate) fn resume_follows(&mut self, host: u64) {
        for key in self.follows.table.keys_where(|follow| follow.asker.host == host) {
            self.deliver_cases(key);
        }
    }

    /// After a breach, nothing of a ship's series is left, and their numbers may start again.
    pub(crate) fn restart_follows(&mut self, ship: Ship) {
        for key in self.follows.table.keys_where(|follow| follow.source.ship == ship) {
            if let Some(Follow { asker, source, .. }) = self.stop_follow(key) {
                self.find_start(asker, source, None, None, Freshness::Shared);
            }
        }
    }

    pub(crate) fn dismiss_follows(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        for key in self.follows.table.keys_where(|follow| is_gone(&follow.asker)) {
            self.stop_follow(key);
        }
        for key in self.follows.searches.keys_where(|search| is_gone(&search.asker)) {
            self.stop_search(key);
        }
    }

    /// `deleted` is the case that was due, if that turned out to be gone.
    fn find_start(
        &mut self,
        asker: Asker,
        source: Source,
        place: Option<Place>,
        deleted: Option<Case>,
        freshness: Freshness,
    ) {
        let key = self.follows.next_key();
        let search =
            self.seek_span(asker.clone(), source.clone(), freshness, move |cx, span| match span {
                Ok(span) => cx.start_reading(key, span, deleted, freshness),
                Err(failure) => cx.fail_follow(key, failure),
            });
        let stage = FollowStage::Seeking(search);
        self.follows
            .table
            .insert(key, Follow { asker, source, place, stage, is_delivering: false });
    }

    fn find_start_again(&mut self, key: u64, deleted: Case, freshness: Freshness) {
        if let Some(Follow { asker, source, place, .. }) = self.stop_follow(key) {
            self.find_start(asker, source, place, Some(deleted), freshness);
        }
    }

    fn start_reading(&mut self, key: u64, span: Span, deleted: Option<Case>, freshness: Freshness) {
        let Some(follow) = self.follows.table.get_mut(&key) else { return };
        let rift = self.keys.rift(follow.source.ship);
        follow.place.take_if(|place| place.rift.is_some_and(|earlier| earlier != rift));
        let next = follow.place.map(|place| place.number.saturating_add(1));
        let mut due = match next {
            Some(next) if next >= span.oldest => Case::Wave(next),
            _ => span.rock.map_or(Case::Wave(span.oldest), Case::Rock),
        };
        let mut missed = next
            .filter(|&next| next < span.oldest)
            .map(|first| (first, span.rock.unwrap_or(span.oldest - 1)));
        if Some(due) == deleted {
            if freshness == Freshness::Shared {
                let seek = Self::later(move |cx| cx.find_start_again(key, due, Freshness::Exact));
                return follow.stage =
                    FollowStage::Pausing { _timer: self.runtime.after(STALE_PAUSE, seek) };
            }
            // The series still counts it, so the publisher has lost it.
            let last = if let Case::Wave(lost) = due { lost } else { span.oldest - 1 };
            missed =
                Some((next.unwrap_or(span.oldest), last)).filter(|(first, last)| first <= last);
            follow.place = Some(Place { number: last, rift: Some(rift) });
            due = Case::Wave(last.saturating_add(1));
        }
        follow.stage = FollowStage::Reading(Window::new(due, span.latest));
        if let Some((first, last)) = missed {
            let asker = follow.asker.clone();
            self.runtime.reply(&asker, Reply::Missed { first, last });
        }
        self.deliver_cases(key);
    }

    fn deliver_cases(&mut self, key: u64) {
        let follow = self.follows.table.get(&key).filter(|follow| !follow.is_delivering);
        if let Some(follow) =
            follow.filter(|it| self.reads.takes_value(self.runtime, it.asker.host))
        {
            let (host, source) = (follow.asker.host, follow.source.clone());
            if !self.deliver_due(key) {
                self.fill_window(key, host, &source).unwrap_or_else(|it| self.fail_follow(key, it));
            }
        }
    }

    /// Returns whether the case that is due had come. Those after it follow by themselves.
    fn deliver_due(&mut self, key: u64) -> bool {
        let due = self.follows.window(key).and_then(Window::take_due);
        let (Some((case, outcome)), Some(follow)) = (due, self.follows.table.get_mut(&key)) else {
            return false;
        };
        match outcome {
            Ok(ReadCase { rift, path, jam }) => {
                self.follows.early.remove(follow.pair(), jam.len() as u64);
                follow.place = Some(Place { number: case.number(), rift: Some(rift) });
                follow.is_delivering = true;
                let host = follow.asker.host;
                let give = Self::then(move |cx, value: Result<_, _>| {
                    let Some(follow) = cx.follows.table.get_mut(&key) else { return };
                    follow.is_delivering = false;
                    // What cannot go in a frame is the host's to read, by the path that it is told.
                    let elsewhere = Reply::CaseAt { rift, case, path };
                    let reply = value.map_or(elsewhere, |value| Reply::Case { rift, case, value });
                    cx.runtime.reply(&follow.asker, reply);
                    cx.deliver_cases(key);
                });
                self.reads().decode_value(host, jam, give);
            }
            Err(failure) if failure.cause == Cause::Deleted => {
                self.find_start_again(key, case, Freshness::Shared);
            }
            Err(failure) => self.fail_follow(key, failure),
        }
        true
    }

    fn fill_window(&mut self, key: u64, host: u64, series: &Source) -> Result<()> {
        for case in self.follows.window(key).map(|window| window.missing()).unwrap_or_default() {
            let read = self.read_case(key, host, case, series)?;
            self.follows.window(key).into_iter().for_each(|window| window.start(case, read));
        }
        if let Some(read) = self.follows.window(key).and_then(|window| window.due_read()) {
            self.reads().inquire_if_silent(read, &[Word::Yore, Word::Deny]);
        }
        self.narrow_when_idle(key);
        Ok(())
    }

    /// A burst leaves many reads past the end of the series, each of which would be renewed.
    fn narrow_when_idle(&mut self, key: u64) {
        let Some(window) = self.follows.window(key) else { return };
        let Some(due) = window.due_if_wide() else { return };
        let narrow = Self::later(move |cx| {
            let spare =
                cx.follows.window(key).expect("its timer would have gone with it").narrow(due);
            spare.into_iter().for_each(|read| cx.reads().cancel_read(read));
            cx.narrow_when_idle(key);
        });
        window.idle_check.set(self.runtime, IDLE_AFTER, narrow);
    }

    fn read_case(&mut self, key: u64, host: u64, case: Case, series: &Source) -> Result<ReadKey> {
        let source = Extension::of_case(case, &series.path).beside(series, self.keys.ship())?;
        let (ship, path, asked_at) = (source.ship, source.path.clone(), self.now);
        let take = Self::then(move |cx, fetched: Result<Fetched>| {
            let taken = cx.now - asked_at;
            cx.follows.window(key).into_iter().for_each(|window| window.note_time(case, taken));
            let jam = match fetched {
                Err(failure) if failure.cause == Cause::TooLarge => Ok(Vec::new()),
                fetched => fetched.map(|fetched| fetched.jam),
            };
            let rift = cx.keys.rift(ship);
            cx.take_case(key, case, jam.map(|jam| ReadCase { rift, path, jam }));
        });
        self.reads().start_read(Plan::to_memory(source, MAX_NOUN_BYTES).owned_by(host), take)
    }

    fn take_case(&mut self, key: u64, case: Case, outcome: Result<ReadCase>) {
        let Follows { table, early, .. } = &mut self.follows;
        let Some(follow) = table.get_mut(&key) else { return };
        let (pair, bytes) = (follow.pair(), outcome.as_ref().map_or(0, |found| found.jam.len()));
        let FollowStage::Reading(window) = &mut follow.stage else { return };
        // Its read has waited for the host already.
        let goes_now = window.is_due(case) && !follow.is_delivering;
        let may_wait = window.has_room_for(bytes) && early.admits(self.now, pair, bytes as u64);
        if !goes_now && !may_wait {
            window.put_off(case);
        } else if window.fill(case, outcome) {
            early.add(self.now, pair, bytes as u64);
        }
        if !(goes_now && self.deliver_due(key)) {
            self.deliver_cases(key);
        }
    }

    fn fail_follow(&mut self, key: u64, failure: Failure) {
        if let Some(follow) = self.stop_follow(key) {
            self.runtime.conclude(&follow.asker, Err(failure));
        }
    }

    fn stop_follow(&mut self, key: u64) -> Option<Follow> {
        let follow = self.follows.table.remove(&key)?;
        match &follow.stage {
            FollowStage::Seeking(search) => drop(self.stop_search(*search)),
            FollowStage::Pausing { .. } => {}
            FollowStage::Reading(window) => {
                self.follows.early.remove(follow.pair(), window.held_bytes() as u64);
                window.reads().for_each(|read| self.reads().cancel_read(read));
            }
        }
        Some(follow)
    }
}
