//! Packets that are damaged, forged or too many.

use mesa_serf_proto::host::{Content, Protocol, Request, Source, Space};
use mesa_wire::legacy::Packet;

use super::captures::fine_read;
use super::{captured, expect, pin};
use crate::support::{
    Capture, Faults, Host, NEC, Node, Proxy, Socket, Verdict, ZOD, path, random_atom, wait_until,
};

/// A packet with one byte of its content changed, and its checksum mended.
fn forged(datagram: &[u8], change: impl Fn(&mut [u8])) -> Vec<u8> {
    let packet = Packet::decode(datagram).unwrap();
    let mut content = packet.content.to_vec();
    change(&mut content);
    Packet { content: &content, ..packet }.encode()
}

#[test]
fn each_fault_of_an_ames_packet_is_dropped_and_counted() {
    let (capture, packets) =
        (Capture::load("legacy-first-contact"), captured("legacy-first-contact"));
    let (zod, socket, greeting) =
        (Node::start(capture.keys(ZOD)), Socket::new(), &packets[0].datagram);
    let assert_dropped = |datagram: &[u8], reason| {
        socket.send(zod.address, datagram);
        wait_until(reason, || zod.count("drops", reason) == 1);
    };
    assert_dropped(greeting, "legacy_from_stranger");
    zod.meet(capture.identity(NEC));
    let packet = Packet::decode(greeting).unwrap();
    assert_dropped(&greeting[..greeting.len() - 1], "checksum");
    assert_dropped(&forged(greeting, |content| content[0] ^= 1), "legacy_forged");
    assert_dropped(&Packet { lives: [2, 1], ..packet }.encode(), "legacy_wrong_life");
    assert_dropped(&Packet { receiver: NEC, ..packet }.encode(), "not_ours");
    assert_eq!(zod.count("tables", "flows"), 0);
    socket.send(zod.address, greeting);
    assert_eq!(socket.receive().0, packets[7].datagram);
}

#[test]
fn a_forged_fine_fragment_or_count_never_reaches_the_host() {
    let (capture, (at, value, exchanges)) = (Capture::load("fine-5frag"), fine_read("fine-5frag"));
    let (nec, socket) = (Node::start(capture.keys(NEC)), Socket::new());
    nec.meet(capture.identity(ZOD));
    pin(&nec, ZOD, Some(Protocol::Legacy));
    let (mut host, via) = (nec.host(), vec![socket.address()]);
    let read = host.start_read(Source { ship: ZOD, path: path(&at), space: Space::Public, via });

    let [request, response] = &exchanges[0];
    expect(&socket, request);
    socket.send(nec.address, &forged(response, |content| content[500] ^= 1));
    socket.send(nec.address, &forged(response, |content| content[content.len() - 1028] = 1));
    wait_until("both drops", || nec.count("drops", "legacy_forged") == 2);
    for [request, response] in &exchanges {
        expect(&socket, request);
        socket.send(nec.address, response);
    }
    assert_eq!(host.value(&read), value);
}

#[test]
fn half_received_messages_are_bounded_for_a_peer_and_finish_later() {
    const FLOWS: u64 = 300;
    let (zod, nec) = Node::pair();
    pin(&nec, ZOD, Some(Protocol::Legacy));
    // Each plea is a full fragment and a short one, and only the full ones get through.
    let proxy =
        Proxy::with_hook(zod.address, Faults::default(), |_, datagram| match datagram.len() {
            200..1000 => Verdict::Drop,
            _ => Verdict::Pass,
        });
    nec.route(ZOD, proxy.address);
    let mut host = nec.host();
    for flow in 0..FLOWS {
        host.send(Host::plea(ZOD, flow, 1, Content::Noun(random_atom(1500, flow).into())));
    }
    wait_until("the limit", || zod.count("drops", "legacy_over_limit") > 0);
    assert_eq!(zod.count("tables", "legacy_partial"), 256);

    nec.route(ZOD, zod.address);
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    for _ in 0..FLOWS {
        let plea = sink.ack_next();
        assert!(plea.payload == random_atom(1500, plea.flow.bone / 4).into());
    }
}
