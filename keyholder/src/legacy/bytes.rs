//! Long strings of bytes that are read a piece at a time, and jams that are changed on the way.
//!
//! The legacy protocols wrap a noun differently from Mesa, and a jam's back-references count from
//! its start, so a message must be jammed again. If it is a file, only its opening changes.

use std::io;
use std::sync::Arc;

use mesa_wire::Noun;
use mesa_wire::stream::{self, Last, Opening, Outline};

use crate::disk::{Disk, DiskFile};
use crate::read::MAX_NOUN_BYTES;

/// All but a file's own bytes must lie within this much of its jam.
const OUTLINE_BYTES: u64 = 64 << 10;
const PIECE_BYTES: u64 = 4 << 20;

/// Fills a buffer from an offset. It is asked only for bytes that exist.
type Read = dyn Fn(u64, &mut [u8]) -> io::Result<()> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Bytes {
    pub(crate) length: u64,
    /// Whether they are all held in memory.
    pub(crate) is_held: bool,
    read: Arc<Read>,
}

/// Why a jam cannot be changed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unshaped {
    #[error("it is not the jam of what it should be")]
    Malformed,
    #[error("a noun that is not a file may be at most {MAX_NOUN_BYTES} bytes in a legacy protocol")]
    TooLarge,
    #[error(transparent)]
    Disk(#[from] io::Error),
}

/// A file that has no name, and so goes when it is dropped. `serial` is not in use for another.
pub(crate) fn scratch_file(disk: &dyn Disk, serial: u64) -> io::Result<Arc<dyn DiskFile>> {
    // The inbox is swept at each start, so a crash between these two leaves nothing.
    let name = format!("inbox/scratch-{serial}");
    let file = disk.create(&name)?;
    disk.remove(&name).map(|()| file)
}

impl Bytes {
    pub(crate) fn new(
        length: u64,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { length, is_held: false, read: Arc::new(read) }
    }

    pub(crate) fn held(bytes: Vec<u8>) -> Self {
        let length = bytes.len() as u64;
        let read = move |offset: u64, out: &mut [u8]| {
            out.copy_from_slice(&bytes[offset as usize..][..out.len()]);
            Ok(())
        };
        Self { is_held: true, ..Self::new(length, read) }
    }

    pub(crate) fn of_file(file: Arc<dyn DiskFile>, length: u64) -> Self {
        Self::new(length, move |offset, out| file.read_at(offset, out))
    }

    /// All but the first `count`.
    pub(crate) fn skip(self, count: u64) -> Self {
        Self::new(self.length.saturating_sub(count), move |at, out| (self.read)(at + count, out))
    }

    /// Up to `length` bytes from `offset`.
    pub(crate) fn get(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.length.saturating_sub(offset).min(length) as usize];
        if !bytes.is_empty() {
            (self.read)(offset, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// Each piece in turn, with its offset.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = io::Result<(u64, Vec<u8>)>> {
        let offsets = (0..self.length).step_by(PIECE_BYTES as usize);
        offsets.map(|offset| Ok((offset, self.get(offset, PIECE_BYTES)?)))
    }

    pub(crate) fn write_to(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.pieces().try_for_each(|piece| piece.and_then(|(at, bytes)| file.write_at(at, &bytes)))
    }

    /// The jam of what `change` makes of the noun in this jam. It must keep the last leaf last.
    pub(crate) fn reshape(self, change: impl Fn(&Noun) -> Option<Noun>) -> Result<Self, Unshaped> {
        // An atom longer than all that comes before it cannot be a repeat.
        if self.length > 4 * OUTLINE_BYTES
            && let Ok(Outline { shape, last: Last::At { bit_offset, bits } }) =
                Outline::parse(&self.get(0, OUTLINE_BYTES)?, self.length)
            && (bit_offset + bits).div_ceil(8) == self.length
        {
            let opening = Opening::new(&change(&shape).ok_or(Unshaped::Malformed)?, bits);
            return Ok(self.splice(opening, bit_offset, bits));
        }
        if self.length > MAX_NOUN_BYTES {
            return Err(Unshaped::TooLarge);
        }
        let noun = Noun::cue(&self.get(0, self.length)?).ok().and_then(|noun| change(&noun));
        Ok(Self::held(noun.ok_or(Unshaped::Malformed)?.jam()))
    }

    /// `opening`, and then the `bits` of these bytes that start at `bit_offset`.
    fn splice(self, opening: Opening, bit_offset: u64, bits: u64) -> Self {
        let (whole_bytes, spare_bits) = (opening.bits / 8, opening.bits % 8);
        Self::new((opening.bits + bits).div_ceil(8), move |offset, out| {
            let head = &opening.bytes[offset.min(whole_bytes) as usize..whole_bytes as usize];
            let (front, rest) = out.split_at_mut(head.len().min(out.len()));
            front.copy_from_slice(&head[..front.len()]);
            let skipped = offset.saturating_sub(whole_bytes);
            let start_bit = bit_offset + skipped * 8 - spare_bits;
            let mut input = self.get(start_bit / 8, rest.len() as u64 + 1)?;
            input.resize(rest.len() + 1, 0);
            stream::shift_out(&input, (start_bit % 8) as u32, rest);
            if let Some(shared) = rest.first_mut().filter(|_| skipped == 0 && spare_bits > 0) {
                *shared = *shared & u8::MAX << spare_bits | opening.bytes[whole_bytes as usize];
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reshaped_file_is_the_jam_of_the_changed_noun_at_every_shift() {
        let mut rng = fastrand::Rng::with_seed(8);
        for _ in 0..64 {
            let mut data = vec![0; 300_000 + rng.usize(..9)];
            rng.fill(&mut data);
            let [old, new] = [(); 2].map(|()| Noun::from(rng.u64(..) >> rng.u32(..64)));
            let noun = Noun::tuple([old, "repeated".into(), "repeated".into(), data.into()]);
            let change = |noun: &Noun| Some(Noun::cell(new.clone(), noun.as_cell()?.1.clone()));
            let reshaped = Bytes::held(noun.jam()).reshape(change).unwrap();
            let expected = change(&noun).unwrap().jam();
            assert!(!reshaped.is_held && reshaped.get(0, u64::MAX).unwrap() == expected);
            for offset in 0..40 {
                assert_eq!(reshaped.get(offset as u64, 3).unwrap(), expected[offset..][..3]);
            }
        }
    }

    #[test]
    fn a_long_jam_that_is_no_file_is_never_read_whole() {
        let jam = Bytes::new(MAX_NOUN_BYTES + 1, |offset, out| {
            assert!(offset + out.len() as u64 <= OUTLINE_BYTES);
            out.fill(0x55);
            Ok(())
        });
        assert!(matches!(jam.reshape(|noun| Some(noun.clone())), Err(Unshaped::TooLarge)));
    }
}
