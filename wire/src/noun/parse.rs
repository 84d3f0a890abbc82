//! Reading a noun from Urbit's notation.

use std::str::FromStr;

use super::print::is_term;
use super::{Atom, Noun};
use crate::{Path, Ship, aura};

/// Decimal takes quadratic time to convert. The other bases need no limit.
const MAX_DECIMAL_DIGITS: usize = 4096;

/// Why some text is not a noun, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot read the noun at character {place}: {reason}")]
pub struct ParseNounError {
    place: usize,
    reason: String,
}

impl FromStr for Noun {
    type Err = ParseNounError;

    /// Reads `[a b]`, `~[a b]`, `~`, `1.000` or `1000`, `0x1f`, `0v1f`, `0w1F`, `%term`, `%.y`,
    /// `%.n`, `'cord'`, `"tape"`, `~ship` and `/a/path`.
    fn from_str(text: &str) -> Result<Self, ParseNounError> {
        let mut parser = Parser { rest: text, token: text, nodes: 0 };
        parser.whole().map_err(|reason| {
            let place = text[..text.len() - parser.token.len()].chars().count() + 1;
            ParseNounError { place, reason }
        })
    }
}

struct Parser<'a> {
    rest: &'a str,
    /// The text from the start of the token being read.
    token: &'a str,
    nodes: usize,
}

struct Bracket {
    first_item: usize,
    is_list: bool,
}

impl<'a> Parser<'a> {
    fn whole(&mut self) -> Result<Noun, String> {
        let mut items = Vec::new();
        let mut open = Vec::new();
        loop {
            self.start_token();
            let is_list = self.eat("~[");
            if is_list || self.eat("[") {
                self.count(1)?;
                open.push(Bracket { first_item: items.len(), is_list });
                continue;
            }
            let noun = if self.eat("]") {
                let bracket = open.pop().ok_or("this ] closes nothing")?;
                if bracket.is_list {
                    items.push(Noun::NULL);
                } else if items.len() == bracket.first_item {
                    return Err("brackets cannot be empty; write ~ for an empty list".into());
                }
                Noun::nest(items.drain(bracket.first_item..))
            } else if self.rest.is_empty() {
                return Err(if open.is_empty() { "it is empty" } else { "a ] is missing" }.into());
            } else {
                self.literal()?
            };
            if open.is_empty() {
                self.start_token();
                return match self.rest {
                    "" => Ok(noun),
                    _ => Err("there is more after its end; put a tuple in brackets".into()),
                };
            }
            self.count(1)?;
            items.push(noun);
        }
    }

    fn literal(&mut self) -> Result<Noun, String> {
        if self.eat("'") || self.eat("%'") {
            return Ok(self.quoted(b'\'')?.into());
        }
        if self.eat("\"") {
            let bytes = self.quoted(b'"')?;
            self.count(2 * bytes.len())?;
            return Ok(Noun::list(bytes.into_iter().map(u32::from)));
        }
        self.count(1)?;
        match self.word() {
            "~" | "%$" | "%.y" | "&" => Ok(Noun::NULL),
            "%.n" | "|" => Ok(1u32.into()),
            word if word.starts_with('~') => {
                word.parse::<Ship>().map(Noun::from).map_err(|error| error.to_string())
            }
            word if word.starts_with('/') => {
                let path = word.parse::<Path>().map_err(|error| error.to_string())?;
                self.count(2 * path.segments().count())?;
                Ok(path.to_noun())
            }
            word => match word.strip_prefix('%') {
                Some(term) if is_term(term) => Ok(term.into()),
                constant => number(constant.unwrap_or(word)).map(Noun::from),
            },
        }
    }

    /// Reads up to the closing `quote`. An escape is `\\`, a quote, or two hex digits.
    fn quoted(&mut self, quote: u8) -> Result<Vec<u8>, String> {
        let hex = |digit: &u8| char::from(*digit).to_digit(16);
        let mut bytes = Vec::new();
        let mut rest = self.rest.as_bytes();
        loop {
            let (byte, after) = match rest {
                [] => return Err("its closing quote is missing".into()),
                [first, after @ ..] if *first == quote => {
                    self.rest = &self.rest[self.rest.len() - after.len()..];
                    return Ok(bytes);
                }
                [b'\\', byte @ (b'\\' | b'\'' | b'"' | b'{'), after @ ..] => (*byte, after),
                [b'\\', after @ ..] => after
                    .split_first_chunk()
                    .and_then(|([high, low], after)| {
                        Some(((hex(high)? * 16 + hex(low)?) as u8, after))
                    })
                    .ok_or(r"an escape is \\, \' or two hex digits, such as \0a")?,
                [byte, after @ ..] => (*byte, after),
            };
            bytes.push(byte);
            rest = after;
        }
    }

    fn word(&mut self) -> &'a str {
        let end = self.rest.find(|c: char| c.is_whitespace() || matches!(c, '[' | ']'));
        let (word, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        word
    }

    fn start_token(&mut self) {
        self.rest = self.rest.trim_start();
        self.token = self.rest;
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn count(&mut self, nodes: usize) -> Result<(), String> {
        self.nodes += nodes;
        if self.nodes > Noun::MAX_NODES {
            return Err(format!("it has over {} atoms and cells", Noun::MAX_NODES));
        }
        Ok(())
    }
}

fn number(word: &str) -> Result<Atom, String> {
    let bytes = match word.as_bytes() {
        [b'0', b'x', ..] => aura::HEX.read(&word.to_ascii_lowercase()),
        [b'0', b'v', ..] => aura::BASE32.read(word),
        [b'0', b'w', ..] => aura::BASE64.read(word),
        [b'0'..=b'9', ..] => return decimal(word),
        _ => return Err("expected a number, %term, 'text', \"tape\", ~ship, /path or [".into()),
    };
    bytes.map(Atom::from).map_err(|error| format!("this is not a number, as {error}"))
}

fn decimal(word: &str) -> Result<Atom, String> {
    // Dots must group threes, or 1.5 would quietly be fifteen.
    let is_grouped = word.find('.').is_none_or(|first| first <= 3)
        && word.split('.').skip(1).all(|group| group.len() == 3);
    let digits = word.bytes().filter(|&byte| byte != b'.');
    if !is_grouped || !digits.clone().all(|digit| digit.is_ascii_digit()) {
        return Err("a decimal number is written 1000 or 1.000".into());
    }
    if digits.clone().count() > MAX_DECIMAL_DIGITS {
        return Err(format!("write a number of over {MAX_DECIMAL_DIGITS} digits in 0x form"));
    }
    let mut bytes = Vec::new();
    for digit in digits {
        let mut carry = digit - b'0';
        for byte in &mut bytes {
            [*byte, carry] = (u16::from(*byte) * 10 + u16::from(carry)).to_le_bytes();
        }
        if carry != 0 {
            bytes.push(carry);
        }
    }
    Ok(bytes.into())
}
