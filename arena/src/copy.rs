//! Copying bulk that this core will not read again.
#![allow(unsafe_code)]

/// Copies straight to memory. An ordinary copy first takes each line of `to` from whichever core had
/// it last, which costs more than the copying.
///
/// # Safety
///
/// As for [`std::ptr::copy_nonoverlapping`].
#[cfg(target_arch = "x86_64")]
pub(crate) unsafe fn copy_past_cache(from: *const u8, to: *mut u8, length: usize) {
    use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};

    const LINE_BYTES: usize = 64;
    let head = to.align_offset(LINE_BYTES).min(length);
    let tail = length - (length - head) % LINE_BYTES;
    // SAFETY: every offset is within `length`, those from `head` to `tail` are aligned in `to`, and
    // the fence orders the stores before whatever follows.
    unsafe {
        to.copy_from_nonoverlapping(from, head);
        for line in (head..tail).step_by(LINE_BYTES) {
            let (from, to) = (from.add(line).cast::<__m128i>(), to.add(line).cast::<__m128i>());
            for part in 0..LINE_BYTES / size_of::<__m128i>() {
                _mm_stream_si128(to.add(part), _mm_loadu_si128(from.add(part)));
            }
        }
        to.add(tail).copy_from_nonoverlapping(from.add(tail), length - tail);
        _mm_sfence();
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) use std::ptr::copy_nonoverlapping as copy_past_cache;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_exactly_at_every_alignment() {
        let from: Vec<u8> = (1..=255).collect();
        for start in 0..70 {
            for length in 0..from.len() {
                let mut to = vec![0; 400];
                // SAFETY: both have at least this length, and they are apart.
                unsafe { copy_past_cache(from.as_ptr(), to[start..].as_mut_ptr(), length) };
                let zeros = |count| vec![0; count];
                assert_eq!(
                    to,
                    [&zeros(start), &from[..length], &zeros(400 - start - length)].concat()
                );
            }
        }
    }
}
