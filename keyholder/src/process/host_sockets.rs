//! The hosts' connections, each held back on its own if it falls behind.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use mesa_arena::{Ruling, Shares};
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
/// The same, once all hosts together hold a quarter of what they may.
const CROWDED_BACKLOG_BYTES: usize = 64 << 10;

/// The unread replies and unfinished frames of all hosts. A large frame waits for its part of this,
/// and a host that is in the way is disconnected.
const MAX_BACKLOG_BYTES: u64 = 128 << 20;

/// A host that reads or writes less than this in so long has stalled.
const PROGRESS_BYTES: usize = 128 << 10;
const PATIENCE: Duration = Duration::from_secs(3);

/// The most requests taken from one host before the others get a turn.
const REQUESTS_A_TURN: usize = 256;

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct HostSockets {
    listener: UnixListener,
    hosts: BTreeMap<u64, Host>,
    last_number: u64,
    /// Callers wait until then, since taking one has failed and polling for them would spin.
    paused_until: Option<Instant>,
    /// What the node was last told that the connections hold.
    unread_bytes: u64,
    memory: Shares<u64>,
    /// When a host may have stalled whose memory is wanted.
    review_at: Option<Instant>,
    /// The host that last made the node busy. The next in number is heard first.
    last_heard: u64,
}

struct Host {
    connection: Connection,
    is_full: bool,
    /// It sent something that is not a frame, and is closed once it has been told so.
    is_broken: bool,
    /// It has shut down its writing, and may still be waiting for replies.
    has_finished: bool,
    /// The memory that is set aside for its next frame, and how much of that has come.
    frame_bytes: usize,
    received_bytes: usize,
    /// What it has read and written since that last counted as progress.
    moved_bytes: usize,
}

impl HostSockets {
    pub(super) fn new(listener: UnixListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self {
            listener,
            hosts: BTreeMap::new(),
            last_number: 0,
            paused_until: None,
            unread_bytes: 0,
            memory: Shares::new(MAX_BACKLOG_BYTES, PATIENCE),
            review_at: None,
            last_heard: 0,
        })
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
        self.paused_until.into_iter().chain(self.review_at).min()
    }

    /// `ready` is what polling found for [`Self::poll_fds`].
    pub(super) fn receive(&mut self, ready: &[PollFlags], node: &mut Node) {
        let has_caller = ready.first().is_some_and(|ready| !ready.is_empty());
        let mut turns: Vec<_> = self.hosts.keys().copied().zip(ready.iter().skip(1)).collect();
        let first = turns.partition_point(|&(number, _)| number <= self.last_heard);
        turns.rotate_left(first);
        for (number, &ready) in turns {
            let Some(host) = self.hosts.get_mut(&number) else { continue };
            let was_busy = node.is_busy();
            if !host.receive(number, ready, node, &mut self.memory) {
                self.close(number, node);
            }
            if !was_busy && node.is_busy() {
                self.last_heard = number;
            }
        }
        self.paused_until.take_if(|until| *until <= Instant::now());
        if has_caller {
            self.accept();
        }
    }

    /// Returns whether the node has been told of something.
    pub(super) fn flush(&mut self, node: &mut Node) -> bool {
        let (mut has_news, mut gone) = (false, Vec::new());
        for (&number, host) in &mut self.hosts {
            let before = host.connection.backlog_bytes();
            let is_writable = host.connection.flush().is_ok();
            let backlog = host.connection.backlog_bytes();
            host.moved_bytes += before - backlog;
            host.account(number, &mut self.memory);
            let is_crowded = self.memory.used() >= MAX_BACKLOG_BYTES / 4;
            let full =
                backlog >= if is_crowded { CROWDED_BACKLOG_BYTES } else { FULL_BACKLOG_BYTES };
            if !is_writable || host.is_broken && backlog == 0 {
                gone.push(number);
            } else if std::mem::replace(&mut host.is_full, full) != full {
                has_news = true;
                node.handle(Instant::now(), Event::HostBacklog { host: number, full });
            }
        }
        if gone.is_empty() {
            gone.extend(self.host_in_the_way(node));
        }
        gone.iter().for_each(|&number| self.close(number, node));
        let unread_bytes = self.memory.used();
        if std::mem::replace(&mut self.unread_bytes, unread_bytes) != unread_bytes {
            let was_crowded_out = node.is_crowded_out();
            node.handle(Instant::now(), Event::Unread(unread_bytes));
            has_news |= was_crowded_out && !node.is_crowded_out();
        }
        has_news || !gone.is_empty()
    }

    pub(super) fn close_all(&mut self, node: &mut Node) {
        while let Some((&number, _)) = self.hosts.first_key_value() {
            self.close(number, node);
        }
    }

    fn close(&mut self, number: u64, node: &mut Node) {
        self.hosts.remove(&number);
        self.memory.remove(number, u64::MAX);
        node.handle(Instant::now(), Event::HostGone(number));
    }

    /// Makes room for the frames that wait. Gives a host that must go: one that has stalled, if
    /// something still waits, and past the limit whichever is nearest to that.
    fn host_in_the_way(&mut self, node: &Node) -> Option<u64> {
        let mut is_wanted = node.is_crowded_out();
        if !node.is_busy() {
            for (&number, host) in self.hosts.iter_mut().filter(|(_, host)| !host.is_full) {
                is_wanted |= !host.make_room_for_frame(number, &mut self.memory);
            }
        }
        let now = Instant::now();
        self.review_at = is_wanted.then(|| self.memory.next_stall(now)).flatten();
        let is_over = self.memory.used() > MAX_BACKLOG_BYTES;
        // No host has the number 0, and only a stall can meet a claim for everything.
        let by = if is_over { now + PATIENCE } else { now };
        match self.memory.claim(by, 0, MAX_BACKLOG_BYTES) {
            Ruling::TakeFrom(number) if is_wanted || is_over => {
                let bytes = self.memory.held(number);
                tracing::warn!("disconnecting a host that has stalled with {bytes} bytes in hand");
                Some(number)
            }
            _ => None,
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
            frame_bytes: 0,
            received_bytes: 0,
            moved_bytes: 0,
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
        let is_turn = match self.connection.large_frame() {
            // The sooner that it is in, the sooner its memory is free.
            Some((bytes, _)) => bytes == self.frame_bytes,
            None => !is_busy && !self.is_full,
        };
        is_turn && !self.is_broken && !self.has_finished
    }

    /// Returns whether its next frame has the memory that it needs.
    fn make_room_for_frame(&mut self, number: u64, memory: &mut Shares<u64>) -> bool {
        let frame = self.connection.large_frame().filter(|_| self.frame_bytes == 0);
        let Some((bytes, received_bytes)) = frame else { return true };
        // Decoding it takes as much again.
        let has_room = memory.claim(Instant::now(), number, 2 * bytes as u64) == Ruling::Granted;
        if has_room {
            (self.frame_bytes, self.received_bytes) = (bytes, received_bytes);
            self.account(number, memory);
        }
        has_room
    }

    /// Brings its share up to date.
    fn account(&mut self, number: u64, memory: &mut Shares<u64>) {
        let (held, now) = (memory.held(number), Instant::now());
        let bytes = (self.connection.backlog_bytes() + self.frame_bytes) as u64;
        if bytes > held {
            memory.add(now, number, bytes - held);
        } else if bytes < held {
            memory.remove(number, held - bytes);
        }
        if self.moved_bytes >= PROGRESS_BYTES {
            self.moved_bytes = 0;
            memory.progress(now, number);
        }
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
    fn receive(
        &mut self,
        number: u64,
        ready: PollFlags,
        node: &mut Node,
        memory: &mut Shares<u64>,
    ) -> bool {
        let has_hung_up = ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR);
        let mut is_readable = has_hung_up || ready.contains(PollFlags::POLLIN);
        for _ in 0..REQUESTS_A_TURN {
            if !node.is_busy() && !self.is_full {
                self.make_room_for_frame(number, memory);
            }
            if !self.is_heard(node.is_busy()) {
                return !has_hung_up;
            }
            if !std::mem::take(&mut is_readable) && !self.connection.has_buffered_frame() {
                break;
            }
            match self.connection.receive_within(self.frame_bytes) {
                Ok(Some(Received::Frame(body))) => {
                    self.moved_bytes += std::mem::take(&mut self.frame_bytes);
                    let decoded = Request::decode(&body, self.connection.files());
                    drop(body);
                    match decoded {
                        Ok((id, request)) => {
                            let is_last = asks_for_a_list(&request);
                            let event = Event::Request { host: number, id, request };
                            node.handle(Instant::now(), event);
                            if is_last {
                                break;
                            }
                        }
                        Err((id, failure)) => self.send(&id, Reply::Fail(failure)),
                    }
                }
                Ok(Some(Received::Unreadable(failure))) => {
                    self.send(&0u32.into(), Reply::Fail(failure));
                    self.is_broken = true;
                }
                Ok(None) if self.frame_bytes > 0 => {
                    let (_, bytes) = self.connection.large_frame().unwrap_or_default();
                    self.moved_bytes += bytes - std::mem::replace(&mut self.received_bytes, bytes);
                    break;
                }
                Ok(None) => is_readable = self.connection.large_frame().is_some(),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.has_finished = true
                }
                Err(_) => return false,
            }
        }
        true
    }
}

/// Such a reply can be long, so the host's next request waits to see whether it is read.
fn asks_for_a_list(request: &Request) -> bool {
    use Request::{Discard, Downloads, Flows, Folders, Groups, Peers, Protocols, Replicas, Values};
    matches!(
        request,
        Downloads
            | Discard { .. }
            | Values { .. }
            | Flows { .. }
            | Groups
            | Peers
            | Protocols
            | Replicas
            | Folders
    )
}
