//! A blocking client for hosts written in Rust.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{SocketAddr, UnixStream};
use std::time::{Duration, Instant};

use mesa_wire::{Noun, Path, Ship};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::connection::{Connection, Received};
use super::{
    Audience, Content, Failure, MAX_FRAME_BYTES, Reply, Request, RequestId, SOCKET_NAME, Source,
    Space,
};
use crate::newt::HEADER_BYTES;

/// Replies that a client holds for a host that sends or calls but does not receive.
const MAX_HELD_BYTES: usize = 256 << 20;

/// A connection to a running node.
///
/// [`call`](Self::call) and the methods built on it wait for one answer:
///
/// ```no_run
/// use mesa_serf_proto::host::Client;
///
/// let mut node = Client::connect("zod")?;
/// node.publish("/greeting".parse()?, "[%txt 'hello']".parse()?)?;
/// let answer = node.read("~nec".parse()?, "/answer".parse()?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// [`send`](Self::send) and [`receive`](Self::receive) keep any number of requests going. This
/// host acks every plea:
///
/// ```no_run
/// use mesa_serf_proto::host::{Client, Reply, Request};
///
/// let mut node = Client::connect("zod")?;
/// node.call(Request::Sink)?;
/// loop {
///     if let (_, Reply::Plea { flow, number, .. }) = node.receive()? {
///         node.send(Request::Done { flow, number, error: None })?;
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Client {
    connection: Connection,
    last_id: u64,
    held: VecDeque<Held>,
    held_bytes: usize,
}

/// Why a [`Client`] has no answer to give.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The connection could not be made, or is lost.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The request failed. The connection is still good.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// The node broke the protocol.
    #[error("cannot understand the node: {0}")]
    Protocol(String),
    /// Too many replies are waiting to be received.
    #[error("{} MiB of replies are waiting; receive them before sending more", MAX_HELD_BYTES >> 20)]
    Unreceived,
}

struct Held {
    id: RequestId,
    reply: Reply,
    bytes: usize,
}

impl Client {
    /// Connects to the node that runs on a pier.
    pub fn connect(pier: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        let path = pier.as_ref().join(SOCKET_NAME);
        let stream = match SocketAddr::from_pathname(path) {
            Ok(address) => UnixStream::connect_addr(&address)?,
            // An address holds 108 bytes, but an open directory has a short name.
            Err(_) => {
                let pier = File::open(pier)?;
                UnixStream::connect(format!("/proc/self/fd/{}/{SOCKET_NAME}", pier.as_raw_fd()))?
            }
        };
        stream.set_nonblocking(true)?;
        let connection = Connection::new(stream);
        Ok(Self { connection, last_id: 0, held: VecDeque::new(), held_bytes: 0 })
    }

    /// Sends a request, and returns the id that its replies will carry.
    ///
    /// A node stops reading from a host that does not read, so while this waits for room it takes
    /// in replies, and holds them for [`receive`](Self::receive).
    pub fn send(&mut self, request: Request) -> Result<RequestId, Error> {
        self.last_id += 1;
        let id = RequestId::from(self.last_id);
        let frame = request.encode(&id);
        let body_bytes = frame.bytes.len() - HEADER_BYTES;
        if body_bytes > MAX_FRAME_BYTES {
            return Err(Failure::oversized(body_bytes).into());
        }
        self.connection.queue(frame);
        loop {
            self.connection.flush()?;
            if self.connection.backlog_bytes() == 0 {
                return Ok(id);
            }
            if !self.hold_reply()? {
                self.wait(PollFlags::POLLIN | PollFlags::POLLOUT, None)?;
            }
        }
    }

    /// Waits for the next reply to any request. Replies of a later version are skipped.
    pub fn receive(&mut self) -> Result<(RequestId, Reply), Error> {
        loop {
            if let Some(reply) = self.receive_timeout(Duration::MAX)? {
                return Ok(reply);
            }
        }
    }

    /// As [`receive`](Self::receive), but gives nothing once `timeout` has passed.
    pub fn receive_timeout(
        &mut self,
        timeout: Duration,
    ) -> Result<Option<(RequestId, Reply)>, Error> {
        let start = Instant::now();
        while self.held.is_empty() && !self.hold_reply()? {
            match timeout.checked_sub(start.elapsed()) {
                Some(left) if !left.is_zero() => self.wait(PollFlags::POLLIN, Some(left))?,
                _ => break,
            }
        }
        Ok(self.release(0))
    }

    /// Sends a request and waits for its first reply that is not [`Reply::Progress`] or
    /// [`Reply::Waiting`]. A [`Reply::Fail`] becomes [`Error::Failed`]. Replies to other requests
    /// are held for [`receive`](Self::receive).
    pub fn call(&mut self, request: Request) -> Result<Reply, Error> {
        let id = self.send(request)?;
        let mut searched = 0;
        loop {
            match self.held.get(searched).map(|held| held.id == id) {
                Some(false) => searched += 1,
                Some(true) => match self.release(searched) {
                    Some((_, Reply::Fail(failure))) => return Err(failure.into()),
                    Some((_, Reply::Progress { .. } | Reply::Waiting { .. })) | None => {}
                    Some((_, reply)) => return Ok(reply),
                },
                None if self.hold_reply()? => {}
                None => self.wait(PollFlags::POLLIN, None)?,
            }
        }
    }

    /// Publishes `[mark noun]` for anyone to read, and returns once that is durable.
    pub fn publish(&mut self, path: Path, value: Noun) -> Result<(), Error> {
        let value = Content::Noun(value);
        match self.call(Request::Publish { audience: Audience::Public, path, value })? {
            Reply::Okay => Ok(()),
            _ => Err(Error::Protocol("the answer to %grow is not %okay".into())),
        }
    }

    /// Reads a public `[mark noun]`, however long that takes.
    pub fn read(&mut self, ship: Ship, path: Path) -> Result<Noun, Error> {
        let source = Source { ship, path, space: Space::Public, via: Vec::new() };
        match self.call(Request::Read { source, progress: false })? {
            Reply::Sage { value } => Ok(value),
            _ => Err(Error::Protocol("the answer to %keen is not %sage".into())),
        }
    }

    /// The node's state, as a JSON object.
    pub fn status(&mut self) -> Result<String, Error> {
        match self.call(Request::Status)? {
            Reply::Status { json } => Ok(json),
            _ => Err(Error::Protocol("the answer to %status is not %status".into())),
        }
    }

    /// Takes in one reply, unless the socket would block.
    fn hold_reply(&mut self) -> Result<bool, Error> {
        if self.held_bytes > MAX_HELD_BYTES {
            return Err(Error::Unreceived);
        }
        loop {
            let body = match self.connection.receive()? {
                Some(Received::Frame(body)) => body,
                Some(Received::Unreadable(failure)) => return Err(Error::Protocol(failure.text)),
                None => return Ok(false),
            };
            match Reply::decode(&body, self.connection.files()) {
                // No request has id 0: the node is refusing the connection itself.
                Ok((id, Reply::Fail(failure))) if id == RequestId::from(0u64) => {
                    return Err(failure.into());
                }
                Ok((id, reply)) => {
                    let bytes = size_of::<Held>() + body.len();
                    self.held_bytes += bytes;
                    self.held.push_back(Held { id, reply, bytes });
                    return Ok(true);
                }
                Err((_, failure)) if failure.is_unknown() => {}
                Err((_, failure)) => return Err(Error::Protocol(failure.text)),
            }
        }
    }

    fn release(&mut self, index: usize) -> Option<(RequestId, Reply)> {
        let held = self.held.remove(index)?;
        self.held_bytes -= held.bytes;
        Some((held.id, held.reply))
    }

    fn wait(&self, events: PollFlags, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
            PollTimeout::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX)
        });
        match poll(&mut [PollFd::new(self.connection.as_fd(), events)], timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}
