//! Saving a file that came in a message.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use mesa_wire::stream;

use super::destination::Target;
use crate::terminal::interrupt;

pub(crate) const CHUNK_BYTES: usize = 1 << 20;

/// Shifts an atom's bytes out of a jam.
pub(crate) fn copy_bits(jam: &File, bit_offset: u64, bits: u64, mut out: &File) -> io::Result<()> {
    let (mut shifted, mut plain) = (vec![0; CHUNK_BYTES + 1], vec![0; CHUNK_BYTES]);
    let shift = bit_offset % 8;
    for done in (0..bits).step_by(8 * CHUNK_BYTES) {
        interrupt::check().map_err(io::Error::other)?;
        let chunk_bits = (bits - done).min(8 * CHUNK_BYTES as u64);
        let (read, written) = ((shift + chunk_bits).div_ceil(8), chunk_bits.div_ceil(8) as usize);
        jam.read_exact_at(&mut shifted[..read as usize], (bit_offset + done) / 8)?;
        stream::shift_out(&shifted[..=written], shift as u32, &mut plain[..written]);
        plain[written - 1] &= u8::MAX >> (8 * written as u64 - chunk_bits);
        out.write_all(&plain[..written])?;
    }
    Ok(())
}

/// The file is on disk under its name before the sender is told that it arrived.
pub(crate) fn save(path: &Path, write: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
    let target = Target::chosen(path)?;
    let partial = target.partial(0o600, None)?;
    let file = partial.file();
    (file.set_len(0).and_then(|()| write(file)).and_then(|()| file.sync_all()))
        .inspect_err(|_| partial.remove())
        .with_context(|| format!("cannot save {}", path.display()))?;
    target.finish(partial)
}
