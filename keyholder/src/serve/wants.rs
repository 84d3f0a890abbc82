//! The line in which the driver's wants wait to be loaded.

use std::collections::VecDeque;

use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::{MAX_OPEN_WANTS, Order, Parcel, Piece, Topic};
use smart_default::SmartDefault;

use crate::store::BLOCK_REGIONS;

/// Loads at once of each kind. Few enough that they leave threads for other work.
const MAX_HEAD_LOADS: usize = 4;
const MAX_RUNS: usize = 3;

/// One message never has every run, so that a small one does not wait behind it.
const MAX_RUNS_OF_ONE_MESSAGE: usize = 2;

/// The blocks of one message that one job loads, with one look-up and one signature.
const MAX_RUN_BLOCKS: usize = 4;

/// Blocks that are being loaded or are in the pipe.
const MAX_BLOCKS_HELD: usize = MAX_RUNS * MAX_RUN_BLOCKS;

pub(super) type Answers = Vec<Parcel<Order>>;

#[derive(SmartDefault)]
pub(super) struct Wants {
    heads: VecDeque<Topic>,
    head_loads: usize,
    blocks: VecDeque<(Topic, u64)>,
    /// A message's blocks go out in the order that they were asked for, or its reader would see
    /// false loss. So a run that is loaded stays here until those before it are.
    runs: Vec<Run>,
    runs_started: u64,
    #[default(Pool::new(MAX_BLOCKS_HELD * Pool::cost(BLOCK_REGIONS)))]
    pool: Pool,
}

/// What one job loads of a message.
pub(super) enum Wanted {
    Head,
    Blocks(Vec<(u64, Arena)>),
}

/// Names a load, for [`Wants::finish`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Load {
    Head,
    Run(u64),
}

struct Run {
    load: Load,
    topic: Topic,
    answers: Option<Answers>,
}

impl Wants {
    /// An honest driver never fills it.
    pub(super) fn is_full(&self) -> bool {
        self.heads.len() + self.blocks.len() >= 2 * MAX_OPEN_WANTS
    }

    pub(super) fn push(&mut self, topic: Topic, piece: Piece) {
        match piece {
            Piece::Head => self.heads.push_back(topic),
            Piece::Block(block) => self.blocks.push_back((topic, block)),
        }
    }

    pub(super) fn put_back(&mut self, topic: &Topic, pieces: &[Piece]) {
        for piece in pieces.iter().rev() {
            match *piece {
                Piece::Head => self.heads.push_front(topic.clone()),
                Piece::Block(block) => self.blocks.push_front((topic.clone(), block)),
            }
        }
    }

    pub(super) fn forget_waiting(&mut self) {
        self.heads.clear();
        self.blocks.clear();
    }

    /// The next load that may start.
    pub(super) fn start(&mut self) -> Option<(Load, Topic, Wanted)> {
        if let Some(topic) = self.heads.pop_front_if(|_| self.head_loads < MAX_HEAD_LOADS) {
            self.head_loads += 1;
            return Some((Load::Head, topic, Wanted::Head));
        }
        let topic = self.next_to_run()?.clone();
        let next = || {
            let index = self.blocks.iter().position(|(other, _)| *other == topic)?;
            let arena = self.pool.take(BLOCK_REGIONS)?;
            Some((self.blocks.remove(index)?.1, arena))
        };
        let run: Vec<_> = std::iter::from_fn(next).take(MAX_RUN_BLOCKS).collect();
        if run.is_empty() {
            return None;
        }
        self.runs_started += 1;
        let load = Load::Run(self.runs_started);
        self.runs.push(Run { load, topic: topic.clone(), answers: None });
        Some((load, topic, Wanted::Blocks(run)))
    }

    /// Whether a run would [start](Self::start), had it memory.
    pub(super) fn awaits_memory(&self) -> bool {
        self.next_to_run().is_some()
    }

    /// Takes a load's answers, and gives those that may now go to the driver.
    pub(super) fn finish(&mut self, load: Load, answers: Answers) -> Answers {
        let Some(run) = self.runs.iter_mut().find(|run| run.load == load) else {
            self.head_loads -= 1;
            return answers;
        };
        run.answers = Some(answers);
        let (topic, mut due) = (run.topic.clone(), Vec::new());
        while let Some(first) = self.runs.iter().position(|run| run.topic == topic)
            && let Some(answers) = self.runs[first].answers.take()
        {
            self.runs.remove(first);
            due.extend(answers);
        }
        due
    }

    fn next_to_run(&self) -> Option<&Topic> {
        if self.runs.len() == MAX_RUNS {
            return None;
        }
        let runs_of = |topic: &Topic| self.runs.iter().filter(|run| run.topic == *topic).count();
        self.blocks
            .iter()
            .map(|(topic, _)| topic)
            .find(|topic| runs_of(topic) < MAX_RUNS_OF_ONE_MESSAGE)
    }
}

impl Wanted {
    pub(super) fn pieces(&self) -> Vec<Piece> {
        match self {
            Self::Head => vec![Piece::Head],
            Self::Blocks(run) => run.iter().map(|&(block, _)| Piece::Block(block)).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_message_overtakes_a_large_one_whose_blocks_stay_in_order() {
        let [large, small] = [1, 2].map(|byte| Topic { path: vec![byte], ..Topic::default() });
        let mut wants = Wants::default();
        (0..16).for_each(|block| wants.push(large.clone(), Piece::Block(block)));
        wants.push(small.clone(), Piece::Block(0));
        let [first, second, third] = [(); 3].map(|()| wants.start().unwrap());
        assert!(wants.start().is_none() && !wants.awaits_memory());

        let mut finish = |(load, topic, wanted): (Load, Topic, Wanted)| -> Vec<Order> {
            let answer = |piece| Order::Absent { topic: topic.clone(), piece }.into();
            let due = wants.finish(load, wanted.pieces().into_iter().map(answer).collect());
            due.into_iter().map(|answer| answer.message).collect()
        };
        let answer = |topic: &Topic, block| Order::Absent {
            topic: topic.clone(),
            piece: Piece::Block(block),
        };
        assert_eq!(finish(second), []);
        assert_eq!(finish(third), [answer(&small, 0)]);
        assert_eq!(finish(first), Vec::from_iter((0..8).map(|block| answer(&large, block))));
    }
}
