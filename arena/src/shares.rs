//! The one rule by which ships, hosts or lanes share a budget.
//!
//! A holder that is making progress gets a fair share. It may use spare room too, but cannot keep a
//! newcomer from its share, and what has stalled gives back first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// Room that cannot be taken back is given out in smaller shares as the budget fills. Each tier
/// lasts for many more holders than the one before, however greedy: 1, 2, 16, 1,024 and 2,048.
const TIERS: [Tier; 5] = [
    Tier { sixteenths: 8, parts: 1, parts_with_progress: 1 },
    Tier { sixteenths: 10, parts: 16, parts_with_progress: 8 },
    Tier { sixteenths: 11, parts: 256, parts_with_progress: 32 },
    Tier { sixteenths: 15, parts: 4096, parts_with_progress: 128 },
    Tier { sixteenths: 16, parts: 32_768, parts_with_progress: 32_768 },
];

/// Who holds how much of one budget, in any unit. It only keeps the accounts: ask
/// [`claim`](Self::claim) if room can be taken back and [`admits`](Self::admits) if not, and then
/// [`add`](Self::add) what was taken. A holder of nothing has no record.
pub struct Shares<H> {
    capacity: u64,
    patience: Duration,
    used: u64,
    holdings: BTreeMap<H, Holding>,
    by_amount: BTreeSet<(u64, H)>,
    by_stall: BTreeSet<(Instant, H)>,
}

/// The answer to a [`Shares::claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling<H> {
    /// There is room.
    Granted,
    /// Take some room back from this holder, which is never the claimant, and claim again.
    TakeFrom(H),
    /// Claim again when room is given back, or at [`Shares::next_stall`].
    Wait,
}

#[derive(Clone, Copy)]
struct Holding {
    amount: u64,
    stalls_at: Instant,
    has_progressed: bool,
}

/// Until the budget is `sixteenths` full, a holder may have one of so many parts of it.
struct Tier {
    sixteenths: u64,
    parts: u64,
    parts_with_progress: u64,
}

impl<H: Copy + Ord> Shares<H> {
    /// An empty budget. A holder has stalled once it has made no progress for `patience`.
    pub fn new(capacity: u64, patience: Duration) -> Self {
        let (holdings, by_amount, by_stall) = Default::default();
        Self { capacity, patience, used: 0, holdings, by_amount, by_stall }
    }

    /// Whether `holder` may have `amount` more of room that can be taken back. When the budget is
    /// full, that comes from whoever stalled first. Failing that, a claim within an equal share is
    /// met by whoever has most.
    pub fn claim(&self, now: Instant, holder: H, amount: u64) -> Ruling<H> {
        if self.used.saturating_add(amount) <= self.capacity {
            return Ruling::Granted;
        }
        let own = self.holdings.get(&holder);
        let wanted = self.held(holder).saturating_add(amount);
        if wanted > self.capacity {
            return Ruling::Wait;
        }
        // Those that have stalled would only take from each other in turn.
        let may_displace = !self.has_stalled(now, holder);
        let stalled = self.by_stall.first().filter(|&&(at, _)| may_displace && at <= now);
        let share = self.capacity / (self.holdings.len() as u64 + u64::from(own.is_none()));
        let largest = self.by_amount.last().filter(|&&(most, _)| wanted <= share && share < most);
        let giver = stalled.map(|&(_, giver)| giver).or(largest.map(|&(_, giver)| giver));
        giver.map_or(Ruling::Wait, Ruling::TakeFrom)
    }

    /// Whether `holder` may have `amount` more of room that cannot be taken back. Half of the
    /// budget is anyone's. The rest goes in ever smaller shares, though never less than one unit,
    /// so that after a thousand have taken all that they may, a newcomer still gets a 4,096th.
    pub fn admits(&self, now: Instant, holder: H, amount: u64) -> bool {
        let own = self.holdings.get(&holder);
        let is_progressing = own.is_some_and(|own| own.has_progressed && now < own.stalls_at);
        let wanted = self.held(holder).saturating_add(amount);
        let used = u128::from(self.used) + u128::from(amount);
        let is_within =
            |tier: &&Tier| used * 16 <= u128::from(self.capacity) * u128::from(tier.sixteenths);
        TIERS.iter().find(is_within).is_some_and(|tier| {
            let parts = if is_progressing { tier.parts_with_progress } else { tier.parts };
            wanted <= (self.capacity / parts).max(1)
        })
    }

    /// The same, where one item can be more than a share: whoever holds nothing gets any room that
    /// there is.
    pub fn admits_first(&self, now: Instant, holder: H, amount: u64) -> bool {
        let is_first = self.held(holder) == 0 && self.used + amount <= self.capacity;
        amount == 0 || is_first || self.admits(now, holder, amount)
    }

    /// Counts `amount` as held, whether or not there is room, as for what is found at start-up.
    pub fn add(&mut self, now: Instant, holder: H, amount: u64) {
        let new = Holding { amount: 0, stalls_at: now + self.patience, has_progressed: false };
        let old = self.holdings.get(&holder).copied().unwrap_or(new);
        let amount = amount.min(u64::MAX - self.used);
        self.set(holder, Holding { amount: old.amount + amount, ..old });
    }

    /// Counts `amount` as given back. That alone is not progress.
    pub fn remove(&mut self, holder: H, amount: u64) {
        if let Some(&old) = self.holdings.get(&holder) {
            self.set(holder, Holding { amount: old.amount.saturating_sub(amount), ..old });
        }
    }

    /// Counts `amount` as given back because it has been dealt with, which is progress.
    pub fn finish(&mut self, now: Instant, holder: H, amount: u64) {
        self.remove(holder, amount);
        self.progress(now, holder);
    }

    /// Notes that `holder` has put its room to use.
    pub fn progress(&mut self, now: Instant, holder: H) {
        if let Some(&old) = self.holdings.get(&holder) {
            let stalls_at = now + self.patience;
            self.set(holder, Holding { stalls_at, has_progressed: true, ..old });
        }
    }

    /// Whether `holder` has had room for too long without progress.
    pub fn has_stalled(&self, now: Instant, holder: H) -> bool {
        self.holdings.get(&holder).is_some_and(|holding| holding.stalls_at <= now)
    }

    /// When the next holder that has not yet stalled will have, unless it makes progress.
    pub fn next_stall(&self, now: Instant) -> Option<Instant> {
        let (&least, _) = self.holdings.first_key_value()?;
        let later = (now + Duration::from_nanos(1), least);
        self.by_stall.range(later..).next().map(|&(at, _)| at)
    }

    /// What one holder has.
    pub fn held(&self, holder: H) -> u64 {
        self.holdings.get(&holder).map_or(0, |holding| holding.amount)
    }

    /// What all have together.
    pub fn used(&self) -> u64 {
        self.used
    }

    fn set(&mut self, holder: H, new: Holding) {
        let is_kept = new.amount > 0;
        let old =
            if is_kept { self.holdings.insert(holder, new) } else { self.holdings.remove(&holder) };
        if let Some(old) = old {
            self.used -= old.amount;
            self.by_amount.remove(&(old.amount, holder));
            self.by_stall.remove(&(old.stalls_at, holder));
        }
        if is_kept {
            self.used += new.amount;
            self.by_amount.insert((new.amount, holder));
            self.by_stall.insert((new.stalls_at, holder));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(2);

    /// Takes units one at a time, from others if need be, until told to wait.
    fn claim_all(shares: &mut Shares<u32>, now: Instant, holder: u32) {
        loop {
            match shares.claim(now, holder, 1) {
                Ruling::Granted => shares.add(now, holder, 1),
                Ruling::TakeFrom(giver) => shares.remove(giver, 1),
                Ruling::Wait => return,
            }
        }
    }

    fn take_all_admitted(shares: &mut Shares<u32>, now: Instant, holder: u32, progresses: bool) {
        while shares.admits(now, holder, 1) {
            shares.add(now, holder, 1);
            if progresses {
                shares.progress(now, holder);
            }
        }
    }

    #[test]
    fn spare_room_is_used_and_then_given_back_down_to_equal_shares() {
        let (now, mut shares) = (Instant::now(), Shares::new(60, PATIENCE));
        for count in 1..=6 {
            claim_all(&mut shares, now, count);
            assert!((1..=count).all(|holder| shares.held(holder) == 60 / u64::from(count)));
        }
        assert_eq!(shares.claim(now, 7, 9), Ruling::Wait);
        assert_eq!(shares.claim(now + PATIENCE, 7, 61), Ruling::Wait);
    }

    #[test]
    fn what_stalled_first_gives_back_first_however_little_it_has() {
        let (start, mut shares) = (Instant::now(), Shares::new(10, PATIENCE));
        shares.add(start, 1, 8);
        shares.add(start, 2, 1);
        shares.add(start + PATIENCE / 4, 3, 1);
        shares.progress(start + PATIENCE / 2, 1);
        assert_eq!(shares.claim(start + PATIENCE / 2, 4, 1), Ruling::TakeFrom(1));
        assert_eq!(shares.claim(start + PATIENCE / 2, 1, 1), Ruling::Wait);
        assert_eq!(shares.next_stall(start), Some(start + PATIENCE));
        assert_eq!(shares.next_stall(start + PATIENCE), Some(start + PATIENCE * 5 / 4));

        let now = start + PATIENCE * 5 / 4;
        assert_eq!(shares.claim(now, 1, 1), Ruling::TakeFrom(2));
        assert_eq!(shares.claim(now, 3, 5), Ruling::Wait);
        claim_all(&mut shares, now, 1);
        assert_eq!(shares.held(1), 10);
    }

    #[test]
    fn a_thousand_dead_holders_leave_room_that_grows_with_progress() {
        let (now, mut shares) = (Instant::now(), Shares::new(65_536, PATIENCE));
        (0..1000).for_each(|holder| take_all_admitted(&mut shares, now, holder, false));
        assert_eq!([0, 1, 3].map(|holder| shares.held(holder)), [32_768, 4096, 256]);
        take_all_admitted(&mut shares, now, 1000, false);
        assert_eq!(shares.held(1000), 16);
        shares.progress(now, 1000);
        assert!(!shares.admits(now + PATIENCE, 1000, 1));
        take_all_admitted(&mut shares, now, 1000, true);
        assert_eq!(shares.held(1000), 512);
    }

    #[test]
    fn holders_that_make_progress_and_then_die_leave_room_too_and_the_budget_is_never_passed() {
        let (now, mut shares) = (Instant::now(), Shares::new(32_768, PATIENCE));
        (0..3000).for_each(|holder| take_all_admitted(&mut shares, now, holder, true));
        assert!((0..2000).all(|holder| shares.held(holder) > 0));
        assert_eq!(shares.used(), 32_768);
    }

    #[test]
    fn nothing_overflows_and_nothing_is_kept_of_a_holder_that_has_left() {
        let (now, mut shares) = (Instant::now(), Shares::new(100, PATIENCE));
        shares.add(now, 1, u64::MAX);
        shares.add(now, 2, u64::MAX);
        assert!(!shares.admits(now, 2, u64::MAX));
        assert_eq!(shares.claim(now, 2, 1), Ruling::TakeFrom(1));
        shares.remove(1, u64::MAX);
        shares.remove(2, 1);
        shares.progress(now, 3);
        assert_eq!((shares.used(), shares.next_stall(now)), (0, None));
        assert!(shares.by_amount.is_empty() && shares.by_stall.is_empty());
    }
}
