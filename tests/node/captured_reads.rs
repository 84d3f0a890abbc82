//! Reads against the traffic of real ships: we take their pages, and make the same ones.

use mesa_serf_proto::host::{Audience, Request, Source, Space};
use mesa_wire::packet::{Body, Packet};

use crate::support::*;

const READS: &[&str] = &["publ-", "chum-", "shut-", "comet-publ", "comet-chum"];

#[test]
fn we_read_what_a_real_ship_served() {
    for (capture, message) in answered_reads() {
        let node = start_as(&capture, "requester", "publisher");
        let player = Player::new(&capture);
        let (space, via) = (space(&capture), vec![player.socket.address()]);
        let source =
            Source { ship: message.publisher, path: path(&message.inner_path), space, via };
        let mut host = node.host();
        let read = host.start_read(source);
        player.serve(&message);
        assert!(host.value(&read) == message.value, "{}", capture.name);
    }
}

#[test]
fn we_serve_the_same_pages_as_a_real_ship() {
    for (capture, message) in answered_reads() {
        let node = start_as(&capture, "publisher", "requester");
        let audience = match space(&capture) {
            Space::Public => Audience::Public,
            Space::Private => Audience::Ship(capture.ship("requester")),
            Space::Group(group) => Audience::Group(group),
        };
        node.host().publish(audience, &message.inner_path, &message.value);
        Player::new(&capture).read(&message, node.address);
    }
}

/// The captured ships were fake. A galaxy that only publishes never writes to a well-known port.
#[test]
fn a_fake_ship_publishes_a_file_as_a_real_ship_did() {
    let zod = Launch::fake(ZOD).start();
    for capture in Capture::all(&["publ-mime-"]) {
        let message = &capture.messages[0];
        let [_, media_type, length, data] = message.value.as_tuple().unwrap();
        let mut content = data.as_atom().unwrap().bytes().to_vec();
        content.resize(length.as_atom().unwrap().to_u64().unwrap() as usize, 0);
        let media_type = mesa_wire::Path::from_noun(media_type).unwrap();
        zod.publish(&message.inner_path, &Sample::of(&content), &["--type", media_type.as_str()]);
        Player::new(&capture).read(message, zod.address);
    }
}

#[test]
fn a_path_with_no_value_gets_no_answer() {
    let bound = Capture::load("publ-1frag");
    let zod = Node::start(bound.keys(ZOD));
    let socket = Socket::new();
    for capture in Capture::all(&["publ-unbound", "publ-empty"]) {
        capture.datagrams.iter().for_each(|peek| socket.send(zod.address, peek));
    }
    // Requests are handled in order, so an answer to those would come before this one's.
    let message = &bound.messages[0];
    zod.host().publish(Audience::Public, &message.inner_path, &message.value);
    socket.send(zod.address, &bound.datagrams[0]);
    let (first, _) = socket.receive();
    let body = Packet::decode(&first).unwrap().body;
    assert!(matches!(body, Body::Page { name, .. } if message.is_named_by(&name)), "{body:?}");
}

fn answered_reads() -> impl Iterator<Item = (Capture, Message)> {
    Capture::all(READS).into_iter().filter_map(|capture| {
        let is_read = |message: &&Message| capture.facts["user_path"] == message.inner_path;
        let message = capture.messages.iter().find(is_read).cloned();
        assert_eq!(message.is_some(), !capture.messages.is_empty(), "{}", capture.name);
        Some((capture, message?))
    })
}

fn start_as(capture: &Capture, role: &str, other_role: &str) -> Node {
    let node = Node::start(capture.keys(capture.ship(role)));
    node.meet(capture.identity(capture.ship(other_role)));
    if let Space::Group(group) = space(capture) {
        let key = hex::decode(capture.facts["group_key"].as_str().unwrap()).unwrap();
        let (ship, key) = (capture.ship("publisher"), (*key.first_chunk().unwrap()).into());
        node.host().perform(Request::GroupAdd { ship, group, key });
    }
    node
}

fn space(capture: &Capture) -> Space {
    match capture.facts["namespace"].as_str().unwrap() {
        "publ" => Space::Public,
        "chum" => Space::Private,
        _ => Space::Group(capture.facts["group_key_id"].as_u64().unwrap()),
    }
}
