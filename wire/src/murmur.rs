//! MurmurHash3 (x86, 32 bits), which Urbit uses for checksums and to scramble ship names.

pub(crate) fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    resume(seed, bytes, bytes.len())
}

/// Finishes the hash of `total_len` bytes, of which all before `rest` are whole words already
/// mixed into `state`.
pub(crate) fn resume(mut state: u32, rest: &[u8], total_len: usize) -> u32 {
    let (words, tail) = rest.as_chunks::<4>();
    for word in words {
        state ^= scramble(u32::from_le_bytes(*word));
        state = state.rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64);
    }
    state ^= scramble(tail.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte)));
    state ^= total_len as u32;
    state = (state ^ state >> 16).wrapping_mul(0x85eb_ca6b);
    state = (state ^ state >> 13).wrapping_mul(0xc2b2_ae35);
    state ^ state >> 16
}

fn scramble(word: u32) -> u32 {
    word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_known_hashes() {
        assert_eq!(murmur3(b"", 1), 0x514e_28b7);
        assert_eq!(murmur3(b"abc", 0), 0xb3dd_93fa);
        assert_eq!(murmur3(b"Hello, world!", 0x9747_b28c), 0x2488_4cba);
    }
}
