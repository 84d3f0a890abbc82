//! Frames, and the files that go with them, over a host's socket.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use zeroize::{Zeroize, Zeroizing};

use super::{Failure, Frame, MAX_FRAME_BYTES};
use crate::descriptor;
use crate::newt::{self, HEADER_BYTES};

/// The size of the receive buffer, except while one larger frame fills it.
const BUFFER_BYTES: usize = 64 << 10;
/// Frames written by one system call.
const MAX_FRAMES_PER_WRITE: usize = 256;

/// Either end of a host's socket, blocking or not. Frames may hold keys, so all are wiped.
pub struct Connection {
    stream: UnixStream,
    inbox: Inbox,
    files: VecDeque<File>,
    outbox: VecDeque<Outgoing>,
    backlog_bytes: usize,
}

/// What came in.
#[derive(Debug)]
pub enum Received {
    /// The body of a frame.
    Frame(Zeroizing<Vec<u8>>),
    /// Not a frame. There is no telling where the next one starts, so close the connection.
    Unreadable(Failure),
}

impl Connection {
    /// Takes over a connected socket.
    pub fn new(stream: UnixStream) -> Self {
        Self {
            stream,
            inbox: Inbox::default(),
            files: VecDeque::new(),
            outbox: VecDeque::new(),
            backlog_bytes: 0,
        }
    }

    /// The next frame, or nothing if the socket would block. A closed socket is an error.
    pub fn receive(&mut self) -> io::Result<Option<Received>> {
        self.receive_within(usize::MAX)
    }

    /// As [`Self::receive`], but takes in no more of a frame that needs a buffer of its own with
    /// over `room_bytes`.
    #[doc(hidden)]
    pub fn receive_within(&mut self, room_bytes: usize) -> io::Result<Option<Received>> {
        self.files.clear();
        loop {
            match self.inbox.frame_bytes() {
                Err(failure) => return Ok(Some(Received::Unreadable(failure))),
                Ok(bytes) if bytes <= self.inbox.unread().len() => {
                    let (body, file) = self.inbox.take(bytes);
                    self.files.extend(file);
                    return Ok(Some(Received::Frame(body)));
                }
                Ok(bytes) if bytes > room_bytes.max(BUFFER_BYTES) => return Ok(None),
                Ok(bytes) => match self.inbox.fill(self.stream.as_fd(), bytes) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                    result => result?,
                },
            }
        }
    }

    /// If the next frame needs a buffer of its own, its size and how much of it has come.
    #[doc(hidden)]
    pub fn large_frame(&self) -> Option<(usize, usize)> {
        let bytes = self.inbox.frame_bytes().ok().filter(|&bytes| bytes > BUFFER_BYTES)?;
        Some((bytes, self.inbox.unread().len()))
    }

    /// Whether [`Self::receive`] has something to give that polling the socket would not show.
    pub fn has_buffered_frame(&self) -> bool {
        self.inbox.frame_bytes().map_or(true, |bytes| bytes <= self.inbox.unread().len())
    }

    /// The file of the frame last received. The next receive closes it, so that a refused
    /// request's file is never taken for a later one's.
    pub fn files(&mut self) -> &mut VecDeque<File> {
        &mut self.files
    }

    /// Adds a frame to those that [`Self::flush`] sends.
    pub fn queue(&mut self, frame: Frame) {
        self.backlog_bytes += frame.bytes.len();
        self.outbox.push_back(Outgoing { bytes: frame.bytes.into(), sent: 0, file: frame.file });
    }

    /// Sends queued frames until none is left or the socket would block.
    pub fn flush(&mut self) -> io::Result<()> {
        while let Some(first) = self.outbox.front() {
            // A file belongs to the frame that ends its write, so such a frame goes alone.
            let company = if first.file.is_some() { 0 } else { MAX_FRAMES_PER_WRITE - 1 };
            let others = self.outbox.iter().skip(1).take_while(|frame| frame.file.is_none());
            let parts: Vec<_> =
                [first].into_iter().chain(others.take(company)).map(Outgoing::unsent).collect();
            let file = first.file.as_ref().map(File::as_fd);
            match descriptor::send(self.stream.as_fd(), &parts, file) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                sent => self.retire(sent?),
            }
        }
        Ok(())
    }

    /// Bytes that are queued and not yet sent.
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    fn retire(&mut self, mut sent: usize) {
        self.backlog_bytes -= sent;
        while let Some(first) = self.outbox.front_mut() {
            let unsent = first.bytes.len() - first.sent;
            if sent < unsent {
                first.sent += sent;
                first.file.take_if(|_| sent > 0);
                return;
            }
            sent -= unsent;
            self.outbox.pop_front();
        }
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

struct Outgoing {
    bytes: Zeroizing<Vec<u8>>,
    sent: usize,
    file: Option<File>,
}

impl Outgoing {
    fn unsent(&self) -> IoSlice<'_> {
        IoSlice::new(&self.bytes[self.sent..])
    }
}

#[derive(Default)]
struct Inbox {
    buffer: Zeroizing<Vec<u8>>,
    start: usize,
    end: usize,
    /// Each file, with the number of unread bytes up to the end of the read that brought it. The
    /// kernel ends a read at a write that has a file, so that last byte is in the file's frame.
    files: VecDeque<(usize, File)>,
}

impl Inbox {
    fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// The size of the next frame with its header, or of a header until one has come.
    fn frame_bytes(&self) -> Result<usize, Failure> {
        let mut header = [0; HEADER_BYTES];
        let known = self.unread().len().min(HEADER_BYTES);
        header[..known].copy_from_slice(&self.unread()[..known]);
        match newt::parse_header(header).map(|length| length as usize) {
            None => Err(Failure::new(
                "malformed",
                "a frame must start with a zero byte; use newt framing, and connect again",
            )),
            Some(_) if known < HEADER_BYTES => Ok(HEADER_BYTES),
            Some(length) if length > MAX_FRAME_BYTES => Err(Failure::oversized(length)),
            Some(length) => Ok(HEADER_BYTES + length),
        }
    }

    /// Reads once, towards a frame of `frame_bytes`.
    fn fill(&mut self, socket: BorrowedFd, frame_bytes: usize) -> io::Result<()> {
        if self.start > 0 {
            let unread = self.unread().len();
            self.buffer.copy_within(self.start..self.end, 0);
            self.buffer[unread.max(self.start)..self.end].zeroize();
            (self.start, self.end) = (0, unread);
        }
        if self.end == self.buffer.len() {
            // Doubling, so that a length is believed only as far as bytes back it up.
            let size = (2 * self.end).min(frame_bytes).max(BUFFER_BYTES);
            self.buffer.reserve_exact(size - self.end);
            self.buffer.resize(size, 0);
        }
        // All that is unread is part of one frame, which may have one file.
        self.files.truncate(1);
        let (bytes, file) = descriptor::receive(socket, &mut self.buffer[self.end..])?;
        self.end += bytes;
        self.files.extend(file.map(|file| (self.end, file.into())));
        Ok(())
    }

    fn take(&mut self, frame_bytes: usize) -> (Zeroizing<Vec<u8>>, Option<File>) {
        let attached = self.files.partition_point(|(reach, _)| *reach <= frame_bytes);
        let file = self.files.drain(..attached).next().map(|(_, file)| file);
        self.files.iter_mut().for_each(|(reach, _)| *reach -= frame_bytes);

        if frame_bytes > BUFFER_BYTES {
            // The buffer grew to fit exactly this frame.
            let mut body = mem::take(&mut self.buffer);
            body.drain(..HEADER_BYTES);
            self.end = 0;
            return (body, file);
        }
        let frame = &mut self.buffer[self.start..][..frame_bytes];
        let body = frame[HEADER_BYTES..].to_vec();
        frame.zeroize();
        self.start += frame_bytes;
        (body.into(), file)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn pair() -> (Connection, Connection) {
        let (one, other) = UnixStream::pair().unwrap();
        one.set_nonblocking(true).unwrap();
        other.set_nonblocking(true).unwrap();
        (Connection::new(one), Connection::new(other))
    }

    /// A frame of `length` bytes, whose file, if it has one, is as long.
    fn frame(length: usize, with_file: bool) -> Frame {
        let mut bytes = newt::header(length as u32).to_vec();
        bytes.extend((0..length).map(|index| (index % 251) as u8));
        let file = with_file.then(|| tempfile::tempfile().unwrap());
        file.iter().for_each(|file| file.set_len(length as u64).unwrap());
        Frame { bytes, file }
    }

    fn next_body(from: &mut Connection, to: &mut Connection) -> Vec<u8> {
        loop {
            from.flush().unwrap();
            match to.receive().unwrap() {
                Some(Received::Frame(body)) => return body.to_vec(),
                Some(Received::Unreadable(failure)) => panic!("{failure}"),
                None => {}
            }
        }
    }

    #[test]
    fn every_frame_arrives_with_its_own_file() {
        let edge = BUFFER_BYTES - HEADER_BYTES;
        let lengths = [0, 1, 9, edge - 1, edge, edge + 1, 3, 1 << 20, 40_000, 40_001, 2];
        let plan = || {
            lengths.iter().cycle().take(3 * lengths.len()).zip([true, false, false].iter().cycle())
        };
        let (mut sender, mut receiver) = pair();
        plan().for_each(|(&length, &with_file)| sender.queue(frame(length, with_file)));
        for (&length, &with_file) in plan() {
            let body = next_body(&mut sender, &mut receiver);
            assert_eq!(body, frame(length, false).bytes[HEADER_BYTES..]);
            // Looked at but not taken, as when a request is refused.
            let files: Vec<_> =
                receiver.files().iter().map(|file| file.metadata().unwrap().len()).collect();
            assert_eq!(files, with_file.then_some(length as u64).as_slice());
            assert!(receiver.inbox.buffer.len() <= BUFFER_BYTES);
        }
        assert_eq!(sender.backlog_bytes(), 0);
        assert!(receiver.inbox.buffer.iter().all(|&byte| byte == 0), "frames are wiped");
    }

    #[test]
    fn one_read_brings_many_small_frames() {
        let (mut sender, mut receiver) = pair();
        (0..100).for_each(|_| sender.queue(frame(10, false)));
        next_body(&mut sender, &mut receiver);
        assert!(receiver.has_buffered_frame());
        assert_eq!(receiver.inbox.unread().len(), 99 * (HEADER_BYTES + 10));
    }

    #[test]
    fn a_claimed_length_allocates_nothing_and_spare_files_are_closed() {
        let (mut sender, mut receiver) = pair();
        sender.stream.write_all(&newt::header(MAX_FRAME_BYTES as u32)).unwrap();
        for _ in 0..20 {
            sender.queue(Frame { bytes: vec![1], file: frame(0, true).file });
        }
        sender.flush().unwrap();
        assert!(receiver.receive().unwrap().is_none());
        assert_eq!(receiver.inbox.buffer.len(), BUFFER_BYTES);
        assert_eq!(receiver.inbox.files.len(), 1);
        drop(sender);
        assert_eq!(receiver.receive().unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_bad_header_is_refused_at_once() {
        let oversized = newt::header(MAX_FRAME_BYTES as u32 + 1);
        for (bytes, tag) in [(&b"G"[..], "malformed"), (&oversized, "oversized")] {
            let (mut sender, mut receiver) = pair();
            sender.stream.write_all(bytes).unwrap();
            let received = receiver.receive().unwrap();
            assert!(matches!(received, Some(Received::Unreadable(failure)) if failure.tag == tag));
        }
    }
}
