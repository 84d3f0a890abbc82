//! Passing a download on, as it comes, to something that cannot be rewound.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use blake3::Hasher;
use mesa_serf_proto::host::{Reply, Request};
use mesa_wire::Atom;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::Wanted;
use crate::host::folders;
use crate::host::node::{Node, has_tag, unexpected};
use crate::terminal::output;

const CHUNK_BYTES: u64 = 256 << 10;
const WRITABLE_WAIT_MS: u8 = 100;
const CHANGED: &str =
    "the value changed while it was being written; discard the output and run this again";

pub(super) fn download(node: &mut Node, wanted: Wanted<'_>, out: File) -> Result<()> {
    pass_on(node, out, |node, bookmark, file| {
        folders::lend(node, wanted.source)?;
        let source = wanted.source.clone();
        Ok(match wanted.form {
            Some(form) => Request::Stream { source, form, bookmark, file },
            None => Request::StreamBundle { source, bookmark, file },
        })
    })
}

/// Writes to `out` what the node streams for `request`, which is given a bookmark and a ring.
pub(crate) fn pass_on(
    node: &mut Node,
    out: File,
    request: impl Fn(&mut Node, Option<Atom>, File) -> Result<Request>,
) -> Result<()> {
    if out.is_terminal() {
        node.progress.hide_bar();
    }
    let mut stream = Stream::new(out);
    loop {
        match node.across_restarts(|node| stream.follow(node, &request)) {
            Err(error) if has_tag(&error, "restarted") => {}
            outcome => return outcome,
        }
    }
}

/// The node may go back to the bookmark or to the start, as when the publisher is reset. No byte
/// is written twice, and the rest is written only if what has gone out is still the value's start.
struct Stream {
    out: File,
    is_terminal: bool,
    written: Hasher,
    /// The output up to where the node has got, which may be less than has been written.
    seen: Hasher,
    /// The latest bookmark, and the output up to there.
    bookmark: Option<(Atom, Hasher)>,
}

impl Stream {
    fn new(out: File) -> Self {
        let (written, seen) = Default::default();
        Self { is_terminal: out.is_terminal(), out, written, seen, bookmark: None }
    }

    fn follow(
        &mut self,
        node: &mut Node,
        request: impl Fn(&mut Node, Option<Atom>, File) -> Result<Request>,
    ) -> Result<()> {
        // A new one each time, as a write for the last request may be under way.
        let ring = memfd_create("mesa-stream", MFdFlags::MFD_CLOEXEC).map(File::from);
        let ring = ring.context("cannot set memory aside for the stream")?;
        let bookmark = self.bookmark.as_ref().map(|(bookmark, _)| bookmark.clone());
        let request = request(node, bookmark, ring.try_clone()?)?;
        let target = node.send(request)?;
        loop {
            match node.receive()? {
                (id, _) if id != target => {}
                (_, Reply::Piece { start, end, bookmark }) => {
                    self.take_piece(&ring, start..end, bookmark, || node.check())?;
                    node.send(Request::Pace { target: target.clone(), bytes: end })?;
                }
                (_, Reply::Saved { bytes }) => return self.finish(bytes, || node.check()),
                (_, Reply::Fail(failure)) => return Err(failure.into()),
                _ => {}
            }
        }
    }

    fn take_piece(
        &mut self,
        ring: &File,
        piece: Range<u64>,
        bookmark: Option<Atom>,
        check: impl Fn() -> Result<()>,
    ) -> Result<()> {
        match &self.bookmark {
            _ if piece.start == 0 => self.seen = Hasher::new(),
            Some((_, seen)) if seen.count() == piece.start => self.seen = seen.clone(),
            _ => ensure!(piece.start == self.seen.count(), unexpected()),
        }
        let (ring_bytes, mut buffer) = (ring.metadata()?.len(), Vec::new());
        while self.seen.count() < piece.end {
            let at = self.seen.count().checked_rem(ring_bytes).ok_or_else(unexpected)?;
            let length = (piece.end - self.seen.count()).min(ring_bytes - at).min(CHUNK_BYTES);
            buffer.resize(length as usize, 0);
            ring.read_exact_at(&mut buffer, at).context("cannot read the stream")?;
            self.take(&buffer, &check)?;
        }
        if let Some(bookmark) = bookmark {
            self.bookmark = Some((bookmark, self.seen.clone()));
        }
        Ok(())
    }

    /// Writes the zeros that end an output of this length.
    fn finish(&mut self, bytes: u64, check: impl Fn() -> Result<()>) -> Result<()> {
        let zeros = vec![0; CHUNK_BYTES as usize];
        while self.seen.count() < bytes {
            self.take(&zeros[..(bytes - self.seen.count()).min(CHUNK_BYTES) as usize], &check)?;
        }
        ensure!(self.written.count() == bytes, CHANGED);
        Ok(())
    }

    /// While the output is blocked, `check` can end the wait.
    fn take(&mut self, bytes: &[u8], check: impl Fn() -> Result<()>) -> Result<()> {
        let behind_bytes = self.written.count() - self.seen.count();
        let (repeated, new) = bytes.split_at(behind_bytes.min(bytes.len() as u64) as usize);
        self.seen.update(repeated);
        if self.seen.count() < self.written.count() {
            return check();
        }
        ensure!(repeated.is_empty() || self.seen.finalize() == self.written.finalize(), CHANGED);
        self.written = self.seen.update(new).clone();
        let new = match self.is_terminal {
            true => Cow::from(output::printable_lines(new).into_bytes()),
            false => Cow::from(new),
        };
        write_all(&self.out, &new, check)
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

    /// Streams `abcd` with a bookmark after `ab`, then `again` from `start` through a ring of
    /// three bytes, and gives the output.
    fn restart_with(again: &str, start: u64) -> (Result<()>, String) {
        let (out, ring) = (tempfile::NamedTempFile::new().unwrap(), tempfile::tempfile().unwrap());
        ring.set_len(3).unwrap();
        let mut stream = Stream::new(out.reopen().unwrap());
        let mut give = |value: &str, piece: Range<u64>, bookmark| {
            for at in piece.clone() {
                ring.write_all_at(&[value.as_bytes()[at as usize]], at % 3).unwrap();
            }
            stream.take_piece(&ring, piece, bookmark, || Ok(()))
        };
        give("abcd", 0..2, Some("mark".into())).unwrap();
        give("abcd", 2..4, None).unwrap();
        let end = again.len() as u64;
        let outcome = (start..end)
            .step_by(3)
            .try_for_each(|at| give(again, at..end.min(at + 3), None))
            .and_then(|()| stream.finish(end, || Ok(())));
        (outcome, fs::read_to_string(out).unwrap())
    }

    #[test]
    fn bytes_that_are_fetched_again_are_not_repeated() {
        for start in [0, 2] {
            let (outcome, out) = restart_with("abcdef", start);
            outcome.unwrap();
            assert_eq!(out, "abcdef");
        }
    }

    #[test]
    fn two_values_are_never_spliced() {
        for (other, start) in [("aXcdef", 0), ("abXdef", 2), ("abXd", 0), ("abc", 0)] {
            let (outcome, out) = restart_with(other, start);
            assert_eq!(
                (outcome.unwrap_err().to_string().as_str(), out.as_str()),
                (CHANGED, "abcd")
            );
        }
    }
}
