//! The hosts' connections, each held back on its own if it falls behind.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{
    Connection, Failure, MAX_FRAME_BYTES, Received, Reply, Request, RequestId,
};
use nix::poll::{PollFd, PollFlags};

use crate::error::is_lack_of_means;
use crate::{Event, Node};

const MAX_HOSTS: usize = 256;

/// A host with this much unread is given no more pleas, boons or large values, and its requests
/// wait, until it catches up.
const FULL_BACKLOG_BYTES: usize = 1 << 20;

/// A host with this much unread is disconnected.
const MAX_BACKLOG_BYTES: usize = 128 << 20;

/// The most requests taken from one host before the others get a turn.
const REQUESTS_A_TURN: usize = 256;

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct HostSockets {
    listener: UnixListener,
    hosts: BTreeMap<u64, Host>,
    last_number: u64,
    /// Callers wait until then, since taking one has failed and polling for them would spin.
    paused_until: Option<Instant>,
}

struct Host {
    connection: Connection,
    is_full: bool,
    /// It sent something that is not a frame, and is closed once it has been told so.
    is_broken: bool,
    /// It has shut down its writing, and may still be waiting for replies.
    has_finished: bool,
}

impl HostSockets {
    pub(super) fn new(listener: UnixListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { listener, hosts: BTreeMap::new(), last_number: 0, paused_until: None })
    }

    pub(super) fn queue(&mut self, host: u64, id: &RequestId, reply: Reply) {
        if let Some(host) = self.hosts.get_mut(&host) {
            host.send(id, reply);
        }
    }

    /// Whether there are requests that polling would not show.
    pub(super) fn has_unread(&self, is_busy: bool) -> bool {
        self.hosts
            .values()
            .any(|host| host.is_heard(is_busy) && host.connection.has_buffered_frame())
    }

    /// The listener, then each host in order.
    pub(super) fn poll_fds(&self, is_busy: bool) -> impl Iterator<Item = PollFd<'_>> {
        let hosts = self.hosts.values().map(move |host| {
            let mut events = PollFlags::empty();
            events.set(PollFlags::POLLIN, host.is_heard(is_busy));
            events.set(PollFlags::POLLOUT, host.connection.backlog_bytes() > 0);
            PollFd::new(host.connection.as_fd(), events)
        });
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, self.paused_until.is_none());
        std::iter::once(PollFd::new(self.listener.as_fd(), events)).chain(hosts)
    }

    /// When to [`receive`](Self::receive) even if nothing is ready.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.paused_until
    }

    /// `ready` is what polling found for [`Self::poll_fds`].
    pub(super) fn receive(&mut self, ready: &[PollFlags], node: &mut Node) {
        let mut ready = ready.iter();
        let has_caller = ready.next().is_some_and(|ready| !ready.is_empty());
        self.hosts.retain(|&number, host| {
            let is_open =
                host.receive(number, ready.next().copied().unwrap_or(PollFlags::empty()), node);
            if !is_open {
                node.handle(Instant::now(), Event::HostGone(number));
            }
            is_open
        });
        self.paused_until.take_if(|until| *until <= Instant::now());
        if has_caller {
            self.accept();
        }
    }

    /// Returns whether the node has been told of something.
    pub(super) fn flush(&mut self, node: &mut Node) -> bool {
        let mut has_news = false;
        self.hosts.retain(|&number, host| {
            let is_writable = host.connection.flush().is_ok();
            let backlog = host.connection.backlog_bytes();
            let is_open =
                is_writable && backlog < MAX_BACKLOG_BYTES && !(host.is_broken && backlog == 0);
            let full = backlog >= FULL_BACKLOG_BYTES;
            if !is_open || std::mem::replace(&mut host.is_full, full) != full {
                has_news = true;
                let event = if is_open {
                    Event::HostBacklog { host: number, full }
                } else {
                    Event::HostGone(number)
                };
                node.handle(Instant::now(), event);
            }
            is_open
        });
        has_news
    }

    pub(super) fn close_all(&mut self, node: &mut Node) {
        for number in std::mem::take(&mut self.hosts).into_keys() {
            node.handle(Instant::now(), Event::HostGone(number));
        }
    }

    fn accept(&mut self) {
        let stream = match self.listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if is_lack_of_means(&error) => {
                tracing::warn!("hosts must wait to connect: {error}; check `ulimit -n`");
                return self.paused_until = Some(Instant::now() + ACCEPT_PAUSE);
            }
            Err(_) => return,
        };
        if stream.set_nonblocking(true).is_err() {
            return;
        }
        let mut host = Host {
            connection: Connection::new(stream),
            is_full: false,
            is_broken: false,
            has_finished: false,
        };
        if self.hosts.len() < MAX_HOSTS {
            self.last_number += 1;
            self.hosts.insert(self.last_number, host);
        } else {
            let failure = Failure::new(
                "limit",
                format!("{MAX_HOSTS} hosts are already connected; close some"),
            );
            host.send(&0u32.into(), Reply::Fail(failure));
            drop(host.connection.flush());
        }
    }
}

impl Host {
    fn is_heard(&self, is_busy: bool) -> bool {
        !is_busy && !self.is_full && !self.is_broken && !self.has_finished
    }

    fn send(&mut self, id: &RequestId, reply: Reply) {
        let frame = reply.encode(id);
        self.connection.queue(if frame.bytes.len() <= MAX_FRAME_BYTES {
            frame
        } else {
            Reply::Fail(Failure::new(
                "too-large",
                "the answer does not fit in a frame; save it to a file",
            ))
            .encode(id)
        });
    }

    /// Returns whether the connection is still open.
    fn receive(&mut self, number: u64, ready: PollFlags, node: &mut Node) -> bool {
        let has_hung_up = ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR);
        let mut is_readable = has_hung_up || ready.contains(PollFlags::POLLIN);
        for _ in 0..REQUESTS_A_TURN {
            if !self.is_heard(node.is_busy()) {
                return !has_hung_up;
            }
            if !std::mem::take(&mut is_readable) && !self.connection.has_buffered_frame() {
                break;
            }
            match self.connection.receive() {
                Ok(Some(Received::Frame(body))) => {
                    match Request::decode(&body, self.connection.files()) {
                        Ok((id, request)) => node
                            .handle(Instant::now(), Event::Request { host: number, id, request }),
                        Err((id, failure)) => self.send(&id, Reply::Fail(failure)),
                    }
                }
                Ok(Some(Received::Unreadable(failure))) => {
                    self.send(&0u32.into(), Reply::Fail(failure));
                    self.is_broken = true;
                }
                Ok(None) => break,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.has_finished = true
                }
                Err(_) => return false,
            }
        }
        true
    }
}
