//! Reading other ships' values.
//!
//! A read is first `asking`: the driver seeks a first page, and we authenticate it. It then becomes
//! a `download`, whose frames go through a `checker` and a `sink` into memory or into a file with a `checkpoint`.
//! Memory is shared out as `room`, and a read that loses it waits on the `shelf`.

mod asking;
mod checker;
mod checkpoint;
mod delivery;
mod download;
pub(crate) mod fallback;
mod file_output;
mod hosts;
mod inquiry;
mod layout;
mod replica;
mod room;
mod shelf;
mod silence;
mod sink;
mod stream;
mod window;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use checkpoint::Checkpoint;
pub(crate) use checkpoint::Label;
use download::Download;
pub(crate) use hosts::MAX_NOUN_BYTES;
use mesa_arena::{Arena, Pool, Shares};
use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::{SaveForm, Source};
use mesa_serf_proto::pipe::{Head, Origin, ReadId, Topic};
use mesa_wire::Ship;
pub(crate) use sink::Fetched;

use crate::disk::DiskFile;
use crate::error::{Failure, Result};
use crate::keys::{Inbound, Keys, Outbound};
use crate::records::Database;
use crate::routes::{RouteCx, Routes};
use crate::runtime::{Asker, Done, Quota, ReadNews, context, lend};
use crate::store::{Store, StoreCx};

/// The [`Quota`] of hosts' reads. Flows have their own limits.
const MAX_HOST_READS: usize = 65_536;

/// The memory for frames that wait to be written, unless two frames need more.
const FRAME_BUDGET_BYTES: usize = 20 << 20;

/// A read's name inside the keyholder. Its number with the driver changes each time it restarts.
pub(crate) type ReadKey = u64;

pub(crate) struct Reads {
    /// Boxed, since a tree's nodes are half empty.
    table: BTreeMap<ReadKey, Box<Read>>,
    by_id: BTreeMap<ReadId, ReadKey>,
    by_ship: BTreeSet<(Ship, ReadKey)>,
    by_asker: BTreeSet<(Asker, ReadKey)>,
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
    shelf: Shares<room::Holder>,
    deliveries: delivery::Deliveries,
    last_number: u64,
    checkpoints: BTreeMap<Label, Checkpoint>,
    /// The ships whose reads go to the fallback alone, if they can.
    diverted: BTreeSet<Ship>,
    inquiries: inquiry::Inquiries,
    frame_bytes: usize,
    pool: Pool,
}

context!(ReadCx of Reads { reads: Reads, store: Store, routes: Routes, keys: Keys });

/// What to read, and where to put it.
pub(crate) struct Plan {
    source: Source,
    target: Target,
    /// The request that it serves, and whether that hears of progress.
    host: Option<(Asker, bool)>,
    /// The host that the value is for, even if it did not ask for this very read.
    owner: Option<u64>,
    /// A command to send with each peek, if the value is its ack.
    poke: Option<Box<(Topic, Head)>>,
    /// Whether the value is a comet's attestation, which brings the keys that check it.
    is_attestation: bool,
    /// Whether silence is an answer that it expects, as when it asks why another read has none.
    is_question: bool,
    /// Whether it stops asking once its publisher has long been absent, until that is heard.
    is_patient: bool,
    /// Whether the message is wanted as it was sent, still encrypted.
    is_sealed: bool,
    /// A request that it is one part of, which hears if it is held up.
    whole: Option<Asker>,
    /// Its ring, if its file is one.
    stream: Option<Box<stream::Stream>>,
    /// The message, if it is one of our own.
    own: Option<Box<(crate::store::Message, Outbound)>>,
}

enum Target {
    Memory { max_bytes: u64 },
    File(Destination),
}

/// A file to read into.
pub(crate) struct Destination {
    pub(crate) file: Arc<dyn DiskFile>,
    pub(crate) form: SaveForm,
    pub(crate) label: Label,
    /// How much of the file its host has used, if the host sets the pace.
    pub(crate) pace: Option<u64>,
    pub(crate) max_bytes: u64,
}

struct Read {
    plan: Plan,
    /// `None` once it is over, while it saves its last checkpoint.
    done: Option<Done<Fetched>>,
    /// Its number with the driver and its name there, unless it waits for keys.
    asked: Option<Asked>,
    download: Option<Box<Download>>,
    /// Whether its sink is in a job or waits for a commit.
    is_busy: bool,
    /// Whether its host has been told that it is held up.
    is_waiting: bool,
    /// Whether it may record checkpoints.
    keeps_progress: bool,
    /// How often its file has been found changed by someone else.
    disturbances: u32,
    /// What its first page claimed, if that is not all of it or it is to be a bundle.
    vouched: Option<Box<Header>>,
    inquiry: inquiry::Inquiry,
    seat: room::Seat,
    shelved: Option<Box<shelf::Shelved>>,
    /// Whether it has all of its jam, in `value` or on the shelf, and waits only for its host.
    is_whole: bool,
    value: Option<Vec<u8>>,
}

struct Asked {
    id: ReadId,
    topic: Topic,
    /// `None` for an attestation, or a value of our own.
    inbound: Option<Box<Inbound>>,
    accepted: Option<Box<Accepted>>,
    is_fetching: bool,
    /// The message, if it is being read from the pier instead.
    replica: Option<Box<crate::store::Message>>,
}

/// An authentic first page that the driver has not yet been told to fetch by.
struct Accepted {
    message: sink::Claimed,
    head: Head,
    origin: Origin,
}

impl Plan {
    pub(crate) fn to_memory(source: Source, max_bytes: u64) -> Self {
        Self {
            source,
            target: Target::Memory { max_bytes },
            host: None,
            owner: None,
            poke: None,
            is_attestation: false,
            is_question: false,
            is_patient: false,
            is_sealed: false,
            whole: None,
            stream: None,
            own: None,
        }
    }

    pub(crate) fn to_file(source: Source, destination: Destination) -> Self {
        Self { target: Target::File(destination), ..Self::to_memory(source, 0) }
    }

    pub(crate) fn attestation(source: Source) -> Self {
        Self { is_attestation: true, ..Self::to_memory(source, 0) }
    }

    pub(crate) fn for_host(self, asker: Asker, with_progress: bool) -> Self {
        Self { owner: Some(asker.host), host: Some((asker, with_progress)), ..self }
    }

    pub(crate) fn owned_by(self, host: u64) -> Self {
        Self { owner: Some(host), ..self }
    }

    pub(crate) fn question(self) -> Self {
        Self { is_question: true, ..self }
    }

    pub(crate) fn patient(self, is_patient: bool) -> Self {
        Self { is_patient, ..self }
    }

    pub(crate) fn telling(self, asker: Asker) -> Self {
        Self { whole: Some(asker), ..self }
    }

    pub(crate) fn with_poke(self, payload: Topic, head: Head) -> Self {
        Self { poke: Some(Box::new((payload, head))), ..self }
    }

    fn destination(&self) -> Option<&Destination> {
        if let Target::File(destination) = &self.target { Some(destination) } else { None }
    }

    fn max_bytes(&self) -> u64 {
        let (Target::Memory { max_bytes } | Target::File(Destination { max_bytes, .. })) =
            self.target;
        max_bytes
    }

    fn holder(&self) -> room::Holder {
        (self.owner, self.source.ship)
    }

    /// Who hears that it is held up.
    fn listener(&self) -> Option<Asker> {
        self.watcher().or_else(|| self.whole.clone())
    }

    fn watcher(&self) -> Option<Asker> {
        self.host
            .as_ref()
            .filter(|(_, with_progress)| *with_progress)
            .map(|(asker, _)| asker.clone())
    }
}

impl Reads {
    pub(crate) fn load(frame_bytes: usize, database: &Database) -> io::Result<Self> {
        Ok(Self {
            table: BTreeMap::new(),
            by_id: BTreeMap::new(),
            by_ship: BTreeSet::new(),
            by_asker: BTreeSet::new(),
            saves: BTreeMap::new(),
            with_files: BTreeMap::new(),
            quota: Quota::new(MAX_HOST_READS),
            draining: BTreeMap::new(),
            labels: BTreeMap::new(),
            parked: BTreeSet::new(),
            has_room_changed: false,
            rooms: room::Rooms::new(),
            shelf: Shares::new(shelf::MAX_SHELVED_BYTES, room::PATIENCE),
            deliveries: delivery::Deliveries::default(),
            last_number: 0,
            checkpoints: database.all::<Checkpoint>()?.into_iter().collect(),
            diverted: BTreeSet::new(),
            inquiries: inquiry::Inquiries::new(),
            frame_bytes,
            pool: Pool::new(FRAME_BUDGET_BYTES.max(2 * Pool::cost([frame_bytes]))),
        })
    }

    pub(crate) fn arena_for(&self, bytes: usize) -> io::Result<Option<Arena>> {
        if !(1..=self.frame_bytes).contains(&bytes) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a frame of an impossible size",
            ));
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
        let reads = &mut self.reads;
        let pair = plan.host.as_ref().map(|(asker, _)| (asker.host, plan.source.ship));
        if pair.is_some_and(|pair| !reads.quota.admits(self.now, pair)) {
            bail!(Limit, "{MAX_HOST_READS} reads are already open; cancel some");
        }
        let key = reads.next_number();
        reads.by_ship.insert((plan.source.ship, key));
        reads.by_asker.extend(plan.host.as_ref().map(|(asker, _)| (asker.clone(), key)));
        pair.into_iter().for_each(|pair| reads.quota.add(self.now, pair, 1));
        reads.with_files.extend(plan.destination().and(pair).map(|pair| (key, pair)));

        let read = Read {
            inquiry: inquiry::Inquiry::for_plan(&plan),
            vouched: None,
            keeps_progress: plan.stream.is_none(),
            plan,
            done: Some(done),
            asked: None,
            download: None,
            is_busy: false,
            is_waiting: false,
            disturbances: 0,
            seat: room::Seat::default(),
            shelved: None,
            is_whole: false,
            value: None,
        };
        reads.table.insert(key, Box::new(read));
        self.ask(key).inspect_err(|_| self.cancel_read(key))?;
        Ok(key)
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
        let unanswered = self.reads.table.iter().filter(|(_, read)| read.download.is_none());
        for key in unanswered.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.restart_read(key);
        }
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
        let plan = &self.reads.table.get(&key)?.plan;
        self.reads.by_ship.remove(&(plan.source.ship, key));
        if let Some(Destination { label: Label::Host(label), .. }) = plan.destination() {
            self.reads.saves.remove(label);
        }
        if let Some((asker, _)) = &plan.host {
            self.reads.by_asker.remove(&(asker.clone(), key));
            self.reads.quota.remove((asker.host, plan.source.ship));
            self.reads.with_files.remove(&key);
        }
        plan.owner.into_iter().for_each(|host| self.reads.deliveries.forget(host, key));
        self.advance(key);
        Some(done)
    }
}
