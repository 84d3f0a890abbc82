//! The keyholder's logic, with no I/O of its own: events in, actions out.
//!
//! The node only joins the parts. It gives each event to one of them, and passes their news on.

mod driver;
mod news;
mod parts;
mod requests;
mod status;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesa_serf_proto::control::SandboxLayer;
use mesa_serf_proto::host::{Request, RequestId};
use mesa_serf_proto::pipe::{Parcel, Report};
use mesa_wire::Ship;

use crate::discovery::Discovery;
use crate::disk::Disk;
use crate::error::Error;
use crate::flow::{Flows, LONG_GONE};
use crate::follow::Follows;
use crate::keys::{CheckedClaim, Claim, Entropy, Keys, OwnShip};
use crate::legacy::Legacy;
use crate::moons::Moons;
use crate::pier;
use crate::read::Reads;
use crate::records::Records;
use crate::routes::Routes;
use crate::runtime::{Action, Asker, Clock, Completion, Continuation, FollowUp, Runtime};
use crate::serve::Server;
use crate::store::Store;

/// A keyholder without its sockets and threads. Feed it with [`handle`](Self::handle), then call
/// [`poll`](Self::poll) and carry out each [`next_action`](Self::next_action).
pub struct Node {
    runtime: Runtime,
    keys: Keys,
    routes: Routes,
    store: Store,
    reads: Reads,
    flows: Flows,
    follows: Follows,
    server: Server,
    discovery: Discovery,
    moons: Moons,
    legacy: Legacy,
    status: status::StatusRequests,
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
    /// The driver must be replaced. If it broke the protocol, this is what it sent.
    DriverUnusable(Option<String>),
    /// The driver said something.
    Report(Parcel<Report>),
    /// A host asked for something. No number of a host is used twice.
    Request { host: u64, id: RequestId, request: Request },
    /// A host's connection is closed.
    HostGone(u64),
    /// A host has fallen behind in reading its replies, or has caught up.
    HostBacklog { host: u64, full: bool },
    /// Hosts' connections now hold this many bytes.
    Unread(u64),
    /// A galaxy's name leads to this address.
    Galaxy { galaxy: Ship, address: SocketAddr },
    /// A job has run.
    Finished(Completion),
    /// The system says that it is this long since 1970. The node counts on from the last such word.
    Clock(Duration),
}

impl Node {
    /// Opens the pier on `disk`, making it if need be. This alone does its I/O in place.
    pub fn open(setup: Setup, disk: Arc<dyn Disk>, now: Instant) -> Result<Self, Error> {
        // A bad key file must fail before anything is written.
        let claim = setup.identity.check()?;
        let pier::Opened { database, damage, finish } = pier::open(&disk)?;
        let records = Records::new(database);
        let database = records.database().clone();
        let mut entropy = Entropy::new(setup.entropy);
        let has_no_keys = matches!(claim, CheckedClaim::Stored { .. });
        let (identity, change) = claim.settle(&database, &mut entropy)?;
        database.start_writing()?;
        let store = Store::load(&*disk, &database, &mut entropy)?;
        // What is being mended was named when it was found.
        database.take_damage();

        let server = Server::load(&database)?;
        let clock = Clock::starting_at(now, server.spent_tick());
        let mut reads = Reads::load(setup.frame_bytes, &database)?;
        let mut node = Self {
            runtime: Runtime::new(now, clock, disk.clone(), records),
            keys: Keys::load(identity, entropy, &database)?,
            routes: Routes::load(&database)?,
            legacy: Legacy::load(&database, now, &mut reads)?,
            flows: Flows::load(&*disk, &database, now)?,
            follows: Follows::load(&database)?,
            discovery: Discovery::default(),
            moons: Moons::load(&database)?,
            status: status::StatusRequests::default(),
            store,
            reads,
            server,
        };
        damage.into_iter().for_each(|damage| node.runtime.health().note_damage(damage));
        if let Some(identity) = change {
            node.take_identity(identity);
            node.runtime.records().commit_now()?;
            if has_no_keys {
                node.flows.note_fresh_keys();
            }
        }
        if finish.run(&*disk, node.runtime.records())? {
            node.flows()
                .leave_all_bones("this pier has been copied, moved or repaired since it last ran");
        }
        database.tend();
        node.store().clear_voided_series();
        node.reads().expire_finished_checkpoints();
        node.flows().resume_flows();
        node.moons().resume();
        node.legacy().resume_switches();
        node.follow_up();
        Ok(node)
    }

    /// Makes the node speak Mesa alone. Call it before any driver is up.
    pub fn turn_legacy_off(&mut self) {
        self.legacy().turn_off();
        self.follow_up();
    }

    /// Lets Azimuth say when our life and rift move on, to keys from this file or an earlier one.
    pub(crate) fn follow_azimuth(&mut self, key_file: Option<&[u8]>) {
        self.keys.follow_azimuth();
        // Opening has already refused the file, or warned that it is old.
        key_file.inspect(|text| _ = self.keys.keep_spares(&mut self.runtime, text));
    }

    /// Takes in an event.
    pub fn handle(&mut self, now: Instant, event: Event) {
        self.runtime.set_now(now);
        match event {
            Event::DriverUp { pid } => self.driver_up(pid),
            Event::DriverDown => self.runtime.set_driver(None),
            Event::DriverUnusable(Some(offence)) => self.runtime.condemn_driver(&offence),
            Event::DriverUnusable(None) => self.runtime.replace_driver(),
            Event::Report(report) => self.handle_report(report),
            Event::Request { host, id, request } => {
                self.handle_request(Asker { host, id }, request)
            }
            Event::HostGone(host) => self.host_gone(host),
            Event::HostBacklog { host, full } => self.host_backlog(host, full),
            Event::Unread(bytes) => self.reads.note_unread(bytes),
            Event::Galaxy { galaxy, address } => self.routes().locate_galaxy(galaxy, address),
            Event::Finished(completion) => self.runtime.finish_job(completion),
            Event::Clock(since_1970) => {
                // The first word of the time, at a start, is a leap too.
                if self.runtime.set_clock(since_1970) >= LONG_GONE / 2 {
                    self.flows().greet_peers();
                }
            }
        }
        self.follow_up();
        self.run_deferred();
    }

    /// Does whatever is due, and returns when it must be called again if nothing else happens.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.runtime.set_now(now);
        loop {
            while let Some(then) = self.runtime.next_due() {
                self.run(then);
            }
            self.reads().unpark_reads();
            self.follow_up();
            let wants_at = self.server().poll_wants();
            self.follow_up();
            let deadlines = [wants_at, self.runtime.poll_commits()];
            if !self.run_deferred() {
                return deadlines.into_iter().chain([self.runtime.next_deadline()]).flatten().min();
            }
        }
    }

    /// The next thing to do.
    pub fn next_action(&mut self) -> Option<Action> {
        self.runtime.next_action()
    }

    /// Whether it has so much in hand that hosts should wait.
    pub fn is_busy(&self) -> bool {
        self.runtime.is_busy()
    }

    /// Whether a read cannot start until hosts' connections hold less.
    pub(crate) fn is_crowded_out(&self) -> bool {
        self.reads.is_crowded_out()
    }

    /// A galaxy for the supervisor to look up, if it has been told to look any up.
    pub(crate) fn next_sought_galaxy(&mut self) -> Option<Ship> {
        self.routes.next_sought_galaxy()
    }

    pub(crate) fn identity(&self) -> &OwnShip {
        self.keys.identity()
    }

    /// For `mesa status` to show.
    pub(crate) fn note_sandbox(&mut self, layers: Vec<SandboxLayer>) {
        self.status.sandbox = layers;
    }

    pub(crate) fn commit_failure(&self) -> Option<&str> {
        self.runtime.commit_failure()
    }

    /// Whether every job has finished and every change is durable.
    pub(crate) fn is_settled(&self) -> bool {
        self.runtime.is_settled()
    }

    /// Returns whether it is settled, and hurries the next commit if not.
    /// An error loses nothing, since the journal has all of it by then.
    pub(crate) fn wind_down(&mut self) -> io::Result<bool> {
        if self.runtime.is_settled() {
            return self.runtime.database().flush().map(|()| true);
        }
        self.runtime.hurry();
        Ok(false)
    }

    pub(crate) fn run(&mut self, then: Continuation) {
        then(self);
        self.follow_up();
    }

    /// Passes on each signal and answer, and what that leads to before the next.
    fn follow_up(&mut self) {
        for follow_up in self.runtime.take_follow_ups() {
            match follow_up {
                FollowUp::Signal(signal) => self.pass_on(signal),
                FollowUp::Run(then) => then(self),
            }
            self.follow_up();
        }
    }

    /// Returns whether there was anything to run.
    fn run_deferred(&mut self) -> bool {
        let mut has_run = false;
        while let Some(then) = self.runtime.next_deferred() {
            self.run(then);
            has_run = true;
        }
        has_run
    }
}
