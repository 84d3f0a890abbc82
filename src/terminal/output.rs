//! Standard output, where no one else's text may act on the terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};

use anyhow::{Result, anyhow};

use crate::Exit;

/// What a shell reports for a command that `SIGPIPE` ended.
const BROKEN_PIPE_EXIT_CODE: u8 = 141;

/// Writes and flushes a line that is already printable.
pub(crate) fn line(text: impl Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    writeln!(stdout, "{text}").and_then(|()| stdout.flush()).map_err(write_error)
}

/// A reader that has gone away, as `head` does, is not worth a message.
pub(crate) fn write_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Exit(BROKEN_PIPE_EXIT_CODE).into(),
        _ => anyhow!("cannot write the output: {error}"),
    }
}

pub(crate) fn json(value: &serde_json::Value) -> Result<()> {
    line(printable_json(&value.to_string()))
}

/// Writes aligned columns under a heading, or nothing if there are no rows.
pub(crate) fn table<const N: usize>(heading: [&str; N], rows: Vec<[String; N]>) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let mut rows: Vec<_> =
        rows.iter().map(|row| row.each_ref().map(|cell| printable(cell))).collect();
    rows.insert(0, heading.map(str::to_owned));
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(cells.collect::<String>().trim_end())
    })
}

/// The text on one line, with anything that a terminal would act on spelled out.
pub(crate) fn printable(text: &str) -> String {
    escape(text, |out, character| out.extend(character.escape_default()))
}

/// The same JSON, with the control characters that JSON allows in strings escaped too.
pub(crate) fn printable_json(compact_json: &str) -> String {
    escape(compact_json, |out, character| {
        let _ = write!(out, "\\u{:04x}", u32::from(character));
    })
}

/// A file's bytes as lines of text, for a terminal.
pub(crate) fn printable_lines(bytes: &[u8]) -> String {
    escape(
        &String::from_utf8_lossy(bytes).replace("\r\n", "\n"),
        |out, character| match character {
            '\n' | '\t' => out.push(character),
            _ => out.extend(character.escape_default()),
        },
    )
}

fn escape(text: &str, spell: impl Fn(&mut String, char)) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            // Unicode's line breaks and changes of direction.
            '\u{61c}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                spell(&mut out, character);
            }
            _ if character.is_control() => spell(&mut out, character),
            _ => out.push(character),
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\x1b[2J\u{9b}\u{202e}\x7f\r\n";

    #[test]
    fn escapes_never_reach_the_terminal() {
        assert_eq!(printable(HOSTILE), r"é\u{1b}[2J\u{9b}\u{202e}\u{7f}\r\n");
        assert_eq!(printable_lines(b"a\tb\r\n\x1b\xff\r"), "a\tb\n\\u{1b}\u{fffd}\\r");
    }

    #[test]
    fn escaped_json_means_the_same() {
        let json = printable_json(&serde_json::json!(HOSTILE).to_string());
        assert_eq!(json, r#""é\u001b[2J\u009b\u202e\u007f\r\n""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
