//! A packet's checksum, set and checked a batch at a time.

use arrayvec::ArrayVec;

use super::PREAMBLE_BYTES;
use crate::mug::{LANES, mug_lanes};

const SHIFT: u32 = 12;

/// Sets the checksum of each packet in `packets`, which holds them back to back, each
/// `packet_bytes` long but perhaps the last.
///
/// # Panics
///
/// If a packet is shorter than its header.
pub fn set_checksums(packets: &mut [u8], packet_bytes: usize) {
    for group in packets.chunks_mut(packet_bytes * LANES) {
        let mugs = mugs_of(group.chunks(packet_bytes));
        for (packet, mug) in group.chunks_mut(packet_bytes).zip(mugs) {
            let header = header(packet) & ((1 << SHIFT) - 1) | mug << SHIFT;
            packet[..4].copy_from_slice(&header.to_le_bytes());
        }
    }
}

/// Each packet in `packets`, laid out as for [`set_checksums`], and whether its checksum holds.
pub fn check_checksums(packets: &[u8], packet_bytes: usize) -> impl Iterator<Item = (&[u8], bool)> {
    let packet_bytes = packet_bytes.max(1);
    packets.chunks(packet_bytes * LANES).flat_map(move |group| {
        let mugs = mugs_of(group.chunks(packet_bytes));
        group.chunks(packet_bytes).zip(mugs).map(|(packet, mug)| {
            (
                packet,
                packet.len() >= PREAMBLE_BYTES && (header(packet) ^ mug << SHIFT) >> SHIFT == 0,
            )
        })
    })
}

fn mugs_of<'a>(packets: impl Iterator<Item = &'a [u8]>) -> [u32; LANES] {
    let bodies: ArrayVec<&[u8], LANES> =
        packets.map(|packet| packet.get(PREAMBLE_BYTES..).unwrap_or_default()).collect();
    mug_lanes(&bodies)
}

fn header(packet: &[u8]) -> u32 {
    packet.first_chunk().map_or(0, |&header| u32::from_le_bytes(header))
}
