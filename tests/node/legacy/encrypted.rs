//! Private and group reads over Fine, on a link that lets no Mesa through.

use mesa_serf_proto::host::{Audience, Protocol, Reply, Request, SnubList, Source, Space};
use mesa_wire::legacy::{EncryptedPath, Kind, Lock, Packet, Request as FineRequest};
use mesa_wire::{Noun, Path};

use super::pin;
use crate::support::{
    BUD, Faults, Job, KIB, NEC, Node, Proxy, Sample, Socket, Verdict, ZOD, noun, path, random_atom,
    wait_for, wait_until,
};

const SECRET: &[u8] = b"secret";

#[test]
fn private_and_group_files_come_whole_and_hidden() {
    let (zod, nec) = Node::pair();
    let link = fine_link(&nec, &zod);
    let add = |node: &Node, hex: &str| {
        Job::with_input(&mut node.command(&["group", "add", "zod", "1"]), hex.as_bytes()).finish()
    };
    for node in [&zod, &nec] {
        add(node, &"a1".repeat(64)).success();
    }
    add(&nec, &format!("{}{}", "a1".repeat(32), "b2".repeat(32))).refusal("another key");

    for (to, from) in [(["--to", "nec"], &["--private"][..]), (["--group", "1"], &["--group", "1"])]
    {
        let sample = Sample::random(300 * KIB);
        zod.publish("/secret", &sample, &to);
        let mut get = nec.get(ZOD, "/secret", link.address);
        let download = Job::start(get.args(from).arg("-o").arg(nec.file("copy")));
        nec.assert_downloaded(download, "copy", &sample);
    }
    assert_eq!(nec.count("counters", "fragments_fetched"), 0);
}

#[test]
fn a_value_at_the_limit_is_served_and_one_past_it_is_left_to_mesa() {
    let (zod, nec) = Node::pair();
    let link = fine_link(&nec, &zod);
    let (mut host, mut reader) = (zod.host(), nec.host());
    let [(long, _), (short, value)] = [("/long", 0), ("/short", 16)].map(|(at, spare)| {
        let value = Noun::cell("atom", random_atom((8 << 20) - spare, 1));
        host.publish(Audience::Ship(NEC), at, &value);
        let source = Source { via: vec![link.address], ..zod.source(Space::Private, at) };
        (reader.start_read(source), value)
    });
    assert!(reader.value(&short) == value);
    assert_eq!(nec.count("tables", "open_reads"), 1);
    nec.route(ZOD, zod.address);
    reader.value(&long);
    assert!(nec.count("counters", "fragments_fetched") > 0);
}

#[test]
fn a_host_is_asked_for_a_private_value_in_the_name_of_its_reader() {
    let (zod, nec) = Node::pair();
    let link = fine_link(&nec, &zod);
    let (mut reader, mut server, value) = (nec.host(), zod.host(), noun("[%txt 'secret']"));
    server.perform(Request::Bind { prefix: path("/secret") });
    let source = Source { via: vec![link.address], ..zod.source(Space::Private, "/secret/1") };
    let read = reader.start_read(source);
    let Reply::Scry { ticket, reader: Some(NEC), .. } = server.receive().1 else { panic!() };
    server.perform(Request::Give { ticket, value: Some(value.clone()) });
    assert_eq!(reader.value(&read), value);
}

#[test]
fn all_of_a_long_group_key_is_in_the_name_after_a_restart() {
    let (zod, mut nec) = Node::pair();
    pin(&nec, ZOD, Some(Protocol::Legacy));
    nec.host().perform(Request::GroupAddLong { ship: ZOD, group: 1000, key: [7; 64].into() });
    nec.crash_and_resume();
    let asked = asked_path(&nec, zod.source(Space::Group(1000), "/g/x/1/app//1/note"));
    // From another implementation of the cipher.
    let ciphertext =
        "0v139k2.9t70g.i6et6.54ios.idj0d.ei908.v014o.7k58r.n0afi.73ie6.l1n80.2t29c.8g201";
    assert_eq!(asked.as_str(), format!("/a/x/1//fine/shut/1.000/{ciphertext}"));
}

#[test]
fn a_name_gets_no_answer_for_another_reader_or_once_its_own_is_snubbed() {
    let ((zod, nec), bud) = (Node::pair(), Node::start(BUD));
    zod.introduce(&bud);
    pin(&nec, ZOD, Some(Protocol::Legacy));
    let (mut host, value) = (zod.host(), Noun::cell("txt", SECRET.to_vec()));
    for audience in [Audience::Ship(NEC), Audience::Ship(BUD), Audience::Public] {
        host.publish(audience, "/secret", &value);
    }
    let genuine = asked_path(&nec, zod.source(Space::Private, "/secret"));
    let hidden = EncryptedPath::parse(&genuine).unwrap().hidden;
    let [for_bud, next_life] = [Lock::Reader(BUD, 1), Lock::Reader(NEC, 2)]
        .map(|lock| EncryptedPath { lock, hidden: hidden.clone() }.to_path().unwrap());

    // Each is asked for until the node has answered a public path many times over.
    let is_answered = |asked: &Path| {
        let (socket, mut answers) = (Socket::new(), Vec::new());
        wait_until("public answers", || {
            for at in [asked.as_str(), "/secret"] {
                let content = &FineRequest { number: 1, path: &format!("/~zod/0/1{at}") }.encode();
                let (kind, lives) = (Kind::Request, [1, 1]);
                let packet =
                    Packet { kind, sender: NEC, receiver: ZOD, lives, origin: None, content };
                socket.send(zod.address, &packet.encode());
            }
            let answer = socket.receive_within(std::time::Duration::from_millis(100));
            answers.extend(answer.map(|(datagram, _)| shows_secret(&datagram)));
            answers.len() >= 20
        });
        answers.contains(&false)
    };
    wait_until("the genuine name's answer", || is_answered(&genuine));
    assert!(!is_answered(&for_bud) && !is_answered(&next_life));
    host.perform(Request::Snub { list: SnubList::Deny, ships: vec![NEC] });
    assert!(!is_answered(&genuine));
}

/// It also drops whatever shows a path in the clear, so that a read which did so would fail.
fn fine_link(reader: &Node, publisher: &Node) -> Proxy {
    pin(reader, publisher.ship, Some(Protocol::Legacy));
    Proxy::with_hook(publisher.address, Faults::default(), |_, datagram| {
        let is_fine = |packet: Packet| matches!(packet.kind, Kind::Request | Kind::Response);
        let passes = Packet::decode(datagram).is_ok_and(is_fine) && !shows_secret(datagram);
        if passes { Verdict::Pass } else { Verdict::Drop }
    })
}

fn shows_secret(datagram: &[u8]) -> bool {
    datagram.windows(SECRET.len()).any(|bytes| bytes == SECRET)
}

/// The path that a node asks ~zod for over Fine.
fn asked_path(reader: &Node, source: Source) -> Path {
    let (socket, mut host) = (Socket::new(), reader.host());
    host.start_read(Source { via: vec![socket.address()], ..source });
    wait_for("a request", || {
        let (datagram, _) = socket.receive();
        let packet = Packet::decode(&datagram).ok().filter(|it| it.kind == Kind::Request)?;
        FineRequest::decode(packet.content)?.path.strip_prefix("/~zod/0/1").map(path)
    })
}
