//! The time of day, which only dated paths depend on.

use std::time::{Duration, Instant};

/// Dated paths count these from the start of 1970.
const TICK_MS: u64 = 250;

pub(crate) const TICKS_A_SECOND: u64 = 1000 / TICK_MS;

pub(crate) struct Clock {
    /// What the system last said. It can step either way.
    wall: Reading,
    /// The clock that dates our answers. It follows the system's forwards, but never back.
    steady: Reading,
}

#[derive(Clone, Copy)]
struct Reading {
    taken_at: Instant,
    since_1970: Duration,
}

impl Clock {
    /// A clock whose steady time is at least `tick`, whatever the system goes on to say.
    pub(crate) fn starting_at(now: Instant, tick: u64) -> Self {
        let reading = Reading { taken_at: now, since_1970: start_of(tick) };
        Self { wall: reading, steady: reading }
    }

    /// Returns how far that is ahead of what was expected, as it is after the machine has slept.
    pub(crate) fn set(&mut self, now: Instant, since_1970: Duration) -> Duration {
        let leap = since_1970.saturating_sub(self.wall.at(now));

        self.wall = Reading { taken_at: now, since_1970 };
        if since_1970 > self.steady.at(now) {
            self.steady = self.wall;
        }
        leap
    }

    pub(crate) fn wall_tick(&self, now: Instant) -> u64 {
        self.wall.tick(now)
    }

    pub(crate) fn steady_tick(&self, now: Instant) -> u64 {
        self.steady.tick(now)
    }

    /// The longest that the steady clock can take to reach `tick`.
    pub(crate) fn until(&self, now: Instant, tick: u64) -> Duration {
        start_of(tick).saturating_sub(self.steady.at(now))
    }
}

impl Reading {
    fn at(self, now: Instant) -> Duration {
        self.since_1970.saturating_add(now.saturating_duration_since(self.taken_at))
    }

    fn tick(self, now: Instant) -> u64 {
        (self.at(now).as_millis() / u128::from(TICK_MS)) as u64
    }
}

fn start_of(tick: u64) -> Duration {
    Duration::from_millis(tick.saturating_mul(TICK_MS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_steady_clock_keeps_going_when_the_system_steps_back() {
        let (start, seconds) = (Instant::now(), Duration::from_secs);
        let mut clock = Clock::starting_at(start, 0);
        clock.set(start, seconds(1000));
        clock.set(start + seconds(1), seconds(401));
        let later = start + seconds(2);
        assert_eq!((clock.wall_tick(later), clock.steady_tick(later)), (402 * 4, 1002 * 4));
        assert_eq!(clock.until(later, 1003 * 4), seconds(1));
    }
}
