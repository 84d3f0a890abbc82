//! The channel between the supervisor and the keyholder. Closing it asks the keyholder to stop.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mesa_wire::Ship;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};
use serde::{Deserialize, Serialize};

use crate::descriptor;

const MAX_MESSAGE_BYTES: usize = 4096;

/// One end of the channel.
#[derive(Debug)]
pub struct Control(OwnedFd);

/// What the supervisor and the keyholder say to each other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Message {
    /// From the keyholder: the pier is open, and belongs to this ship.
    Ready { ship: Ship, fake: bool },
    /// From the supervisor: a driver has started. The keyholder's end of its pipe is attached.
    Driver { pid: u32 },
    /// From the keyholder: the driver broke the protocol, and must be replaced after a back-off.
    KillDriver,
    /// From the keyholder: a galaxy's address is needed, or is in doubt.
    Seek { galaxy: Ship },
    /// From the supervisor: where a galaxy is.
    Galaxy { galaxy: Ship, address: SocketAddr },
    /// From the keyholder of a new pier: what does Azimuth say of its ship?
    SeekPoint { ship: Ship },
    /// From the supervisor: that ship's life, rift and pass, or why the pier cannot be made.
    Point(Result<(u32, u32, Vec<u8>), String>),
    /// From the keyholder of a new pier: which stars may its comet be under?
    SeekStars,
    /// From the supervisor: those stars, with none for any, or why the pier cannot be made.
    Stars(Result<Vec<Ship>, String>),
}

/// One layer of a process's sandbox.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SandboxLayer {
    /// What `status` calls it.
    pub name: String,
    /// Why it is not enforced, if it is not.
    pub missing: Option<String>,
}

impl Control {
    /// Both ends of a new channel. They block, and each message is one packet.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(one), Self(other)))
    }

    /// Sends a message, and a descriptor with it.
    pub fn send(&self, message: &Message, attached: Option<BorrowedFd>) -> io::Result<()> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        let bytes = postcard::to_slice(message, &mut buffer).map_err(io::Error::other)?;
        descriptor::send(self.as_fd(), &[IoSlice::new(bytes)], attached).map(drop)
    }

    /// Waits for a message. A closed channel is an error.
    pub fn receive(&self) -> io::Result<(Message, Option<OwnedFd>)> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        let (length, attached) = descriptor::receive(self.as_fd(), &mut buffer)?;
        let message = postcard::from_bytes(&buffer[..length])
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        Ok((message, attached))
    }
}

impl From<OwnedFd> for Control {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn carries_messages_and_a_pipe_until_closed() {
        let (supervisor, keyholder) = Control::pair().unwrap();
        let ready = Message::Ready { ship: Ship::new(u128::MAX), fake: true };
        keyholder.send(&ready, None).unwrap();
        keyholder.send(&Message::KillDriver, None).unwrap();
        assert_eq!(supervisor.receive().unwrap().0, ready);
        assert_eq!(supervisor.receive().unwrap().0, Message::KillDriver);

        let (mut driver, pipe) = UnixStream::pair().unwrap();
        supervisor.send(&Message::Driver { pid: 7 }, Some(pipe.as_fd())).unwrap();
        drop(supervisor);
        let (message, pipe) = keyholder.receive().unwrap();
        assert_eq!(message, Message::Driver { pid: 7 });
        driver.write_all(b"x").unwrap();
        let mut byte = [0];
        UnixStream::from(pipe.unwrap()).read_exact(&mut byte).unwrap();
        assert_eq!(&byte, b"x");
        assert_eq!(keyholder.receive().unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
