//! Relays, their caches, and the routes that they teach.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use mesa_serf_proto::host::{Audience, Content, Peer, Request, Source, Space};
use mesa_wire::packet::{Body, Packet, Part};
use mesa_wire::stun::Stun;
use mesa_wire::{Noun, Ship};
use nix::sys::signal::Signal;

use crate::support::{
    Capture, Gate, Hidden, Host, Job, Keys, Launch, MIB, NEC, Node, PLANET, Player, STAR, Sample,
    Socket, ZOD, noun, path, public_name, skip, wait_until,
};

const READS: [&str; 3] = ["relay-1frag", "relay-5frag", "relay-then-direct"];

/// A public value, to be found with no lane given.
pub(crate) fn unrouted(ship: Ship, at: &str) -> Source {
    Source { ship, path: path(at), space: Space::Public, via: Vec::new() }
}

pub(crate) fn start_get(reader: &Node, ship: Ship, at: &str) -> Job {
    Job::start(reader.command(&["get", &ship.to_string(), at, "-o"]).arg(reader.file("copy")))
}

pub(crate) fn assert_pokes(sender: &Node, receiver: &Node) {
    let (mut from, mut to) = (sender.host(), receiver.host());
    to.perform(Request::Sink);
    let plea = from.send(Host::plea(receiver.ship, 1, 1, Content::Noun(noun("42"))));
    let heard = to.ack_next();
    assert_eq!((heard.payload, heard.flow.bone), (noun("42"), 0));
    assert_eq!(from.done(&plea), None);
}

/// A packet as a relay that heard it from `source` passes it on.
fn passed_on(datagram: &[u8], source: SocketAddr) -> Vec<u8> {
    let body = match Packet::decode(datagram).unwrap().body {
        Body::Page { name, data, .. } => Body::Page { name, data, next_hop: Some(source) },
        request => request,
    };
    Packet { hops: 1, body }.encode()
}

#[test]
fn a_real_ships_ping_teaches_its_lane_and_its_pages_are_relayed_and_kept() {
    let ping = Capture::load("sponsor-ping-stun");
    let (galaxy, star, reader) = (Node::start(ping.keys(ZOD)), Socket::new(), Socket::new());
    galaxy.meet(ping.identity(STAR));
    star.send(galaxy.address, &Stun::Request { id: [3; 12] }.encode());
    assert_eq!(star.receive().0, *Stun::Response { id: [3; 12], address: star.address() }.encode());
    for exchange in ping.datagrams.as_chunks::<2>().0 {
        star.send(galaxy.address, &exchange[0]);
        assert_eq!(star.receive().0, exchange[1]);
    }

    let capture = Capture::load("relay-5frag");
    let peeks = capture.datagrams.iter().filter_map(|datagram| match Packet::decode(datagram) {
        Ok(Packet { hops: 0, body: Body::Peek(name) }) => Some((datagram, capture.page(&name)?)),
        _ => None,
    });
    for is_cached in [false, true] {
        for (peek, page) in peeks.clone() {
            reader.send(galaxy.address, peek);
            if !is_cached {
                assert_eq!(star.receive().0, passed_on(peek, reader.address()));
                star.send(galaxy.address, page);
            }
            assert_eq!(reader.receive().0, passed_on(page, star.address()));
        }
    }
    assert_eq!(galaxy.count("counters", "peeks_forwarded"), 6);
}

#[test]
fn we_answer_relayed_peeks_as_a_real_ship_did() {
    for capture in READS.map(Capture::load) {
        let (star, message) = (Node::start(capture.keys(STAR)), &capture.messages[0]);
        star.host().publish(Audience::Public, &message.inner_path, &message.value);
        Player::new(&capture).read(message, star.address);
    }
}

#[test]
fn we_ask_through_the_galaxy_and_then_try_the_next_hop() {
    let capture = Capture::load("relay-then-direct");
    let (galaxy, star, message) = (Socket::new(), Player::new(&capture), &capture.messages[0]);
    let reader = Launch::new(capture.keys(NEC)).under(galaxy.address()).start();
    reader.meet(capture.identity(STAR));
    let mut host = reader.host();
    let read = host.start_read(unrouted(STAR, &message.inner_path));
    assert_eq!(galaxy.receive().0, capture.datagrams[0]);
    galaxy.send(reader.address, &passed_on(&capture.datagrams[3], star.socket.address()));
    star.serve(message);
    assert_eq!(host.value(&read), message.value);
}

#[test]
fn a_page_with_a_bad_signature_is_not_passed_on_and_the_true_one_is() {
    let capture = Capture::load("relay-1frag");
    let (galaxy, star, reader) = (Node::start(ZOD), Socket::new(), Socket::new());
    galaxy.meet(capture.identity(STAR));
    galaxy.route(STAR, star.address());
    galaxy.await_sponsees(1);
    reader.send(galaxy.address, &capture.datagrams[0]);
    star.receive();
    let (page, mut forged) = (&capture.datagrams[2], capture.datagrams[2].clone());
    *forged.last_mut().unwrap() ^= 1;
    mesa_wire::packet::set_checksums(&mut forged, page.len());
    star.send(galaxy.address, &forged);
    star.send(galaxy.address, page);
    assert_eq!(reader.receive().0, passed_on(page, star.address()));
    assert_eq!(galaxy.count("drops", "forged"), 1);
}

#[test]
fn a_planet_is_found_through_its_galaxy_or_its_star_even_after_they_restart() {
    let mut galaxy = Node::start(ZOD);
    let [mut star, planet, stranger] =
        [STAR, PLANET, NEC].map(|ship| Launch::new(ship).under(galaxy.address).start());
    for (one, other) in
        [(&galaxy, &star), (&galaxy, &planet), (&star, &planet), (&planet, &stranger)]
    {
        one.introduce(other);
    }
    galaxy.await_sponsees(2);
    star.await_sponsees(1);
    wait_until("every ack", || planet.count("tables", "queued_messages") == 0);
    assert_eq!(planet.status()["public_address"], planet.address.to_string());
    let value = noun("[%atom 7]");
    planet.host().publish(Audience::Public, "/a", &value);
    planet.host().publish(Audience::Public, "/b", &value);

    for (sponsor, wire_path) in [(&mut galaxy, "publ/1/a"), (&mut star, "publ/1/b")] {
        sponsor.crash_and_resume();
        Socket::new().page(sponsor.address, public_name(PLANET, wire_path, Part::First));
    }
    assert_eq!(stranger.host().read(unrouted(PLANET, "/b")), value);
    assert_pokes(&stranger, &planet);
    // Pings have not taken the first bone.
    assert_pokes(&planet, &galaxy);
}

#[test]
fn a_sponsor_follows_a_ship_to_a_new_port() {
    let galaxy = Node::start(ZOD);
    let mut star = Launch::new(STAR).under(galaxy.address).start();
    galaxy.introduce(&star);
    galaxy.await_sponsees(1);
    star.host().publish(Audience::Public, "/a", &noun("[%atom 7]"));
    let _ = star.stop(Signal::SIGTERM);
    let lane = format!("zod={}", galaxy.address);
    let _moved =
        Job::start(&mut star.command(&["run", "--listen", "127.0.0.2:0", "--galaxy", &lane]));
    wait_until("the new lane", || galaxy.status()["peers"].to_string().contains("127.0.0.2"));
    Socket::new().page(galaxy.address, public_name(STAR, "publ/1/a", Part::First));
}

#[test]
fn a_hundred_readers_cost_a_hidden_publisher_one_copy_which_outlasts_it() {
    let Some(mut hidden) = Hidden::start(&[]) else { return skip("there is no IPv6") };
    let sample = Sample::random(16 * MIB);
    hidden.star.publish("/big", &sample, &[]);
    let last = hidden.reader(&[]);
    // Ten at a time, to spare the machine.
    for _ in 0..10 {
        let readers: Vec<_> = (0..10).map(|_| hidden.reader(&[])).collect();
        let jobs: Vec<_> = readers.iter().map(|reader| start_get(reader, STAR, "/big")).collect();
        for (reader, job) in readers.iter().zip(jobs) {
            reader.assert_downloaded(job, "copy", &sample);
        }
    }
    let pages = hidden.star.count("counters", "packets_out");
    assert!(pages < 2 * sample.bytes / 1024, "the publisher sent {pages} packets");
    let _ = hidden.star.stop(Signal::SIGTERM);
    last.assert_downloaded(start_get(&last, STAR, "/big"), "copy", &sample);
}

#[test]
fn a_relay_drops_what_it_kept_when_the_publisher_has_new_keys() {
    let Some(hidden) = Hidden::start(&[]) else { return skip("there is no IPv6") };
    hidden.star.host().publish(Audience::Public, "/a", &Noun::cell("atom", 7u32));
    Socket::new().page(hidden.lane(), public_name(STAR, "publ/1/a", Part::First));
    assert!(hidden.galaxy.count("tables", "cached_first_pages") > 0);
    let newer: Peer = Node::start(Keys::new(STAR, 2, 0)).identity();
    hidden.galaxy.meet(newer);
    Socket::new().page(hidden.lane(), public_name(STAR, "publ/1/a", Part::First));
    assert_eq!(hidden.galaxy.count("tables", "cached_first_pages"), 0);
}

#[test]
fn a_breach_in_mid_download_leaves_no_old_byte_at_the_relay_or_the_reader() {
    let Some(Hidden { galaxy, star }) = Hidden::start(&[]) else { return skip("there is no IPv6") };
    let lanes = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let [near, far] = lanes.map(|ip| SocketAddr::new(ip, galaxy.address.port()));
    star.publish("/file", &Sample::of(&vec![7; 4 * MIB as usize]), &[]);
    let (reader, gate) = (Node::start(NEC), Gate::new(near, 3 * MIB));
    reader.meet(star.identity());
    let download = reader.download(STAR, "/file", gate.address, "copy");
    gate.wait_for(3 * MIB);
    drop(star);

    let reborn = Launch::new(Keys::new(STAR, 2, 1)).listen("[::1]:0").under(far).start();
    let sample = Sample::random(4 * MIB);
    reborn.publish("/file", &sample, &[]);
    galaxy.introduce(&reborn);
    reader.meet(reborn.identity());
    gate.open();
    reader.assert_downloaded(download, "copy", &sample);
}

#[test]
fn each_hop_has_its_own_fragment_size() {
    let sample = Sample::random(8 * MIB);
    // On a machine that stalls, either hop may fall back, so it gets a few tries.
    for _ in 0..5 {
        let Some(hidden) = Hidden::start(&["--fragment-size", "::1=32K"]) else {
            return skip("there is no IPv6");
        };
        hidden.star.publish("/big", &sample, &[]);
        let reader = hidden.reader(&["--fragment-size", "127.0.0.0/8=8K"]);
        reader.assert_downloaded(start_get(&reader, STAR, "/big"), "copy", &sample);
        let sent = [&hidden.star, &hidden.galaxy].map(|node| node.count("counters", "packets_out"));
        if sent.iter().all(|&packets| packets < sample.bytes / 4096) {
            return;
        }
    }
    panic!("large fragments never crossed both hops");
}

#[test]
fn an_ack_goes_to_where_the_retry_came_from_and_a_replay_moves_no_route() {
    let ping = Capture::load("sponsor-ping-stun");
    let (galaxy, first, second) = (Node::start(ping.keys(ZOD)), Socket::new(), Socket::new());
    galaxy.meet(ping.identity(STAR));
    let (poke, ack) = (&ping.datagrams[0], &ping.datagrams[1]);
    assert_eq!(first.ask(galaxy.address, poke).0, *ack);
    for repeat in [poke.clone(), passed_on(poke, first.address())] {
        assert_eq!(second.ask(galaxy.address, &repeat).0, *ack);
    }
    // Nor does a new poke that came by a relay.
    second.ask(galaxy.address, &passed_on(&ping.datagrams[2], first.address()));
    assert_eq!(galaxy.status()["peers"][0]["lane"], first.address().to_string());
}
