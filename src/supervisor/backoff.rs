//! How long to wait before starting a process again.

use std::time::Duration;

const MIN_DELAY: Duration = Duration::from_millis(50);
const MAX_DELAY: Duration = Duration::from_secs(5);
/// A process that ran this long was healthy, whatever came before it.
const HEALTHY_UPTIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Backoff {
    last: Option<Duration>,
}

impl Backoff {
    /// The delay after a process that ran for `uptime`. It doubles while deaths are quick and are
    /// the process's own fault.
    pub(super) fn next(&mut self, uptime: Duration, is_blameless: bool) -> Duration {
        let last = self.last.filter(|_| !is_blameless && uptime < HEALTHY_UPTIME);
        *self.last.insert(last.map_or(MIN_DELAY, |last| MAX_DELAY.min(2 * last)))
    }

    pub(super) fn is_unused(&self) -> bool {
        self.last.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_to_a_limit_until_a_death_is_no_symptom() {
        let mut backoff = Backoff::default();
        let delays = [(); 9].map(|()| backoff.next(Duration::ZERO, false).as_millis());
        assert_eq!(delays, [50, 100, 200, 400, 800, 1600, 3200, 5000, 5000]);
        assert_eq!(backoff.next(Duration::ZERO, true), MIN_DELAY);
        assert_eq!(backoff.next(Duration::ZERO, false), 2 * MIN_DELAY);
        assert_eq!(backoff.next(HEALTHY_UPTIME, false), MIN_DELAY);
    }
}
