//! Urbit's ways of writing an atom as text. Atoms are little-endian bytes here.

use crate::noun::{bit_length, trim_zeros};

/// Why some text is not a number in the form that was expected.
///
/// It never quotes the text, which may be a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AuraError {
    /// The text lacks this prefix.
    #[error("it does not start with {0}")]
    MissingPrefix(&'static str),
    /// The prefix has nothing after it.
    #[error("it has no digits")]
    NoDigits,
    /// The character at this place, counted from 1, is not a digit.
    #[error("character {0} is not one of its digits")]
    BadDigit(usize),
}

/// Writes `1.000`.
pub fn decimal(number: u128) -> String {
    grouped("", number.to_string().bytes(), 3)
}

/// Reads only what [`decimal`] writes, so that a number has one spelling.
pub fn parse_decimal(text: &str) -> Option<u128> {
    let number = text.replace('.', "").parse().ok()?;
    (decimal(number) == text).then_some(number)
}

/// Writes `0v1.abcde`.
pub fn base32(atom: &[u8]) -> String {
    BASE32.write(atom)
}

/// Reads only what [`base32`] writes, so that an atom has one spelling.
pub fn parse_base32(text: &str) -> Option<Vec<u8>> {
    BASE32.read(text).ok().filter(|atom| base32(atom) == text)
}

/// Writes `0w1.aB-~e`.
pub fn base64(atom: &[u8]) -> String {
    BASE64.write(atom)
}

/// Reads the `0w` form, with or without its dots.
pub fn parse_base64(text: &str) -> Result<Vec<u8>, AuraError> {
    BASE64.read(text)
}

/// A base that is a power of two. Its digits are the start of [`DIGITS`].
pub(crate) struct Base {
    prefix: &'static str,
    digit_bits: usize,
    group_digits: usize,
}

pub(crate) const HEX: Base = Base { prefix: "0x", digit_bits: 4, group_digits: 4 };
pub(crate) const BASE32: Base = Base { prefix: "0v", digit_bits: 5, group_digits: 5 };
pub(crate) const BASE64: Base = Base { prefix: "0w", digit_bits: 6, group_digits: 5 };

const DIGITS: &[u8; 64] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-~";

impl Base {
    pub(crate) fn write(&self, atom: &[u8]) -> String {
        let atom = trim_zeros(atom);
        let byte = |index: usize| atom.get(index).copied().unwrap_or(0);
        let count = (bit_length(atom) as usize).div_ceil(self.digit_bits).max(1);
        let digits = (0..count).rev().map(|place| {
            let bit = place * self.digit_bits;
            let window = u16::from_le_bytes([byte(bit / 8), byte(bit / 8 + 1)]) >> (bit % 8);
            DIGITS[usize::from(window) % (1 << self.digit_bits)]
        });
        grouped(self.prefix, digits, self.group_digits)
    }

    /// Ignores dots, wherever they are.
    pub(crate) fn read(&self, text: &str) -> Result<Vec<u8>, AuraError> {
        let body = text.strip_prefix(self.prefix).ok_or(AuraError::MissingPrefix(self.prefix))?;
        // Checked first, so that a failure leaves no part of a key behind in freed memory.
        if let Some(index) = body.bytes().position(|c| c != b'.' && self.value(c).is_none()) {
            return Err(AuraError::BadDigit(self.prefix.len() + index + 1));
        }
        let mut atom = vec![0; body.len() * self.digit_bits / 8 + 2];
        let mut bit = 0;
        for value in body.bytes().rev().filter_map(|digit| self.value(digit)) {
            let [low, high] = (u16::from(value) << (bit % 8)).to_le_bytes();
            atom[bit / 8] |= low;
            atom[bit / 8 + 1] |= high;
            bit += self.digit_bits;
        }
        atom.truncate(trim_zeros(&atom).len());
        if bit == 0 { Err(AuraError::NoDigits) } else { Ok(atom) }
    }

    fn value(&self, digit: u8) -> Option<u8> {
        let value = match digit {
            b'0'..=b'9' => digit - b'0',
            b'a'..=b'z' => digit - b'a' + 10,
            b'A'..=b'Z' => digit - b'A' + 36,
            b'-' => 62,
            b'~' => 63,
            _ => return None,
        };
        (value >> self.digit_bits == 0).then_some(value)
    }
}

/// Puts a dot between groups of digits, counted from the right.
fn grouped(prefix: &str, digits: impl ExactSizeIterator<Item = u8>, group: usize) -> String {
    let mut remaining = digits.len();
    let mut text = String::with_capacity(prefix.len() + remaining + remaining / group);
    text.push_str(prefix);
    for digit in digits {
        text.push(digit.into());
        remaining -= 1;
        if remaining > 0 && remaining.is_multiple_of(group) {
            text.push('.');
        }
    }
    text
}
