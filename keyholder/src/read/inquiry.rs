//! Asking a publisher why a read gets no answer. The read itself goes on meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use mesa_arena::Shares;
use mesa_serf_proto::host::{Source, Space, Wait};
use mesa_wire::Ship;
use smart_default::SmartDefault;

use super::{Fetched, Plan, ReadCx, ReadKey};
use crate::error::Result;
use crate::extension::{Extension, Word};
use crate::runtime::{Context, TICKS_A_SECOND, Timer};

/// Added to the second that the driver waits, so that a slow answer causes no extra names.
const DELAY: Duration = Duration::from_secs(1);
/// The questions are dated afresh this often, and readers within one such period share names.
const ROUND_SECONDS: u64 = 10;
/// The reads of one ship that may have questions out. Other ships share as many again.
const MAX_INQUIRIES: u64 = 1024;
const MAX_ANSWER_BYTES: u64 = 64;

#[derive(SmartDefault)]
pub(super) struct Inquiries {
    /// For each read that asks, its publisher and the reads that do the asking.
    questions: BTreeMap<ReadKey, (Ship, Vec<ReadKey>)>,
    #[default(Shares::new(2 * MAX_INQUIRIES, Duration::ZERO))]
    shares: Shares<Ship>,
    /// The reads that wait to ask, by their publishers and their tickets.
    line: BTreeMap<(Ship, u64), ReadKey>,
}

#[derive(Default)]
pub(super) struct Inquiry {
    reasons: &'static [Word],
    /// `None` unless the read is getting no answer.
    silence: Option<Silence>,
}

#[derive(Default)]
struct Silence {
    next_round: Timer,
    /// Its place in line.
    ticket: Option<u64>,
}

impl Inquiry {
    /// One for every reason, if there is a host to tell.
    pub(super) fn for_plan(plan: &Plan) -> Self {
        let all = &[Word::Nigh, Word::Yore, Word::Deny][..];
        Self { reasons: plan.watcher().map_or(&[], |_| all), ..Self::default() }
    }
}

impl ReadCx<'_> {
    /// Has a read ask about these reasons whenever it gets no answer.
    pub(crate) fn inquire_if_silent(&mut self, key: ReadKey, reasons: &'static [Word]) {
        // It may have ended, though its caller has yet to hear.
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        let inquiry = &mut read.wait.inquiry;
        if std::mem::replace(&mut inquiry.reasons, reasons).is_empty() && inquiry.silence.is_some()
        {
            self.inquire_after(key, Duration::ZERO);
        }
    }

    pub(super) fn start_inquiry(&mut self, key: ReadKey) {
        if let Inquiry { reasons, silence: silence @ None } =
            &mut self.reads.table[key].wait.inquiry
        {
            *silence = Some(Silence::default());
            if !reasons.is_empty() {
                self.inquire_after(key, DELAY);
            }
        }
    }

    pub(super) fn stop_inquiry(&mut self, key: ReadKey) {
        if let Some(read) = self.reads.table.get_mut(&key)
            && let Some(Silence { ticket, .. }) = read.wait.inquiry.silence.take()
        {
            ticket.map(|ticket| self.reads.inquiries.line.remove(&(read.plan.source.ship, ticket)));
            self.cancel_questions(key);
        }
    }

    fn inquire_after(&mut self, key: ReadKey, delay: Duration) {
        self.silence(key).next_round = self.after(delay, move |cx| cx.start_round(key));
    }

    fn silence(&mut self, key: ReadKey) -> &mut Silence {
        self.reads.table[key].wait.inquiry.silence.as_mut().expect("only a silent read asks")
    }

    /// Sends a read to the back of its publisher's line, and has those at the front ask.
    fn start_round(&mut self, key: ReadKey) {
        self.cancel_questions(key);
        let next_ticket = self.reads.next_number();
        let ticket = *self.silence(key).ticket.get_or_insert(next_ticket);
        let ship = self.reads.table[key].plan.source.ship;
        self.reads.inquiries.line.insert((ship, ticket), key);
        while self.reads.inquiries.shares.admits(self.now, ship, 1) {
            let line = &mut self.reads.inquiries.line;
            let first = line.extract_if((ship, 0)..=(ship, u64::MAX), |_, _| true).next();
            let Some((_, first)) = first else { break };
            self.ask_questions(first);
        }
        if self.reads.inquiries.line.contains_key(&(ship, ticket)) {
            self.inquire_after(key, Duration::from_secs(ROUND_SECONDS));
        }
    }

    fn ask_questions(&mut self, key: ReadKey) {
        self.silence(key).ticket = None;
        let read = &self.reads.table[key];
        let (subject, mut reasons) = (read.plan.source.clone(), read.wait.inquiry.reasons.to_vec());
        self.inquire_after(key, Duration::from_secs(ROUND_SECONDS));
        // Only a private read says who is asking, so only that can be refused.
        reasons.retain(|&reason| reason != Word::Deny || subject.space == Space::Private);
        if reasons.is_empty() {
            return;
        }
        // Sealed questions look alike, and their order must not show which was answered.
        fastrand::Rng::with_seed(self.keys.random()).shuffle(&mut reasons);
        let now = self.runtime.clock().wall_tick(self.now);
        let date = now - now % (ROUND_SECONDS * TICKS_A_SECOND);
        // A path that leaves no room for the date goes unexplained.
        let ask = |reason| self.ask_question(key, reason, date, &subject).ok();
        let questions = reasons.into_iter().filter_map(ask).collect();
        self.reads.inquiries.questions.insert(key, (subject.ship, questions));
        self.reads.inquiries.shares.add(self.now, subject.ship, 1);
    }

    fn ask_question(
        &mut self,
        key: ReadKey,
        reason: Word,
        date: u64,
        subject: &Source,
    ) -> Result<ReadKey> {
        let source =
            Extension::new(reason, date, &subject.path).beside(subject, self.keys.ship())?;
        let plan = Plan::to_memory(source, MAX_ANSWER_BYTES).question();
        let (ship, path) = (subject.ship, subject.path.clone());
        let hear = Self::then(move |cx, fetched: Result<Fetched, _>| {
            let is_current = cx.reads.inquiries.questions.contains_key(&key);
            if !is_current || !fetched.is_ok_and(|fetched| fetched.jam == reason.constant()) {
                return;
            }
            let failure = match reason {
                Word::Yore => failure!(
                    Deleted,
                    "{ship} has deleted {path}; ask it to publish the value again"
                ),
                Word::Deny => failure!(
                    Refused,
                    "{ship} has refused this ship's private reads; ask it to allow them"
                ),
                _ => {
                    let text = format!(
                        "not yet: {ship} has bound nothing at {path}; waiting until it does"
                    );
                    return cx.tell_of_wait(key, Wait::Unbound, text);
                }
            };
            cx.fail(key, failure);
        });
        self.start_read(plan, hear)
    }

    fn cancel_questions(&mut self, key: ReadKey) {
        if let Some((ship, questions)) = self.reads.inquiries.questions.remove(&key) {
            self.reads.inquiries.shares.remove(ship, 1);
            questions.into_iter().for_each(|question| self.cancel_read(question));
        }
    }
}
