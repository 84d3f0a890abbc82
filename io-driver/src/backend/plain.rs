//! The back end of ordinary socket calls, for where the ring is forbidden.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use mesa_arena::Arena;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::header::{self, ADDRESS_BYTES, CONTROL_BYTES};
use super::{Interest, Network, Outlet, SendHeader, Socket};
use crate::Datagrams;

pub(crate) struct Plain {
    socket: Socket,
    pipe: OwnedFd,
    /// The payload, the control messages and the address of one receive.
    arena: Arena,
    is_readable: bool,
}

impl Plain {
    pub(crate) fn new(socket: Socket, pipe: OwnedFd) -> Self {
        let lengths = [socket.receive_bytes, CONTROL_BYTES, ADDRESS_BYTES];
        let arena = Arena::standalone(lengths);
        Self { socket, pipe, arena, is_readable: false }
    }
}

impl Outlet for Socket {
    fn send(&mut self, messages: &mut [SendHeader]) -> io::Result<()> {
        for message in messages {
            // SAFETY: the header and all that it points to outlive the call.
            let sent = unsafe { libc::sendmsg(self.udp.as_raw_fd(), message.pin(), 0) };
            message.error = if sent < 0 { Errno::last_raw() } else { 0 };
        }
        Ok(())
    }
}

impl Outlet for Plain {
    fn send(&mut self, messages: &mut [SendHeader]) -> io::Result<()> {
        self.socket.send(messages)
    }
}

impl Network for Plain {
    fn wait(&mut self, timeout: Option<Duration>, pipe: Interest) -> io::Result<bool> {
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, pipe.read);
        events.set(PollFlags::POLLOUT, pipe.write);
        let mut fds = [
            PollFd::new(self.socket.udp.as_fd(), PollFlags::POLLIN),
            PollFd::new(self.pipe.as_fd(), events),
        ];
        match ppoll(&mut fds, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let [socket, pipe] =
            fds.map(|fd| fd.revents().is_none_or(|got| !(got - PollFlags::POLLOUT).is_empty()));
        self.is_readable = socket;
        Ok(pipe)
    }

    fn receive(&mut self, handle: &mut dyn FnMut(Datagrams<'_>)) -> io::Result<bool> {
        if !self.is_readable {
            return Ok(false);
        }
        let [payload, control, address] = self.arena.regions_mut();
        let mut buffer =
            libc::iovec { iov_base: payload.as_mut_ptr().cast(), iov_len: payload.len() };
        let mut message = header::empty_header();
        (message.msg_iov, message.msg_iovlen) = (&raw mut buffer, 1);
        (message.msg_control, message.msg_controllen) =
            (control.as_mut_ptr().cast(), CONTROL_BYTES as _);
        (message.msg_name, message.msg_namelen) = (address.as_mut_ptr().cast(), ADDRESS_BYTES as _);
        // SAFETY: the header points to three buffers of the lengths that it gives.
        let received = unsafe { libc::recvmsg(self.socket.udp.as_raw_fd(), &raw mut message, 0) };
        let Ok(length) = usize::try_from(received) else {
            self.is_readable = false;
            let error = io::Error::last_os_error();
            return if header::is_transient(&error) { Ok(false) } else { Err(error) };
        };
        let control_bytes: usize = message.msg_controllen as _;
        header::datagrams(address, &control[..control_bytes], &payload[..length]).map(handle);
        Ok(true)
    }
}
