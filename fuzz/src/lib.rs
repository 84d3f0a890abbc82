//! What the fuzz targets share.

use std::fmt::Display;

use mesa_wire::Noun;

/// The jam of an input that is a noun's text, and otherwise the input. A changed bit shifts the
/// whole rest of a jam, so the fuzzer gets much further by changing text.
pub fn as_jam(input: &[u8]) -> Vec<u8> {
    let noun = str::from_utf8(input).ok().and_then(|text| text.parse::<Noun>().ok());
    noun.map_or_else(|| input.to_vec(), |noun| noun.jam())
}

/// Whatever it quotes, a message must be one line that is safe on a terminal.
#[track_caller]
pub fn assert_one_line(message: impl Display) {
    let text = message.to_string();
    assert!(!text.is_empty() && !text.contains(char::is_control), "{text:?}");
}
