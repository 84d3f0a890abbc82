//! The jam of a value, read a piece at a time, wherever the value is.

use std::io;
use std::sync::Arc;

use mesa_serf_proto::host::Content;
use mesa_wire::stream::{self, Opening};
use mesa_wire::{Atom, Noun};

use super::INLINE_BYTES;
use crate::crypto::Cipher;
use crate::disk::{Disk, DiskFile, MemoryFile};
use crate::error::{Result, disk_failure};
use crate::runtime::Scratch;

/// A file with no more than this before its trailing zeros is jammed in memory, since so short an
/// atom might repeat an earlier one and become a back-reference.
const MAX_SHORT_BYTES: u64 = 4096;

/// How much of a jam that a host supplies is looked at.
const OUTLINE_BYTES: u64 = 64 << 10;

/// A jam that is some opening bits, then the bytes of a file shifted to follow them.
#[derive(Clone)]
pub(crate) struct JamSource {
    opening: Opening,
    file: Arc<dyn DiskFile>,
    /// How much of the file counts. Past that it reads as zeros.
    file_bytes: u64,
    /// What the file is encrypted with.
    cipher: Option<Cipher>,
    jam_bytes: u64,
    /// What the file was when it was measured, if someone else could write to it.
    generation: Option<u128>,
}

/// A host's value, ready to be stored.
pub(crate) enum Jam {
    Inline(Vec<u8>),
    Large(JamSource),
}

impl Jam {
    pub(super) fn of_bytes(jam: Vec<u8>) -> Self {
        if jam.len() <= INLINE_BYTES {
            Self::Inline(jam)
        } else {
            Self::Large(JamSource::of_bytes(jam))
        }
    }

    /// The jam of a host's file as the last item of a tuple that starts with `items`.
    pub(crate) fn of_file(
        disk: &dyn Disk,
        scratch: &Scratch,
        items: &[Noun],
        content: Content,
    ) -> Result<Self> {
        let unreadable = |error: io::Error| disk_failure("read the file", &error);
        let (media_type, file) = match content {
            Content::Mime { media_type, file } => (Some(media_type), file),
            Content::Jam(file) => (None, file),
            _ => {
                bail!(Unknown, "this node does not know that form of value; upgrade it");
            }
        };
        let file = disk.adopt(file).map_err(unreadable)?;
        let (generation, length) =
            (file.generation().map_err(unreadable)?, file.size().map_err(unreadable)?);
        let (data_bytes, data_bits) = measure(&*file, length, scratch).map_err(unreadable)?;
        let start = |limit: u64| {
            let mut bytes = vec![0; data_bytes.min(limit) as usize];
            file.read_at(0, &mut bytes).map(|()| bytes).map_err(unreadable)
        };
        let opening = match media_type {
            None => {
                let start = start(OUTLINE_BYTES)?;
                if data_bytes <= OUTLINE_BYTES {
                    Noun::cue(&start)
                        .map_err(|error| failure!(Value, "the file is not a jam: {error}"))?;
                    return Ok(Self::of_bytes(start));
                }
                Opening { bytes: Vec::new(), bits: 0 }
            }
            Some(media_type) => {
                let value = |data: Noun| {
                    wrap(
                        items,
                        Noun::tuple(["mime".into(), media_type.to_noun(), length.into(), data]),
                    )
                };
                if data_bytes <= MAX_SHORT_BYTES {
                    return Ok(Self::of_bytes(
                        value(Atom::from(start(MAX_SHORT_BYTES)?).into()).jam(),
                    ));
                }
                Opening::new(&value(Noun::NULL), data_bits)
            }
        };
        let jam_bytes = (opening.bits + data_bits).div_ceil(8);
        let source = JamSource {
            generation: Some(generation),
            ..JamSource::new(opening, file, data_bytes, jam_bytes)
        };
        if jam_bytes > INLINE_BYTES as u64 {
            return Ok(Self::Large(source));
        }
        let mut jam = vec![0; jam_bytes as usize];
        source.read(0, &mut jam, scratch.take().bytes_mut()).map_err(unreadable)?;
        source.check_unchanged().map_err(unreadable)?;
        Ok(Self::Inline(jam))
    }
}

/// The tuple of `items` and then `last`.
pub(crate) fn wrap(items: &[Noun], last: Noun) -> Noun {
    items.iter().rfold(last, |tail, item| Noun::cell(item.clone(), tail))
}

impl JamSource {
    pub(crate) fn new(
        opening: Opening,
        file: Arc<dyn DiskFile>,
        file_bytes: u64,
        jam_bytes: u64,
    ) -> Self {
        Self { opening, file, file_bytes, cipher: None, jam_bytes, generation: None }
    }

    pub(super) fn of_bytes(jam: Vec<u8>) -> Self {
        let jam_bytes = jam.len() as u64;
        Self::of_message(Arc::new(MemoryFile::new(jam)), jam_bytes, None)
    }

    /// The jam inside a message of `total_bytes` at the start of `file`.
    pub(super) fn of_message(
        file: Arc<dyn DiskFile>,
        total_bytes: u64,
        cipher: Option<Cipher>,
    ) -> Self {
        let jam_bytes = total_bytes - u64::from(cipher.is_some());
        Self {
            cipher,
            ..Self::new(Opening { bytes: Vec::new(), bits: 0 }, file, jam_bytes, jam_bytes)
        }
    }

    pub(crate) fn jam_bytes(&self) -> u64 {
        self.jam_bytes
    }

    /// Fills `out` with the jam from `offset`. `spare` must be at least one byte longer.
    pub(crate) fn read(&self, offset: u64, out: &mut [u8], spare: &mut [u8]) -> io::Result<()> {
        let (whole_bytes, shift) = (self.opening.bits / 8, (self.opening.bits % 8) as u32);
        let opening = &self.opening.bytes[offset.min(whole_bytes) as usize..whole_bytes as usize];
        let (head, rest) = out.split_at_mut(opening.len().min(out.len()));
        head.copy_from_slice(&opening[..head.len()]);
        let start = offset.saturating_sub(whole_bytes);
        if shift == 0 || rest.is_empty() {
            return self.read_file(start, rest);
        }
        let (carry, data) = if start == 0 {
            let data = &mut spare[..rest.len()];
            self.read_file(0, data)?;
            (self.opening.bytes[whole_bytes as usize], &*data)
        } else {
            let data = &mut spare[..=rest.len()];
            self.read_file(start - 1, data)?;
            (data[0] >> (8 - shift), &data[1..])
        };
        stream::shift_in(carry, shift, data, rest);
        Ok(())
    }

    /// Fails if the file was written to since it was measured, as the jam may then be torn.
    pub(super) fn check_unchanged(&self) -> io::Result<()> {
        match self.generation {
            Some(generation) if generation != self.file.generation()? => {
                let cause = "it changed while it was being read; try again once it is complete";
                Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
            }
            _ => Ok(()),
        }
    }

    fn read_file(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let present = self.file_bytes.saturating_sub(offset).min(out.len() as u64);
        let (data, zeros) = out.split_at_mut(present as usize);
        zeros.fill(0);
        if !data.is_empty() {
            self.file
                .read_at(offset, data)
                .or_else(|error| self.check_unchanged().and(Err(error)))?;
        }
        if let Some(cipher) = &self.cipher {
            cipher.apply(offset, data);
        }
        Ok(())
    }
}

/// The bytes and bits of a file as an atom, which is without its trailing zeros.
fn measure(file: &dyn DiskFile, mut end: u64, scratch: &Scratch) -> io::Result<(u64, u64)> {
    let mut buffer = scratch.take();
    // Most files end in something other than zero, so the first look is a short one.
    let mut step = 4096;
    while end > 0 {
        let start = end.saturating_sub(step);
        let piece = &mut buffer.bytes_mut()[..(end - start) as usize];
        file.read_at(start, piece)?;
        let is_zero = piece.iter().fold(0, |all, byte| all | byte) == 0;
        if !is_zero && let Some(last) = piece.iter().rposition(|&byte| byte != 0) {
            let bytes = start + last as u64 + 1;
            return Ok((bytes, bytes * 8 - u64::from(piece[last].leading_zeros())));
        }
        (end, step) = (start, Scratch::BYTES as u64);
    }
    Ok((0, 0))
}
