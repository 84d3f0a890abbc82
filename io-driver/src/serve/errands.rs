//! Pages of cached blocks that other threads cut and send.
//!
//! The engine still decides who is answered. Each reader belongs to one thread, so that its pages
//! stay in order.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use mesa_serf_proto::pipe::Topic;

use super::cache::Block;
use super::leaves::Leaves;
use super::pages::{Envelope, Span};
use super::pit::{Asker, Service};
use crate::output::Output;
use crate::sponsees::Upstream;

/// With this many not yet taken, askers wait as they do for a full outbox.
const MAX_ERRANDS: usize = 64;

pub(crate) struct Errands {
    /// The engine's own is the first.
    threads: usize,
    /// Each with its place among the other threads.
    waiting: Vec<(usize, Errand)>,
}

/// Some leaves of one block, for an asker that has answered a challenge.
pub(crate) struct Errand {
    topic: Topic,
    asker: Asker,
    upstream: Option<Upstream>,
    block: Arc<Block>,
    wanted: Leaves,
}

impl Errands {
    pub(crate) fn new(threads: usize) -> Self {
        Self { threads, waiting: Vec::new() }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_ERRANDS
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = (usize, Errand)> {
        self.waiting.drain(..)
    }

    /// Which of the other threads serves an asker, if any does.
    fn thread_of(&self, asker: &Asker) -> Option<usize> {
        // Only the engine knows which IPv6 paths need their pages in halves.
        if self.threads == 1 || asker.lane.remote.is_ipv6() && asker.slicing.is_none() {
            return None;
        }
        let mut hasher = DefaultHasher::new();
        asker.lane.remote.hash(&mut hasher);
        (hasher.finish() as usize % self.threads).checked_sub(1)
    }
}

impl Errand {
    /// Writes what fits in the outbox, and returns whether that was all.
    pub(crate) fn run(&mut self, now: Instant, out: &mut Output) -> bool {
        let Self { topic, asker, upstream, block, wanted } = self;
        let envelope = Envelope { topic, asker, upstream: upstream.as_ref() };
        envelope.send_span(now, &block.span(), wanted, out) == Service::Over
    }
}

impl Envelope<'_> {
    /// Leaves the `wanted` leaves to another thread. `None` means that they are this one's to send.
    pub(super) fn hand_over(
        &self,
        now: Instant,
        span: &Span<'_>,
        wanted: &mut Leaves,
        out: &mut Output,
    ) -> Option<Service> {
        let (block, thread) = (span.block?, out.errands.thread_of(self.asker)?);
        if out.gate.credit(now, &self.asker.lane, &mut out.outbox).is_some() {
            return None;
        }
        if out.errands.is_full() {
            return Some(Service::Unfinished);
        }
        let errand = Errand {
            topic: self.topic.clone(),
            asker: *self.asker,
            upstream: self.upstream.copied(),
            block: Arc::clone(block),
            wanted: std::mem::take(wanted),
        };
        out.errands.waiting.push((thread, errand));
        Some(Service::Over)
    }
}
