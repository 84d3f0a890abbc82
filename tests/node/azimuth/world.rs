//! A whole network: each ship on a machine of its own, with a roller and a real name server.

use std::net::TcpListener;
use std::process::Command;
use std::{fs, thread};

use mesa_serf_proto::host::{Audience, Content, Reply, Request, Source, Space};
use mesa_wire::Ship;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::roller::{DOMAIN, NAME, Roller};
use super::{doctor, key_file, life_and_rift};
use crate::support::*;

const NECS_STAR: Ship = Ship::new(0x101);

/// A router, which also runs the two servers.
struct World {
    hub: Namespace,
    roller: Roller,
    dnsmasq: Job,
    directory: TempDir,
    machines: Vec<Namespace>,
}

impl World {
    fn new() -> Option<Self> {
        Command::new("dnsmasq").arg("--version").output().ok()?;
        Command::new("unshare")
            .args(["--mount", "true"])
            .status()
            .ok()
            .filter(|it| it.success())?;
        let (hub, directory) = (Namespace::new()?, scratch());
        hub.enter(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1")).ok()?;
        hub.run("ip address add 192.0.2.1/24 dev lo");
        let roller = Roller::on(hub.enter(|| TcpListener::bind("192.0.2.1:443").unwrap()));
        let write = |name, text: &str| fs::write(directory.path().join(name), text).unwrap();
        // Nothing listens at the first, and the roller is known only to the machine's own file.
        write("resolv.conf", "nameserver 192.0.2.2\nnameserver 192.0.2.1\noptions timeout:1\n");
        write("hosts", &format!("192.0.2.1 {NAME}\n"));
        write("zone", "");
        let mut dnsmasq = Command::new("dnsmasq");
        dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
        dnsmasq.args(["--listen-address=192.0.2.1", "--bind-interfaces", "--local=/test/"]);
        dnsmasq.arg(format!("--addn-hosts={}", directory.path().join("zone").display()));
        let dnsmasq = hub.enter(|| Job::start(&mut dnsmasq));
        wait_until("the name server", || dnsmasq.stderr().contains("zone"));
        Some(Self { hub, roller, dnsmasq, directory, machines: Vec::new() })
    }

    fn name_galaxies(&self, zod: &str, nec: &str) {
        let zone = format!("{zod} zod.{DOMAIN}\n{nec} nec.{DOMAIN}\n");
        fs::write(self.directory.path().join("zone"), zone).unwrap();
        self.dnsmasq.process().signal(Signal::SIGHUP);
    }

    /// Runs a command with this world's `/etc/resolv.conf`, `/etc/hosts` and certificates.
    fn wrapper(&self) -> Vec<String> {
        let script = r#"for file in resolv.conf hosts; do mount --bind "$0/$file" "/etc/$file"; done; exec "$@""#;
        let (directory, trust) = (self.directory.path().to_str().unwrap(), self.roller.trust());
        let words = ["unshare", "--mount", "sh", "-ec", script, directory, "env", "-i", &trust];
        words.map(str::to_owned).into()
    }

    /// Starts a ship on a new machine, the Nth of which is 10.N.0.2.
    fn start(&mut self, launch: Launch, port: u16) -> Node {
        let (machine, number) = (Namespace::new().unwrap(), self.machines.len());
        self.hub.run(&format!(
            "ip link add to{number} type veth peer name net netns {}",
            machine.handle()
        ));
        for (side, link, host) in [(&self.hub, &*format!("to{number}"), 1), (&machine, "net", 2)] {
            side.run(&format!("ip address add 10.{number}.0.{host}/24 dev {link}"));
            side.run(&format!("ip link set {link} up"));
        }
        machine.run(&format!("ip route add default via 10.{number}.0.1"));
        let launch = launch.wrapper(&Vec::from_iter(self.wrapper().iter().map(String::as_str)));
        let launch = launch.listen(&format!("0.0.0.0:{port}"));
        let node = machine
            .enter(|| launch.flags(&["--roller", &format!("https://{NAME}/v1/azimuth")]).start());
        self.machines.push(machine);
        node
    }

    fn examine(&self, machine: usize, node: &Node) -> (String, String) {
        let (wrapper, doctor) = (self.wrapper(), node.command(&["doctor", "--json"]));
        let mut command = Command::new(&wrapper[0]);
        command.args(&wrapper[1..]).arg(doctor.get_program()).args(doctor.get_args());
        doctor::results(self.machines[machine].enter(|| Job::start(&mut command)).finish())
    }
}

/// Every ship sends each of the others a plea and reads a private value of theirs, all at once.
#[track_caller]
fn assert_all_speak(nodes: &[&Node], round: u64) {
    let started = std::time::Instant::now();
    thread::scope(|scope| {
        for &node in nodes {
            let others = nodes.iter().filter(|other| other.ship != node.ship);
            others.for_each(|&other| _ = scope.spawn(move || speak(node, other, round)));
            scope.spawn(move || {
                let mut sink = node.host();
                sink.perform(Request::Sink);
                (1..nodes.len()).for_each(|_| _ = sink.ack_next());
            });
        }
    });
    println!("round {round} took {:.1?}", started.elapsed());
}

fn speak(from: &Node, to: &Node, round: u64) {
    let (mut host, mut flow) = (from.host(), 100 * round);
    // A plea fails if its receiver turns out to have breached.
    wait_until("an ack", || {
        flow += 1;
        let plea = Host::plea(to.ship, flow, 1, Content::Noun(noun("%hello")));
        matches!(host.call(plea), Reply::Done { error: None })
    });
    let (at, value) = (format!("/note/{round}"), noun(&format!("[%atom {}]", from.ship)));
    to.host().publish(Audience::Ship(from.ship), &at, &value);
    let source = Source { ship: to.ship, path: path(&at), space: Space::Private, via: Vec::new() };
    assert_eq!(host.read(source), value);
}

#[test]
fn five_ranks_join_with_one_command_each_and_go_on_through_every_change() {
    let Some(mut world) = World::new() else {
        return skip("a network of machines needs root, iproute2, dnsmasq and mount namespaces");
    };
    let lives = [1, 2].map(|life| Keys::new(PLANET, life, 0));
    [ZOD, NEC, STAR, NECS_STAR, PLANET].into_iter().for_each(|ship| world.roller.set(ship));
    world.name_galaxies("10.0.0.2", "10.1.0.2");
    let zod = world.start(Launch::new(ZOD), 13337);
    let nec = world.start(Launch::new(NEC), 13338);
    let star = world.start(Launch::new(STAR), 0);
    let planet = world.start(Launch::key_file(key_file(&lives).as_bytes()), 0);
    let moon = world.start(Launch::key_file(&planet.run(&["moon", "new"]).success()), 0);
    let comet = world.start(Launch::comet(), 0);
    let _necs_star = world.start(Launch::new(NECS_STAR), 0);
    assert_eq!(comet.ship.default_sponsor(), STAR);
    assert_all_speak(&[&zod, &star, &planet, &moon, &comet], 1);
    for (machine, node, way) in [
        (0, &zod, "galaxy=skip stun=skip sponsor=skip"),
        (3, &planet, "galaxy=ok stun=ok sponsor=ok"),
        (4, &moon, "galaxy=ok stun=ok sponsor=ok"),
        (5, &comet, "galaxy=ok stun=ok sponsor=ok"),
    ] {
        let (steps, report) = world.examine(machine, node);
        assert!(
            steps.starts_with(&format!("node=ok keys=ok clock=ok name=ok {way} nat=ok")),
            "{report}"
        );
    }

    // A new life.
    world.roller.set(lives[1].clone());
    wait_until("the planet's new life", || life_and_rift(&planet) == (2, 0));
    assert_all_speak(&[&zod, &star, &planet, &moon, &comet], 2);

    // A breach, onto a new pier on another machine.
    drop(star);
    world.roller.set(Keys::new(STAR, 2, 1));
    let star = world.start(Launch::new(Keys::new(STAR, 2, 1)), 0);
    assert_all_speak(&[&zod, &star, &planet, &moon, &comet], 3);

    // An escape to another galaxy's star, which takes the moon along.
    world.roller.set_under(NECS_STAR, lives[1].clone());
    nec.await_sponsees(3);
    assert_all_speak(&[&zod, &nec, &star, &planet, &moon, &comet], 4);

    // A galaxy's change of address.
    world.machines[0].run("ip address flush dev net");
    world.machines[0].run("ip address add 10.0.0.3/24 dev net");
    world.machines[0].run("ip route replace default via 10.0.0.1");
    world.name_galaxies("10.0.0.3", "10.1.0.2");
    let late = Keys::from(Ship::new(0x1_0101));
    world.roller.set(late.clone());
    let late = world.start(Launch::new(late), 0);
    assert_all_speak(&[&zod, &star, &planet, &moon, &comet, &late], 5);
    wait_until("the new address", || star.log().contains("~zod is at 10.0.0.3:13337"));
}
