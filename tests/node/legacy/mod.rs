//! Legacy Ames and Fine, and switching to and from them.

mod bad_input;
mod captures;
mod encrypted;
mod switching;
mod transfers;

use std::fs;

use mesa_serf_proto::host::{Content, Protocol, Reply, Request};
use mesa_wire::legacy::{Packet, Plaintext};
use mesa_wire::{Noun, Ship};
use serde_json::Value;

use crate::support::{Host, Node, Socket, wait_for, wait_until};

/// A datagram of a capture.
struct Captured {
    from_port: u64,
    to_port: u64,
    datagram: Vec<u8>,
    plaintext: Option<Plaintext>,
}

fn captured(name: &str) -> Vec<Captured> {
    let file = format!("{}/tests/data/captures/{name}.json", env!("CARGO_MANIFEST_DIR"));
    let capture: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    let bytes = |value: &Value| value.as_str().map(|text| hex::decode(text).unwrap());
    let packets = capture["packets"].as_array().unwrap().iter().map(|packet| Captured {
        from_port: packet["from_port"].as_u64().unwrap(),
        to_port: packet["to_port"].as_u64().unwrap(),
        datagram: bytes(&packet["hex"]).unwrap(),
        plaintext: bytes(&packet["decrypted"]).map(|jam| Plaintext::decode(&jam).unwrap()),
    });
    packets.collect()
}

fn pin(node: &Node, ship: Ship, protocol: Option<Protocol>) {
    node.host().perform(Request::Pin { ship, protocol });
}

#[track_caller]
fn await_agreed(node: &Node, ship: Ship, protocol: Protocol) {
    wait_until("a switch", || {
        let Reply::Protocols(peers) = node.host().call(Request::Protocols) else { panic!() };
        peers.iter().any(|peer| (peer.ship, peer.agreed) == (ship, Some(protocol)))
    });
}

/// Sends a plea on flow 1, and checks that it arrives as it was sent.
#[track_caller]
fn assert_pleads(from: &mut Host, sink: &mut Host, to: Ship, token: u64, payload: &Noun) {
    let plea = from.send(Host::plea(to, 1, token, Content::Noun(payload.clone())));
    let heard = sink.ack_next();
    assert!(heard.number == token && heard.payload == *payload);
    assert_eq!(from.done(&plea), None);
}

/// Waits for these very bytes, among whatever else comes.
#[track_caller]
fn expect(socket: &Socket, datagram: &[u8]) {
    wait_for(&format!("{:?}", Packet::decode(datagram)), || {
        (socket.receive().0 == datagram).then_some(())
    });
}
