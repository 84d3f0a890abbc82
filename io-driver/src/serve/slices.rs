//! Cutting slices, which fill the asker's packets, out of verified bytes.

use std::ops::Range;

use mesa_wire::lockstep::{LEAF_BYTES, Pair};
use mesa_wire::run::{Datagram, Layout, Run, Slice, Tag};

use super::leaves::Leaves;
use super::pages::Span;
use super::pit::Service;
use crate::outbox::MAX_BATCH_BYTES;
use crate::output::Post;
use crate::tally::Dropped;

/// How the asker of a run wants it cut.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slicing {
    tag: Tag,
    slice_bytes: u16,
    layout: Layout,
}

impl Slicing {
    pub(crate) fn of(run: &Run<'_>) -> Self {
        Self { tag: run.tag, slice_bytes: run.slice_bytes, layout: run.layout }
    }

    /// A reader that was told a false length would misread slices. Pages show it the true one.
    pub(super) fn suits(&self, span: &Span<'_>) -> bool {
        self.layout.total_bytes == span.total_bytes
    }

    /// Sends the `ready` leaves, and strikes them out of `wanted`.
    pub(super) fn send(
        &self,
        span: &Span<'_>,
        ready: Leaves,
        wanted: &mut Leaves,
        post: &mut Post<'_>,
    ) -> Service {
        // A short slice ends a segmented send, so leaves go in stretches that just fill one.
        let most_bytes = MAX_BATCH_BYTES / usize::from(self.slice_bytes) * self.body_bytes();
        let mut leaves = ready.fragments(0).map(|index| span.first_leaf + index).peekable();
        while let Some(&first) = leaves.peek() {
            if post.should_flush() {
                return Service::Unfinished;
            }
            let (mut end, mut bytes) = (first, 0);
            while let record_bytes = self.layout.record(end).len()
                && bytes + record_bytes <= most_bytes
                && leaves.next_if_eq(&end).is_some()
            {
                wanted.remove(end, 0);
                (end, bytes) = (end + 1, bytes + record_bytes);
            }
            if bytes == 0 {
                post.refuse(Dropped::Malformed);
            }
            self.send_stretch(span, first, bytes, post);
        }
        Service::Over
    }

    fn body_bytes(&self) -> usize {
        usize::from(self.slice_bytes) - Slice::OVERHEAD_BYTES
    }

    /// Sends the records that start with that of `leaf`, and come to `bytes`.
    fn send_stretch(&self, span: &Span<'_>, leaf: u64, mut bytes: usize, post: &mut Post<'_>) {
        let Self { tag, layout, .. } = *self;
        let [data, pairs] = span.arena.regions();
        let mut place = layout.start_of(leaf);
        while bytes > 0 {
            let body_bytes = bytes.min(self.body_bytes());
            let Some(out) = post.reserve(Slice::OVERHEAD_BYTES + body_bytes) else { return };
            let (header, mut body) = out.split_at_mut(Slice::OVERHEAD_BYTES);
            Datagram::Slice(Slice { tag, scale: layout.scale, place, body: &[] }).write(header);
            while let Some(portion) = layout.take(&mut place, body.len()) {
                let index = (portion.leaf - span.first_leaf) as usize;
                let [of_pair, of_leaf] = portion.ranges();
                if !of_pair.is_empty() {
                    append(&mut body, pairs, index * size_of::<Pair>(), of_pair);
                }
                mesa_arena::prefetch_after(data, index * LEAF_BYTES + of_leaf.start, of_leaf.len());
                append(&mut body, data, index * LEAF_BYTES, of_leaf);
            }
            bytes -= body_bytes;
        }
    }
}

#[inline]
fn append(out: &mut &mut [u8], source: &[u8], base: usize, range: Range<usize>) {
    let (field, rest) = std::mem::take(out).split_at_mut(range.len());
    field.copy_from_slice(&source[base..][range]);
    *out = rest;
}
