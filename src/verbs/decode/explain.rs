//! One line about a packet of any protocol that shares the port.

use mesa_wire::legacy::{self, Kind};
use mesa_wire::packet::{Auth, Body, Data, Name, Packet, PacketError, Part};
use mesa_wire::run::{Datagram, Gauge, Grant, Run, Slice};
use mesa_wire::stun::Stun;

/// A line for the datagram, or for each packet in it if it was captured before the kernel cut it.
pub(super) fn packets(datagram: &[u8]) -> impl Iterator<Item = String> {
    let is_batch = Packet::parse(datagram) == Err(PacketError::Trailing);
    let first_bytes = (1..datagram.len())
        .take_while(|_| is_batch)
        .find(|&end| Packet::decode(&datagram[..end]).is_ok());
    datagram.chunks(first_bytes.unwrap_or(datagram.len().max(1))).map(packet)
}

fn packet(datagram: &[u8]) -> String {
    if let Ok(datagram) = Datagram::decode(datagram) {
        return extension(&datagram);
    }
    match (Packet::decode(datagram), Stun::decode(datagram)) {
        (Ok(packet), _) => mesa(&packet),
        (_, Some(Stun::Request { id })) => format!("STUN request {}", hex::encode(id)),
        (_, Some(Stun::Response { id, address })) => {
            format!("STUN response {}: seen at {address}", hex::encode(id))
        }
        (Err(PacketError::Foreign), _) => legacy::Packet::decode(datagram).map_or_else(
            |error| {
                format!(
                    "{} bytes that are not Mesa or STUN, nor legacy Ames ({error})",
                    datagram.len()
                )
            },
            |packet| older(&packet),
        ),
        (Err(error), _) => {
            format!("{} bytes that are no valid Mesa packet: {error}", datagram.len())
        }
    }
}

fn mesa(packet: &Packet<'_>) -> String {
    let hops = packet.hops;
    match &packet.body {
        Body::Peek(wanted) => format!("peek {}", name(wanted)),
        Body::Page { name: answered, data: content, next_hop } => {
            let next_hop = next_hop.map(|lane| format!(", next hop {lane}")).unwrap_or_default();
            format!("page {}: {}, {hops} hops{next_hop}", name(answered), data(content))
        }
        Body::Poke { ack, payload, data: content } => {
            format!("poke {}: {}, {hops} hops; wants {}", name(payload), data(content), name(ack))
        }
    }
}

fn extension(datagram: &Datagram<'_>) -> String {
    match datagram {
        Datagram::Gauge(Gauge { tag, bytes, .. }) => {
            format!("gauge {tag:08x}: wants {bytes} bytes")
        }
        Datagram::Grant(Grant { tag, bytes, .. }) => format!("grant {tag:08x}: {bytes} bytes"),
        Datagram::Run(Run { tag, leaves, slice_bytes, name: first, .. }) => {
            format!(
                "run {tag:08x}: {leaves} leaves in slices of {slice_bytes}, from {}",
                name(first)
            )
        }
        Datagram::Slice(Slice { tag, place, body, .. }) => {
            format!(
                "slice {tag:08x}: {} bytes from offset {} of leaf {}",
                body.len(),
                place.offset,
                place.leaf
            )
        }
    }
}

fn name(name: &Name<'_>) -> String {
    let part = match name.part {
        Part::First => "first page".to_owned(),
        Part::Proof => "proof".to_owned(),
        Part::Fragment(number) => format!("fragment {number}"),
    };
    let path = String::from_utf8_lossy(name.path);
    format!("{} /{path} (rift {}, bloq {}, {part})", name.ship, name.rift, name.bloq)
}

fn data(data: &Data<'_>) -> String {
    let auth = match data.auth {
        Auth::Signature(_) => "a signature",
        Auth::Mac(_) => "a MAC",
        Auth::Pair(_) => "a pair",
        Auth::None => "no authenticator",
    };
    format!("{} bytes with {auth}, for a message of {}", data.body.len(), data.total_bytes)
}

fn older(packet: &legacy::Packet<'_>) -> String {
    let legacy::Packet {
        kind,
        sender,
        receiver,
        lives: [sender_life, receiver_life],
        origin,
        content,
    } = *packet;
    let unreadable = || format!("{} bytes that cannot be read", content.len());
    let (protocol, content) = match kind {
        Kind::Fragment => ("Ames fragment", format!("{} bytes", content.len())),
        Kind::Ack => ("Ames ack", format!("{} bytes", content.len())),
        Kind::Request => {
            let request = legacy::Request::decode(content);
            (
                "Fine request",
                request.map_or_else(unreadable, |request| {
                    format!("{} fragment {}", request.path, request.number)
                }),
            )
        }
        Kind::Response => {
            let response = legacy::Response::decode(content).map(
                |legacy::Response { request, count, data, .. }| {
                    format!(
                        "{} fragment {} of {count}, {} bytes",
                        request.path,
                        request.number,
                        data.len()
                    )
                },
            );
            ("Fine response", response.unwrap_or_else(unreadable))
        }
    };
    let origin = origin.map(|lane| format!(", origin {lane}")).unwrap_or_default();
    format!(
        "{protocol} from {sender} to {receiver} (lives {sender_life} and {receiver_life} mod 16{origin}): {content}"
    )
}
