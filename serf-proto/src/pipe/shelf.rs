//! The shared memory through which bulk crosses the pipe, at under half the cost of a socket.
//!
//! Each direction has a ring of slots. The writer fills them in order and says how many on the
//! socket; the reader copies them out, and says how many it has emptied. All that is shared is the
//! bytes themselves, and the reader looks only at its own copy.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use mesa_arena::SharedMemory;
use nix::sys::resource::{Resource, getrlimit};

use crate::descriptor;

pub(super) const SLOT_BYTES: usize = 128 << 10;

/// Room for several blocks each way, so that neither process waits for the other.
const MAX_SLOTS: usize = 32;

/// One end's view of both rings.
pub(super) struct Shelf {
    memory: SharedMemory,
    slots: usize,
    /// Which half of the memory this end writes to.
    side: usize,
    next_to_fill: usize,
    next_to_empty: usize,
    /// Slots that this end has filled and the other has not emptied.
    lent: usize,
}

/// The two ends of a new pipe. Each has the shelf waiting on it, from before its peer could write.
pub fn pair() -> io::Result<[UnixStream; 2]> {
    // The limit on a file's size holds for this memory too.
    let (max_file_bytes, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    let slots = (max_file_bytes / (2 * SLOT_BYTES) as u64).clamp(1, MAX_SLOTS as u64) as usize;
    let memory = SharedMemory::create(2 * slots * SLOT_BYTES)?;
    let ends = <[UnixStream; 2]>::from(UnixStream::pair()?);
    for (side, end) in (0..).zip(&ends) {
        descriptor::send(end.as_fd(), &[IoSlice::new(&[side])], Some(memory.as_fd()))?;
    }
    Ok(ends)
}

impl Shelf {
    /// Takes the shelf that [`pair`] left on `end`.
    pub(super) fn claim(end: &UnixStream) -> io::Result<Self> {
        let mut side = [0];
        let (_, memory) = descriptor::receive(end.as_fd(), &mut side)?;
        let memory = SharedMemory::map(memory.ok_or(io::ErrorKind::NotFound)?)?;
        let slots = memory.bytes() / (2 * SLOT_BYTES);
        Ok(Self { memory, slots, side: side[0].into(), next_to_fill: 0, next_to_empty: 0, lent: 0 })
    }

    pub(super) fn free_slots(&self) -> usize {
        self.slots - self.lent
    }

    /// Puts a piece in the next slot, which must be free.
    pub(super) fn fill(&mut self, piece: &[u8]) {
        self.memory.store(self.offset(self.side, self.next_to_fill), piece);
        self.next_to_fill = (self.next_to_fill + 1) % self.slots;
        self.lent += 1;
    }

    /// Copies out the other end's next piece.
    pub(super) fn empty(&mut self, piece: &mut [u8]) {
        self.memory.load(self.offset(1 - self.side, self.next_to_empty), piece);
        self.next_to_empty = (self.next_to_empty + 1) % self.slots;
    }

    /// Takes back slots that the other end has emptied, unless it never had so many.
    pub(super) fn take_back(&mut self, count: usize) -> Option<()> {
        self.lent.checked_sub(count).map(|lent| self.lent = lent)
    }

    fn offset(&self, side: usize, slot: usize) -> usize {
        (side * self.slots + slot) * SLOT_BYTES
    }
}
