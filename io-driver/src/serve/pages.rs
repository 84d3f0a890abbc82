//! Cutting pages, of whatever size is asked for, out of verified bytes.

use std::sync::Arc;
use std::time::Instant;

use mesa_arena::Arena;
use mesa_serf_proto::pipe::{Authenticator, Head, Topic};
use mesa_wire::lockstep::{self, LEAF_BYTES};
use mesa_wire::packet::{Auth, Body, Data, Packet, Part};

use super::cache::Block;
use super::leaves::{BLOCK_LEAVES, Leaves};
use super::pit::{Asker, Service};
use crate::output::Output;
use crate::sponsees::Upstream;
use crate::tally::Dropped;

/// A block, or as much of its start as has been verified.
pub(super) struct Span<'a> {
    pub(super) total_bytes: u64,
    pub(super) authenticator: &'a Authenticator,
    pub(super) first_leaf: u64,
    pub(super) ready_leaves: u64,
    /// The block's bytes, then a pair for each of its leaves.
    pub(super) arena: &'a Arena,
    /// The cached block that it is, for another thread to hold.
    pub(super) block: Option<&'a Arc<Block>>,
}

/// What the pages for one asker have in common.
pub(super) struct Envelope<'a> {
    pub(super) topic: &'a Topic,
    pub(super) asker: &'a Asker,
    pub(super) upstream: Option<&'a Upstream>,
}

impl Span<'_> {
    /// The page of the fragment that starts at `leaf`, unless the message ends before it.
    #[inline]
    fn fragment(&self, leaf: u64, scale: u32) -> Option<Data<'_>> {
        let [bytes, pairs] = self.arena.regions();
        let index = (leaf - self.first_leaf) as usize;
        let rest = bytes.get(index * LEAF_BYTES..).filter(|rest| !rest.is_empty())?;
        let auth = if leaf == 0 {
            self.authenticator.auth()
        } else if lockstep::carries_pair(leaf, lockstep::fragment_count(self.total_bytes, 0)) {
            Auth::Pair(pairs.as_chunks().0.get(index)?)
        } else {
            Auth::None
        };
        let body = &rest[..rest.len().min(LEAF_BYTES << scale)];
        mesa_arena::prefetch_after(rest, 0, body.len());
        Some(Data { total_bytes: self.total_bytes, auth, body })
    }
}

impl Envelope<'_> {
    /// Sends what `span` has of the `wanted` leaves, and strikes those out.
    pub(super) fn send_span(
        &self,
        now: Instant,
        span: &Span<'_>,
        wanted: &mut Leaves,
        out: &mut Output,
    ) -> Service {
        if let Some(service) = self.hand_over(now, span, wanted, out) {
            return service;
        }
        let scale = self.asker.scale;
        let ready = *wanted & Leaves::below(span.ready_leaves.min(BLOCK_LEAVES) >> scale << scale);
        if ready.is_empty() {
            return Service::Over;
        }
        let mut post = out.post(now, &self.asker.lane);
        if let Some(slicing) = self.asker.slicing.filter(|slicing| slicing.suits(span)) {
            return slicing.send(span, ready, wanted, &mut post);
        }
        for index in ready.fragments(scale) {
            if post.is_crowded() {
                return Service::Unfinished;
            }
            wanted.remove(index, scale);
            let leaf = span.first_leaf + index;
            match span.fragment(leaf, scale) {
                Some(data) => post.send(&self.page(leaf >> scale, data)),
                None => post.refuse(Dropped::Malformed),
            }
        }
        Service::Over
    }

    /// Sends a first page, unless at the asker's size that is fragment zero.
    #[must_use]
    pub(super) fn send_head(&self, now: Instant, head: &Head, out: &mut Output) -> bool {
        let merged;
        let scale = self.asker.scale;
        let data = if scale == 0 || head.is_whole() {
            head.data()
        } else if lockstep::fragment_count(head.total_bytes, scale) > 1 {
            merged = lockstep::scale_proof(head.clone().padded().body.as_chunks().0, scale);
            Data { body: merged.as_flattened(), ..head.data() }
        } else {
            return false;
        };
        out.post(now, &self.asker.lane).send(&self.page(0, data));
        true
    }

    #[inline]
    pub(super) fn page<'a>(&'a self, fragment: u64, data: Data<'a>) -> Packet<'a> {
        let part = if self.asker.wants_first { Part::First } else { Part::Fragment(fragment) };
        let name = self.topic.name(part).scaled(self.asker.scale);
        // Whoever asks over IPv4 may be a real ship, which would drop an IPv6 next hop.
        let next_hop = self.upstream.map(|upstream| upstream.lane.remote);
        let next_hop = next_hop.filter(|lane| lane.is_ipv4() || self.asker.lane.remote.is_ipv6());
        // A mirror counts as a hop, or the reader would take its lane for the publisher's.
        let hops = self.upstream.map_or(self.asker.of_mirror.into(), |upstream| upstream.hops);
        Packet { hops, body: Body::Page { name, data, next_hop } }
    }
}
