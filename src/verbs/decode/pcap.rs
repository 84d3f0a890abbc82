//! The UDP datagrams in a capture file.

use std::io::BufRead;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// For times in microseconds and in nanoseconds. Either may be in either byte order.
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];

pub(super) fn is_capture(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|&magic| {
        let is_pcap = |number| PCAP_MAGICS.contains(&number);
        magic == PCAPNG_MAGIC
            || is_pcap(u32::from_le_bytes(magic))
            || is_pcap(u32::from_be_bytes(magic))
    })
}

/// Gives `take` each datagram, after a note of its time and addresses.
pub(super) fn for_each_datagram(
    mut file: impl BufRead,
    take: fn(&str, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut start = None;
    let mut take_frame = |time: Duration, link, frame: &[u8]| {
        let seconds = time.saturating_sub(*start.get_or_insert(time)).as_secs_f64();
        let Some((from, to, payload)) = datagram(link, frame)? else { return Ok(()) };
        take(&format!("{seconds:.6} {from} > {to} "), payload)
    };
    if file.fill_buf()?.starts_with(&PCAPNG_MAGIC) {
        let (mut reader, mut links) = (PcapNgReader::new(file).map_err(damaged)?, Vec::new());
        while let Some(block) = reader.next_block() {
            match block.map_err(damaged)?.0 {
                Block::SectionHeader(_) => links.clear(),
                Block::InterfaceDescription(interface) => links.push(interface.linktype),
                Block::EnhancedPacket(packet) => {
                    let link = links
                        .get(packet.interface_id as usize)
                        .ok_or_else(|| damaged("no such interface"))?;
                    take_frame(packet.timestamp, *link, &packet.data)?;
                }
                _ => {}
            }
        }
    } else {
        let mut reader = PcapReader::new(file).map_err(damaged)?;
        let link = reader.header().datalink;
        while let Some(packet) = reader.next_packet() {
            let packet = packet.map_err(damaged)?;
            take_frame(packet.timestamp(), link, packet.data())?;
        }
    }
    Ok(())
}

fn datagram(link: DataLink, frame: &[u8]) -> Result<Option<(SocketAddr, SocketAddr, &[u8])>> {
    let after = |header_bytes| SlicedPacket::from_ip(frame.get(header_bytes..).unwrap_or_default());
    let sliced = match link {
        DataLink::ETHERNET => SlicedPacket::from_ethernet(frame),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => after(0),
        DataLink::NULL | DataLink::LOOP => after(4),
        DataLink::LINUX_SLL => after(16),
        DataLink::LINUX_SLL2 => after(20),
        other => {
            bail!("the capture is of a {other:?} link; capture on Ethernet or loopback instead")
        }
    };
    let Ok(SlicedPacket { net: Some(net), transport: Some(TransportSlice::Udp(udp)), .. }) = sliced
    else {
        return Ok(None);
    };
    let (from, to): (IpAddr, IpAddr) = match net {
        NetSlice::Ipv4(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        NetSlice::Ipv6(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        _ => return Ok(None),
    };
    Ok(Some(((from, udp.source_port()).into(), (to, udp.destination_port()).into(), udp.payload())))
}

fn damaged(cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the capture is cut short or damaged ({cause}); capture it again")
}
