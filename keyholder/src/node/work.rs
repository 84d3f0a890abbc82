//! Work that happens later: on another thread, at a set time, or when its turn comes.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::BLOCK_BYTES;

use super::{Action, Node};
use crate::flow::Lineup;
use crate::store::BindingKey;

/// Past any of these, the node takes no more requests from hosts until it has caught up.
const MAX_UNFINISHED: usize = 4096;
const MAX_UNCOMMITTED_BYTES: usize = 16 << 20;
const MAX_HELD_BYTES: usize = 32 << 20;

/// What to do with the node when something is done.
pub(crate) type Continuation = Box<dyn FnOnce(&mut Node) + Send>;

/// Disk work or hashing, which must not hold up the event loop.
pub struct Job(Box<dyn FnOnce() -> Continuation + Send>);

/// The result of a [`Job`], for the node.
pub struct Completion(Continuation);

/// Something that only one piece of work may have at a time.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Turn {
    /// Deciding what a path is bound to.
    Binding(BindingKey),
    /// Changing one of our series.
    Series(BindingKey),
    /// Adding a message to the end of a flow.
    Intake(Lineup),
    /// Decoding a large noun, which can take many times the memory of its jam.
    Decoding,
    /// Signing Fine's fragments, which strangers can ask for and which must leave threads for Mesa.
    Signing,
    /// Jamming a large noun again for a legacy protocol, which can too.
    Reshaping,
    /// Reading all of the records.
    Surveying,
}

#[derive(Default)]
pub(super) struct Agenda {
    deferred: VecDeque<Continuation>,
    timers: BTreeMap<(Instant, u64), Continuation>,
    timers_set: u64,
    /// For each turn that is taken, who is next.
    turns: BTreeMap<Turn, VecDeque<Continuation>>,
    /// Jobs that are out, and work that waits for a turn.
    unfinished: usize,
    /// Bytes of hosts' values that such work holds in memory.
    held_bytes: usize,
}

/// Working memory for jobs. Only running jobs hold any, so the threads bound it.
#[derive(Clone)]
pub(crate) struct Scratch(Pool);

impl Job {
    pub(crate) fn new<T: Send + 'static>(
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Node, T) + Send + 'static,
    ) -> Self {
        Self(Box::new(|| {
            let result = work();
            Box::new(|node| then(node, result))
        }))
    }

    /// Does the work.
    pub fn run(self) -> Completion {
        Completion(self.0())
    }
}

impl Completion {
    pub(super) fn apply(self, node: &mut Node) {
        self.0(node);
    }
}

impl Scratch {
    pub(crate) const BYTES: usize = 4 * BLOCK_BYTES;

    pub(crate) fn new() -> Self {
        Self(Pool::new(usize::MAX))
    }

    pub(crate) fn take(&self) -> Arena {
        self.0.take([Self::BYTES]).expect("the pool has no budget to run out of")
    }
}

impl Agenda {
    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timers.first_key_value().map(|(&(at, _), _)| at)
    }
}

impl Node {
    /// Whether it has so much in hand that hosts should wait.
    pub fn is_busy(&self) -> bool {
        let (uncommitted_bytes, waiters) = self.records.backlog();
        self.agenda.unfinished + waiters >= MAX_UNFINISHED
            || uncommitted_bytes >= MAX_UNCOMMITTED_BYTES
            || self.agenda.held_bytes >= MAX_HELD_BYTES
    }

    /// Whether every job has finished and every change is durable.
    pub(crate) fn is_settled(&self) -> bool {
        self.agenda.unfinished == 0 && self.records.is_settled()
    }

    /// Runs `work` off the event loop, then `then` on it.
    pub(crate) fn work<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Node, T) + Send + 'static,
    ) {
        self.agenda.unfinished += 1;
        self.act(Action::Work(Job::new(work, |node, result| {
            node.agenda.unfinished -= 1;
            then(node, result);
        })));
    }

    /// Runs `then` once the present event has been handled.
    pub(crate) fn defer(&mut self, then: Continuation) {
        self.agenda.deferred.push_back(then);
    }

    pub(crate) fn after(&mut self, delay: Duration, then: impl FnOnce(&mut Node) + Send + 'static) {
        self.agenda.timers_set += 1;
        self.agenda.timers.insert((self.now + delay, self.agenda.timers_set), Box::new(then));
    }

    /// Runs `then` once no other work has `turn`, which it keeps until [`Self::end_turn`].
    pub(crate) fn in_turn(&mut self, turn: Turn, then: impl FnOnce(&mut Node) + Send + 'static) {
        if let Some(waiting) = self.agenda.turns.get_mut(&turn) {
            self.agenda.unfinished += 1;
            waiting.push_back(Box::new(then));
        } else {
            self.agenda.turns.insert(turn, VecDeque::new());
            then(self);
        }
    }

    pub(crate) fn end_turn(&mut self, turn: &Turn) {
        match self.agenda.turns.get_mut(turn).and_then(VecDeque::pop_front) {
            Some(next) => {
                self.agenda.unfinished -= 1;
                self.defer(next);
            }
            None => drop(self.agenda.turns.remove(turn)),
        }
    }

    pub(crate) fn is_taken(&self, turn: &Turn) -> bool {
        self.agenda.turns.contains_key(turn)
    }

    /// Counts memory that work holds for a host, until [`Self::release`].
    pub(crate) fn hold(&mut self, bytes: usize) {
        self.agenda.held_bytes += bytes;
    }

    pub(crate) fn release(&mut self, bytes: usize) {
        self.agenda.held_bytes -= bytes;
    }

    /// Returns whether there was anything to run.
    pub(super) fn run_deferred(&mut self) -> bool {
        let any = !self.agenda.deferred.is_empty();
        while let Some(then) = self.agenda.deferred.pop_front() {
            then(self);
        }
        any
    }

    pub(super) fn run_timers(&mut self) {
        while let Some(timer) =
            self.agenda.timers.first_entry().filter(|timer| timer.key().0 <= self.now)
        {
            timer.remove()(self);
        }
    }
}
