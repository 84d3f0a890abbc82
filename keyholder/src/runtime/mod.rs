//! What every part works with: the time, jobs, timers, turns, records, replies and orders.
//!
//! Nothing here knows a part. Work that a part leaves for later is a [`Continuation`], which gets
//! that part's [`Context`] back when it runs. News for a higher part is a [`Signal`].

mod clock;
mod commits;
mod context;
mod health;
mod hosts;
mod jobs;
mod quota;
mod signal;
mod table;
mod timers;
mod turns;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use clock::{Clock, TICKS_A_SECOND};
pub(crate) use context::{
    Context, Continuation, Done, Part, Sequel, Step, Then, Work, context, lend,
};
use health::Health;
pub(crate) use hosts::Asker;
pub(crate) use jobs::Scratch;
pub use jobs::{Completion, Job};
use mesa_arena::Nanos;
use mesa_serf_proto::host::{Reply, RequestId};
use mesa_serf_proto::pipe::{Order, Parcel};
pub(crate) use quota::Quota;
pub(crate) use signal::{PeerChange, ReadNews, Signal};
pub(crate) use table::Table;
pub(crate) use timers::Timer;
pub(crate) use turns::{DECODING, Turn, Turnstile};

use crate::disk::Disk;
use crate::records::Records;

pub(crate) struct Runtime {
    started_at: Instant,
    now: Instant,
    clock: Clock,
    disk: Arc<dyn Disk>,
    records: Records,
    commits: commits::Commits,
    health: Health,
    hosts: hosts::Hosts,
    /// The process on the pipe, while one is and has not been condemned.
    driver_pid: Option<u32>,
    jobs: jobs::Jobs,
    timers: timers::Timers,
    turns: turns::Turns,
    follow_ups: Vec<FollowUp>,
    deferred: VecDeque<Continuation>,
    actions: VecDeque<Action>,
    last_serial: u64,
}

/// Something that is dealt with as soon as the part that is running returns.
pub(crate) enum FollowUp {
    Signal(Signal),
    Run(Continuation),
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

impl Runtime {
    pub(crate) fn new(now: Instant, clock: Clock, disk: Arc<dyn Disk>, records: Records) -> Self {
        Self {
            started_at: now,
            now,
            clock,
            disk,
            records,
            commits: commits::Commits::default(),
            health: Health::default(),
            hosts: hosts::Hosts::default(),
            driver_pid: None,
            jobs: jobs::Jobs::default(),
            timers: timers::Timers::default(),
            turns: turns::Turns::default(),
            follow_ups: Vec::new(),
            deferred: VecDeque::new(),
            actions: VecDeque::new(),
            last_serial: 0,
        }
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// The time as a meter counts it.
    pub(crate) fn nanos(&self) -> Nanos {
        (self.now - self.started_at).as_nanos() as Nanos
    }

    pub(crate) fn set_now(&mut self, now: Instant) {
        self.now = now;
    }

    /// Returns how far that is ahead of what was expected, as it is after the machine has slept.
    pub(crate) fn set_clock(&mut self, since_1970: Duration) -> Duration {
        self.clock.set(self.now, since_1970)
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    pub(crate) fn health(&mut self) -> &mut Health {
        &mut self.health
    }

    /// A number that this run has not had before.
    pub(crate) fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub(crate) fn raise(&mut self, signal: Signal) {
        self.follow_ups.push(FollowUp::Signal(signal));
    }

    /// Gives a caller the result that it waits for.
    pub(crate) fn answer<T: Send + 'static>(&mut self, then: Then<T>, result: T) {
        self.follow_ups.push(FollowUp::Run(then.with(result)));
    }

    pub(crate) fn take_follow_ups(&mut self) -> Vec<FollowUp> {
        std::mem::take(&mut self.follow_ups)
    }

    /// Runs `then` once the present event has been handled.
    pub(crate) fn defer(&mut self, then: Continuation) {
        self.pass_turns_on();
        self.deferred.push_back(then);
    }

    pub(crate) fn next_deferred(&mut self) -> Option<Continuation> {
        self.pass_turns_on();
        self.deferred.pop_front()
    }

    pub(crate) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(crate) fn driver_pid(&self) -> Option<u32> {
        self.driver_pid
    }

    pub(crate) fn set_driver(&mut self, pid: Option<u32>) {
        self.driver_pid = pid;
        self.follow_ups.extend(pid.is_none().then_some(FollowUp::Signal(Signal::DriverGone)));
    }

    /// Orders to a driver that is down are dropped, since the next is told everything afresh.
    pub(crate) fn order(&mut self, order: impl Into<Parcel<Order>>) {
        if self.driver_pid.is_some() {
            self.actions.push_back(Action::Order(order.into()));
        }
    }

    pub(crate) fn condemn_driver(&mut self, offence: &str) {
        if self.driver_pid.is_some() {
            tracing::error!("the driver sent {offence}; replacing it");
            self.replace_driver();
        }
    }

    pub(crate) fn replace_driver(&mut self) {
        self.set_driver(None);
        self.actions.push_back(Action::KillDriver);
    }
}
