//! Reading other ships' values.
//!
//! A read is first `asking`: the driver seeks a first page, and we authenticate it. It then becomes
//! a `download`, whose frames go through a `checker` and a `sink` into memory or into a file with a
//! `checkpoint`. Memory is shared out as `room`, and a read that loses it waits on the `shelf`.

mod asking;
mod checker;
mod checkpoint;
mod circular;
mod delivery;
mod download;
pub(crate) mod fallback;
mod file_output;
mod hosts;
mod inquiry;
mod layout;
mod plan;
mod replica;
mod room;
mod shelf;
mod silence;
mod sink;
mod stream;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use checkpoint::Checkpoint;
pub(crate) use checkpoint::Label;
use download::Download;
pub(crate) use hosts::MAX_NOUN_BYTES;
use mesa_arena::{Arena, Pool, Shares};
use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::pipe::{Head, Origin, ReadId, Topic};
use mesa_wire::Ship;
pub(crate) use plan::Plan;
pub(crate) use sink::Fetched;
use smart_default::SmartDefault;

use crate::error::{Failure, Result};
use crate::keys::{Inbound, Keys};
use crate::records::Database;
use crate::routes::{RouteCx, Routes};
use crate::runtime::{Asker, Context, Done, Quota, ReadNews, Table, Timer, context, lend};
use crate::store::{Message, Store, StoreCx};

/// The [`Quota`] of hosts' reads. Flows have their own limits.
const MAX_HOST_READS: usize = 65_536;

/// The memory for frames that wait to be written, unless two frames need more.
const FRAME_BUDGET_BYTES: usize = 20 << 20;

/// A read's name inside the keyholder. Its number with the driver changes each time it restarts.
pub(crate) type ReadKey = u64;

#[derive(SmartDefault)]
pub(crate) struct Reads {
    /// Boxed, since a tree's nodes are half empty.
    table: Table<ReadKey, Box<Read>>,
    by_id: BTreeMap<ReadId, ReadKey>,
    by_ship: BTreeSet<(Ship, ReadKey)>,
    by_asker: BTreeSet<(Asker, ReadKey)>,
    #[default(Quota::new(MAX_HOST_READS))]
    quota: Quota,
    /// The open read for each label that a host has given.
    saves: BTreeMap<String, ReadKey>,
    /// The reads that hold a host's file open.
    with_files: BTreeMap<ReadKey, (u64, Ship)>,
    /// Paced saves that are whole, with their lengths, until their hosts have used all of them.
    draining: BTreeMap<Asker, (Label, u64)>,
    /// Which read is writing under each label. One that is over may still be.
    labels: BTreeMap<Label, ReadKey>,
    /// Reads that have their first page, and wait for their label.
    parked: BTreeSet<ReadKey>,
    has_room_changed: bool,
    rooms: room::Rooms,
    #[default(Shares::new(shelf::MAX_SHELVED_BYTES, room::PATIENCE))]
    shelf: Shares<room::Holder>,
    deliveries: delivery::Deliveries,
    last_number: u64,
    checkpoints: BTreeMap<Label, Checkpoint>,
    /// For each checkpoint that is finished, the timer that removes it.
    graces: BTreeMap<Label, Timer>,
    /// The ships whose reads go to the fallback alone, if they can.
    diverted: BTreeSet<Ship>,
    inquiries: inquiry::Inquiries,
    frame_bytes: usize,
    #[default(Pool::new(FRAME_BUDGET_BYTES))]
    pool: Pool,
}

context!(ReadCx of Reads { reads: Reads, store: Store, routes: Routes, keys: Keys });

/// It stays in the table until it is over and has no job out.
struct Read {
    plan: Plan,
    /// `None` once it is over, while it saves its last checkpoint.
    done: Option<Done<Fetched>>,
    /// Its number with the driver and its name there, unless it waits for keys.
    asked: Option<Asked>,
    progress: Progress,
    /// Whether its sink is in a job or waits for a commit.
    is_busy: bool,
    /// Whether it may record checkpoints.
    keeps_progress: bool,
    /// How often its file has been found changed by someone else.
    disturbances: u32,
    /// What its first page claimed, if that is not all of it or it is to be a bundle.
    vouched: Option<Box<Header>>,
    seat: room::Seat,
    shelved: Option<Box<shelf::Shelved>>,
    wait: Waiting,
}

enum Progress {
    Nothing,
    Downloading(Box<Download>),
    /// It waits only for its host. Its jam is here, unless that is shelved.
    Whole(Option<Vec<u8>>),
}

/// What a read does while it has no answer.
#[derive(Default)]
struct Waiting {
    /// Whether its host has been told that it is held up.
    is_told: bool,
    inquiry: inquiry::Inquiry,
    attestation_grace: Timer,
    label_retry: Timer,
    expiry: Timer,
}

struct Asked {
    id: ReadId,
    topic: Topic,
    /// `None` for an attestation, or a value of our own.
    inbound: Option<Box<Inbound>>,
    stage: AskStage,
    /// The message, if it is being read from the pier instead.
    replica: Option<Box<Message>>,
}

enum AskStage {
    Seeking,
    /// It has an authentic first page, which the driver has not yet been told to fetch by.
    Accepted(Box<(sink::Claimed, Head, Origin)>),
    Fetching,
}

impl Read {
    fn download(&self) -> Option<&Download> {
        if let Progress::Downloading(download) = &self.progress { Some(download) } else { None }
    }

    fn fetching(&self) -> Option<&Asked> {
        self.asked.as_ref().filter(|asked| matches!(asked.stage, AskStage::Fetching))
    }

    fn accepted(&self) -> Option<(&Asked, &(sink::Claimed, Head, Origin))> {
        let asked = self.asked.as_ref()?;
        if let AskStage::Accepted(page) = &asked.stage { Some((asked, page)) } else { None }
    }
}

impl Progress {
    /// The download of a read that must have one.
    #[track_caller]
    fn download(&mut self) -> &mut Download {
        let Self::Downloading(download) = self else { panic!("the read has no download") };
        download
    }
}

impl Reads {
    pub(crate) fn load(frame_bytes: usize, database: &Database) -> io::Result<Self> {
        let pool = Pool::new(FRAME_BUDGET_BYTES.max(2 * Pool::cost([frame_bytes])));
        Ok(Self {
            checkpoints: database.all::<Checkpoint>()?,
            frame_bytes,
            pool,
            ..Self::default()
        })
    }

    pub(crate) fn arena_for(&self, bytes: usize) -> io::Result<Option<Arena>> {
        if !(1..=self.frame_bytes).contains(&bytes) {
            let offence = "a frame of an impossible size";
            return Err(io::Error::new(io::ErrorKind::InvalidData, offence));
        }
        Ok(self.pool.take([bytes]))
    }

    /// The publisher of each read.
    pub(crate) fn ships(&self) -> impl Iterator<Item = Ship> {
        self.by_ship.iter().map(|&(ship, _)| ship)
    }

    pub(crate) fn awaits(&self, ship: Ship) -> bool {
        self.keys_from(Some(ship)).next().is_some()
    }

    /// The same, counting only the reads of values.
    pub(crate) fn is_wanted_from(&self, ship: Ship) -> bool {
        let mut purposes = self.keys_from(Some(ship)).map(|key| &self.table[key].plan.purpose);
        purposes.any(|it| matches!(it, plan::Purpose::Value))
    }

    /// Something that a parked read may wait for has come free.
    pub(crate) fn note_room(&mut self) {
        self.has_room_changed = true;
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 5] {
        [
            ("open_reads", self.table.len()),
            ("checkpoints", self.checkpoints.len()),
            ("frame_bytes", self.pool.used_bytes()),
            ("read_memory_bytes", self.rooms.used_bytes() as usize),
            ("shelved_bytes", self.shelf.used() as usize),
        ]
    }

    /// The reads of one ship, or of all.
    fn keys_from(&self, ship: Option<Ship>) -> impl Iterator<Item = ReadKey> {
        let [first, last] = [0, u128::MAX].map(|end| ship.unwrap_or(Ship::new(end)));
        self.by_ship.range((first, 0)..=(last, ReadKey::MAX)).map(|&(_, key)| key)
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

impl ReadCx<'_> {
    lend! {
        fn store() -> StoreCx { store, keys }
        fn routes() -> RouteCx { routes, keys }
    }

    /// Starts a read, which calls `done` unless it is cancelled. It never times out.
    pub(crate) fn start_read(&mut self, plan: Plan, done: Done<Fetched>) -> Result<ReadKey> {
        let (reads, ship) = (&mut self.reads, plan.source.ship);
        if plan.asker().is_some_and(|asker| !reads.quota.admits(self.now, (asker.host, ship))) {
            bail!(Limit, "{MAX_HOST_READS} reads are already open; cancel some");
        }
        let key = reads.next_number();
        reads.by_ship.insert((ship, key));
        if let Some(asker) = plan.asker() {
            reads.by_asker.insert((asker.clone(), key));
            reads.quota.add(self.now, (asker.host, ship), 1);
            reads.with_files.extend(plan.destination.as_ref().map(|_| (key, (asker.host, ship))));
        }
        let read = Read {
            wait: Waiting { inquiry: inquiry::Inquiry::for_plan(&plan), ..Waiting::default() },
            keeps_progress: plan.stream().is_none(),
            plan,
            done: Some(done),
            asked: None,
            progress: Progress::Nothing,
            is_busy: false,
            disturbances: 0,
            vouched: None,
            seat: room::Seat::default(),
            shelved: None,
        };
        reads.table.insert(key, Box::new(read));
        self.ask(key).inspect_err(|_| self.cancel_read(key))?;
        Ok(key)
    }

    /// Starts a read that is cancelled after `lifetime`, if it can be started at all.
    pub(crate) fn read_for(&mut self, lifetime: Duration, plan: Plan, done: Done<Fetched>) {
        if let Ok(key) = self.start_read(plan, done) {
            self.reads.table[key].wait.expiry = self.after(lifetime, move |cx| cx.cancel_read(key));
        }
    }

    /// Ends a read with no word to whoever started it. A read into a file keeps its progress.
    pub(crate) fn cancel_read(&mut self, key: ReadKey) {
        self.close_read(key, None);
    }

    /// Asks again, under the keys as they are now, for one ship's values or for all.
    pub(crate) fn restart_reads(&mut self, ship: Option<Ship>) {
        for key in Vec::from_iter(self.reads.keys_from(ship)) {
            self.restart_read(key);
        }
    }

    /// Asks again for whatever has no first page yet, as the way to its publisher may have changed.
    pub(crate) fn reroute_reads(&mut self) {
        let unanswered = self.reads.table.keys_where(|read| read.download().is_none());
        unanswered.into_iter().for_each(|key| self.restart_read(key));
    }

    pub(crate) fn fail(&mut self, key: ReadKey, failure: Failure) {
        self.end_read(key, Err(failure), None);
    }

    fn restart_read(&mut self, key: ReadKey) {
        self.ask(key).unwrap_or_else(|failure| self.fail(key, failure));
    }

    /// `origin` is where the first page came from, if that page was all of the answer.
    fn end_read(&mut self, key: ReadKey, result: Result<Fetched>, origin: Option<Origin>) {
        if let Some(done) = self.close_read(key, origin) {
            self.runtime.defer(done.with(result));
        }
    }

    fn close_read(&mut self, key: ReadKey, origin: Option<Origin>) -> Option<Done<Fetched>> {
        let done = self.reads.table.get_mut(&key)?.done.take()?;
        self.stop_inquiry(key);
        self.tell_fallback(key, ReadNews::Over);
        self.withdraw(key, origin);
        let plan = &self.reads.table[key].plan;
        self.reads.by_ship.remove(&(plan.source.ship, key));
        if let Some(Label::Host(label)) = plan.label() {
            self.reads.saves.remove(label);
        }
        if let Some(asker) = plan.asker() {
            self.reads.by_asker.remove(&(asker.clone(), key));
            self.reads.quota.remove((asker.host, plan.source.ship));
            self.reads.with_files.remove(&key);
        }
        plan.owner().into_iter().for_each(|host| self.reads.deliveries.forget(host, key));
        self.advance(key);
        Some(done)
    }
}
