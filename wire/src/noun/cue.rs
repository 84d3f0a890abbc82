//! Reading a noun from its jam.

use super::Noun;
use super::bits::Reader;

/// Why some bytes are not a jam.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CueError {
    /// The bytes end inside the noun.
    #[error("the jam ends before its noun does")]
    Truncated,
    /// A back-reference names an offset at which no finished noun starts.
    #[error("the jam refers back to a noun that is not there")]
    BadReference,
    /// The noun is followed by something other than zeros.
    #[error("the jam goes on after its noun has ended")]
    TrailingBits,
    /// The jam holds more than [`Noun::MAX_NODES`].
    #[error("the jam has over {} atoms and cells", Noun::MAX_NODES)]
    TooManyNodes,
}

impl Noun {
    /// Reads a jam. What the jam repeats by reference is shared, never copied.
    pub fn cue(jam: &[u8]) -> Result<Self, CueError> {
        let mut reader = Reader::new(jam);
        let noun = decode(&mut reader, |reader, bits| reader.read_atom(bits).map(Self::from))?;
        if reader.is_spent() { Ok(noun) } else { Err(CueError::TrailingBits) }
    }
}

/// Reads one noun. If it ends in an atom that is written out, `read_last` is given that atom's
/// size in bits, and supplies it.
pub(super) fn decode(
    reader: &mut Reader<'_>,
    mut read_last: impl FnMut(&mut Reader<'_>, u64) -> Result<Noun, CueError>,
) -> Result<Noun, CueError> {
    // Each atom and cell by rising offset. A cell is `None` until it is whole.
    let mut seen: Vec<(u64, Option<Noun>)> = Vec::with_capacity(32);
    // Each unfinished cell's place in `seen`, and its head once that is read.
    let mut open: Vec<(usize, Option<Noun>)> = Vec::with_capacity(16);
    let mut missing_heads = 0;
    for _ in 0..Noun::MAX_NODES {
        let offset = reader.position();
        let mut noun = if reader.read(1)? == 0 {
            let bits = reader.read_length()?;
            let atom = match missing_heads {
                0 => read_last(reader, bits)?,
                _ => reader.read_atom(bits)?.into(),
            };
            seen.push((offset, Some(atom.clone())));
            atom
        } else if reader.read(1)? == 0 {
            open.push((seen.len(), None));
            seen.push((offset, None));
            missing_heads += 1;
            continue;
        } else {
            let bits = reader.read_length()?;
            let target = reader.read_atom(bits)?.to_u64();
            target
                .and_then(|target| seen.binary_search_by_key(&target, |entry| entry.0).ok())
                .and_then(|place| seen[place].1.clone())
                .ok_or(CueError::BadReference)?
        };
        while let Some((place, Some(head))) = open.pop_if(|(_, head)| head.is_some()) {
            noun = Noun::cell(head, noun);
            seen[place].1 = Some(noun.clone());
        }
        let Some((_, head)) = open.last_mut() else { return Ok(noun) };
        *head = Some(noun);
        missing_heads -= 1;
    }
    Err(CueError::TooManyNodes)
}
