//! What is wrong with the pier, for the log and for `mesa status`.

use std::collections::VecDeque;

use mesa_serf_proto::host::Finding;

/// Past this many, the oldest are only in the log.
const MAX_LISTED_DAMAGE: usize = 64;

#[derive(Default)]
pub(crate) struct Health {
    damage: VecDeque<Finding>,
    out_of_date: Option<String>,
}

impl Health {
    pub(crate) fn note_damage(&mut self, damage: Finding) {
        if !self.damage.contains(&damage) {
            tracing::error!("damage in the pier: {damage}");
            self.damage.push_back(damage);
            self.damage.drain(..self.damage.len().saturating_sub(MAX_LISTED_DAMAGE));
        }
    }

    /// Peers give much of the evidence, so only the first piece is a warning.
    pub(crate) fn note_out_of_date(&mut self, evidence: String) {
        match self.out_of_date {
            None => tracing::warn!("{evidence}"),
            Some(_) => tracing::debug!("{evidence}"),
        }
        self.out_of_date = Some(evidence);
    }

    pub(crate) fn damage(&self) -> &VecDeque<Finding> {
        &self.damage
    }

    pub(crate) fn out_of_date(&self) -> Option<&str> {
        self.out_of_date.as_deref()
    }
}
