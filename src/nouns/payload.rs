//! Showing a plea or a boon on one line, with a payload that is a file saved instead.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mesa_wire::Noun;
use mesa_wire::stream::{self, Last, Outline};
use serde_json::json;

use crate::files::destination::cannot_write;
use crate::files::received::{copy_bits, save};
use crate::nouns::json as noun_json;
use crate::terminal::output;

/// The longest text of one noun, and the largest message that is read in order to print it.
const MAX_TEXT_BYTES: usize = 32 << 20;
/// A jam's opening, before the bytes of a file, must fit in this.
const MAX_OPENING_BYTES: u64 = 1 << 20;
/// Zeros at the end of a file cost the sender nothing.
const MAX_TRAILING_ZERO_BYTES: u64 = 1 << 36;

/// How messages are shown.
#[derive(clap::Args)]
pub(crate) struct Format {
    /// Read and write nouns as JSON instead of in Urbit's notation
    #[arg(long)]
    pub(crate) json: bool,
    /// Save files, and messages too large to print, in this directory
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
}

/// What follows `%message` and its kind: the `N` fields that come before the payload, and that.
pub(crate) enum Message<const N: usize> {
    Inline([Noun; N], Noun),
    Jam(File),
}

/// A message, ready to print.
pub(crate) struct Shown<const N: usize> {
    pub(crate) fields: [Noun; N],
    pub(crate) payload: Payload,
}

pub(crate) enum Payload {
    Text(String),
    File(PathBuf),
    Jam(PathBuf),
}

impl Format {
    pub(crate) fn prepare(&mut self) -> Result<()> {
        if let Some(directory) = &mut self.save {
            *directory = (fs::create_dir_all(&directory).and_then(|()| directory.canonicalize()))
                .with_context(|| format!("cannot save into {}", directory.display()))?;
            // Now, and not once a message has come.
            tempfile::tempfile_in(&directory).map_err(|error| cannot_write(directory, &error))?;
        }
        Ok(())
    }

    pub(crate) fn noun(&self, noun: &Noun, max_bytes: usize) -> Option<String> {
        if self.json { noun_json::to_text(noun, max_bytes) } else { noun.to_text(max_bytes) }
    }

    /// Renders the payload, or saves it durably as `name`. Gives nothing if it can do neither.
    pub(crate) fn show<const N: usize>(
        &self,
        message: Message<N>,
        name: &str,
    ) -> Result<Option<Shown<N>>> {
        let target = self.save.as_ref().map(|directory| directory.join(name));
        let (fields, payload) = match (message, &target) {
            (Message::Inline(fields, payload), _) => (fields, payload),
            (Message::Jam(jam), Some(target)) => return save_large(jam, target),
            (Message::Jam(jam), None) => match cue_small(&jam)?.as_ref().and_then(split) {
                Some(parts) => parts,
                None => return Ok(None),
            },
        };
        let file = target.as_ref().zip(file_length(&payload, last_bytes(&payload).len() as u64));
        let payload = if let Some((target, length)) = file {
            save(target, |mut out| {
                out.write_all(last_bytes(&payload))?;
                out.set_len(length)
            })?;
            Payload::File(target.clone())
        } else if let Some(text) = self.noun(&payload, MAX_TEXT_BYTES) {
            Payload::Text(text)
        } else {
            return Ok(None);
        };
        Ok(Some(Shown { fields, payload }))
    }

    /// The end of a line: the last member of a JSON object, or the last words.
    pub(crate) fn payload(&self, payload: Payload) -> String {
        let (kind, path) = match payload {
            Payload::Text(text) if self.json => return format!("\"payload\":{text}"),
            Payload::Text(text) => return text,
            Payload::File(path) => ("file", path),
            Payload::Jam(path) => ("jam", path),
        };
        match path.to_string_lossy() {
            path if self.json => output::printable_json(&format!("\"{kind}\":{}", json!(path))),
            path => output::printable(&format!("{kind} {path}")),
        }
    }
}

/// The bytes of a `%mime` or an `%octs` that declares no more than `max_bytes`.
pub(crate) fn file_bytes(value: &Noun, max_bytes: usize) -> Option<Vec<u8>> {
    let data = last_bytes(value);
    let length =
        file_length(value, data.len() as u64).filter(|&length| length <= max_bytes as u64)?;
    let mut bytes = data.to_vec();
    bytes.resize(length as usize, 0);
    Some(bytes)
}

/// Saves the bytes of a file in a message, or else the message's whole jam.
fn save_large<const N: usize>(mut jam: File, target: &Path) -> Result<Option<Shown<N>>> {
    let jam_bytes = jam.metadata()?.len();
    let mut opening = vec![0; jam_bytes.min(MAX_OPENING_BYTES) as usize];
    jam.read_exact_at(&mut opening, 0)?;
    let outline = Outline::parse(&opening, jam_bytes).ok();
    let parts = outline.as_ref().and_then(|outline| split(&outline.shape));
    if let (Some(Outline { last, .. }), Some((fields, shape))) = (&outline, parts) {
        let data_bytes = match last {
            Last::Known(atom) => atom.bytes().len() as u64,
            Last::At { bits, .. } => bits.div_ceil(8),
        };
        if let Some(length) = file_length(&shape, data_bytes) {
            save(target, |mut out| {
                match last {
                    Last::Known(atom) => out.write_all(atom.bytes())?,
                    Last::At { bit_offset, bits } => copy_bits(&jam, *bit_offset, *bits, out)?,
                }
                out.set_len(length)
            })?;
            return Ok(Some(Shown { fields, payload: Payload::File(target.to_owned()) }));
        }
    }
    // A large noun of many small parts has no outline, but its first fields are still known.
    let whole = match outline {
        Some(outline) => Some(outline.shape),
        None => cue_small(&jam)?,
    };
    let fields = whole.as_ref().and_then(split).map_or([Noun::NULL; N], |(fields, _)| fields);
    let target = target.with_added_extension("jam");
    save(&target, |mut out| jam.rewind().and_then(|()| io::copy(&mut jam, &mut out)).map(drop))?;
    Ok(Some(Shown { fields, payload: Payload::Jam(target) }))
}

fn cue_small(jam: &File) -> Result<Option<Noun>> {
    let length = jam.metadata()?.len();
    if length > MAX_TEXT_BYTES as u64 {
        return Ok(None);
    }
    let mut bytes = vec![0; length as usize];
    jam.read_exact_at(&mut bytes, 0)?;
    Ok(Noun::cue(&bytes).ok())
}

/// Takes apart `[%message kind fields… payload]`.
fn split<const N: usize>(message: &Noun) -> Option<([Noun; N], Noun)> {
    let [_, _, mut rest] = message.as_tuple()?;
    let mut fields = [Noun::NULL; N];
    for field in &mut fields {
        let (head, tail) = rest.as_cell()?;
        (*field, rest) = (head.clone(), tail);
    }
    Some((fields, rest.clone()))
}

/// The length of a `%mime` or `%octs` whose data has `data_bytes`, if the two agree.
fn file_length(payload: &Noun, data_bytes: u64) -> Option<u64> {
    let length = stream::file_length(payload).ok()??;
    (length.checked_sub(data_bytes)? <= MAX_TRAILING_ZERO_BYTES).then_some(length)
}

fn last_bytes(mut noun: &Noun) -> &[u8] {
    while let Some((_, tail)) = noun.as_cell() {
        noun = tail;
    }
    noun.as_atom().map_or(&[], |atom| atom.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::received::CHUNK_BYTES;

    fn in_file(vane: &str, payload: Noun) -> Message<2> {
        let message =
            Noun::tuple(["message".into(), "plea".into(), vane.into(), Noun::NULL, payload]);
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&message.jam()).unwrap();
        Message::Jam(file)
    }

    fn octs(bytes: &[u8]) -> Noun {
        Noun::tuple(["octs".into(), (bytes.len() as u64).into(), bytes.to_vec().into()])
    }

    #[test]
    fn a_file_is_saved_exactly_at_any_bit_offset() {
        let directory = tempfile::tempdir().unwrap();
        let format = Format { json: false, save: Some(directory.path().to_owned()) };
        let mut rng = fastrand::Rng::with_seed(1);
        for (shift, length) in (0..8)
            .zip([0, 9, 2 * CHUNK_BYTES, CHUNK_BYTES + 1].repeat(2))
            .chain([(0, CHUNK_BYTES + 7)])
        {
            let mut bytes = vec![0; length + shift % 3];
            rng.fill(&mut bytes[..length]);
            let vane = "g".repeat(shift + 1) + &char::from(1 << (shift % 7)).to_string();
            for message in [
                in_file(&vane, octs(&bytes)),
                Message::Inline([vane.as_str().into(), Noun::NULL], octs(&bytes)),
            ] {
                let shown = format.show(message, "name").unwrap().unwrap();
                assert!(shown.fields[0].is(&vane));
                assert!(
                    matches!(shown.payload, Payload::File(path) if fs::read(&path).unwrap() == bytes)
                );
            }
        }
    }

    #[test]
    fn what_is_not_a_file_is_printed_or_kept_as_a_jam() {
        let directory = tempfile::tempdir().unwrap();
        let saving = Format { json: false, save: Some(directory.path().to_owned()) };
        let printing = Format { json: true, save: None };
        let liar: Noun = "[%octs 1 'long']".parse().unwrap();

        let shown = printing.show(in_file("g", liar.clone()), "name").unwrap().unwrap();
        assert_eq!(printing.payload(shown.payload), r#""payload":["octs",1,"long"]"#);
        let shown = saving.show(in_file("g", liar.clone()), "name").unwrap().unwrap();
        let Payload::Jam(path) = shown.payload else { panic!("not saved as a jam") };
        assert_eq!(split::<2>(&Noun::cue(&fs::read(path).unwrap()).unwrap()).unwrap().1, liar);

        let huge = in_file("g", octs(&vec![1; MAX_TEXT_BYTES]));
        assert!(printing.show(huge, "name").unwrap().is_none());
    }
}
