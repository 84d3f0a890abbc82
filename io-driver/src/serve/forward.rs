//! Passing peeks on to a ship that we sponsor.

use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{BLOCK_SCALE, Lane, Piece, Topic};
use mesa_wire::packet::{Body, Packet, Part};

use super::leaves::Leaves;
use super::pit::Forwards;
use super::{Request, Server};
use crate::gate::Work;
use crate::output::Output;
use crate::sizes::LARGE_SILENCE;
use crate::sponsees::Upstream;
use crate::tally::{Counted, Dropped};

/// The most leaves that one report of a loss makes a stream ask for again.
const MAX_REPAIRS: usize = 512;
/// One peek can cause that many, so a stream does it only this often.
const REPAIR_INTERVAL: Duration = Duration::from_millis(100);

/// Peeks on one asker's behalf.
struct Errand<'a> {
    topic: &'a Topic,
    request: &'a Request,
    upstream: &'a Upstream,
}

impl Server {
    /// Passes on the peeks for the piece in hand that no earlier one stands for.
    pub(super) fn forward(
        &mut self,
        now: Instant,
        request: &Request,
        upstream: &Upstream,
        wanted: Leaves,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        let Self { pit, streams, cache, key, .. } = self;
        let (topic, address) = (&key.0, upstream.lane.remote);
        let errand = Errand { topic, request, upstream };
        let Some(entry) = pit.get(key) else { return Ok(()) };
        let count = match key.1 {
            Piece::Head => entry.is_first_peek_due(now).into(),
            Piece::Block(_) => entry.count_forwards(now, wanted),
        };
        // A refusal must come first, or others would wait on a peek that never left.
        if count > 0 && !out.admit(now, &request.asker.lane, Work::Forwards(count)) {
            return Err(Dropped::RateLimited);
        }
        let Piece::Block(block) = key.1 else {
            if count > 0 {
                entry.note_first_peek(now);
                errand.send(0, std::iter::once(Part::First), out);
            }
            return Ok(());
        };
        let (start, link_scale) = (block << BLOCK_SCALE, out.sizes.scale(now, address));
        let Some(stream) = streams.expect(now, topic, block, link_scale, cache, &mut out.tally)
        else {
            // What is not verified cannot be regrouped, so it must come at the asker's size.
            let (leaves, scale) = (entry.choose_forwards(now, wanted).leaves, request.asker.scale);
            errand.seek(scale, leaves.fragments(scale).map(|leaf| start + leaf), out);
            return Ok(());
        };
        entry.pending = entry.pending | stream.held(block, wanted);
        let Forwards { leaves, reports_loss } = entry.choose_forwards(now, wanted);
        let leaves = leaves.fragments(0).map(|leaf| start + leaf);
        if reports_loss && stream.waiting_since.is_some_and(|since| now - since >= LARGE_SILENCE) {
            out.sizes.fall_back(now, address);
            self.retreat(&upstream.lane, out);
            return Ok(());
        }
        let scale = stream.scale;
        if scale == 0 && (request.asker.scale == 0 || !reports_loss) {
            errand.seek(0, leaves, out);
            return Ok(());
        }

        // The last of these may need the first fragment of the next block.
        let Some(last) = leaves.clone().last().map(|leaf| stream.last_needed(leaf)) else {
            return Ok(());
        };
        if scale > 0 && !stream.reaches(last >> BLOCK_SCALE) {
            // That is too far ahead to keep, so only leaves will do.
            self.retreat(&upstream.lane, out);
            return Ok(());
        }
        // An asker that gets only verified pages cannot see which loss holds it up.
        let mut sought = Vec::new();
        if reports_loss && stream.repaired_at.is_none_or(|at| now - at >= REPAIR_INTERVAL) {
            stream.repaired_at = Some(now);
            sought.extend(stream.gaps(last).take(MAX_REPAIRS >> scale));
        }
        if scale > 0 {
            sought.iter().for_each(|&leaf| _ = stream.claim(now, leaf));
            let needed = leaves.chain([last]).map(|leaf| leaf >> scale << scale);
            sought.extend(needed.filter(|&leaf| stream.claim(now, leaf)));
        }
        errand.seek(scale, sought.into_iter(), out);
        Ok(())
    }

    /// Gives up large fragments for the stream in hand, and asks again in leaves.
    pub(super) fn retreat(&mut self, lane: &Lane, out: &mut Output) {
        let Some(stream) = self.streams.get(&self.key.0) else { return };
        stream.shrink();
        let mut key = self.key.clone();
        let awaited = stream.reach().filter(|&leaf| {
            key.1 = Piece::Block(leaf >> BLOCK_SCALE);
            self.pit.get(&key).is_some_and(|entry| entry.pending.contains(leaf))
        });
        for leaf in awaited.take(MAX_REPAIRS) {
            ask_again(&self.key.0, leaf, lane, out);
        }
    }
}

/// Asks for one leaf, on the relay's own account.
pub(super) fn ask_again(topic: &Topic, leaf: u64, lane: &Lane, out: &mut Output) {
    out.push(lane, &Packet { hops: 1, body: Body::Peek(topic.name(Part::Fragment(leaf))) });
}

impl Errand<'_> {
    /// Asks for the fragments that start at `leaves`.
    fn seek(&self, scale: u32, leaves: impl Iterator<Item = u64> + Clone, out: &mut Output) {
        self.send(scale, leaves.map(|leaf| Part::Fragment(leaf >> scale)), out)
    }

    fn send(&self, scale: u32, parts: impl Iterator<Item = Part> + Clone, out: &mut Output) {
        let count = parts.clone().count();
        for part in parts {
            let body = Body::Peek(self.topic.name(part).scaled(scale));
            out.push(&self.upstream.lane, &Packet { hops: self.request.hops + 1, body });
        }
        out.tally.count(Counted::PeeksForwarded, count);
    }
}
