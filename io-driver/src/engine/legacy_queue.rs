//! The legacy packets that wait for the keyholder. Their sources share the room, and take turns.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use mesa_arena::{Ruling, Shares};
use mesa_serf_proto::pipe::Lane;

use crate::gate::Source;

/// It is the keyholder that drains the queue, so no source stalls before that has.
const PATIENCE: Duration = Duration::from_secs(60);

type Waiting = (Lane, Vec<u8>);
type Line = VecDeque<Waiting>;

pub(super) struct LegacyQueue {
    lines: BTreeMap<Source, Line>,
    served: Option<Source>,
    shares: Shares<Source>,
}

impl LegacyQueue {
    pub(super) fn new(max_packets: usize) -> Self {
        let shares = Shares::new(max_packets as u64, PATIENCE);
        Self { lines: BTreeMap::new(), served: None, shares }
    }

    /// Returns whether there was room. If not, this packet or another source's was dropped.
    pub(super) fn push(
        &mut self,
        now: Instant,
        source: Source,
        lane: &Lane,
        packet: &[u8],
    ) -> bool {
        let claim = self.shares.claim(now, source, 1);
        match claim {
            Ruling::Granted => {}
            Ruling::TakeFrom(giver) => {
                self.take(giver, VecDeque::pop_back);
            }
            Ruling::Wait => return false,
        }
        self.lines.entry(source).or_default().push_back((*lane, packet.to_vec()));
        self.shares.add(now, source, 1);
        claim == Ruling::Granted
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<Waiting> {
        let later =
            self.served.and_then(|last| self.lines.range((Excluded(last), Unbounded)).next());
        let source = *later.or(self.lines.first_key_value())?.0;
        self.served = Some(source);
        self.shares.progress(now, source);
        self.take(source, VecDeque::pop_front)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    fn take(&mut self, source: Source, end: fn(&mut Line) -> Option<Waiting>) -> Option<Waiting> {
        let packet = end(self.lines.get_mut(&source)?);
        self.shares.remove(source, 1);
        if self.shares.held(source) == 0 {
            self.lines.remove(&source);
        }
        packet
    }
}
