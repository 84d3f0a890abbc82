//! Finding galaxies by name, against a name server of our own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use mesa_serf_proto::host::Audience;
use mesa_wire::Ship;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, QTYPE, RCODE, ResourceRecord, TYPE};

use crate::relay::unrouted;
use crate::support::{Launch, NEC, Socket, noun, skip, wait_for, wait_until};

/// ~fes, whose port no other test uses.
const GALAXY: Ship = Ship::new(255);
const PORT: u16 = 13_337 + 255;

/// A loopback address that no other run of the tests has.
fn own_address(number: u8) -> IpAddr {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, 100 + number, high, low).into()
}

/// Takes one query for the galaxy, and answers it with a lifetime of zero. Returns its type.
fn answer(server: &Socket, code: RCODE, address: Option<IpAddr>, id_offset: u16) -> QTYPE {
    let (query, from) = server.receive();
    let query = Packet::parse(&query).unwrap();
    let (name, kind) = (query.questions[0].qname.clone(), query.questions[0].qtype);
    assert_eq!(name.to_string(), "fes.test.invalid");
    let mut reply = Packet::new_reply(query.id().wrapping_add(id_offset));
    *reply.rcode_mut() = code;
    reply.questions = query.questions;
    let data = address.map(|address| match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    });
    reply.answers.extend(data.map(|data| ResourceRecord::new(name, CLASS::IN, 0, data)));
    server.send(from, b"noise");
    server.send(from, &reply.build_bytes_vec().unwrap());
    kind
}

#[test]
fn a_read_waits_for_a_name_that_resolves_late_and_follows_it_when_it_changes() {
    let server = Socket::new();
    let flags = ["--dns", "test.invalid", "--dns-server", &server.address().to_string()];
    let reader = Launch::new(NEC).flags(&flags).start();
    let [old, new] = [1, 2].map(|number| SocketAddr::from((own_address(number), PORT)));
    let (deserted, galaxy) =
        (Socket::at(old), Launch::new(GALAXY).listen(&new.to_string()).start());
    galaxy.host().publish(Audience::Public, "/a", &noun("[%atom 7]"));
    reader.introduce(&galaxy);
    let mut host = reader.host();
    let read = host.start_read(unrouted(GALAXY, "/a"));

    answer(&server, RCODE::NameError, None, 0);
    wait_until("a warning", || reader.log().contains("fes.test.invalid: there is no such name"));
    answer(&server, RCODE::NoError, Some(own_address(1)), 0);
    deserted.receive();
    // An answer to another query is ignored, so this one times out.
    answer(&server, RCODE::NoError, Some(own_address(2)), 1);
    wait_until("a timeout", || reader.log().contains("does not answer"));
    assert_eq!(galaxy.count("counters", "packets_in"), 0);
    answer(&server, RCODE::NoError, Some(own_address(2)), 0);
    assert_eq!(host.value(&read), noun("[%atom 7]"));
}

#[test]
fn a_galaxy_that_has_only_an_ipv6_address_is_found_by_a_dual_stack_node() {
    let lane = SocketAddr::from((Ipv6Addr::LOCALHOST, PORT));
    // There is only one such address, so another run of the tests may have it.
    let Ok(galaxy) = UdpSocket::bind(lane) else { return skip("[::1]:13592 is not to be had") };
    let server = Socket::new();
    let flags = ["--dns", "test.invalid", "--dns-server", &server.address().to_string()];
    // One of its stars, which looks for it unasked.
    let star = Launch::new(Ship::new(0x1ff)).listen("[::]:0").flags(&flags).start();
    galaxy.set_nonblocking(true).unwrap();
    // A record of the wrong type counts as none.
    let answer = || answer(&server, RCODE::NoError, Some(lane.ip()), 0);
    assert_eq!(answer(), TYPE::A.into());
    let from = wait_for("a packet for the galaxy", || {
        answer();
        galaxy.recv_from(&mut [0; 64]).ok().map(|(_, from)| from)
    });
    assert_eq!(from.port(), star.address.port());
}

#[test]
fn bad_flags_for_finding_galaxies_are_refused() {
    for (flags, cause) in [
        (["--dns", "https://urbit.org"], "a domain name"),
        (["--dns-server", "127.0.0.1:53"], "--dns"),
        (["--galaxy", "marzod=127.0.0.1:1"], "not a galaxy"),
        (["--galaxy", "zod"], "a galaxy and its lane"),
        (["--fragment-size", "127.0.0.1=3K"], "32K"),
    ] {
        Launch::new(NEC).flags(&flags).spawn().finish().refusal(cause);
    }
}
