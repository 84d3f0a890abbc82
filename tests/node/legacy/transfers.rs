//! Large messages and values between real processes.

use mesa_serf_proto::host::{Audience, Content, Protocol, Reply, Request, Space};
use mesa_wire::Noun;

use super::{assert_pleads, pin};
use crate::support::{
    Faults, Hidden, Host, MIB, NEC, Node, Proxy, STAR, Sample, ZOD, noun, random_atom, skip,
    wait_until,
};

const BYTES: u64 = 2 * MIB;

fn pin_both(one: &Node, other: &Node) {
    pin(one, other.ship, Some(Protocol::Legacy));
    pin(other, one.ship, Some(Protocol::Legacy));
}

/// A plea and a value, each of which must have come in the legacy protocols.
fn assert_moves_both(near: &Node, far: &Node, via: std::net::SocketAddr) {
    let (mut host, mut sink) = (near.host(), far.host());
    sink.perform(Request::Sink);
    assert_pleads(&mut host, &mut sink, far.ship, 1, &random_atom(BYTES as usize, 1).into());
    assert!(far.count("counters", "legacy_in") > BYTES / 1024);

    let sample = Sample::random(BYTES);
    far.publish("/file", &sample, &[]);
    near.assert_downloaded(near.download(far.ship, "/file", via, "copy"), "copy", &sample);
    assert!([near, far].iter().all(|node| node.count("counters", "fragments_fetched") == 0));
    assert_eq!(far.count("tables", "legacy_partial") + near.count("tables", "fine_reads"), 0);
}

#[test]
fn two_mebibytes_directly() {
    let (zod, nec) = Node::pair();
    pin_both(&zod, &nec);
    nec.route(ZOD, zod.address);
    assert_moves_both(&nec, &zod, zod.address);
}

#[test]
fn two_mebibytes_over_a_faulty_link() {
    let (zod, nec) = Node::pair();
    pin_both(&zod, &nec);
    let faults =
        Faults { drop: 0.01, repeat: 0.02, reorder: 0.02, corrupt: 0.01, ..Faults::default() };
    let proxy = Proxy::new(zod.address, faults);
    nec.route(ZOD, proxy.address);
    assert_moves_both(&nec, &zod, proxy.address);
    assert!(zod.count("drops", "checksum") > 0);
}

#[test]
fn two_mebibytes_through_a_relay() {
    let Some(Hidden { galaxy, star }) = Hidden::start(&[]) else {
        return skip("hiding a ship behind its relay needs IPv6 on loopback");
    };
    // A relay passes packets only to the ships that it sponsors, so the other end is one too.
    let lane = ([127, 0, 0, 1], galaxy.address.port()).into();
    let other = crate::support::Launch::new(mesa_wire::Ship::new(0x200)).under(lane).start();
    other.introduce(&galaxy);
    other.introduce(&star);
    galaxy.await_sponsees(2);
    pin_both(&other, &star);
    assert_eq!(star.ship, STAR);
    assert_moves_both(&other, &star, lane);
    assert!(galaxy.count("counters", "legacy_forwarded") > 4 * BYTES / 1024);
}

#[test]
fn long_nouns_that_are_not_files_go_in_every_kind_of_message() {
    let (zod, nec) = Node::pair();
    pin_both(&zod, &nec);
    nec.route(ZOD, zod.address);
    // Repeats are back-references, which change with the wrapping. Zeros make empty fragments.
    let (part, sparse) = (random_atom(200_000, 2), [vec![0; 100_000], vec![1]].concat());
    let long = Noun::list([part.clone(), "plea".into(), sparse.into(), part]);
    let error = Noun::cell("refused", Noun::list([random_atom(20_000, 3)]));

    let (mut host, mut sink) = (nec.host(), zod.host());
    sink.perform(Request::Sink);
    let plea = host.send(Host::plea(ZOD, 1, 1, Content::Noun(long.clone())));
    let heard = sink.next_plea();
    assert!(heard.payload == long);
    sink.perform(Request::Boon {
        flow: heard.flow,
        token: 1,
        payload: Content::Noun(long.clone()),
    });
    sink.perform(Request::Done { flow: heard.flow, number: 1, error: Some(error.clone()) });
    assert!(host.done(&plea) == Some(error));
    host.find(|_, reply| matches!(reply, Reply::Boon { payload, .. } if *payload == long));

    let value = Noun::cell("noun", long);
    sink.publish(Audience::Public, "/long", &value);
    assert!(host.read(zod.source(Space::Public, "/long")) == value);
    wait_until("every ack", || zod.count("tables", "legacy_sending") == 0);
}

#[test]
fn fine_serves_what_a_host_gives_and_never_what_is_private_or_withdrawn() {
    let (zod, nec) = Node::pair();
    pin(&nec, ZOD, Some(Protocol::Legacy));
    let (mut reader, mut server, value) = (nec.host(), zod.host(), noun("[%txt 'hello']"));
    server.publish(Audience::Ship(NEC), "/private", &value);
    server.publish(Audience::Public, "/gone", &value);
    assert_eq!(reader.read(zod.source(Space::Public, "/gone")), value);
    server
        .perform(Request::Unpublish { audience: Audience::Public, path: "/gone".parse().unwrap() });
    for at in ["/private", "/gone"] {
        reader.start_read(zod.source(Space::Public, at));
    }

    server.perform(Request::Bind { prefix: "/live".parse().unwrap() });
    let read = reader.start_read(zod.source(Space::Public, "/live/1"));
    let Reply::Scry { ticket, .. } = server.receive().1 else { panic!("no scry") };
    server.perform(Request::Give { ticket, value: Some(value.clone()) });
    assert_eq!(reader.value(&read), value);
    assert_eq!(nec.count("tables", "open_reads"), 2);
}
