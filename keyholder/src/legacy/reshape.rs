//! Changing a jam on the way, a piece at a time.
//!
//! The legacy protocols wrap a noun differently from Mesa, and a jam's back-references count from
//! its start, so a message must be jammed again. If it is a file, only its opening changes.

use std::io;

use mesa_wire::Noun;
use mesa_wire::stream::{self, Last, Opening, Outline};

use crate::disk::Bytes;
use crate::read::MAX_NOUN_BYTES;
use crate::runtime::Turnstile;

/// Jamming a large noun again, which can take many times the memory of its jam.
pub(super) const RESHAPING: Turnstile = Turnstile::named("reshaping");

/// All but a file's own bytes must lie within this much of its jam.
const OUTLINE_BYTES: u64 = 64 << 10;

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

/// The jam of what `change` makes of the noun in a jam. It must keep the last leaf last.
pub(super) fn reshape(
    jam: Bytes,
    change: impl Fn(&Noun) -> Option<Noun>,
) -> Result<Bytes, Unshaped> {
    // An atom longer than all that comes before it cannot be a repeat.
    if jam.length > 4 * OUTLINE_BYTES
        && let Ok(Outline { shape, last: Last::At { bit_offset, bits } }) =
            Outline::parse(&jam.get(0, OUTLINE_BYTES)?, jam.length)
        && (bit_offset + bits).div_ceil(8) == jam.length
    {
        let opening = Opening::new(&change(&shape).ok_or(Unshaped::Malformed)?, bits);
        return Ok(splice(jam, opening, bit_offset, bits));
    }
    if jam.length > MAX_NOUN_BYTES {
        return Err(Unshaped::TooLarge);
    }
    let noun = Noun::cue(&jam.get(0, jam.length)?).ok().and_then(|noun| change(&noun));
    Ok(Bytes::held(noun.ok_or(Unshaped::Malformed)?.jam()))
}

/// `opening`, and then the `bits` of a jam that start at `bit_offset`.
fn splice(jam: Bytes, opening: Opening, bit_offset: u64, bits: u64) -> Bytes {
    let (whole_bytes, spare_bits) = (opening.bits / 8, opening.bits % 8);
    Bytes::new((opening.bits + bits).div_ceil(8), move |offset, out| {
        let head = &opening.bytes[offset.min(whole_bytes) as usize..whole_bytes as usize];
        let (front, rest) = out.split_at_mut(head.len().min(out.len()));
        front.copy_from_slice(&head[..front.len()]);
        let skipped = offset.saturating_sub(whole_bytes);
        let start_bit = bit_offset + skipped * 8 - spare_bits;
        let mut input = jam.get(start_bit / 8, rest.len() as u64 + 1)?;
        input.resize(rest.len() + 1, 0);
        stream::shift_out(&input, (start_bit % 8) as u32, rest);
        if let Some(shared) = rest.first_mut().filter(|_| skipped == 0 && spare_bits > 0) {
            *shared = *shared & u8::MAX << spare_bits | opening.bytes[whole_bytes as usize];
        }
        Ok(())
    })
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
            let reshaped = reshape(Bytes::held(noun.jam()), change).unwrap();
            let expected = change(&noun).unwrap().jam();
            assert!(!reshaped.is_held() && reshaped.get(0, u64::MAX).unwrap() == expected);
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
        assert!(matches!(reshape(jam, |noun| Some(noun.clone())), Err(Unshaped::TooLarge)));
    }
}
