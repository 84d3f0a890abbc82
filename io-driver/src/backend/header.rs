//! The kernel's message headers: addresses and control messages, as plain bytes.
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use mesa_serf_proto::pipe::Lane;

use crate::{Datagrams, Transmit};

pub(super) const ADDRESS_BYTES: usize = size_of::<libc::sockaddr_in6>().next_multiple_of(8);
/// Room for a segment size, a local address, and word that IP split the datagram.
pub(super) const CONTROL_BYTES: usize = 96;

const WORD: usize = size_of::<usize>();
const CONTROL_HEADER_BYTES: usize = size_of::<libc::cmsghdr>();

/// Everything that one `sendmsg` reads, but the payload.
#[repr(C)]
pub(crate) struct SendHeader {
    header: libc::msghdr,
    payload: libc::iovec,
    control: [u8; CONTROL_BYTES],
    address: [u8; ADDRESS_BYTES],
    /// Zero once it is sent, or the error's number.
    pub(super) error: i32,
    pub(super) segment_bytes: usize,
}

impl SendHeader {
    /// The header points into `transmit`, and must not be used after that is gone.
    pub(super) fn new(transmit: &Transmit<'_>, socket_is_ipv6: bool) -> Self {
        let mut this = Self {
            header: empty_header(),
            payload: libc::iovec {
                iov_base: transmit.bytes.as_ptr().cast_mut().cast(),
                iov_len: transmit.bytes.len(),
            },
            control: [0; CONTROL_BYTES],
            address: [0; ADDRESS_BYTES],
            error: 0,
            segment_bytes: transmit.segment_bytes,
        };
        this.header.msg_namelen = write_address(transmit.lane.remote, &mut this.address) as _;
        if transmit.bytes.len() > transmit.segment_bytes {
            let size = (transmit.segment_bytes as u16).to_ne_bytes();
            this.add_control(libc::SOL_UDP, libc::UDP_SEGMENT, &[&size]);
        }
        // A dual-stack socket takes IPv4 addresses and IPv4 control messages as they are.
        match transmit.lane.local {
            Some(IpAddr::V4(local)) => {
                this.add_control(
                    libc::SOL_IP,
                    libc::IP_PKTINFO,
                    &[&[0; 4], &local.octets(), &[0; 4]],
                );
            }
            Some(IpAddr::V6(local)) if socket_is_ipv6 => {
                this.add_control(libc::SOL_IPV6, libc::IPV6_PKTINFO, &[&local.octets(), &[0; 4]]);
            }
            _ => {}
        }
        this
    }

    /// The header for the kernel, valid until `self` moves.
    pub(super) fn pin(&mut self) -> *const libc::msghdr {
        self.header.msg_name = self.address.as_mut_ptr().cast();
        self.header.msg_iov = &raw mut self.payload;
        self.header.msg_iovlen = 1;
        self.header.msg_control = self.control.as_mut_ptr().cast();
        &raw const self.header
    }

    pub(super) fn payload_bytes(&self) -> usize {
        self.payload.iov_len
    }

    fn add_control(&mut self, level: i32, kind: i32, fields: &[&[u8]]) {
        let length = CONTROL_HEADER_BYTES + fields.iter().map(|field| field.len()).sum::<usize>();
        let header: [&[u8]; 3] = [&length.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
        let start: usize = self.header.msg_controllen as _;
        fill(&mut self.control[start..], header.iter().chain(fields).copied());
        self.header.msg_controllen = (start + length.next_multiple_of(WORD)) as _;
    }
}

pub(super) fn empty_header() -> libc::msghdr {
    // SAFETY: a header of null pointers and zero lengths is valid.
    unsafe { std::mem::zeroed() }
}

/// What a receive gave, or `None` if its address is of no kind that we know.
pub(super) fn datagrams<'a>(
    address: &[u8],
    mut control: &[u8],
    bytes: &'a [u8],
) -> Option<Datagrams<'a>> {
    let mut lane = Lane::from(read_address(address)?);
    let mut segment_bytes = bytes.len();
    while let Some(length) = field(control, 0).map(usize::from_ne_bytes) {
        let level = i32::from_ne_bytes(field(control, WORD)?);
        let kind = i32::from_ne_bytes(field(control, WORD + 4)?);
        let data = control.get(CONTROL_HEADER_BYTES..length)?;
        match (level, kind) {
            (libc::SOL_UDP, libc::UDP_GRO) => {
                segment_bytes = u32::from_ne_bytes(field(data, 0)?) as usize
            }
            (libc::SOL_IP, libc::IP_PKTINFO) => lane.local = Some(field::<4>(data, 4)?.into()),
            (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                lane.local = Some(Ipv6Addr::from(field::<16>(data, 0)?).to_canonical());
            }
            // The socket lets IP split anything, but a slice or a grant must cross its path whole.
            (libc::SOL_IP, libc::IP_RECVFRAGSIZE) | (libc::SOL_IPV6, libc::IPV6_RECVFRAGSIZE)
                if mesa_wire::run::is_ours(bytes) =>
            {
                return None;
            }
            _ => {}
        }
        control = control.get(length.next_multiple_of(WORD)..).unwrap_or_default();
    }
    Some(Datagrams { lane, bytes, segment_bytes })
}

/// Whether a failed receive says only that nothing is there now.
pub(super) fn is_transient(error: &io::Error) -> bool {
    use libc::{EAGAIN, ECONNREFUSED, EHOSTUNREACH, EINTR, ENETUNREACH, ENOBUFS, ENOMEM};
    matches!(
        error.raw_os_error(),
        Some(EAGAIN | EINTR | ENOBUFS | ENOMEM | ECONNREFUSED | EHOSTUNREACH | ENETUNREACH)
    )
}

/// An IPv4 peer of a dual-stack socket comes out as IPv4, so that it is one peer.
fn read_address(bytes: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(bytes, 2)?);
    match i32::from(u16::from_ne_bytes(field(bytes, 0)?)) {
        libc::AF_INET => Some((Ipv4Addr::from(field::<4>(bytes, 4)?), port).into()),
        libc::AF_INET6 => {
            let ip = Ipv6Addr::from(field::<16>(bytes, 8)?);
            let scope = u32::from_ne_bytes(field(bytes, 24)?);
            let ipv6 = SocketAddrV6::new(ip, port, 0, scope).into();
            Some(ip.to_ipv4_mapped().map_or(ipv6, |ip| (ip, port).into()))
        }
        _ => None,
    }
}

fn write_address(address: SocketAddr, out: &mut [u8; ADDRESS_BYTES]) -> usize {
    let port = address.port().to_be_bytes();
    match address {
        SocketAddr::V4(address) => {
            let family = (libc::AF_INET as u16).to_ne_bytes();
            fill(out, [&family[..], &port, &address.ip().octets()]);
            size_of::<libc::sockaddr_in>()
        }
        SocketAddr::V6(address) => {
            let family = (libc::AF_INET6 as u16).to_ne_bytes();
            let scope = address.scope_id().to_ne_bytes();
            fill(out, [&family[..], &port, &[0; 4], &address.ip().octets(), &scope]);
            size_of::<libc::sockaddr_in6>()
        }
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn fill<'a>(out: &mut [u8], fields: impl IntoIterator<Item = &'a [u8]>) {
    for (out, byte) in out.iter_mut().zip(fields.into_iter().flatten()) {
        *out = *byte;
    }
}
