//! What we have had from a peer, so that it can find out that its pier is out of date.

use std::collections::VecDeque;

use mesa_serf_proto::host::Source;
use mesa_wire::lockstep::Hash;
use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};

use super::incoming::REPEATS_ACKED;
use super::{FlowCx, FlowId, Opener};
use crate::extension::{Extension, Word};
use crate::records::{Kind, Record};

/// No value is ever published under this, so no earlier version answers for it.
const PREFIX: &str = "/a/x/1//flow/";

/// No flow gets so far, so a claim about this number only shows that its asker is there.
pub(super) const GREETING_NUMBER: u64 = u64::MAX;

/// The start of the hash of each of a flow's latest messages, by number.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Receipts(VecDeque<(u64, u64)>);

impl Record for Receipts {
    const KIND: Kind = Kind::Receipts;
    type Key = FlowId;
}

/// Something that may be so of a message. It has a path, which is answered only if it is so.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// Nothing has come under its number.
    Free,
    /// It has come.
    Same,
    /// Another has, or its number is too old to tell, or its flow is closed.
    Used,
}

impl Fate {
    fn word(self) -> &'static str {
        match self {
            Self::Free => "free",
            Self::Same => "same",
            Self::Used => "used",
        }
    }

    fn subject(self, is_plea: bool, bone: u64, number: u64, receipt: u64) -> String {
        let direction = if is_plea { "for" } else { "bak" };
        format!("{PREFIX}{}/{direction}/{bone}/{number}/{receipt}", self.word())
    }
}

impl FlowCx<'_> {
    pub(super) fn keep_receipt(&mut self, id: FlowId, number: u64, digest: &Hash) {
        let flow = &mut self.flows.table[id];
        flow.receipts.0.retain(|&(other, _)| other < number && number - other <= REPEATS_ACKED);
        flow.receipts.0.push_back((number, receipt(digest)));
        self.runtime.put(&id, &flow.receipts);
    }

    /// Where the peer answers if a claim holds of a message of ours.
    pub(super) fn claim_source(
        &mut self,
        id: FlowId,
        number: u64,
        digest: &Hash,
        claim: Fate,
    ) -> Option<Source> {
        let subject = claim.subject(id.opener == Opener::Us, id.bone, number, receipt(digest));
        // A name that has never been asked for is in no cache.
        let extension = Extension::new(Word::Nigh, self.keys.random(), &subject.parse().ok()?);
        extension.beside(&self.ack_source(id, number), self.keys.ship()).ok()
    }

    /// Whether `subject` is a claim about a message of this ship's, and holds.
    pub(crate) fn holds_claim(&mut self, ship: Ship, subject: &Path) -> bool {
        if !self.has_flows_of(ship) {
            return false;
        }

        let Some((id, number, receipt)) = parse_claim(ship, subject) else { return false };
        if number == GREETING_NUMBER {
            self.rouse_flows(ship);
        }
        let fate = self.judge(id, number, receipt);
        fate.is_some_and(|it| {
            it.subject(id.opener == Opener::Them, id.bone, number, receipt) == subject.as_str()
        })
    }

    fn judge(&self, id: FlowId, number: u64, theirs: u64) -> Option<Fate> {
        let Some(flow) = self.flows.table.get(&id) else {
            let is_known = id.opener == Opener::Them && !self.flows.was_cork(id, number);
            return is_known
                .then(|| if self.flows.is_closed(id) { Fate::Used } else { Fate::Free });
        };
        let heard = flow.record.heard;
        match flow.receipts.0.iter().find(|&&(other, _)| other == number) {
            Some(&(_, ours)) => Some(if ours == theirs { Fate::Same } else { Fate::Used }),
            None if number <= heard => (heard - number >= REPEATS_ACKED).then_some(Fate::Used),
            None if id.opener == Opener::Them && flow.record.is_closing => Some(Fate::Used),
            None => (!flow.arrived.contains_key(&number)).then_some(Fate::Free),
        }
    }
}

/// The flow, number and receipt that a ship's claim is about.
fn parse_claim(ship: Ship, subject: &Path) -> Option<(FlowId, u64, u64)> {
    let mut words = subject.as_str().strip_prefix(PREFIX)?.split('/').skip(1);
    let opener = if words.next()? == "for" { Opener::Them } else { Opener::Us };
    let mut number = || words.next()?.parse::<u64>().ok();
    Some((FlowId { ship, opener, bone: number()? }, number()?, number()?))
}

fn receipt(digest: &Hash) -> u64 {
    u64::from_le_bytes(*digest.first_chunk().expect("a hash is longer"))
}
