//! Messages on a non-blocking stream socket.
//!
//! Each is a newt header and a postcard body. The bulk that some announce goes from one arena to
//! another by way of the [shelf](super::shelf).

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::num::NonZeroU8;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use mesa_arena::Arena;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::shelf::{SLOT_BYTES, Shelf};
use crate::descriptor;
use crate::newt::{self, HEADER_BYTES};

/// The longest message, not counting its bulk.
const MAX_MESSAGE_BYTES: usize = 128 << 10;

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
    shelf: Shelf,
    unwritten: VecDeque<u8>,
    bulky: VecDeque<Leaving<Out>>,
    input: Box<[u8]>,
    unread: std::ops::Range<usize>,
    arriving: Option<Arriving<In>>,
}

/// What goes on the socket.
#[derive(Serialize, Deserialize)]
enum Frame<M> {
    Message(M),
    /// So many more slots hold the bulk that was last announced.
    Filled(NonZeroU8),
    /// So many slots may be filled again.
    Emptied(NonZeroU8),
}

struct Leaving<Out> {
    /// `None` once it is sent.
    message: Option<Out>,
    lengths: [usize; 2],
    arena: Arena,
    pieces_sent: usize,
}

struct Arriving<In> {
    message: In,
    lengths: [usize; 2],
    arena: Option<Arena>,
    pieces_received: usize,
}

impl<M> From<M> for Parcel<M> {
    fn from(message: M) -> Self {
        Self { message, bulk: None }
    }
}

impl<Out: Message, In: Message> Pipe<Out, In> {
    /// Takes over one end of a [`pair`](super::pair).
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            shelf: Shelf::claim(&stream)?,
            stream,
            unwritten: VecDeque::new(),
            bulky: VecDeque::new(),
            input: vec![0; HEADER_BYTES + MAX_MESSAGE_BYTES].into(),
            unread: 0..0,
            arriving: None,
        })
    }

    /// Queues a parcel for [`flush`](Self::flush).
    pub fn queue(&mut self, Parcel { message, bulk }: Parcel<Out>) {
        match bulk.zip(message.bulk_lengths()) {
            None => encode(&Frame::Message(message), &mut self.unwritten),
            Some((arena, lengths)) => {
                let message = Some(message);
                self.bulky.push_back(Leaving { message, lengths, arena, pieces_sent: 0 });
            }
        }
    }

    /// The bytes of queued messages that have no bulk. Their pool already bounds the others.
    pub fn backlog_bytes(&self) -> usize {
        self.unwritten.len()
    }

    /// Whether anything waits for the socket to take it. Bulk waits instead for
    /// [`receive`](Self::receive) to hear of free slots, so flush after that too.
    pub fn wants_to_write(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// Writes until all is written, or there is no room.
    pub fn flush(&mut self) -> io::Result<()> {
        while self.stock_shelf() {}
        while !self.unwritten.is_empty() {
            let parts = <[&[u8]; 2]>::from(self.unwritten.as_slices()).map(IoSlice::new);
            let sent = descriptor::send(self.stream.as_fd(), &parts, None);
            let Some(count) = progress(sent)? else { break };
            self.unwritten.drain(..count);
        }
        Ok(())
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
        loop {
            if let Some(arriving) = self.arriving.as_mut().filter(|it| it.arena.is_none()) {
                let Some(arena) = arena_for(arriving.lengths)? else { return Ok(None) };
                arriving.arena = Some(arena);
            }
            let is_whole = |it: &mut Arriving<In>| it.pieces_received == piece_count(it.lengths);
            if let Some(Arriving { message, arena, .. }) = self.arriving.take_if(is_whole) {
                return Ok(Some(Parcel { message, bulk: arena }));
            }
            match self.receive_frame()? {
                None => return Ok(None),
                Some(Frame::Message(message)) => match message.bulk_lengths() {
                    None => return Ok(Some(message.into())),
                    Some(_) if self.arriving.is_some() => return Err(broken("unfinished bulk")),
                    Some(lengths) => {
                        self.arriving =
                            Some(Arriving { message, lengths, arena: None, pieces_received: 0 });
                    }
                },
                Some(Frame::Filled(count)) => {
                    self.receive_pieces(count).ok_or_else(|| broken("unannounced bulk"))?;
                }
                Some(Frame::Emptied(count)) => {
                    self.shelf
                        .take_back(count.get().into())
                        .ok_or_else(|| broken("a false count"))?;
                }
            }
        }
    }

    /// Puts what fits of the first bulk on the shelf, and returns whether that was all of it.
    fn stock_shelf(&mut self) -> bool {
        let free_slots = self.shelf.free_slots();
        let Some(leaving) = self.bulky.front_mut().filter(|_| free_slots > 0) else { return false };
        if let Some(message) = leaving.message.take() {
            encode(&Frame::Message(message), &mut self.unwritten);
        }
        let regions = leaving.arena.regions::<2>().into_iter().zip(leaving.lengths);
        let pieces = regions.flat_map(|(region, length)| region[..length].chunks(SLOT_BYTES));
        let mut count = 0;
        for piece in pieces.skip(leaving.pieces_sent).take(free_slots) {
            self.shelf.fill(piece);
            count += 1;
        }
        leaving.pieces_sent += usize::from(count);
        if let Some(count) = NonZeroU8::new(count) {
            encode(&Frame::<Out>::Filled(count), &mut self.unwritten);
        }
        self.bulky.pop_front_if(|it| it.pieces_sent == piece_count(it.lengths)).is_some()
    }

    fn receive_pieces(&mut self, count: NonZeroU8) -> Option<()> {
        let Arriving { lengths, arena, pieces_received, .. } = self.arriving.as_mut()?;
        let regions = arena.as_mut()?.regions_mut::<2>().into_iter().zip(*lengths);
        let pieces = regions.flat_map(|(region, length)| region[..length].chunks_mut(SLOT_BYTES));
        let mut pieces = pieces.skip(*pieces_received);
        for _ in 0..count.get() {
            self.shelf.empty(pieces.next()?);
            *pieces_received += 1;
        }
        encode(&Frame::<Out>::Emptied(count), &mut self.unwritten);
        Some(())
    }

    fn receive_frame(&mut self) -> io::Result<Option<Frame<In>>> {
        loop {
            if let Some((header, rest)) = self.input[self.unread.clone()].split_first_chunk() {
                let length = newt::parse_header(*header)
                    .map(|length| length as usize)
                    .filter(|&length| length <= MAX_MESSAGE_BYTES)
                    .ok_or_else(|| broken("a bad header"))?;
                if let Some(body) = rest.get(..length) {
                    self.unread.start += HEADER_BYTES + length;
                    return match postcard::take_from_bytes(body) {
                        Ok((frame, [])) => Ok(Some(frame)),
                        _ => Err(broken("an unreadable message")),
                    };
                }
            }
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let room = &mut self.input[self.unread.end..];
            let Some(count) = progress(self.stream.read(room))? else { return Ok(None) };
            self.unread.end += count;
        }
    }
}

impl<Out, In> AsFd for Pipe<Out, In> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

fn piece_count(lengths: [usize; 2]) -> usize {
    lengths.iter().map(|length| length.div_ceil(SLOT_BYTES)).sum()
}

fn encode(frame: &Frame<impl Serialize>, out: &mut VecDeque<u8>) {
    let start = out.len();
    out.extend([0; HEADER_BYTES]);
    postcard::to_io(frame, &mut *out).expect("every message has a postcard form");
    let header = newt::header((out.len() - start - HEADER_BYTES) as u32);
    out.range_mut(start..).zip(header).for_each(|(place, byte)| *place = byte);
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
    use crate::pipe::{Order, Report, pair};

    fn frame(read: u64, bytes: u32) -> Report {
        Report::Frame { read, bytes, frontier: vec![[7; 32]] }
    }

    #[test]
    fn bulk_of_any_size_arrives_whole_and_small_messages_overtake_it() {
        let [near, far] = pair().unwrap();
        let mut driver = Pipe::<Report, Order>::new(near).unwrap();
        let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
        let pool = Pool::new(64 << 20);
        let content = |read: u64, bytes| (0..bytes).map(move |at| ((at + read) % 251) as u8);
        let sizes = [(1, 1 << 20), (2, (9 << 20) + 5), (3, 0), (4, 1)];
        for (read, bytes) in sizes {
            let mut arena = pool.take([bytes as usize, 500]).unwrap();
            arena.bytes_mut().copy_from_slice(&Vec::from_iter(content(read, bytes)));
            driver.queue(Parcel { message: frame(read, bytes as u32), bulk: Some(arena) });
        }
        driver.flush().unwrap();
        let small = Report::Silence { read: 9, silent: true };
        driver.queue(small.clone().into());

        let mut received = Vec::new();
        while received.len() < 5 {
            assert!(driver.receive(|_| Ok(None)).unwrap().is_none());
            driver.flush().unwrap();
            received.extend(keyholder.receive(|lengths| Ok(pool.take(lengths))).unwrap());
            keyholder.flush().unwrap();
        }
        assert_eq!(received.remove(1).message, small);
        for (parcel, (read, bytes)) in received.iter().zip(sizes) {
            assert_eq!(parcel.message, frame(read, bytes as u32));
            assert!(parcel.bulk.as_ref().unwrap().bytes().iter().copied().eq(content(read, bytes)));
        }
    }

    #[test]
    fn bulk_waits_for_an_arena_and_outlasts_its_sender() {
        let [near, far] = pair().unwrap();
        let mut driver = Pipe::<Report, Order>::new(near).unwrap();
        driver.queue(Parcel { message: frame(1, 9), bulk: Some(Arena::standalone([9])) });
        driver.flush().unwrap();
        drop(driver);

        let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
        assert!(keyholder.receive(|_| Ok(None)).unwrap().is_none() && keyholder.is_starved());
        let parcel = keyholder.receive(|lengths| Ok(Some(Arena::standalone(lengths))));
        assert_eq!(parcel.unwrap().unwrap().message, frame(1, 9));
    }

    #[test]
    fn a_broken_stream_is_an_error() {
        let encoded = |frames: &[Frame<Report>]| {
            let mut bytes = VecDeque::new();
            frames.iter().for_each(|frame| encode(frame, &mut bytes));
            Vec::from(bytes)
        };
        let (announce, two) = (|| Frame::Message(frame(1, 9)), NonZeroU8::new(2).unwrap());
        let streams = [
            vec![1, 0, 0, 0, 0],
            vec![0, 0, 0, 0, 0x7f],
            vec![0, 1, 0, 0, 0, 0x7f],
            encoded(&[Frame::Filled(two)]),
            encoded(&[Frame::Emptied(two)]),
            encoded(&[announce(), Frame::Filled(two)]),
            encoded(&[announce(), announce()]),
        ];
        for bytes in streams {
            let [mut near, far] = pair().unwrap();
            near.write_all(&bytes).unwrap();
            let mut keyholder = Pipe::<Order, Report>::new(far).unwrap();
            let received = keyholder.receive(|lengths| Ok(Some(Arena::standalone(lengths))));
            assert_eq!(received.unwrap_err().kind(), ErrorKind::InvalidData);
        }
    }
}
