//! The host socket: serving on demand, and hosts that misbehave.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use mesa_serf_proto::host::{Audience, Content, Notice, Reply, Request, Source, Space};
use mesa_wire::Noun;
use mesa_wire::packet::Part;

use crate::support::*;

/// These forms are fixed, so they are written out here and not taken from our own client.
#[test]
fn the_fixed_messages_have_their_documented_forms() {
    let (zod, nec) = Node::pair();
    let (mut server, mut client) = (Raw::connect(&zod), Raw::connect(&nec));
    client
        .exchange(&format!("[1 %dear ~zod 0x7f00.0001 {:#x}]", zod.address.port()), "[1 %okay ~]");
    server.exchange("[1 %grow /note %txt 'hi']", "[1 %okay ~]");
    client.exchange("[2 %keen ~zod /note]", "[2 %sage %txt 'hi']");

    server.exchange("[2 %bind /live]", "[2 %okay ~]");
    client.send(&noun("[3 %chum ~zod /live/1]"));
    let scry = server.receive();
    let ticket = scry.as_tuple::<4>().unwrap()[2].as_atom().unwrap().to_u64().unwrap();
    let ticket = mesa_wire::aura::decimal(ticket.into());
    assert_eq!(scry, noun(&format!("[2 %scry {ticket} /live/1 ~ ~nec]")));
    server.exchange(&format!("[3 %give {ticket} ~ %txt 'yours']"), "[3 %okay ~]");
    assert_eq!(client.receive(), noun("[3 %sage %txt 'yours']"));

    let mut server = Raw::connect(&zod);
    server.exchange("[4 %sink ~]", "[4 %okay ~]");
    client.send(&noun("[4 %plea ~zod %chat 1 %g /ge/chat 42]"));
    assert_eq!(server.receive(), noun("[4 %plea ~nec 0 0 1 %g /ge/chat 42]"));
    server.exchange("[5 %done ~nec 0 0 1 ~]", "[5 %okay ~]");
    assert_eq!(client.receive(), noun("[4 %done ~]"));
}

#[test]
fn askers_of_one_name_cause_one_scry() {
    let zod = Node::start(ZOD);
    let mut server = zod.host();
    server.perform(Request::Bind { prefix: path("/live") });
    let askers = [(); 5].map(|()| Socket::new());
    // Three ask at once, and the others each after the last look-up has found nothing.
    for group in [0..3, 3..4, 4..5] {
        for asker in &askers[group.clone()] {
            asker.peek(zod.address, public_name(ZOD, "publ/1/live/popular", Part::First));
        }
        zod.await_unanswered(group.end);
    }
    // One host's replies come in order, so every `%scry` is ahead of the answer to this.
    server.send(Request::Downloads);
    let replies = [(); 2].map(|()| server.receive().1);
    let [Reply::Scry { ticket, path, reader: None }, Reply::Downloads(_)] = &replies else {
        panic!("{replies:?}")
    };
    assert_eq!(path.as_str(), "/live/popular");
    server.perform(Request::Give { ticket: *ticket, value: Some(noun("[%txt 'hi']")) });
    let pages = askers.map(|asker| asker.receive().0);
    assert!(pages.iter().all(|page| *page == pages[0]));
}

#[test]
fn a_host_hears_when_a_peer_goes_quiet_and_when_it_is_back() {
    let (zod, nec) = Node::pair();
    let value = noun("[%txt 'hi']");
    zod.host().publish(Audience::Public, "/note", &value);
    let (gate, mut host) = (Gate::new(zod.address, 0), nec.host());
    host.perform(Request::Watch);
    let read =
        host.start_read(Source { via: vec![gate.address], ..zod.source(Space::Public, "/note") });
    host.find(|_, reply| matches!(reply, Reply::Notice(Notice::Quiet { ship: ZOD })));
    gate.open();
    host.perform(Request::Prod { ships: vec![ZOD] });
    assert_eq!(host.value(&read), value);
    host.find(|_, reply| matches!(reply, Reply::Notice(Notice::Heard { ship: ZOD })));

    assert!(nec.status().to_string().contains(&gate.address.to_string()));
    host.perform(Request::Tame { ship: ZOD });
    assert!(nec.status()["peers"][0]["lane"].is_null());
}

#[test]
fn a_bad_frame_fails_and_every_host_goes_on() {
    let zod = Node::start(ZOD);
    let (processes, mut bystander, mut host) =
        (zod.processes(), Raw::connect(&zod), Raw::connect(&zod));
    let requests = [
        (0, vec![]),
        (0, vec![0xff; 100]),
        (0, noun("7").jam()),
        (1, noun("[1 %nonsense ~]").jam()),
        (2, noun("[2 %keen [1 2] /path]").jam()),
        (3, noun("[3 %grow /path 7]").jam()),
        (4, noun("[4 %give 99 ~]").jam()),
        (5, noun("[5 %done ~nec 0 0 1 ~]").jam()),
        (6, Noun::tuple([6u32.into(), "keen".into(), NEC.into(), bomb()]).jam()),
        (7, Noun::tuple([7u32.into(), bomb(), bomb()]).jam()),
        (8, Noun::tuple([8u32.into(), "keen".into(), NEC.into(), deep()]).jam()),
    ];
    for (id, body) in requests {
        host.send_bytes(&body);
        host.expect_failure(id);
    }
    for header in [b"GET /", &[0, 0xff, 0xff, 0xff, 0xff]] {
        let mut host = Raw::connect(&zod);
        host.0.write_all(header).unwrap();
        host.expect_failure(0);
    }
    let mut half_sent = Raw::connect(&zod);
    half_sent.0.write_all(&[0, 0, 0, 0, 1, 42]).unwrap();
    for host in [&mut host, &mut bystander] {
        host.exchange("[9 %grow /note %txt 'hi']", "[9 %okay ~]");
    }
    assert_eq!(zod.processes(), processes);
}

#[test]
fn nouns_built_to_explode_cross_the_network_at_the_size_of_their_jams() {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let (mut sink, mut host) = (zod.host(), nec.host());
    sink.perform(Request::Sink);
    for (token, noun) in [(1, bomb()), (2, deep())] {
        let (value, at) = (Noun::cell("noun", noun.clone()), format!("/{token}"));
        sink.publish(Audience::Public, &at, &value);
        assert!(host.read(zod.source(Space::Public, &at)).jam() == value.jam());
        Job::start(&mut nec.get(ZOD, &at, zod.address)).finish().refusal("--jam");
        host.send(Host::plea(ZOD, 0, token, Content::Noun(noun.clone())));
        assert!(sink.ack_next().payload.jam() == noun.jam());
    }
}

#[test]
fn a_host_that_stops_reading_meets_back_pressure_and_others_go_on() {
    const VALUES: u32 = 128;
    let (zod, nec) = Node::pair();
    let [small, large] = [10 << 10, 1 << 20].map(|bytes| Noun::cell("atom", random_atom(bytes, 1)));
    let (mut publisher, mut deaf) = (zod.host(), Raw::connect(&nec));
    publisher.publish(Audience::Public, "/small", &small);
    nec.route(ZOD, zod.address);
    for id in 1..=VALUES {
        let at = format!("/large/{id}");
        publisher.publish(Audience::Public, &at, &large);
        deaf.send(&Noun::tuple([id.into(), "keen".into(), ZOD.into(), path(&at).to_noun()]));
    }
    wait_until("the node to stop fetching", || nec.count("tables", "download_bytes") == 0);
    assert!(nec.host().read(zod.source(Space::Public, "/small")) == small);
    let fetched_bytes = nec.count("counters", "fragments_fetched") * KIB;
    assert!(fetched_bytes < 80 * MIB, "{fetched_bytes} bytes were fetched for a deaf host");

    for _ in 0..VALUES {
        assert!(*deaf.receive().as_tuple::<3>().unwrap()[2] == large);
    }
}

/// A jam of a few hundred bytes, whose tree has 2^60 leaves.
fn bomb() -> Noun {
    (0..60).fold(Noun::from(1u32), |noun, _| Noun::cell(noun.clone(), noun))
}

fn deep() -> Noun {
    (0..1_000_000).fold(Noun::NULL, |noun, _| Noun::cell(noun, 1u32))
}

fn framed(body: &[u8]) -> Vec<u8> {
    [&[0][..], &(body.len() as u32).to_le_bytes(), body].concat()
}

/// A host that writes its own frames.
struct Raw(UnixStream);

impl Raw {
    fn connect(node: &Node) -> Self {
        // The pier's own name may be too long for a socket address.
        let pier = File::open(node.pier()).unwrap();
        let stream =
            UnixStream::connect(format!("/proc/self/fd/{}/host.sock", pier.as_raw_fd())).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    fn send(&mut self, message: &Noun) {
        self.send_bytes(&message.jam());
    }

    fn send_bytes(&mut self, body: &[u8]) {
        self.0.write_all(&framed(body)).unwrap();
    }

    #[track_caller]
    fn receive(&mut self) -> Noun {
        let mut header = [0; 5];
        self.0.read_exact(&mut header).unwrap();
        let [0, length @ ..] = header else { panic!("{header:?} is no header") };
        let mut body = vec![0; u32::from_le_bytes(length) as usize];
        self.0.read_exact(&mut body).unwrap();
        Noun::cue(&body).unwrap()
    }

    #[track_caller]
    fn exchange(&mut self, request: &str, reply: &str) {
        self.send(&noun(request));
        assert_eq!(self.receive(), noun(reply));
    }

    #[track_caller]
    fn expect_failure(&mut self, id: u32) {
        let reply = self.receive();
        let [its_id, tag, _] = reply.as_tuple().unwrap();
        assert!(*its_id == id.into() && tag.is("fail"), "{reply:?} is no failure of {id}");
    }
}
