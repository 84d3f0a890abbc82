//! Files named on the command line, where `-` is standard input.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use zeroize::Zeroizing;

use crate::files::partial;
use crate::note;

const MAX_SECRET_BYTES: usize = 1 << 20;
/// The most that a file in /sys claims to hold: one page of memory.
const MAX_SYNTHETIC_BYTES: u64 = 64 << 10;

pub(crate) fn open(path: &Path) -> Result<File> {
    let shown = path.display();
    let file = match path.to_str() {
        Some("-") => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        _ => File::open(path),
    };
    let file = file.map_err(|error| anyhow!("cannot open {shown}: {error}; check the path"))?;
    ensure!(!file.metadata()?.is_dir(), "{shown} is a directory; name a file");
    Ok(file)
}

/// The file itself if the node can take it, or else an unnamed copy of it in the pier.
pub(crate) fn regular(mut file: File, pier: &Path) -> Result<File> {
    // The node reads from the start, and believes the length, which files in /proc and /sys
    // misstate. Those take up no blocks.
    let metadata = file.metadata()?;
    let is_synthetic = metadata.len() <= MAX_SYNTHETIC_BYTES && metadata.blocks() == 0;
    if metadata.is_file() && !is_synthetic && file.stream_position()? == 0 {
        return Ok(file);
    }
    let spool = partial::spool_directory(pier)?;
    tempfile::tempfile_in(&spool)
        .and_then(|mut copy| io::copy(&mut file, &mut copy).map(|_| copy))
        .map_err(|error| {
            anyhow!("cannot copy the input to {}: {error}; check its free space", spool.display())
        })
}

/// Reads a key with no buffer but the one that is returned, and wiped.
pub(crate) fn secret(path: &Path, what: &str) -> Result<Zeroizing<Vec<u8>>> {
    let file = open(path)?;
    if file.is_terminal() {
        note(format_args!("paste the {what}, then press Enter and Ctrl-D"));
    }
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_SECRET_BYTES));
    (file.take(MAX_SECRET_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read the {what}: {error}"))?;
    ensure!(bytes.len() <= MAX_SECRET_BYTES, "that is too long to be a {what}; check the file");
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use std::io::{SeekFrom, Write};
    use std::os::fd::OwnedFd;

    use super::*;

    fn from_start(mut file: File) -> String {
        file.rewind().unwrap();
        io::read_to_string(file).unwrap()
    }

    #[test]
    fn only_what_the_node_cannot_take_is_copied() {
        let pier = tempfile::tempdir().unwrap();
        let take = |file| regular(file, pier.path()).unwrap();

        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"piped").unwrap();
        drop(writer);
        assert_eq!(from_start(take(OwnedFd::from(reader).into())), "piped");

        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[b'x'; 100_000]).unwrap();
        file.rewind().unwrap();
        let inode = |file: &File| file.metadata().unwrap().ino();
        assert_eq!(inode(&take(file.try_clone().unwrap())), inode(&file));
        file.seek(SeekFrom::End(-2)).unwrap();
        assert_eq!(from_start(take(file)), "xx");

        assert!(take(File::open("/proc/self/status").unwrap()).metadata().unwrap().len() > 0);
    }
}
