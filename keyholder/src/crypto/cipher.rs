//! XChaCha8 with the protocol's 64-bit block counter.

use chacha20::cipher::{Array, KeyIvInit, StreamCipherCore};
use chacha20::variants::Ietf;
use chacha20::{ChaChaCore, R8, Rounds, hchacha};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Key, derive};

const BLOCK_BYTES: usize = 64;
/// What a 32-bit counter covers: 256 GiB.
const SPAN_BYTES: u64 = (BLOCK_BYTES as u64) << 32;

/// The keystream of one value. It gives away neither its key nor any other value's stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cipher {
    subkey: Key,
    nonce: [u8; 8],
}

impl Cipher {
    pub(super) fn new(key: &Key, iv: &[u8]) -> Self {
        let mut extended = [[0; 8]; 3];
        derive("mesa-crypt-iv", iv, extended.as_flattened_mut());
        let input = Array::from_fn(|index| extended.as_flattened()[index]);
        let subkey = Key::from_bytes(hchacha::<R8>(key.expose().into(), &input).into());
        Self { subkey, nonce: extended[2] }
    }

    /// Encrypts or decrypts `data`, which starts `byte_offset` into the message.
    pub(crate) fn apply(&self, byte_offset: u64, data: &mut [u8]) {
        self.apply_rounds::<R8>(byte_offset, data);
    }

    /// The rounds are a parameter so that the counter can be tested against ChaCha20, the only
    /// variant for which the crate has a 64-bit one.
    fn apply_rounds<R: Rounds>(&self, mut offset: u64, mut data: &mut [u8]) {
        while !data.is_empty() {
            let mut core = self.core_at::<R>(offset / BLOCK_BYTES as u64);
            let skipped = offset as usize % BLOCK_BYTES;
            let done = if skipped == 0 && data.len() >= BLOCK_BYTES {
                let in_span = (SPAN_BYTES - offset % SPAN_BYTES).min(data.len() as u64) as usize;
                let (blocks, _) = Array::slice_as_chunks_mut(&mut data[..in_span]);
                core.apply_keystream_blocks(blocks);
                blocks.len() * BLOCK_BYTES
            } else {
                let mut stream = Zeroizing::new([0; BLOCK_BYTES]);
                core.write_keystream_block((&mut *stream).into());
                data.iter_mut().zip(&stream[skipped..]).for_each(|(byte, mask)| *byte ^= mask);
                data.len().min(BLOCK_BYTES - skipped)
            };
            offset = offset.wrapping_add(done as u64);
            data = &mut data[done..];
        }
    }

    /// The crate counts blocks in 32 bits. The word after its counter, which it takes as the
    /// start of the nonce, is the high half of ours.
    fn core_at<R: Rounds>(&self, block: u64) -> ChaChaCore<R, Ietf> {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&((block >> 32) as u32).to_le_bytes());
        nonce[4..].copy_from_slice(&self.nonce);
        let mut core = ChaChaCore::<R, Ietf>::new(self.subkey.expose().into(), &nonce.into());
        core.set_block_pos(block as u32);
        core
    }
}

#[cfg(test)]
mod tests {
    use chacha20::cipher::{StreamCipher, StreamCipherSeek};
    use chacha20::{ChaCha20Legacy, R20};

    use super::*;

    #[test]
    fn any_range_matches_a_cipher_with_a_64_bit_counter() {
        let cipher = Key::from_bytes([7; 32]).cipher(b"iv");
        let mut random = fastrand::Rng::with_seed(1);
        for boundary in [4096, SPAN_BYTES, 3 * SPAN_BYTES] {
            let start = boundary - 4096;
            let mut expected = vec![0xa5; 8192];
            let mut reference =
                ChaCha20Legacy::new(cipher.subkey.expose().into(), &cipher.nonce.into());
            reference.seek(start);
            reference.apply_keystream(&mut expected);

            let edges = [(0, 4096), (4095, 1), (4095, 2), (4096, 64), (4032, 128), (9, 0)];
            let others = (0..200).map(|_| (random.usize(..4096), random.usize(..4096)));
            for (skip, len) in edges.into_iter().chain(others) {
                let mut data = vec![0xa5; len];
                cipher.apply_rounds::<R20>(start + skip as u64, &mut data);
                assert_eq!(data, expected[skip..][..len], "{len} bytes at {start} + {skip}");
            }
        }
    }
}
