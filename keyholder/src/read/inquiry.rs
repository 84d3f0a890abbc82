//! Asking a publisher why a read gets no answer. The read itself goes on meanwhile.

use std::time::Duration;

use mesa_serf_proto::host::{Failure, Source, Space, Wait};

use super::{Plan, ReadKey};
use crate::clock::TICKS_A_SECOND;
use crate::extension::{Extension, Kind};
use crate::node::Node;

/// The tag of a read's failure when the publisher has deleted the value.
pub(crate) const DELETED: &str = "deleted";

/// Added to the second that the driver waits, so that a slow answer causes no extra names.
const DELAY: Duration = Duration::from_secs(1);
/// The questions are dated afresh this often, and readers within one such period share names.
const ROUND_SECONDS: u64 = 10;
/// Past this many reads with questions out, others sit the round out.
const MAX_INQUIRIES: usize = 1024;
const MAX_ANSWER_BYTES: u64 = 64;

#[derive(Default)]
pub(super) struct Inquiry {
    reasons: &'static [Kind],
    is_silent: bool,
    /// Rises when it stops, so that its timers lapse.
    epoch: u32,
}

impl Inquiry {
    /// One for every reason, if there is a host to tell.
    pub(super) fn for_plan(plan: &Plan) -> Self {
        let all = &[Kind::Nigh, Kind::Yore, Kind::Deny][..];
        Self { reasons: plan.watcher().map_or(&[], |_| all), ..Self::default() }
    }
}

impl Node {
    /// Has a read ask about these reasons whenever it gets no answer.
    pub(crate) fn inquire_if_silent(&mut self, key: ReadKey, reasons: &'static [Kind]) {
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        if std::mem::replace(&mut read.inquiry.reasons, reasons).is_empty()
            && read.inquiry.is_silent
        {
            self.inquire_after(key, Duration::ZERO);
        }
    }

    pub(super) fn start_inquiry(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get_mut(&key) else { return };
        if !std::mem::replace(&mut read.inquiry.is_silent, true) && !read.inquiry.reasons.is_empty()
        {
            self.inquire_after(key, DELAY);
        }
    }

    pub(super) fn stop_inquiry(&mut self, key: ReadKey) {
        if let Some(read) = self.reads.table.get_mut(&key).filter(|read| read.inquiry.is_silent) {
            (read.inquiry.is_silent, read.inquiry.epoch) =
                (false, read.inquiry.epoch.wrapping_add(1));
            self.cancel_questions(key);
        }
    }

    fn inquire_after(&mut self, key: ReadKey, delay: Duration) {
        let epoch = move |node: &Node| node.reads.table.get(&key).map(|read| read.inquiry.epoch);
        let started = epoch(self);
        self.after(delay, move |node| {
            if epoch(node) == started {
                node.ask_questions(key);
            }
        });
    }

    fn ask_questions(&mut self, key: ReadKey) {
        self.cancel_questions(key);
        let Some(read) = self.reads.table.get(&key) else { return };
        let (subject, mut reasons) = (read.plan.source.clone(), read.inquiry.reasons.to_vec());
        self.inquire_after(key, Duration::from_secs(ROUND_SECONDS));
        // Only a private read says who is asking, so only that can be refused.
        reasons.retain(|&reason| reason != Kind::Deny || subject.space == Space::Private);
        if reasons.is_empty() || self.reads.questions.len() >= MAX_INQUIRIES {
            return;
        }
        // Sealed questions look alike, and their order must not show which was answered.
        fastrand::Rng::with_seed(self.keys.random()).shuffle(&mut reasons);
        let now = self.clock.wall_tick(self.now);
        let date = now - now % (ROUND_SECONDS * TICKS_A_SECOND);
        // A path that leaves no room for the date goes unexplained.
        let ask = |reason| self.ask_question(key, reason, date, &subject).ok();
        let questions = reasons.into_iter().filter_map(ask).collect();
        self.reads.questions.insert(key, questions);
    }

    fn ask_question(
        &mut self,
        key: ReadKey,
        reason: Kind,
        date: u64,
        subject: &Source,
    ) -> Result<ReadKey, Failure> {
        let source = Extension::new(reason, date, &subject.path).beside(subject, self.ship())?;
        let plan = Plan { is_question: true, ..Plan::to_memory(source, MAX_ANSWER_BYTES) };
        let (ship, path) = (subject.ship, subject.path.clone());
        self.start_read(plan, move |node, fetched| {
            let is_current = node.reads.questions.contains_key(&key);
            if !is_current || !fetched.is_ok_and(|fetched| fetched.jam == reason.constant()) {
                return;
            }
            let (tag, text) = match reason {
                Kind::Yore => (
                    DELETED,
                    format!("{ship} has deleted {path}; ask it to publish the value again"),
                ),
                Kind::Deny => (
                    "refused",
                    format!("{ship} has refused this ship's private reads; ask it to allow them"),
                ),
                _ => {
                    let text = format!(
                        "not yet: {ship} has bound nothing at {path}; waiting until it does"
                    );
                    return node.tell_of_wait(key, Wait::Unbound, text);
                }
            };
            node.end_read(key, Err(Failure::new(tag, text)), None);
        })
    }

    fn cancel_questions(&mut self, key: ReadKey) {
        for question in self.reads.questions.remove(&key).unwrap_or_default() {
            self.cancel_read(question);
        }
    }
}
