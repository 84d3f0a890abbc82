//! A token bucket in one word.

const NANOS_A_SECOND: u128 = 1_000_000_000;

/// Nanoseconds since the gate first saw the time.
pub(super) type Tick = u64;

/// An allowance that refills.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub(super) burst: u64,
    pub(super) a_second: u64,
}

/// When everything spent so far will have been earned back.
#[derive(Clone, Copy, Default)]
pub(super) struct Meter(Tick);

impl Meter {
    /// What has been spent and not yet earned back.
    pub(super) fn used(self, now: Tick, rate: Rate) -> u64 {
        let owed = u128::from(self.0.saturating_sub(now));
        (owed * u128::from(rate.a_second)).div_ceil(NANOS_A_SECOND) as u64
    }

    pub(super) fn left(self, now: Tick, rate: Rate) -> u64 {
        rate.burst.saturating_sub(self.used(now, rate))
    }

    /// Spends `amount` if that much is left.
    pub(super) fn take(&mut self, now: Tick, rate: Rate, amount: u64) -> bool {
        let has_enough = self.left(now, rate) >= amount;
        if has_enough {
            self.spend(now, rate, amount);
        }
        has_enough
    }

    pub(super) fn spend(&mut self, now: Tick, rate: Rate, amount: u64) {
        self.0 = self.0.max(now) + rate.time_to_earn(amount);
    }

    pub(super) fn refund(&mut self, rate: Rate, amount: u64) {
        self.0 = self.0.saturating_sub(rate.time_to_earn(amount));
    }
}

impl Rate {
    fn time_to_earn(self, amount: u64) -> Tick {
        (u128::from(amount) * NANOS_A_SECOND / u128::from(self.a_second)) as Tick
    }
}
