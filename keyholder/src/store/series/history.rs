//! The recent spans of one series, from which dated answers are given.

use std::collections::VecDeque;

use mesa_serf_proto::host::Span;

use crate::runtime::TICKS_A_SECOND;

/// How long a tick's pine can be had after the tick begins.
pub(crate) const HISTORY_TICKS: u64 = 60 * TICKS_A_SECOND;

pub(super) struct History {
    earlier: Span,
    /// Each later span, and the tick during which it became durable.
    changes: VecDeque<(u64, Span)>,
}

impl History {
    pub(super) fn new(span: Span) -> Self {
        Self { earlier: span, changes: VecDeque::new() }
    }

    pub(super) fn push(&mut self, tick: u64, span: Span) {
        self.changes.pop_back_if(|(last, _)| *last == tick);
        self.changes.push_back((tick, span));
        while let Some((_, span)) = self.changes.pop_front_if(|(at, _)| *at + HISTORY_TICKS < tick)
        {
            self.earlier = span;
        }
    }

    pub(super) fn before(&self, tick: u64) -> Span {
        self.changes.iter().rfind(|(at, _)| *at < tick).map_or(self.earlier, |&(_, span)| span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_keeps_its_span_for_as_long_as_it_is_answered() {
        let mut rng = fastrand::Rng::with_seed(9);
        let (mut history, mut told, mut now) = (History::new(Span::EMPTY), Vec::new(), 1);
        for latest in 1..2000 {
            now += rng.u64(0..3);
            told.push((now, history.before(now)));
            history.push(now, Span { latest, ..Span::EMPTY });
            told.retain(|(tick, _)| tick + HISTORY_TICKS >= now);
            assert!(told.iter().all(|&(tick, span)| history.before(tick) == span));
            assert_eq!(history.before(now + 1).latest, latest);
            assert!(history.changes.len() as u64 <= HISTORY_TICKS + 1);
        }
    }
}
