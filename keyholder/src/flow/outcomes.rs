//! How a flow's pleas were answered, so that a token sent again gets the same answer.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::FlowId;
use crate::records::{Kind, Record, Records};

/// Past either limit, a flow forgets its oldest outcomes.
const MAX_OUTCOMES: usize = 16_384;
const MAX_ERROR_BYTES: usize = 4 << 20;

/// The longest error that outlives its flow.
const MAX_LASTING_ERROR_BYTES: usize = 1024;

/// One nack, a run of acks whose tokens are consecutive, or the failure of all that a flow held.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Outcome {
    first_token: u128,
    last_token: u128,
    /// The jam of `[tag tang]`.
    pub(super) error: Option<Vec<u8>>,
}

impl Record for Outcome {
    const KIND: Kind = Kind::Outcome;
    type Key = (FlowId, u128);
}

#[derive(Default)]
pub(super) struct Outcomes {
    outcomes: VecDeque<Outcome>,
    error_bytes: usize,
}

impl Outcome {
    pub(super) fn covers(&self, token: u128) -> bool {
        (self.first_token..=self.last_token).contains(&token)
    }
}

impl Outcomes {
    pub(super) fn lasting(&self) -> Option<Outcome> {
        let is_short = |last: &&Outcome| {
            last.error.as_ref().is_none_or(|error| error.len() <= MAX_LASTING_ERROR_BYTES)
        };
        self.outcomes.back().filter(is_short).cloned()
    }

    pub(super) fn find(&self, token: u128) -> Option<&Outcome> {
        let index = self.outcomes.partition_point(|outcome| outcome.last_token < token);
        self.outcomes.get(index).filter(|outcome| outcome.covers(token))
    }

    pub(super) fn restore(&mut self, outcome: Outcome) {
        self.error_bytes += outcome.error.as_ref().map_or(0, Vec::len);
        self.outcomes.push_back(outcome);
    }

    pub(super) fn add(
        &mut self,
        id: FlowId,
        tokens: RangeInclusive<u128>,
        error: Option<Vec<u8>>,
        records: &mut Records,
    ) {
        let (token, last_token) = tokens.into_inner();
        let continues = |last: &mut Outcome| {
            error.is_none() && last.error.is_none() && last.last_token + 1 == token
        };
        let first_token = self.outcomes.pop_back_if(continues).map_or(token, |run| run.first_token);
        let outcome = Outcome { first_token, last_token, error };
        records.put(&(id, first_token), &outcome);
        self.restore(outcome);
        while self.outcomes.len() > MAX_OUTCOMES || self.error_bytes > MAX_ERROR_BYTES {
            self.forget_oldest(id, records);
        }
    }

    pub(super) fn clear(&mut self, id: FlowId, records: &mut Records) {
        while !self.outcomes.is_empty() {
            self.forget_oldest(id, records);
        }
    }

    fn forget_oldest(&mut self, id: FlowId, records: &mut Records) {
        if let Some(oldest) = self.outcomes.pop_front() {
            self.error_bytes -= oldest.error.map_or(0, |error| error.len());
            records.remove::<Outcome>(&(id, oldest.first_token));
        }
    }
}
