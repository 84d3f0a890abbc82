//! Urbit's "newt" framing: a zero byte, then the body's length in four little-endian bytes.

pub(crate) const HEADER_BYTES: usize = 5;

pub(crate) fn header(body_bytes: u32) -> [u8; HEADER_BYTES] {
    let [a, b, c, d] = body_bytes.to_le_bytes();
    [0, a, b, c, d]
}

/// The length of the body, or nothing if this is not a header.
pub(crate) fn parse_header([version, length @ ..]: [u8; HEADER_BYTES]) -> Option<u32> {
    (version == 0).then(|| u32::from_le_bytes(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn length_is_little_endian_after_a_zero() {
        assert_eq!(header(0x0102_0304), [0, 4, 3, 2, 1]);
        assert_eq!(parse_header([0, 4, 3, 2, 1]), Some(0x0102_0304));
        assert_eq!(parse_header([1, 4, 3, 2, 1]), None);
    }
}
