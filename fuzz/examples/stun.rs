//! STUN requests and answers.

#![no_main]

use mesa_wire::stun::Stun;

const HEADER_BYTES: usize = 20;
const FINGERPRINT_BYTES: usize = 8;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for datagram in [Some(input.to_vec()), mended(input)].into_iter().flatten() {
        if let Some(stun) = Stun::decode(&datagram) {
            assert_eq!(Stun::decode(&stun.encode()), Some(stun));
        }
    }
});

/// The datagram with a true length and fingerprint, which few changes would leave it.
fn mended(datagram: &[u8]) -> Option<Vec<u8>> {
    let length = datagram.len().checked_sub(HEADER_BYTES + FINGERPRINT_BYTES)?;
    let mut message = datagram[..HEADER_BYTES + length].to_vec();
    message[2..4].copy_from_slice(&((length + FINGERPRINT_BYTES) as u16).to_be_bytes());
    let sum = crc32fast::hash(&message) ^ u32::from_be_bytes(*b"STUN");
    Some([&message[..], &[0x80, 0x28, 0, 4], &sum.to_be_bytes()].concat())
}
