//! Our end of the driver's pipe.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use mesa_serf_proto::pipe::{Order, Parcel, Pipe, Report};
use nix::poll::{PollFd, PollFlags};

use crate::{Event, Node};

/// A driver that is this far behind in reading is not listened to until it catches up.
const PAUSE_BACKLOG_BYTES: usize = 1 << 20;

/// One that is this far behind is replaced. It is more than all reads and flows together ask.
const MAX_BACKLOG_BYTES: usize = 128 << 20;

/// The most reports taken before hosts get a turn.
const REPORTS_A_TURN: usize = 256;

#[derive(Default)]
pub(super) struct DriverEnd {
    pipe: Option<Pipe<Order, Report>>,
    may_have_reports: bool,
}

impl DriverEnd {
    /// A descriptor that was sent does not arrive if this process has too many open.
    pub(super) fn attach(&mut self, stream: Option<OwnedFd>) -> io::Result<()> {
        self.detach();
        self.pipe = Some(Pipe::new(stream.ok_or(ErrorKind::NotFound)?.into())?);
        Ok(())
    }

    pub(super) fn detach(&mut self) {
        self.pipe = None;
    }

    pub(super) fn queue(&mut self, order: Parcel<Order>) {
        if let Some(pipe) = &mut self.pipe {
            pipe.queue(order);
        }
    }

    /// Whether there may be reports that polling would not show.
    pub(super) fn has_unread(&self) -> bool {
        self.may_have_reports && self.pipe.as_ref().is_some_and(is_listening)
    }

    pub(super) fn poll_fd(&self) -> Option<PollFd<'_>> {
        let pipe = self.pipe.as_ref()?;
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, is_listening(pipe));
        events.set(PollFlags::POLLOUT, pipe.wants_to_write());
        Some(PollFd::new(pipe.as_fd(), events))
    }

    /// Returns whether the node has been told of something.
    pub(super) fn flush(&mut self, node: &mut Node) -> bool {
        let Some(pipe) = &mut self.pipe else { return false };
        let flushed = pipe.flush().and_then(|()| match pipe.backlog_bytes() {
            ..MAX_BACKLOG_BYTES => Ok(()),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "no sign of reading its orders")),
        });
        flushed.map_err(|error| self.fail(&error, node)).is_err()
    }

    pub(super) fn receive(&mut self, ready: PollFlags, node: &mut Node) {
        let Some(pipe) = &mut self.pipe else { return };
        if ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR) && !is_listening(pipe) {
            return self.fail(&ErrorKind::UnexpectedEof.into(), node);
        }
        // A frame that waits for memory gets it when a job ends, so it is tried on every turn.
        self.may_have_reports |= !(ready - PollFlags::POLLOUT).is_empty() || pipe.is_starved();
        if !self.may_have_reports || pipe.backlog_bytes() >= PAUSE_BACKLOG_BYTES {
            return;
        }
        for _ in 0..REPORTS_A_TURN {
            match pipe.receive(|lengths| node.arena_for(lengths)) {
                Ok(Some(report)) => {
                    // Reading a frame takes long enough that its job should start before the next.
                    let was_bulky = report.bulk.is_some();
                    node.handle(Instant::now(), Event::Report(report));
                    if was_bulky {
                        return;
                    }
                }
                Ok(None) => return self.may_have_reports = false,
                Err(error) => return self.fail(&error, node),
            }
        }
    }

    fn fail(&mut self, error: &io::Error, node: &mut Node) {
        self.detach();
        if error.kind() == ErrorKind::InvalidData {
            node.handle(Instant::now(), Event::DriverUnusable(Some(error.to_string())));
        }
        node.handle(Instant::now(), Event::DriverDown);
    }
}

fn is_listening(pipe: &Pipe<Order, Report>) -> bool {
    !pipe.is_starved() && pipe.backlog_bytes() < PAUSE_BACKLOG_BYTES
}
