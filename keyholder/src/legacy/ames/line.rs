//! Messages that wait their turn to probe a ship. Each ship has one line and one timer, however
//! many flows it has.

use std::collections::VecDeque;

use mesa_wire::Ship;

use super::Sequence;
use crate::legacy::LegacyCx;
use crate::runtime::{Context, Timer};

/// A push, by its sequence and its serial number.
type Waiter = (Sequence, u64);

#[derive(Default)]
pub(super) struct ProbeLine {
    /// New messages, and then retries.
    queues: [VecDeque<Waiter>; 2],
    /// Those that wait, at no cost, for the ship to be heard.
    asleep: Vec<Waiter>,
    timer: Timer,
}

impl LegacyCx<'_> {
    pub(super) fn join_line(&mut self, waiter: Waiter, is_retry: bool) {
        let ship = waiter.0.id().ship;
        self.legacy.ames.lines.entry(ship).or_default().queues[usize::from(is_retry)]
            .push_back(waiter);
        self.move_line_later(ship);
    }

    pub(super) fn sleep_in_line(&mut self, waiter: Waiter) {
        let (ames, ship) = (&mut self.legacy.ames, waiter.0.id().ship);
        let asleep = &mut ames.lines.entry(ship).or_default().asleep;
        // Pushes that have ended are cleared out whenever the list would grow.
        if asleep.len() == asleep.capacity() {
            asleep.retain(|&(sequence, serial)| {
                ames.pushes.get(&sequence).is_some_and(|it| it.serial == serial)
            });
        }
        asleep.push(waiter);
    }

    /// A ship has been heard, in either protocol.
    pub(super) fn wake_line(&mut self, ship: Ship) {
        let Some(line) = self.legacy.ames.lines.get_mut(&ship) else { return };
        line.queues[1].extend(line.asleep.drain(..));
        self.contact(ship).unanswered_since = None;
        self.move_line(ship);
    }

    fn move_line(&mut self, ship: Ship) {
        for is_retry in [false, true] {
            while self.wait_to_probe(ship, is_retry).is_zero()
                && let Some(line) = self.legacy.ames.lines.get_mut(&ship)
                && let Some((sequence, serial)) = line.queues[usize::from(is_retry)].pop_front()
            {
                self.leave_line(sequence, serial);
            }
        }
        self.move_line_later(ship);
    }

    fn move_line_later(&mut self, ship: Ship) {
        let Some(line) = self.legacy.ames.lines.get_mut(&ship).filter(|it| !it.timer.is_set())
        else {
            return;
        };
        let Some(first) = line.queues.iter().position(|queue| !queue.is_empty()) else {
            if line.asleep.is_empty() {
                self.legacy.ames.lines.remove(&ship);
            }
            return;
        };
        let wait = self.wait_to_probe(ship, first == 1);
        let timer = self.after(wait, move |cx| cx.move_line(ship));
        self.legacy.ames.lines.entry(ship).or_default().timer = timer;
    }
}
