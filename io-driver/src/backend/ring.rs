//! The `io_uring` back end: one multishot receive into provided buffers, and sends in batches.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use io_uring::register::Restriction;
use io_uring::types::{BufRingEntry, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use mesa_arena::Arena;

use super::header::{self, ADDRESS_BYTES, CONTROL_BYTES};
use super::sender::MAX_SENDS;
use super::{Interest, Network, Outlet, SendHeader, Socket};
use crate::Datagrams;

/// The buffers are used in rotation, so a few that stay in the processor's cache beat many.
const RECEIVE_BUDGET_BYTES: usize = 1 << 20;
const MAX_BUFFERS: usize = 256;
/// What a multishot receive puts before the payload.
const PREAMBLE_BYTES: usize = 16 + ADDRESS_BYTES + CONTROL_BYTES;
const BUFFER_GROUP: u16 = 0;
/// `IORING_REGISTER_ENABLE_RINGS`, which the crate does not export.
const REGISTER_ENABLE_RINGS: u8 = 12;

const SOCKET: Fixed = Fixed(0);
const PIPE: Fixed = Fixed(1);

// A completion's tag. Any smaller one is the index of a send.
const RECEIVED: u64 = u64::MAX;
const PIPE_READABLE: u64 = u64::MAX - 1;
const PIPE_WRITABLE: u64 = u64::MAX - 2;

pub(crate) struct Ring {
    // The ring is dropped first, since the kernel writes into the buffers for as long as it lives.
    ring: IoUring,
    buffers: Buffers,
    /// Tells the multishot receive how much room to leave before each payload.
    layout: Box<libc::msghdr>,
    /// Each filled buffer, and how much of it is filled.
    filled: VecDeque<(u16, usize)>,
    is_receiving: bool,
    polling: Interest,
    pipe_is_readable: bool,
    has_news: bool,
}

/// An arena that holds the list through which buffers go to the kernel, then the buffers.
struct Buffers {
    arena: Arena,
    count: u16,
    buffer_bytes: usize,
    tail: u16,
}

impl Ring {
    /// Builds a ring that can do nothing but use these two descriptors. Its operations bypass
    /// seccomp, so this is part of the sandbox.
    pub(crate) fn new(socket: &Socket, pipe: BorrowedFd<'_>) -> io::Result<Self> {
        let mut buffers = Buffers::new(PREAMBLE_BYTES + socket.receive_bytes);
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_r_disabled()
            .setup_cqsize(2 * (MAX_SENDS + MAX_BUFFERS) as u32)
            .build(2 * MAX_SENDS as u32)?;
        let submitter = ring.submitter();
        submitter.register_files(&[socket.udp.as_raw_fd(), pipe.as_raw_fd()])?;
        let list = buffers.arena.bytes_mut().as_mut_ptr() as u64;
        // SAFETY: the list is page-aligned, has `count` entries, and outlives the ring.
        unsafe { submitter.register_buf_ring_with_flags(list, buffers.count, BUFFER_GROUP, 0) }?;
        submitter.register_restrictions(&mut [
            Restriction::sqe_op(opcode::RecvMsgMulti::CODE),
            Restriction::sqe_op(opcode::SendMsg::CODE),
            Restriction::sqe_op(opcode::PollAdd::CODE),
            Restriction::sqe_flags_required(squeue::Flags::FIXED_FILE.bits()),
            Restriction::sqe_flags_allowed(squeue::Flags::BUFFER_SELECT.bits()),
            // Newer kernels allow every registration unless one is named. This one works only once.
            Restriction::register_op(REGISTER_ENABLE_RINGS),
        ])?;
        submitter.register_enable_rings()?;
        (0..buffers.count).for_each(|id| buffers.provide(id));

        let mut layout = Box::new(header::empty_header());
        (layout.msg_namelen, layout.msg_controllen) = (ADDRESS_BYTES as _, CONTROL_BYTES as _);
        Ok(Self {
            ring,
            filled: VecDeque::with_capacity(buffers.count.into()),
            buffers,
            layout,
            is_receiving: false,
            polling: Interest { read: false, write: false },
            pipe_is_readable: false,
            has_news: false,
        })
    }

    /// # Safety
    ///
    /// Whatever `entry` points to must stay valid until it completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller's promise.
        unsafe { self.ring.submission().push(entry) }.map_err(io::Error::other)
    }

    fn poll_pipe(&mut self, events: i16, tag: u64) -> io::Result<()> {
        // SAFETY: a poll points to nothing.
        unsafe { self.push(&opcode::PollAdd::new(PIPE, events as u32).build().user_data(tag)) }
    }

    fn enter(&mut self, completions: usize, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.map(Timespec::from);
        let arguments = timeout
            .as_ref()
            .map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        // Or an idle node would show as a whole core that waits for the disk.
        let mut flags = EnterFlags::empty();
        flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
        let entered =
            self.ring.submitter().submit_with_args_and_flags(completions, &arguments, flags);
        match entered {
            Err(error)
                if !matches!(
                    error.raw_os_error(),
                    Some(libc::ETIME | libc::EINTR | libc::EBUSY)
                ) =>
            {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Takes every completion, and returns how many were of `sends`.
    fn reap(&mut self, sends: &mut [SendHeader]) -> io::Result<usize> {
        let mut sent = 0;
        for completion in self.ring.completion() {
            let (tag, result) = (completion.user_data(), completion.result());
            match tag {
                RECEIVED => {
                    self.is_receiving = cqueue::more(completion.flags());
                    if let Some(id) = cqueue::buffer_select(completion.flags()) {
                        self.filled.push_back((id, result.max(0) as usize));
                    } else if result < 0
                        && !header::is_transient(&io::Error::from_raw_os_error(-result))
                    {
                        return Err(io::Error::from_raw_os_error(-result));
                    }
                }
                PIPE_READABLE => (self.polling.read, self.pipe_is_readable) = (false, true),
                PIPE_WRITABLE => self.polling.write = false,
                index => {
                    sends[index as usize].error = -result.min(0);
                    sent += 1;
                    continue;
                }
            }
            self.has_news = true;
        }
        Ok(sent)
    }
}

impl Outlet for Ring {
    fn send(&mut self, messages: &mut [SendHeader]) -> io::Result<()> {
        for (index, message) in messages.iter_mut().enumerate() {
            let send = opcode::SendMsg::new(SOCKET, message.pin()).flags(libc::MSG_DONTWAIT as u32);
            // SAFETY: this call returns only once every send has completed, or with an error that
            // ends the driver before it enters the ring again.
            unsafe { self.push(&send.build().user_data(index as u64)) }?;
        }
        let mut pending = messages.len();
        while pending > 0 {
            self.enter(pending, None)?;
            pending -= self.reap(messages)?;
        }
        Ok(())
    }
}

impl Network for Ring {
    fn wait(&mut self, timeout: Option<Duration>, pipe: Interest) -> io::Result<bool> {
        // A receive that ran out of buffers starts again only once one is free, or it would spin.
        if !self.is_receiving && self.filled.len() < self.buffers.count.into() {
            let receive = opcode::RecvMsgMulti::new(SOCKET, &raw const *self.layout, BUFFER_GROUP);
            // SAFETY: the layout is boxed, and it and the buffers outlive the ring.
            unsafe { self.push(&receive.build().user_data(RECEIVED)) }?;
            self.is_receiving = true;
        }
        if pipe.read && !self.pipe_is_readable && !std::mem::replace(&mut self.polling.read, true) {
            self.poll_pipe(libc::POLLIN, PIPE_READABLE)?;
        }
        if pipe.write && !std::mem::replace(&mut self.polling.write, true) {
            self.poll_pipe(libc::POLLOUT, PIPE_WRITABLE)?;
        }
        let is_busy = self.has_news || !self.filled.is_empty() || timeout == Some(Duration::ZERO);
        if is_busy { self.enter(0, Some(Duration::ZERO)) } else { self.enter(1, timeout) }?;
        self.reap(&mut [])?;
        self.has_news = false;
        Ok(std::mem::take(&mut self.pipe_is_readable))
    }

    fn receive(&mut self, handle: &mut dyn FnMut(Datagrams<'_>)) -> io::Result<bool> {
        let Some((id, length)) = self.filled.pop_front() else { return Ok(false) };
        if let Ok(message) = RecvMsgOut::parse(self.buffers.filled(id, length), &self.layout) {
            header::datagrams(message.name_data(), message.control_data(), message.payload_data())
                .map(handle);
        }
        self.buffers.provide(id);
        Ok(true)
    }
}

impl Buffers {
    fn new(buffer_bytes: usize) -> Self {
        let count = (RECEIVE_BUDGET_BYTES / buffer_bytes).next_power_of_two().min(MAX_BUFFERS);
        let lengths = [count * size_of::<BufRingEntry>(), count * buffer_bytes];
        let mut arena = Arena::standalone(lengths);
        arena.bytes_mut().fill(0);
        Self { arena, count: count as u16, buffer_bytes, tail: 0 }
    }

    /// The kernel writes to buffers only while this thread is inside the ring, which it cannot be
    /// while this borrow lasts.
    fn filled(&self, id: u16, length: usize) -> &[u8] {
        let [_, buffers] = self.arena.regions();
        &buffers[usize::from(id) * self.buffer_bytes..][..length]
    }

    fn provide(&mut self, id: u16) {
        let [list, buffers] = self.arena.regions_mut();
        let list = list.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the list is aligned and has `count` entries, and the kernel does not read this
        // one until the tail has passed it.
        let entry = unsafe { &mut *list.add(usize::from(self.tail % self.count)) };
        entry.set_addr(buffers[usize::from(id) * self.buffer_bytes..].as_mut_ptr() as u64);
        entry.set_len(self.buffer_bytes as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(list).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::{Config, Transmit};

    const NO_INTEREST: Interest = Interest { read: false, write: false };

    fn ring() -> Option<(Ring, std::net::SocketAddr)> {
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = udp.local_addr().unwrap();
        let socket = Socket::new(udp, &Config::default(), &mut Default::default()).unwrap();
        let ring = Ring::new(&socket, UnixStream::pair().unwrap().0.as_fd());
        let ring = ring.inspect_err(|error| eprintln!("skipped: io_uring is unavailable: {error}"));
        Some((ring.ok()?, address))
    }

    fn receive(ring: &mut Ring, count: usize) -> Vec<Vec<u8>> {
        let mut received = Vec::new();
        for _ in 0..count {
            if received.len() < count {
                ring.wait(Some(Duration::from_secs(10)), NO_INTEREST).unwrap();
            }
            let mut keep = |batch: Datagrams<'_>| {
                received.extend(batch.bytes.chunks(batch.segment_bytes).map(<[u8]>::to_vec));
            };
            while ring.receive(&mut keep).unwrap() {}
        }
        received
    }

    #[test]
    fn a_receive_that_runs_out_of_buffers_resumes() {
        let Some((mut ring, address)) = ring() else { return };
        let sent: Vec<Vec<u8>> =
            (0..4 * ring.buffers.count as u8).map(|index| vec![index; 9]).collect();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        for datagram in &sent {
            sender.send_to(datagram, address).unwrap();
        }
        ring.wait(None, NO_INTEREST).unwrap();
        ring.wait(None, NO_INTEREST).unwrap();
        assert!(!ring.is_receiving, "it waits for a free buffer");
        assert_eq!(receive(&mut ring, sent.len()), sent);
    }

    #[test]
    fn the_largest_batch_with_a_short_tail_is_not_cut() {
        let Some((mut ring, address)) = ring() else { return };
        let bytes: Vec<u8> = (0..65_507u32).map(|index| (index % 251) as u8).collect();
        let transmit = Transmit { lane: address.into(), bytes: &bytes, segment_bytes: 1100 };
        let mut headers = [SendHeader::new(&transmit, false)];
        ring.send(&mut headers).unwrap();
        assert_eq!(headers[0].error, 0);
        assert!(receive(&mut ring, 60) == bytes.chunks(1100).collect::<Vec<_>>());
    }

    #[test]
    fn the_ring_refuses_every_other_operation_and_descriptor() {
        let Some((mut ring, _)) = ring() else { return };
        let (other, _peer) = UnixStream::pair().unwrap();
        let other = io_uring::types::Fd(other.as_raw_fd());
        let forbidden = [
            opcode::OpenAt::new(io_uring::types::Fd(libc::AT_FDCWD), c".".as_ptr()).build(),
            opcode::Socket::new(libc::AF_INET, libc::SOCK_DGRAM, 0).build(),
            opcode::Fsync::new(SOCKET).build(),
            opcode::PollAdd::new(other, libc::POLLOUT as u32).build(),
        ];
        for entry in forbidden {
            // SAFETY: the only pointer is to a constant.
            unsafe { ring.push(&entry) }.unwrap();
            ring.enter(1, None).unwrap();
            assert_eq!(ring.ring.completion().next().unwrap().result(), -libc::EACCES);
        }
        let registered = ring.ring.submitter().register_files_update(0, &[other.0]);
        assert_eq!(registered.unwrap_err().raw_os_error(), Some(libc::EACCES));
    }
}
