//! Nouns as JSON, without loss.
//!
//! A tuple is an array. An atom is a number, a string of its UTF-8 text, or `{"hex": …}` with its
//! bytes, lowest first. Any of the three is read; the first that suits is written.

use anyhow::{Context, Result, bail};
use mesa_wire::{Atom, Noun};
use serde_json::{Value, json};

use crate::terminal::output::printable_json;

/// Beyond this, JavaScript and `jq` round a number.
const MAX_EXACT_NUMBER: u64 = (1 << 53) - 1;

pub(crate) fn parse(text: &str) -> Result<Noun> {
    from_value(&serde_json::from_str(text).context("cannot read the JSON")?)
}

/// The JSON, unless it takes more than `max_bytes`. That limit bounds the work too.
pub(crate) fn to_text(noun: &Noun, max_bytes: usize) -> Option<String> {
    let mut text = String::new();
    // What is left of each open array.
    let mut open = Vec::new();
    let mut next = Some(noun);
    while text.len() <= max_bytes {
        let is_tail = next.is_none();
        let Some(noun) = next.take().or_else(|| open.pop()) else { return Some(text) };
        if let Some((head, tail)) = noun.as_cell() {
            text.push(if is_tail { ',' } else { '[' });
            open.push(tail);
            next = Some(head);
            continue;
        }
        let atom = noun.as_atom().filter(|atom| atom.bytes().len() <= max_bytes)?;
        let (before, after) = if is_tail { (",", "]") } else { ("", "") };
        text.extend([before, &atom_text(atom), after]);
    }
    None
}

/// Recurses no deeper than the JSON parser allows.
fn from_value(value: &Value) -> Result<Noun> {
    Ok(match value {
        Value::Null => Noun::NULL,
        Value::Bool(yes) => u32::from(!yes).into(),
        Value::String(text) => text.as_str().into(),
        Value::Number(number) => (number.as_u64().map(Noun::from)).with_context(|| {
            format!("{number} is not a whole number of 64 bits; write it as {{\"hex\": \"…\"}}")
        })?,
        Value::Array(items) => {
            let mut items = items.iter().rev().map(from_value);
            let last = items.next().context("an array cannot be empty; write 0 for ~")??;
            items.try_fold(last, |tail, head| head.map(|head| Noun::cell(head, tail)))?
        }
        Value::Object(fields) => match fields.get("hex") {
            Some(Value::String(digits)) if fields.len() == 1 => {
                hex::decode(digits).context("cannot read the hex")?.into()
            }
            _ => bail!(
                "the only object in a noun is {{\"hex\": \"…\"}}; send other JSON as a string"
            ),
        },
    })
}

/// An atom has no type, so this guesses at text as [`Noun::to_text`] does.
fn atom_text(atom: &Atom) -> String {
    let is_text = |text: &&str| match text.as_bytes() {
        [] | [_] => false,
        [first, second] => {
            first.is_ascii_lowercase() && matches!(second, b'a'..=b'z' | b'0'..=b'9' | b'-')
        }
        _ => !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace()),
    };
    match (atom.as_str().filter(is_text), atom.to_u64()) {
        (Some(text), _) => printable_json(&json!(text).to_string()),
        (None, Some(number @ ..=MAX_EXACT_NUMBER)) => number.to_string(),
        (None, _) => json!({ "hex": hex::encode(atom.bytes()) }).to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_atom_has_its_form() {
        let noun: Noun = "[%poke [5 'a b'] 0xff00.0000.0000.0001 ~]".parse().unwrap();
        let json = r#"["poke",[5,"a b"],{"hex":"01000000000000ff"},0]"#;
        assert_eq!(to_text(&noun, 100).unwrap(), json);
        assert_eq!(parse(json).unwrap(), noun);
        assert_eq!(parse("[true,false,null]").unwrap(), "[0 1 0]".parse().unwrap());
        for bad in ["[]", "-1", "1.5", "1e30", r#"{"a":1}"#, r#"{"hex":"f"}"#, "[1,"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn any_noun_comes_back_the_same() {
        fn random(rng: &mut fastrand::Rng, depth: u32) -> Noun {
            if depth > 0 && rng.bool() {
                return Noun::cell(random(rng, depth - 1), random(rng, depth - 1));
            }
            let bytes = if rng.bool() { 0..=255 } else { 9..=127 };
            (0..rng.usize(..12)).map(|_| rng.u8(bytes.clone())).collect::<Vec<_>>().into()
        }
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let noun = random(&mut rng, 6);
            assert_eq!(parse(&to_text(&noun, usize::MAX).unwrap()).unwrap(), noun);
        }
    }

    #[test]
    fn deep_and_exploding_nouns_are_safe_to_print() {
        let deep = (0..200_000).fold(Noun::NULL, |noun, _| Noun::cell(noun, 1u32));
        assert_eq!(to_text(&deep, usize::MAX).unwrap().len(), 800_001);
        let bomb = (0..60).fold(Noun::NULL, |noun, _| Noun::cell(noun.clone(), noun));
        assert_eq!(to_text(&bomb, 1000), None);
    }
}
