//! A planet behind the kernel's own NAT, in network namespaces.

use std::process::Command;

use crate::relay::{assert_pokes, start_get};
use crate::support::{Launch, MIB, NEC, Namespace, Node, PLANET, STAR, Sample, ZOD, skip};

/// Keeps the inside port, and lets anyone in by it.
const FULL_CONE: &str = "add rule ip nat out oifname wan masquerade; \
    add rule ip nat in iifname wan udp dport 4000 dnat to 10.0.0.2";
/// Has a new port for each peer, and lets in only that peer.
const SYMMETRIC: &str = "add rule ip nat out oifname wan masquerade fully-random";

/// Returns how many peeks the galaxy passed on for a read of 8192 fragments.
fn read_and_poke_behind(rules: &str) -> Option<u64> {
    let [world, router, home] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
    let chains = "add table ip nat; \
        add chain ip nat in { type nat hook prerouting priority -100; }; \
        add chain ip nat out { type nat hook postrouting priority 100; };";
    let nft = router.enter(|| Command::new("nft").arg(format!("{chains} {rules}")).output());
    nft.ok().filter(|nft| nft.status.success())?;
    router.run(&format!("ip link add wan type veth peer name net netns {}", world.handle()));
    router.run(&format!("ip link add lan type veth peer name net netns {}", home.handle()));
    for (namespace, link, address) in [
        (&world, "net", "192.0.2.1"),
        (&router, "wan", "192.0.2.2"),
        (&router, "lan", "10.0.0.1"),
        (&home, "net", "10.0.0.2"),
    ] {
        namespace.run(&format!("ip address add {address}/24 dev {link}"));
        namespace.run(&format!("ip link set {link} up"));
    }
    home.run("ip route add default via 10.0.0.1");
    router.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).ok()?;

    let galaxy = world.enter(|| Launch::new(ZOD).listen("192.0.2.1:0").start());
    let start = |namespace: &Namespace, ship, listen| -> Node {
        namespace.enter(|| Launch::new(ship).listen(listen).under(galaxy.address).start())
    };
    let [star, stranger] = [STAR, NEC].map(|ship| start(&world, ship, "192.0.2.1:0"));
    let planet = start(&home, PLANET, "10.0.0.2:4000");
    galaxy.introduce(&star);
    [&galaxy, &star, &stranger].into_iter().for_each(|node| planet.introduce(node));
    galaxy.await_sponsees(2);
    star.await_sponsees(1);
    assert!(planet.status()["public_address"].as_str().unwrap().starts_with("192.0.2.2:"));

    let sample = Sample::random(8 * MIB);
    planet.publish("/file", &sample, &[]);
    stranger.assert_downloaded(start_get(&stranger, PLANET, "/file"), "copy", &sample);
    assert_pokes(&stranger, &planet);
    Some(galaxy.count("counters", "peeks_forwarded"))
}

#[test]
fn a_stranger_reaches_a_planet_and_goes_direct_where_its_nat_allows() {
    let Some([open, closed]) = read_and_poke_behind(FULL_CONE)
        .and_then(|open| Some([open, read_and_poke_behind(SYMMETRIC)?]))
    else {
        return skip("a NAT needs root, iproute2, nftables and a kernel with masquerading");
    };
    assert!(open < 4096 && closed >= 8192, "the galaxy passed on {open} and {closed} peeks");
}
