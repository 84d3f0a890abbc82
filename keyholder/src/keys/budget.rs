//! A limit on the public-key work that strangers can cause.

use std::time::{Duration, Instant};

/// Each operation takes under 100 µs, so a budget is at most a fifth of one core.
const OPERATIONS_A_SECOND: u32 = 2000;
const BURST: u32 = 1000;

#[derive(Default)]
pub(super) struct Budget {
    spent: u32,
    earned_at: Option<Instant>,
    pub(super) refusals: u64,
}

impl Budget {
    pub(super) fn refill(&mut self, now: Instant) {
        let each = Duration::from_secs(1) / OPERATIONS_A_SECOND;
        let earned_at = self.earned_at.get_or_insert(now);
        let earned = (now - *earned_at).div_duration_f64(each) as u32;
        *earned_at = if earned >= self.spent { now } else { *earned_at + each * earned };
        self.spent = self.spent.saturating_sub(earned);
    }

    /// Whether there is room for one more operation.
    pub(super) fn spend(&mut self) -> bool {
        let has_room = self.spent < BURST;
        self.spent += u32::from(has_room);
        self.refusals += u64::from(!has_room);
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_a_steady_rate() {
        let (mut budget, start) = (Budget::default(), Instant::now());
        let allowed = (0..=100_000).filter(|&step| {
            budget.refill(start + Duration::from_micros(10 * step));
            budget.spend()
        });
        assert_eq!(allowed.count() as u32, BURST + OPERATIONS_A_SECOND);
    }
}
