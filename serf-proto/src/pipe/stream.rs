//! Messages on a non-blocking stream socket.
//!
//! Each message is a newt header and a postcard body. The bulk bytes that some messages announce
//! follow raw, written from one arena and read into another, so only the kernel copies them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use mesa_arena::Arena;
use nix::sys::socket::{self, MsgFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::newt::{self, HEADER_BYTES};

/// The longest message, not counting its bulk.
const MAX_MESSAGE_BYTES: usize = 128 << 10;

/// How much to read ahead. Bulk that lands there is copied once more, so this is small.
const READ_AHEAD_BYTES: usize = 16 << 10;

/// One direction's messages.
pub trait Message: Serialize + DeserializeOwned {
    /// The lengths of the two regions of bulk that follow this message, if any do.
    fn bulk_lengths(&self) -> Option<[usize; 2]>;
}

/// A message, with the bulk that it announces.
#[derive(Debug)]
pub struct Parcel<M> {
    /// The message.
    pub message: M,
    /// An arena whose first two regions start with the bulk.
    pub bulk: Option<Arena>,
}

/// One end of the pipe. Messages without bulk overtake those with it, so that a small read never
/// waits behind a large one.
pub struct Pipe<Out, In> {
    stream: UnixStream,
    small: Vec<u8>,
    bulky: VecDeque<Outgoing>,
    writing: Option<Outgoing>,
    input: Box<[u8]>,
    unread: std::ops::Range<usize>,
    arriving: Option<Arriving<In>>,
    sends: PhantomData<Out>,
}

struct Outgoing {
    frames: Vec<u8>,
    bulk: Option<(Arena, [usize; 2])>,
    written: usize,
}

struct Arriving<In> {
    message: In,
    lengths: [usize; 2],
    arena: Option<Arena>,
    filled: usize,
}

impl<M> From<M> for Parcel<M> {
    fn from(message: M) -> Self {
        Self { message, bulk: None }
    }
}

impl<Out: Message, In: Message> Pipe<Out, In> {
    /// Takes over one end of a socket pair.
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream,
            small: Vec::new(),
            bulky: VecDeque::new(),
            writing: None,
            input: vec![0; HEADER_BYTES + MAX_MESSAGE_BYTES].into(),
            unread: 0..0,
            arriving: None,
            sends: PhantomData,
        })
    }

    /// Queues a parcel for [`flush`](Self::flush).
    pub fn queue(&mut self, parcel: Parcel<Out>) {
        match parcel.bulk.zip(parcel.message.bulk_lengths()) {
            None => encode(&parcel.message, &mut self.small),
            bulk => {
                let mut frames = Vec::new();
                encode(&parcel.message, &mut frames);
                self.bulky.push_back(Outgoing { frames, bulk, written: 0 });
            }
        }
    }

    /// The bytes of queued messages that have no bulk. Their pool already bounds the others.
    pub fn backlog_bytes(&self) -> usize {
        self.small.len()
    }

    /// Whether anything waits for the socket to take it.
    pub fn wants_to_write(&self) -> bool {
        self.writing.is_some() || !self.small.is_empty() || !self.bulky.is_empty()
    }

    /// Writes until all is written or the socket is full.
    pub fn flush(&mut self) -> io::Result<()> {
        loop {
            if self.writing.is_none() && !self.small.is_empty() {
                let frames = std::mem::take(&mut self.small);
                self.writing = Some(Outgoing { frames, bulk: None, written: 0 });
            }
            let Some(mut outgoing) = self.writing.take().or_else(|| self.bulky.pop_front()) else {
                return Ok(());
            };
            if !outgoing.write_to(&self.stream)? {
                self.writing = Some(outgoing);
                return Ok(());
            }
        }
    }

    /// Whether a message waits for an arena, so that a readable socket is no news.
    pub fn is_starved(&self) -> bool {
        self.arriving.as_ref().is_some_and(|arriving| arriving.arena.is_none())
    }

    /// The next whole parcel, if one has come. `arena_for` finds room for bulk: it may refuse the
    /// lengths, or give `None` to be asked again on a later call.
    pub fn receive(
        &mut self,
        mut arena_for: impl FnMut([usize; 2]) -> io::Result<Option<Arena>>,
    ) -> io::Result<Option<Parcel<In>>> {
        let mut arriving = match self.arriving.take() {
            Some(arriving) => arriving,
            None => {
                let Some(message) = self.receive_message()? else { return Ok(None) };
                let Some(lengths) = message.bulk_lengths() else { return Ok(Some(message.into())) };
                Arriving { message, lengths, arena: None, filled: 0 }
            }
        };
        if arriving.arena.is_none() {
            arriving.arena = arena_for(arriving.lengths)?;
        }
        if self.receive_bulk(&mut arriving)? {
            return Ok(Some(Parcel { message: arriving.message, bulk: arriving.arena }));
        }
        self.arriving = Some(arriving);
        Ok(None)
    }

    fn receive_message(&mut self) -> io::Result<Option<In>> {
        loop {
            let mut needed = HEADER_BYTES;
            if let Some((header, rest)) = self.input[self.unread.clone()].split_first_chunk() {
                let length = newt::parse_header(*header)
                    .map(|length| length as usize)
                    .filter(|&length| length <= MAX_MESSAGE_BYTES)
                    .ok_or_else(|| broken("a bad header"))?;
                needed += length;
                if let Some(body) = rest.get(..length) {
                    self.unread.start += needed;
                    return match postcard::take_from_bytes(body) {
                        Ok((message, [])) => Ok(Some(message)),
                        _ => Err(broken("an unreadable message")),
                    };
                }
            }
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let room = &mut self.input[self.unread.end..needed.max(READ_AHEAD_BYTES)];
            let Some(count) = progress(self.stream.read(room))? else { return Ok(None) };
            self.unread.end += count;
        }
    }

    fn receive_bulk(&mut self, arriving: &mut Arriving<In>) -> io::Result<bool> {
        let Some(arena) = &mut arriving.arena else { return Ok(false) };
        let mut regions = arena.regions_mut::<2>().map(IoSliceMut::new);
        let mut room = &mut regions[..];
        IoSliceMut::advance_slices(&mut room, arriving.filled);
        while !room.is_empty() {
            let count = if self.unread.is_empty() {
                let Some(count) = progress(self.stream.read_vectored(room))? else {
                    return Ok(false);
                };
                count
            } else {
                let count = (&self.input[self.unread.clone()]).read_vectored(room)?;
                self.unread.start += count;
                count
            };
            IoSliceMut::advance_slices(&mut room, count);
            arriving.filled += count;
        }
        Ok(true)
    }
}

impl<Out, In> AsFd for Pipe<Out, In> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl Outgoing {
    /// Returns whether it is all written.
    fn write_to(&mut self, stream: &UnixStream) -> io::Result<bool> {
        let [first, second] = self.bulk.as_ref().map_or([&[][..]; 2], |(arena, lengths)| {
            let [first, second] = arena.regions();
            [&first[..lengths[0]], &second[..lengths[1]]]
        });
        let mut slices = [&self.frames[..], first, second].map(IoSlice::new);
        let mut rest = &mut slices[..];
        IoSlice::advance_slices(&mut rest, self.written);
        while !rest.is_empty() {
            let sent =
                socket::sendmsg::<()>(stream.as_raw_fd(), rest, &[], MsgFlags::MSG_NOSIGNAL, None);
            let Some(count) = progress(sent.map_err(io::Error::from))? else { return Ok(false) };
            IoSlice::advance_slices(&mut rest, count);
            self.written += count;
        }
        Ok(true)
    }
}

fn encode(message: &impl Serialize, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; HEADER_BYTES]);
    postcard::to_io(message, &mut *out).expect("every message has a postcard form");
    let header = newt::header((out.len() - start - HEADER_BYTES) as u32);
    out[start..][..HEADER_BYTES].copy_from_slice(&header);
}

/// The bytes that a call moved, or `None` if it would have blocked.
fn progress(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Ok(count) => Ok(Some(count)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error),
    }
}

fn broken(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{what} on the pipe"))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use mesa_arena::Pool;

    use super::*;
    use crate::pipe::{Order, Report};

    #[test]
    fn bulk_arrives_whole_and_small_messages_overtake_it() {
        let (near, far) = UnixStream::pair().unwrap();
        let mut driver = Pipe::<Report, Order>::new(near).unwrap();
        let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
        let pool = Pool::new(16 << 20);
        let frame = |read| Report::Frame { read, bytes: 1 << 20, frontier: vec![[7; 32]] };
        let small = Report::Silence { read: 9, silent: true };
        for read in [1, 2] {
            let mut arena = pool.take([1 << 20, 500]).unwrap();
            arena.bytes_mut().fill(read as u8);
            driver.queue(Parcel { message: frame(read), bulk: Some(arena) });
        }
        driver.flush().unwrap();
        driver.queue(small.clone().into());

        let mut received = Vec::new();
        while received.len() < 3 {
            driver.flush().unwrap();
            received.extend(keyholder.receive(|lengths| Ok(pool.take(lengths))).unwrap());
        }
        let messages: Vec<_> = received.iter().map(|parcel| parcel.message.clone()).collect();
        assert_eq!(messages, [frame(1), small, frame(2)]);
        assert!(received[2].bulk.as_ref().unwrap().bytes() == vec![2; 1 << 20]);
    }

    #[test]
    fn a_broken_stream_is_an_error() {
        for bytes in [&[1, 0, 0, 0, 0][..], &[0, 0, 0, 0, 0x7f], &[0, 1, 0, 0, 0, 0x7f]] {
            let (mut near, far) = UnixStream::pair().unwrap();
            near.write_all(bytes).unwrap();
            let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
            assert_eq!(keyholder.receive(|_| Ok(None)).unwrap_err().kind(), ErrorKind::InvalidData);
        }
    }
}
