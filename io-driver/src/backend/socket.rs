//! The UDP socket's options, and what the kernel made of them.
#![allow(unsafe_code)]

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use mesa_serf_proto::pipe::Platform;
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

use crate::Config;

/// The kernel joins up to 64 KiB of datagrams into one receive.
const JOINED_BYTES: usize = 64 << 10;

pub(crate) struct Socket {
    pub(super) udp: UdpSocket,
    pub(super) is_ipv6: bool,
    /// The most that one receive can give.
    pub(super) receive_bytes: usize,
}

impl Socket {
    pub(crate) fn new(
        udp: UdpSocket,
        config: &Config,
        platform: &mut Platform,
    ) -> io::Result<Self> {
        udp.set_nonblocking(true)?;
        let address = udp.local_addr()?;
        let wanted = config.socket_buffer_bytes;
        setsockopt(&udp, sockopt::RcvBuf, &wanted)?;
        setsockopt(&udp, sockopt::SndBuf, &wanted)?;
        // The kernel reports twice what it granted, to allow for its own overhead.
        let granted =
            getsockopt(&udp, sockopt::RcvBuf)?.min(getsockopt(&udp, sockopt::SndBuf)?) / 2;

        // A socket with several addresses must answer from the one that was asked.
        if address.ip().is_unspecified() {
            if address.is_ipv6() {
                setsockopt(&udp, sockopt::Ipv6RecvPacketInfo, &true)?;
            } else {
                setsockopt(&udp, sockopt::Ipv4PacketInfo, &true)?;
            }
        }

        if let Err(error) = allow_splitting(&udp, address.is_ipv6()) {
            tracing::warn!("large packets may be lost on a narrow path: {error}");
        }

        platform.listen = Some(address);
        platform.socket_buffer_wanted_bytes = wanted as u64;
        platform.socket_buffer_bytes = granted as u64;
        platform.send_offload = config.offload && getsockopt(&udp, sockopt::UdpGsoSegment).is_ok();
        platform.receive_offload =
            config.offload && setsockopt(&udp, sockopt::UdpGroSegment, &true).is_ok();
        let takes_large = config.runs || !config.large_links.is_empty();
        let receive_bytes = if platform.receive_offload || takes_large {
            JOINED_BYTES
        } else {
            mesa_wire::packet::MAX_PACKET_BYTES + 1
        };
        Ok(Self { udp, is_ipv6: address.is_ipv6(), receive_bytes })
    }

    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { udp: self.udp.try_clone()?, ..*self })
    }

    pub(crate) fn is_ipv6(&self) -> bool {
        self.is_ipv6
    }
}

/// Some paths drop a large IPv4 datagram that no router may split, and do not say so. We ask to be
/// told of any that did come in pieces.
fn allow_splitting(udp: &UdpSocket, is_ipv6: bool) -> nix::Result<()> {
    set_option(udp, libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
    set_option(udp, libc::SOL_IP, libc::IP_RECVFRAGSIZE, 1)?;
    if is_ipv6 { set_option(udp, libc::SOL_IPV6, libc::IPV6_RECVFRAGSIZE, 1) } else { Ok(()) }
}

fn set_option(udp: &UdpSocket, level: i32, name: i32, value: i32) -> nix::Result<()> {
    let fd = udp.as_raw_fd();
    let (pointer, length) = ((&raw const value).cast(), size_of_val(&value) as _);
    // SAFETY: the value outlives the call, and has the length that is given.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, pointer, length) }).map(drop)
}
