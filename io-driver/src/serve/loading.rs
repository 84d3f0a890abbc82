//! Asking the keyholder for pieces: when they are missed, when their turn comes, or ahead of need.

use std::time::Instant;

use mesa_serf_proto::pipe::{Piece, Report};

use super::leaves::Leaves;
use super::{Key, Server};
use crate::gate::Source;
use crate::output::Output;

impl Server {
    /// Asks for the piece in hand, now or in its turn.
    pub(super) fn load(&mut self, now: Instant, by: Option<Source>, out: &mut Output) {
        self.wants.open(now, &self.key, by);
        let total_bytes = self.cache.total_bytes(&self.key);
        if total_bytes.is_none_or(|total| self.cache.claims.request(now, &self.key, total)) {
            ask(self.key.clone(), out);
        }
    }

    /// Asks for the blocks whose turn has come, and returns when to look again.
    pub(super) fn load_due(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        while let Some(key) = self.cache.claims.next_due(now) {
            ask(key, out);
        }
        self.cache.claims.deadline()
    }

    /// Notes peeks for `leaves` of a block of the message in hand, and asks for those that follow.
    pub(super) fn load_ahead(
        &mut self,
        now: Instant,
        block: u64,
        leaves: Leaves,
        out: &mut Output,
    ) {
        self.key.1 = Piece::Block(block);
        let ahead = self.cache.claims.note_peeks(now, &self.key, leaves);
        let Some(total_bytes) = (ahead > 0).then(|| self.cache.total_bytes(&self.key)).flatten()
        else {
            return;
        };
        // Half of them at a time, since the keyholder loads a run for little more than one.
        let end = block + 1 + ahead;
        for next in block + 1..end - end % ahead.div_ceil(2) {
            self.key.1 = Piece::Block(next);
            // Looking one up keeps it fresh until the reader gets there.
            if self.cache.span(&self.key).is_some() || self.wants.contains(&self.key) {
                continue;
            }
            if !self.wants.may_load_ahead()
                || !self.cache.claims.request_ahead(now, &self.key, total_bytes)
            {
                return;
            }
            self.wants.open(now, &self.key, None);
            ask(self.key.clone(), out);
        }
    }
}

fn ask((topic, piece): Key, out: &mut Output) {
    out.report(Report::Want { topic, piece });
}
