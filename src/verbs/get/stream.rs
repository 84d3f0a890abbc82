//! Copying a download out of its spool file, into something that cannot be rewound.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};

use crate::output;

const CHUNK_BYTES: u64 = 1 << 20;
const WRITABLE_WAIT_MS: u8 = 100;
const CHANGED: &str =
    "the value changed while it was being written; discard the output and run this again";

/// The node may cut the spool file and fetch it again, as when the publisher is reset. No byte is
/// written twice, and the rest is written only if what has gone out is still the value's start.
pub(super) struct Stream {
    spool: File,
    out: File,
    is_terminal: bool,
    buffer: Vec<u8>,
    written: blake3::Hasher,
    ready_bytes: u64,
    is_in_doubt: bool,
}

impl Stream {
    pub(super) fn new(spool: File, out: File) -> Self {
        Self {
            spool,
            is_terminal: out.is_terminal(),
            out,
            buffer: Vec::new(),
            written: blake3::Hasher::new(),
            ready_bytes: 0,
            is_in_doubt: false,
        }
    }

    pub(super) fn written_bytes(&self) -> u64 {
        self.written.count()
    }

    /// Notes that the spool file may have been rewritten.
    pub(super) fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// Writes one chunk of the first `ready_bytes`, and says whether there was one. While the
    /// output is blocked, `check` can end the wait.
    pub(super) fn copy_some(
        &mut self,
        ready_bytes: u64,
        check: impl Fn() -> Result<()>,
    ) -> Result<bool> {
        self.is_in_doubt |= ready_bytes < self.ready_bytes;
        self.ready_bytes = ready_bytes;
        if ready_bytes <= self.written_bytes()
            || !self.settle_doubt()?
            || !self.read(self.written_bytes(), ready_bytes)?
        {
            return Ok(false);
        }
        self.written.update(&self.buffer);
        let bytes = match self.is_terminal {
            true => Cow::from(output::printable_lines(&self.buffer).into_bytes()),
            false => Cow::from(&self.buffer),
        };
        write_all(&self.out, &bytes, check).map(|()| true)
    }

    /// Writes the rest of a complete download.
    pub(super) fn finish(&mut self, bytes: u64, check: impl Fn() -> Result<()>) -> Result<()> {
        while self.copy_some(bytes, &check)? {}
        ensure!(self.written_bytes() == bytes && self.settle_doubt()?, CHANGED);
        Ok(())
    }

    /// Says whether the doubt is over, which it is not while the file is too short to tell.
    fn settle_doubt(&mut self) -> Result<bool> {
        if self.is_in_doubt {
            let mut again = blake3::Hasher::new();
            while again.count() < self.written_bytes() {
                if !self.read(again.count(), self.written_bytes())? {
                    return Ok(false);
                }
                again.update(&self.buffer);
            }
            ensure!(again.finalize() == self.written.finalize(), CHANGED);
            self.is_in_doubt = false;
        }
        Ok(true)
    }

    /// Fills the buffer with the first chunk of a range, unless the file has been cut.
    fn read(&mut self, start: u64, end: u64) -> Result<bool> {
        self.buffer.resize((end - start).min(CHUNK_BYTES) as usize, 0);
        match self.spool.read_exact_at(&mut self.buffer, start) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.doubt();
                Ok(false)
            }
            outcome => {
                outcome.map(|()| true).context("cannot read the download back from the pier")
            }
        }
    }
}

/// Unlike the standard one, this notices signals and copes with a non-blocking pipe.
pub(crate) fn write_all(
    mut out: &File,
    mut bytes: &[u8],
    check: impl Fn() -> Result<()>,
) -> Result<()> {
    while !bytes.is_empty() {
        check()?;
        match out.write(bytes) {
            Ok(0) => return Err(output::write_error(io::Error::from(ErrorKind::WriteZero))),
            Ok(written) => bytes = &bytes[written..],
            Err(error)
                if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) =>
            {
                // Whatever ends the wait, the next write reports it.
                let _ = poll(&mut [PollFd::new(out.as_fd(), PollFlags::POLLOUT)], WRITABLE_WAIT_MS);
            }
            Err(error) => return Err(output::write_error(error)),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// Streams `abcd`, has the spool cut and refilled with `refetched`, and gives the output.
    fn restart_with(refetched: &str) -> (Result<()>, String) {
        let directory = tempfile::tempdir().unwrap();
        let [spool, out] = ["spool", "out"].map(|name| directory.path().join(name));
        fs::write(&spool, "abcd").unwrap();
        let mut stream = Stream::new(File::open(&spool).unwrap(), File::create(&out).unwrap());
        assert!(stream.copy_some(4, || Ok(())).unwrap());
        fs::write(&spool, &refetched[..2]).unwrap();
        assert!(!stream.copy_some(6, || Ok(())).unwrap(), "a report from before the cut");
        assert!(!stream.copy_some(2, || Ok(())).unwrap());
        fs::write(&spool, refetched).unwrap();
        (stream.finish(refetched.len() as u64, || Ok(())), fs::read_to_string(out).unwrap())
    }

    #[test]
    fn bytes_that_are_fetched_again_are_not_repeated() {
        let (outcome, out) = restart_with("abcdef");
        outcome.unwrap();
        assert_eq!(out, "abcdef");
    }

    #[test]
    fn two_values_are_never_spliced() {
        for other in ["abXdef", "abXd", "abc"] {
            let (outcome, out) = restart_with(other);
            assert_eq!(
                (outcome.unwrap_err().to_string().as_str(), out.as_str()),
                (CHANGED, "abcd")
            );
        }
    }
}
