//! Text as editors, shells and clipboards really save it.

/// A file is not text in UTF-8 or UTF-16.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not text in UTF-8 or UTF-16")]
#[non_exhaustive]
pub struct NotText;

/// Recovers one word, such as a key, from the bytes of a file.
///
/// The file may be UTF-8, or UTF-16 in either order, with or without a byte order mark. All
/// whitespace is removed, as are the invisible characters that come with pasting, and quotes
/// around the whole. The result is the only copy made, so a caller can wipe it.
pub fn saved_text(bytes: &[u8]) -> Result<String, NotText> {
    let mut text =
        decode(bytes, |character| !character.is_whitespace() && !is_invisible(character))?;
    text.truncate(text.trim_end_matches(QUOTES).len());
    text.drain(..text.len() - text.trim_start_matches(QUOTES).len());
    Ok(text)
}

/// Recovers the lines of a file in any of the same encodings.
#[doc(hidden)]
pub fn saved_lines(bytes: &[u8]) -> Result<String, NotText> {
    Ok(decode(bytes, |character| !is_invisible(character))?
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn decode(bytes: &[u8], is_kept: fn(char) -> bool) -> Result<String, NotText> {
    // A unit of UTF-16 takes at most three bytes in UTF-8, so this never has to grow.
    let mut text = String::with_capacity(bytes.len() * 3 / 2);
    let mut keep = |character: char| {
        if is_kept(character) {
            text.push(character);
        }
    };
    match utf16_order(bytes) {
        None => str::from_utf8(bytes).map_err(|_| NotText)?.chars().for_each(keep),
        Some(unit) => {
            let (pairs, stray) = bytes.as_chunks::<2>();
            let characters = char::decode_utf16(pairs.iter().copied().map(unit));
            // A tool that takes the file for bytes may have added a newline.
            if !stray.trim_ascii().is_empty() || characters.clone().any(|c| c.is_err()) {
                return Err(NotText);
            }
            characters.flatten().for_each(&mut keep);
        }
    }
    Ok(text)
}

const QUOTES: [char; 7] = ['"', '\'', '`', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

/// Soft hyphens, zero-width spaces and joiners, direction marks, and the byte order mark.
fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// Without a mark, the order shows in which half of an ASCII character is zero.
fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    bytes.as_chunks::<2>().0.iter().find_map(|pair| match pair {
        [0xff, 0xfe] | [1..=0xff, 0] => Some(u16::from_le_bytes as fn(_) -> _),
        [0xfe, 0xff] | [0, 1..=0xff] => Some(u16::from_be_bytes),
        _ => None,
    })
}
