//! The pool that arenas come from and return to.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::arena::{ALIGNMENT, Arena, Memory};

/// Each doubling of size has this many classes, so rounding up wastes at most a sixteenth.
const CLASSES_PER_DOUBLING: usize = 16;

/// Idle arenas kept for reuse. The cap keeps a search of them short.
const MAX_IDLE_ARENAS: usize = 128;

/// A source of arenas whose memory, in use and idle together, stays within a budget.
/// Clones share it.
#[derive(Clone)]
pub struct Pool(Arc<Mutex<State>>);

struct State {
    budget_bytes: usize,
    used_bytes: usize,
    idle_bytes: usize,
    /// Most recently used last, since that one is likeliest to be in the processor's cache.
    idle: Vec<Memory>,
}

impl Pool {
    /// An empty pool, which takes memory as it is needed.
    pub fn new(budget_bytes: usize) -> Self {
        let idle = Vec::with_capacity(MAX_IDLE_ARENAS);
        Self(Arc::new(Mutex::new(State { budget_bytes, used_bytes: 0, idle_bytes: 0, idle })))
    }

    /// What an arena with regions of these lengths counts against a budget.
    pub fn cost<const N: usize>(lengths: [usize; N]) -> usize {
        // Aligning the first region can waste up to a page at each of its ends.
        let needed = lengths.into_iter().fold(2 * ALIGNMENT, usize::saturating_add);
        let step = (1 << needed.ilog2()) / CLASSES_PER_DOUBLING;
        needed.checked_next_multiple_of(step).unwrap_or(usize::MAX)
    }

    /// An arena with regions of these lengths, or `None` until others are dropped.
    pub fn take<const N: usize>(&self, lengths: [usize; N]) -> Option<Arena> {
        let capacity = Self::cost(lengths);
        let idle = self.state().reserve(capacity)?;
        Some(Arena::carve(idle.unwrap_or_else(|| Memory::new(capacity)), lengths, self.clone()))
    }

    /// The bytes of the arenas that are out.
    pub fn used_bytes(&self) -> usize {
        self.state().used_bytes
    }

    /// The most bytes that the pool will hold.
    pub fn budget_bytes(&self) -> usize {
        self.state().budget_bytes
    }

    pub(crate) fn give_back(&self, memory: Memory) {
        let mut state = self.state();
        state.used_bytes -= memory.capacity;
        if state.idle.len() == MAX_IDLE_ARENAS {
            state.free_oldest();
        }
        state.idle_bytes += memory.capacity;
        state.idle.push(memory);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Counts `capacity` as in use if the budget allows, with idle memory of that size if any.
    fn reserve(&mut self, capacity: usize) -> Option<Option<Memory>> {
        if capacity > self.budget_bytes - self.used_bytes {
            return None;
        }
        self.used_bytes += capacity;
        if let Some(index) = self.idle.iter().rposition(|memory| memory.capacity == capacity) {
            self.idle_bytes -= capacity;
            return Some(Some(self.idle.remove(index)));
        }
        while self.used_bytes + self.idle_bytes > self.budget_bytes {
            self.free_oldest();
        }
        Some(None)
    }

    fn free_oldest(&mut self) {
        self.idle_bytes -= self.idle.remove(0).capacity;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_refuses_until_an_arena_comes_back() {
        let pool = Pool::new(2 * Pool::cost([100_000]));
        let (first, _second) = (pool.take([100_000]).unwrap(), pool.take([100_000]).unwrap());
        assert!(pool.take([1]).is_none());
        assert!(pool.take([usize::MAX, usize::MAX]).is_none());
        drop(first);
        assert!(pool.take([100_000]).is_some());
    }

    #[test]
    fn memory_is_reused_whole() {
        let pool = Pool::new(1 << 20);
        let mut arena = pool.take([5000, 64]).unwrap();
        arena.bytes_mut().fill(7);
        drop(arena);
        assert_eq!(pool.used_bytes(), 0);
        assert_eq!(pool.take([5000, 64]).unwrap().bytes(), [7; 5000]);
    }

    #[test]
    fn regions_are_aligned_and_apart_and_idle_memory_makes_way() {
        let pool = Pool::new(300_000);
        for length in (0..200_000).step_by(1237) {
            let mut arena = pool.take([length, 100, length / 3]).unwrap();
            for (fill, region) in arena.regions_mut::<3>().into_iter().enumerate() {
                region.fill(fill as u8);
            }
            let [first, second, third] = arena.regions();
            assert!(first.as_ptr().addr().is_multiple_of(ALIGNMENT));
            assert_eq!((first, second), (&vec![0; length][..], &[1; 100][..]));
            assert_eq!(third, vec![2; length / 3]);
            let state = pool.state();
            assert!(state.used_bytes + state.idle_bytes <= state.budget_bytes);
        }
    }
}
