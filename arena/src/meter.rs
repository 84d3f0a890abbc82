//! A token bucket in one word.

use std::time::Duration;

const NANOS_A_SECOND: u128 = 1_000_000_000;

/// Nanoseconds since any moment that a meter's owner picks.
pub type Nanos = u64;

/// An allowance that refills.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    /// The most that may be spent at once.
    pub burst: u64,
    /// What is earned back each second.
    pub a_second: u64,
}

/// When everything spent so far will have been earned back.
#[derive(Clone, Copy, Default)]
pub struct Meter(Nanos);

impl Meter {
    /// What has been spent and not yet earned back.
    pub fn used(self, now: Nanos, rate: Rate) -> u64 {
        let owed = u128::from(self.0.saturating_sub(now));
        (owed * u128::from(rate.a_second)).div_ceil(NANOS_A_SECOND) as u64
    }

    /// What may be spent now.
    pub fn left(self, now: Nanos, rate: Rate) -> u64 {
        rate.burst.saturating_sub(self.used(now, rate))
    }

    /// How long it will be until `amount` is left.
    pub fn wait_for(self, now: Nanos, rate: Rate, amount: u64) -> Duration {
        Duration::from_nanos(rate.time_to_earn(amount.saturating_sub(self.left(now, rate))))
    }

    /// Spends `amount` if that much is left.
    pub fn take(&mut self, now: Nanos, rate: Rate, amount: u64) -> bool {
        let has_enough = self.left(now, rate) >= amount;
        if has_enough {
            self.spend(now, rate, amount);
        }
        has_enough
    }

    /// Spends `amount`, whether or not that much is left.
    pub fn spend(&mut self, now: Nanos, rate: Rate, amount: u64) {
        self.0 = self.0.max(now) + rate.time_to_earn(amount);
    }

    /// Gives back some of what was spent.
    pub fn refund(&mut self, rate: Rate, amount: u64) {
        self.0 = self.0.saturating_sub(rate.time_to_earn(amount));
    }

    /// Has what is still owed be earned back at another rate.
    pub fn change_rate(&mut self, now: Nanos, from: Rate, to: Rate) {
        if from != to {
            self.0 = now + to.time_to_earn(self.used(now, from));
        }
    }
}

impl Rate {
    fn time_to_earn(self, amount: u64) -> Nanos {
        (u128::from(amount) * NANOS_A_SECOND / u128::from(self.a_second)) as Nanos
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOW: Rate = Rate { burst: 1000, a_second: 2000 };

    #[test]
    fn allows_a_burst_and_then_a_steady_rate() {
        let mut meter = Meter::default();
        let allowed = (0..=100_000).filter(|step| meter.take(10_000 * step, SLOW, 1));
        assert_eq!(allowed.count() as u64, SLOW.burst + SLOW.a_second);
    }

    #[test]
    fn a_debt_outlasts_a_change_of_rate() {
        let (mut meter, fast) = (Meter::default(), Rate { a_second: 10_000, ..SLOW });
        meter.spend(0, SLOW, 1000);
        assert_eq!(meter.wait_for(0, SLOW, 100), Duration::from_millis(50));
        meter.change_rate(0, SLOW, fast);
        assert_eq!(meter.wait_for(0, fast, 100), Duration::from_millis(10));
    }
}
