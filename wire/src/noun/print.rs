//! Writing a noun as text that is safe to show on a terminal.

use std::fmt;

use super::{Atom, Kind, Noun};
use crate::aura;

const MAX_DEBUG_BYTES: usize = 4096;
/// Shorter atoms that happen to be printable are more often numbers.
const MIN_TERM_BYTES: usize = 2;
const MIN_CORD_BYTES: usize = 3;

impl Noun {
    /// The noun in Urbit's notation, unless that takes more than `max_bytes`.
    ///
    /// The text parses back to an equal noun, and has no control characters. An atom carries no
    /// type, so one that looks like text is shown as text, and any other as a number.
    pub fn to_text(&self, max_bytes: usize) -> Option<String> {
        let mut text = String::new();
        self.print(&mut text, max_bytes).then_some(text)
    }

    /// Returns whether all of it fitted. Each step adds to `text`, so the limit bounds the work.
    fn print(&self, text: &mut String, max_bytes: usize) -> bool {
        // What is left of each tuple whose bracket is open.
        let mut open: Vec<&Self> = Vec::new();
        let mut next = Some(self);
        while text.len() <= max_bytes {
            let (noun, is_tail) = match next.take() {
                Some(head) => (head, false),
                None => match open.pop() {
                    Some(tail) => (tail, true),
                    None => return true,
                },
            };
            match &noun.0 {
                Kind::Cell(cell) => {
                    text.push(if is_tail { ' ' } else { '[' });
                    open.push(&cell.tail);
                    next = Some(&cell.head);
                }
                Kind::Atom(atom) if atom.bytes().len() > max_bytes - text.len() => return false,
                Kind::Atom(atom) if !is_tail => text.push_str(&atom_text(atom)),
                Kind::Atom(atom) if atom.bytes().is_empty() => text.push_str(" ~]"),
                Kind::Atom(atom) => text.extend([" ", &atom_text(atom), "]"]),
            }
        }
        false
    }
}

impl fmt::Debug for Noun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        if !self.print(&mut text, MAX_DEBUG_BYTES) {
            text.push_str(" ...");
        }
        f.write_str(&text)
    }
}

pub(super) fn is_term(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_lowercase())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn atom_text(atom: &Atom) -> String {
    let is_text = |text: &str| !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace());
    match (atom.as_str(), atom.to_u64()) {
        (Some(text), _) if text.len() >= MIN_TERM_BYTES && is_term(text) => format!("%{text}"),
        (Some(text), _) if text.len() >= MIN_CORD_BYTES && is_text(text) => cord(text),
        (_, Some(number)) => aura::decimal(number.into()),
        _ => aura::HEX.write(atom.bytes()),
    }
}

fn cord(text: &str) -> String {
    let mut cord = String::from("'");
    for character in text.chars() {
        if matches!(character, '\'' | '\\') {
            cord.extend(['\\', character]);
        } else if character.is_control() || moves_text(character) {
            let mut buffer = [0; 4];
            let bytes = character.encode_utf8(&mut buffer).bytes();
            cord.extend(bytes.map(|byte| format!("\\{byte:02x}")));
        } else {
            cord.push(character);
        }
    }
    cord + "'"
}

/// Unicode's line breaks and changes of direction, which could disguise the text around them.
fn moves_text(character: char) -> bool {
    matches!(
        character,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    )
}
