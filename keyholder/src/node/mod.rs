//! The keyholder's logic, with no I/O of its own: events in, actions out.

mod driver;
mod hosts;
mod requests;
mod status;
mod work;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use driver::DriverLink;
pub(crate) use driver::Dropped;
pub(crate) use hosts::{Asker, Hosts};

use mesa_serf_proto::control::SandboxLayer;
use mesa_serf_proto::host::{Reply, Request, RequestId};
use mesa_serf_proto::pipe::{Order, Parcel, Report};
use mesa_wire::Ship;
pub use work::{Completion, Job};
pub(crate) use work::{Continuation, Scratch, Turn};

use crate::clock::Clock;
use crate::disk::Disk;
use crate::error::Error;
use crate::flow::{Flows, LONG_GONE};
use crate::follow::Follows;
use crate::keys::{CheckedClaim, Claim, Entropy, Keys};
use crate::legacy::Legacy;
use crate::pier::{self, Health};
use crate::read::Reads;
use crate::records::Records;
use crate::store::Store;

/// A keyholder without its sockets and threads. Feed it with [`handle`](Self::handle), then call
/// [`poll`](Self::poll) and carry out each [`next_action`](Self::next_action).
pub struct Node {
    pub(crate) now: Instant,
    pub(crate) clock: Clock,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) scratch: Scratch,
    pub(crate) records: Records,
    pub(crate) health: Health,
    pub(crate) keys: Keys,
    pub(crate) store: Store,
    pub(crate) reads: Reads,
    pub(crate) flows: Flows,
    pub(crate) follows: Follows,
    pub(crate) legacy: Legacy,
    pub(crate) hosts: Hosts,
    driver: DriverLink,
    agenda: work::Agenda,
    actions: VecDeque<Action>,
    /// Only reported.
    pub(crate) sandbox: Vec<SandboxLayer>,
}

/// What a node starts with.
pub struct Setup {
    /// Who the operator says that it is.
    pub identity: Claim,
    /// The size of the frames that the driver hands over.
    pub frame_bytes: usize,
    /// The secret seed of every key that it makes.
    pub entropy: [u8; 32],
}

/// Something that happened.
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
#[allow(clippy::large_enum_variant, reason = "the large variants are the common ones")]
pub enum Event {
    /// A new driver, which knows nothing, is on the pipe.
    DriverUp { pid: u32 },
    /// The pipe is closed.
    DriverDown,
    /// The driver said something.
    Report(Parcel<Report>),
    /// A host asked for something. No number of a host is used twice.
    Request { host: u64, id: RequestId, request: Request },
    /// A host's connection is closed.
    HostGone(u64),
    /// A host has fallen behind in reading its replies, or has caught up.
    HostBacklog { host: u64, full: bool },
    /// A job has run.
    Finished(Completion),
    /// The system says that it is this long since 1970. The node counts on from the last such word.
    Clock(Duration),
}

/// Something to do.
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
#[allow(clippy::large_enum_variant, reason = "the large variants are the common ones")]
pub enum Action {
    /// Tell the driver.
    Order(Parcel<Order>),
    /// Tell a host.
    Reply { host: u64, id: RequestId, reply: Reply },
    /// Run a job, on any thread and in any order.
    Work(Job),
    /// Run a job that commits records, which should not wait behind others.
    Commit(Job),
    /// Close the pipe and have the driver replaced, since it broke the protocol.
    KillDriver,
}

impl Node {
    /// Opens the pier on `disk`, making it if need be. This alone does its I/O in place.
    pub fn open(setup: Setup, disk: Arc<dyn Disk>, now: Instant) -> Result<Self, Error> {
        // A bad key file must fail before anything is written.
        let claim = setup.identity.check()?;
        let pier::Opened { database, damage, finish } = pier::open(&disk)?;
        let records = Records::new(database);
        let database = records.database.clone();
        let mut entropy = Entropy::new(setup.entropy);
        let has_no_keys = matches!(claim, CheckedClaim::Stored);
        let (identity, change) = claim.settle(&database, &mut entropy)?;
        database.start_writing()?;
        let store = Store::load(&*disk, &database, &mut entropy)?;
        // What is being mended was named when it was found.
        database.take_damage();
        let mut health = Health::default();
        damage.into_iter().for_each(|damage| health.note_damage(damage));
        let mut node = Self {
            now,
            clock: Clock::starting_at(now, store.spent_tick()),
            scratch: Scratch::new(),
            store,
            keys: Keys::load(identity, entropy, &database)?,
            reads: Reads::load(setup.frame_bytes, &database)?,
            flows: Flows::load(&*disk, &database, now)?,
            follows: Follows::load(&database)?,
            legacy: Legacy::new(),
            hosts: Hosts::default(),
            driver: DriverLink::default(),
            agenda: work::Agenda::default(),
            actions: VecDeque::new(),
            sandbox: Vec::new(),
            records,
            health,
            disk,
        };
        if let Some(identity) = change {
            node.record_identity(&identity);
            node.records.commit_now()?;
            node.take_identity(identity);
            // Keys that were made here and now have never been used.
            node.flows.are_new_bones_free = has_no_keys;
        }
        if finish.run(&*node.disk, &mut node.records)? {
            node.leave_all_bones("this pier has been copied, moved or repaired since it last ran");
        }
        database.tend();
        node.clear_voided_series();
        node.expire_finished_checkpoints();
        node.resume_flows();
        Ok(node)
    }

    /// Takes in an event.
    pub fn handle(&mut self, now: Instant, event: Event) {
        self.now = now;
        match event {
            Event::DriverUp { pid } => self.driver_up(pid),
            Event::DriverDown => self.driver_down(),
            Event::Report(report) => self.handle_report(report),
            Event::Request { host, id, request } => {
                self.handle_request(Asker { host, id }, request)
            }
            Event::HostGone(host) => self.host_gone(host),
            Event::HostBacklog { host, full } => self.host_backlog(host, full),
            Event::Finished(completion) => completion.apply(self),
            Event::Clock(since_1970) => {
                // The first word of the time, at a start, is a leap too.
                if self.clock.set(now, since_1970) >= LONG_GONE / 2 {
                    self.greet_peers();
                }
            }
        }
        self.run_deferred();
    }

    /// Does whatever is due, and returns when it must be called again if nothing else happens.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.now = now;
        loop {
            self.run_timers();
            self.unpark_reads();
            let deadlines = [self.poll_wants(), self.poll_records()];
            if !self.run_deferred() {
                return deadlines.into_iter().chain([self.agenda.next_timer()]).flatten().min();
            }
        }
    }

    /// The next thing to do.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(crate) fn ship(&self) -> Ship {
        self.keys.identity.ship
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }
}
