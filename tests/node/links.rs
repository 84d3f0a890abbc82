//! Paths that are narrow, and addresses and links that come and go, in network namespaces.

use std::process::Command;

use mesa_serf_proto::host::{Audience, Content, Protocol, Request, Source, Space};
use mesa_wire::Noun;

use crate::support::*;

const NEEDS: &str = "this needs root, iproute2 and nftables";

/// Two namespaces, with a link between them that is called `net` in each.
fn linked(addresses: [&str; 2]) -> Option<[Namespace; 2]> {
    let ends = [Namespace::new()?, Namespace::new()?];
    ends[0].run(&format!("ip link add net type veth peer name net netns {}", ends[1].handle()));
    for (end, address) in ends.iter().zip(addresses) {
        add_address(end, address);
        end.run("ip link set net up");
    }
    Some(ends)
}

fn add_address(end: &Namespace, address: &str) {
    let suffix = if address.contains(':') { "/64 dev net nodad" } else { "/24 dev net" };
    end.run(&format!("ip address add {address}{suffix}"));
}

/// Drops what comes in over 1,280 bytes and could not have been split by a router, and says nothing.
fn narrow(end: &Namespace) -> Option<()> {
    // A segmented send would otherwise cross the link as one large packet.
    end.run("ip link set net gso_max_segs 1");
    let rules = "add table netdev narrow; \
        add chain netdev narrow in { type filter hook ingress device net priority 0; }; \
        add rule netdev narrow in ip length > 1280 ip frag-off & 0x4000 != 0 drop; \
        add rule netdev narrow in ip6 length > 1240 drop";
    let nft = end.enter(|| Command::new("nft").arg(rules).output());
    nft.ok().filter(|nft| nft.status.success()).map(drop)
}

fn assert_pleads(sender: &Node, receiver: &Node, flow: u64, bytes: usize) {
    let (mut host, mut sink) = (sender.host(), receiver.host());
    let payload = Noun::from(random_atom(bytes, flow));
    sink.perform(Request::Sink);
    let plea = host.send(Host::plea(receiver.ship, flow, 1, Content::Noun(payload.clone())));
    assert_eq!(sink.ack_next().payload, payload);
    assert_eq!(host.done(&plea), None);
}

fn long_path() -> String {
    format!("/{}", "a".repeat(110))
}

fn cross_a_narrow_path(addresses: [&str; 2], flags: &[&str]) -> Option<()> {
    let ends = linked(addresses)?;
    ends.iter().try_for_each(narrow)?;
    let [zod, nec] = [(0, ZOD), (1, NEC)].map(|(end, ship)| {
        let listen = std::net::SocketAddr::new(addresses[end].parse().unwrap(), 0).to_string();
        ends[end].enter(|| Launch::new(ship).listen(&listen).flags(flags).start())
    });
    zod.introduce(&nec);
    let sample = Sample::random(MIB);
    zod.publish(&long_path(), &sample, &["--to", "nec"]);
    nec.assert_gets(&zod, &long_path(), &["--private"], &sample);
    assert_pleads(&nec, &zod, 0, 950);
    nec.host().perform(Request::Pin { ship: ZOD, protocol: Some(Protocol::Legacy) });
    assert_pleads(&nec, &zod, 1, 5000);
    let value = Noun::cell("txt", random_atom(5000, 0));
    zod.host().publish(Audience::Public, &format!("/c/x/1{}", long_path().repeat(2)), &value);
    let source = zod.source(Space::Public, &format!("/c/x/1{}", long_path().repeat(2)));
    assert_eq!(nec.host().read(source), value);
    Some(())
}

#[test]
fn pages_and_pokes_cross_a_narrow_ipv4_path() {
    for flags in [&["--no-offload"][..], &[]] {
        if cross_a_narrow_path(["192.0.2.1", "192.0.2.2"], flags).is_none() {
            return skip(NEEDS);
        }
    }
}

#[test]
fn pages_and_pokes_cross_a_narrow_ipv6_path() {
    for flags in [&["--no-offload", "--backend", "plain"][..], &[]] {
        if cross_a_narrow_path(["2001:db8::1", "2001:db8::2"], flags).is_none() {
            return skip(NEEDS);
        }
    }
}

/// IP would split a longer datagram and join it again, so only the count of packets shows its size.
#[test]
fn slices_fill_the_link_whatever_its_mtu_and_are_never_split() {
    let sample = Sample::random(16 * MIB);
    for addresses in [["192.0.2.1", "192.0.2.2"], ["2001:db8::1", "2001:db8::2"]] {
        let Some(ends) = linked(addresses) else { return skip(NEEDS) };
        let [zod, nec] = [(0, ZOD), (1, NEC)].map(|(end, ship)| {
            let listen = std::net::SocketAddr::new(addresses[end].parse().unwrap(), 0).to_string();
            ends[end].enter(|| Launch::new(ship).listen(&listen).start())
        });
        zod.introduce(&nec);
        zod.publish("/file", &sample, &[]);
        for (mtu, sizes) in [(9000, 3000..9000), (1500, 1250..1500), (1280, 1100..1280)] {
            ends.iter().for_each(|end| end.run(&format!("ip link set net mtu {mtu}")));
            // Until it takes up another offer, a reader whose path has narrowed asks for pages.
            wait_until("slices that fit", || {
                let before = nec.count("counters", "packets_in");
                nec.assert_gets(&zod, "/file", &[], &sample);
                sizes.contains(&(16 * MIB / (nec.count("counters", "packets_in") - before)))
            });
        }
    }
}

/// A galaxy on a dual-stack socket, its star across IPv6, and a reader across IPv4.
#[test]
fn a_relay_passes_pages_and_pokes_between_narrow_paths() {
    let narrowed = |ends: &[Namespace; 2]| ends.iter().try_for_each(narrow).is_some();
    let Some([near, far]) = linked(["192.0.2.1", "192.0.2.2"]).filter(narrowed) else {
        return skip(NEEDS);
    };
    add_address(&near, "2001:db8::1");
    add_address(&far, "2001:db8::2");
    let galaxy = near.enter(|| Launch::new(ZOD).listen("[::]:4000").start());
    let start = |ship, listen, galaxy: &str| {
        far.enter(|| Launch::new(ship).listen(listen).under(galaxy.parse().unwrap()).start())
    };
    let star = start(STAR, "[2001:db8::2]:0", "[2001:db8::1]:4000");
    let reader = start(NEC, "192.0.2.2:0", "192.0.2.1:4000");
    galaxy.introduce(&star);
    reader.introduce(&star);
    galaxy.await_sponsees(1);

    let value = Noun::cell("txt", random_atom(100_000, 0));
    star.host().publish(Audience::Ship(NEC), &long_path(), &value);
    let source = Source { via: Vec::new(), ..star.source(Space::Private, &long_path()) };
    assert_eq!(reader.host().read(source), value);
    assert_pleads(&reader, &star, 0, 950);
}

/// Gives ~zod a new address, in place of the one at which its star and its pier know it.
fn renumber([old, new, other]: [&str; 3], wildcard: &str) -> Option<()> {
    let [near, far] = linked([old, other])?;
    let at = |ip: &str| std::net::SocketAddr::new(ip.parse().unwrap(), 4000);
    let mut galaxy = near.enter(|| Launch::new(ZOD).listen(wildcard).start());
    let star = far.enter(|| Launch::new(STAR).listen(wildcard).under(at(old)).start());
    galaxy.introduce(&star);
    galaxy.await_sponsees(1);
    let value = noun("[%txt 'hello']");
    star.host().publish(Audience::Public, "/a", &value);

    let _ = galaxy.stop(nix::sys::signal::Signal::SIGTERM);
    near.run("ip address flush dev net scope global");
    add_address(&near, new);
    near.enter(|| galaxy.resume());
    let socket = near.enter(|| Socket::at("127.0.0.1:0".parse().unwrap()));
    let name = public_name(STAR, "publ/1/a", mesa_wire::packet::Part::First);
    socket.page("127.0.0.1:4000".parse().unwrap(), name);
    Some(())
}

#[test]
fn a_sponsor_whose_address_has_changed_still_relays_by_the_lanes_on_its_disk() {
    let done = renumber(["192.0.2.1", "192.0.2.3", "192.0.2.2"], "0.0.0.0:4000")
        .and_then(|()| renumber(["2001:db8::1", "2001:db8::3", "2001:db8::2"], "[::]:4000"));
    if done.is_none() {
        skip(NEEDS);
    }
}

#[test]
fn a_ship_goes_on_when_its_link_comes_back_with_another_address() {
    let Some([near, far]) = linked(["192.0.2.1", "192.0.2.2"]) else { return skip(NEEDS) };
    let galaxy = near.enter(|| Launch::new(ZOD).listen("192.0.2.1:0").start());
    let star = far.enter(|| Launch::new(STAR).listen("0.0.0.0:4000").under(galaxy.address).start());
    galaxy.introduce(&star);
    assert_pleads(&star, &galaxy, 0, 10);
    let mut host = star.host();
    let read = host.start_read(Source { via: Vec::new(), ..galaxy.source(Space::Public, "/late") });
    galaxy.await_unanswered(1);

    far.run("ip link set net down");
    far.run("ip address flush dev net");
    add_address(&far, "192.0.2.3");
    far.run("ip link set net up");
    let value = noun("[%txt 'late']");
    galaxy.host().publish(Audience::Public, "/late", &value);
    assert_eq!(host.value(&read), value);
    wait_until("the new address", || star.status()["public_address"] == "192.0.2.3:4000");
    assert_pleads(&galaxy, &star, 0, 10);
}
