//! Finding galaxies by name, against a name server of our own.

use std::net::{Ipv4Addr, SocketAddr};

use mesa_serf_proto::host::Audience;
use mesa_wire::Ship;
use simple_dns::rdata::{A, RData};
use simple_dns::{CLASS, Packet, RCODE, ResourceRecord};

use crate::relay::unrouted;
use crate::support::{Launch, NEC, Socket, noun, wait_until};

/// ~fes, whose port no other test uses.
const GALAXY: Ship = Ship::new(255);
const PORT: u16 = 13_337 + 255;

/// A loopback address that no other run of the tests has.
fn own_address(number: u8) -> Ipv4Addr {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, 100 + number, high, low)
}

/// Takes one query for the galaxy, and answers it with a lifetime of zero.
fn answer(server: &Socket, code: RCODE, address: Option<Ipv4Addr>, id_offset: u16) {
    let (query, from) = server.receive();
    let query = Packet::parse(&query).unwrap();
    let name = query.questions[0].qname.clone();
    assert_eq!(name.to_string(), "fes.test.invalid");
    let mut reply = Packet::new_reply(query.id().wrapping_add(id_offset));
    *reply.rcode_mut() = code;
    reply.questions = query.questions;
    let record = |address| ResourceRecord::new(name, CLASS::IN, 0, RData::A(A::from(address)));
    reply.answers.extend(address.map(record));
    server.send(from, b"noise");
    server.send(from, &reply.build_bytes_vec().unwrap());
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
