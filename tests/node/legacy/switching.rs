//! Choosing a protocol: falling back, upgrading, pinning, and turning legacy off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mesa_serf_proto::host::{Audience, Protocol, Request, Source, Space};
use mesa_wire::packet::Packet;

use super::{assert_pleads, await_agreed, pin};
use crate::support::{Faults, Launch, NEC, Node, Proxy, Verdict, ZOD, noun, wait_until};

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
