//! Choosing a protocol: falling back, upgrading, pinning, and turning legacy off.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mesa_serf_proto::host::{
    Audience, Content, Protocol, Reply, Request, RequestId, Source, Space,
};
use mesa_wire::packet::Packet;

use super::{assert_pleads, await_agreed, pin};
use crate::support::{
    Faults, Host, Launch, MIB, NEC, Node, Proxy, Verdict, ZOD, noun, path, wait_until,
};

const AMES_LIMIT_BYTES: u64 = 128 * MIB;

#[test]
fn a_peer_that_is_silent_in_mesa_is_reached_in_legacy_and_then_upgraded() {
    let (zod, nec) = Node::pair();
    // It declines the upgrade for as long as it is pinned.
    pin(&zod, NEC, Some(Protocol::Legacy));
    let passes_mesa = Arc::new(AtomicBool::new(false));
    let (theirs, mut mesa_packets) = (passes_mesa.clone(), 0);
    let proxy = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
        let is_mesa = Packet::decode(datagram).is_ok();
        mesa_packets += u32::from(is_mesa);
        assert!(is_mesa || mesa_packets >= 4, "Mesa is tried first, and more than once");
        if is_mesa && !theirs.load(Ordering::Relaxed) { Verdict::Drop } else { Verdict::Pass }
    });
    nec.route(ZOD, proxy.address);
    let (mut host, mut sink, value) = (nec.host(), zod.host(), noun("[%txt 'hello']"));
    sink.perform(Request::Sink);
    sink.publish(Audience::Public, "/a", &value);
    let read = host.start_read(Source { via: Vec::new(), ..zod.source(Space::Public, "/a") });
    assert_pleads(&mut host, &mut sink, ZOD, 1, &noun("1"));
    assert_eq!(host.value(&read), value);
    await_agreed(&nec, ZOD, Protocol::Legacy);

    passes_mesa.store(true, Ordering::Relaxed);
    pin(&zod, NEC, None);
    await_agreed(&nec, ZOD, Protocol::Mesa);
    await_agreed(&zod, NEC, Protocol::Mesa);
    assert_pleads(&mut host, &mut sink, ZOD, 2, &noun("2"));
    wait_until("the offers' flows to go", || nec.count("tables", "flows") == 1);
}

/// Sends a plea that is too large for Ames to a peer that is silent in Mesa, and then a small one
/// that settles the two on legacy.
fn plead_past_the_limit(nec: &Node, zod: &Node) -> (Proxy, [Host; 2], RequestId) {
    let proxy = Proxy::with_hook(zod.address, Faults::default(), |_, datagram| {
        if Packet::decode(datagram).is_ok() { Verdict::Drop } else { Verdict::Pass }
    });
    nec.route(ZOD, proxy.address);
    let file = File::create_new(nec.file("large")).unwrap();
    file.write_all_at(&[1], AMES_LIMIT_BYTES).unwrap();
    let (mut host, mut sink) = (nec.host(), zod.host());
    let payload = Content::Mime { media_type: path("/text/plain"), file };
    let large = host.send(Host::plea(ZOD, 2, 1, payload));
    wait_until("the plea to be stored", || nec.count("tables", "queued_messages") == 1);
    sink.perform(Request::Sink);
    assert_pleads(&mut host, &mut sink, ZOD, 1, &noun("1"));
    (proxy, [host, sink], large)
}

#[test]
fn a_plea_too_large_for_ames_waits_for_the_upgrade() {
    let (zod, nec) = Node::pair();
    let (proxy, [mut host, mut sink], large) = plead_past_the_limit(&nec, &zod);
    await_agreed(&nec, ZOD, Protocol::Mesa);
    drop(proxy);
    nec.host().perform(Request::Tame { ship: ZOD });
    nec.route(ZOD, zod.address);
    let (_, Reply::PleaFile { flow, number, file }) = sink.receive() else { panic!("no plea") };
    assert!(file.metadata().unwrap().len() > AMES_LIMIT_BYTES);
    sink.perform(Request::Done { flow, number, error: None });
    assert_eq!(host.done(&large), None);
}

#[test]
fn a_plea_too_large_for_ames_is_nacked_once_the_upgrade_is_declined() {
    let (zod, nec) = Node::pair();
    pin(&zod, NEC, Some(Protocol::Legacy));
    let (_proxy, [mut host, _], large) = plead_past_the_limit(&nec, &zod);
    assert!(host.done(&large).unwrap().as_cell().unwrap().0.is("too-large"));
}

#[test]
fn an_operator_sees_pins_and_rehearses() {
    let (mut zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    nec.run(&["peer", "rehearse", "zod", "legacy"]).success();
    await_agreed(&zod, NEC, Protocol::Mesa);

    nec.run(&["peer", "pin", "zod", "legacy"]).success();
    await_agreed(&nec, ZOD, Protocol::Legacy);
    zod.crash_and_resume();
    await_agreed(&zod, NEC, Protocol::Legacy);
    assert_eq!(zod.status()["legacy"], serde_json::json!({ "on": true, "peers": 1 }));
    let listed = nec.command(&["peer", "protocols"]).output().unwrap().stdout;
    let listed = String::from_utf8(listed).unwrap();
    assert!(listed.split_whitespace().eq(["SHIP", "AGREED", "PIN", "~zod", "legacy", "legacy"]));

    zod.route(NEC, nec.address);
    let refused = zod.command(&["peer", "rehearse", "nec", "mesa"]).output().unwrap();
    assert!(
        !refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("pinned")
    );

    nec.run(&["peer", "unpin", "zod"]).success();
    await_agreed(&zod, NEC, Protocol::Mesa);
}

#[test]
fn a_node_with_legacy_off_neither_hears_it_nor_goes_back() {
    let (zod, nec) = (Launch::new(ZOD).flags(&["--no-legacy"]).start(), Node::start(NEC));
    zod.introduce(&nec);
    nec.route(ZOD, zod.address);
    let failure = zod.host().refusal(Request::Pin { ship: NEC, protocol: Some(Protocol::Legacy) });
    assert_eq!(failure.tag, "legacy-off");
    let refused = nec.command(&["peer", "rehearse", "zod", "legacy"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("turned off"));

    pin(&nec, ZOD, Some(Protocol::Legacy));
    let mut host = nec.host();
    host.start_read(zod.source(Space::Public, "/a"));
    wait_until("a drop", || zod.count("drops", "unsupported") > 0);
    assert_eq!(zod.count("counters", "legacy_in"), 0);
}
