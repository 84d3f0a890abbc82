//! Pleas, boons and corks between two nodes.

use std::collections::HashSet;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;

use mesa_serf_proto::host::{Content, FlowName, Notice, Reply, Request, SnubList};
use mesa_wire::packet::MAX_PACKET_BYTES;
use mesa_wire::{Noun, Ship};

use crate::support::*;

#[test]
fn a_small_plea_and_its_ack_take_one_round_trip() {
    let (zod, nec) = Node::pair();
    let (link, mut sender, mut sink) = (Socket::new(), nec.host(), zod.host());
    nec.route(ZOD, link.address());
    sink.perform(Request::Sink);
    let plea = sender.send(Host::plea(ZOD, 0, 1, Content::Noun("hello".into())));
    let answer = Socket::new();
    answer.send(zod.address, &link.receive_poke());
    assert_eq!(sink.ack_next().payload, "hello".into());
    link.send(nec.address, &answer.receive().0);
    assert_eq!(sender.done(&plea), None);
}

#[test]
fn no_plea_between_ships_of_any_rank_makes_too_long_a_packet() {
    let rank =
        |number: u128| [number, number + 1].map(|ship| Keys::new(Ship::new(ship), 1000, 1 << 24));
    let pairs = [0, 1 << 8, 1 << 16, 1 << 63].map(|number| rank(number).map(Launch::new));
    for pair in pairs.into_iter().chain([[Launch::comet(), Launch::comet()]]) {
        let [from, to] = pair.map(Launch::start);
        from.introduce(&to);
        let proxy = Proxy::new(to.address, Faults::default());
        from.route(to.ship, proxy.address);
        let (mut sender, mut sink) = (from.host(), to.host());
        sink.perform(Request::Sink);
        let payloads = (780..=1030).map(|bytes| (bytes as u64, Noun::from(random_atom(bytes, 1))));
        for (token, payload) in payloads.clone() {
            sender.send(Host::plea(to.ship, 0, token, Content::Noun(payload)));
        }
        for (bytes, payload) in payloads {
            assert!(sink.ack_next().payload == payload, "{bytes} bytes from {}", from.ship);
        }
        assert!(proxy.counters().largest_bytes <= MAX_PACKET_BYTES, "from {}", from.ship);
    }
}

#[test]
fn a_token_that_is_sent_again_gives_the_same_answer_and_no_second_plea() {
    let (zod, mut nec, mut sink) = linked();
    let error = noun("[%refused [%leaf 110 111 0] 0]");
    let plea = |token: u64| Host::plea(ZOD, 0, token, Content::Noun(token.into()));
    let mut sender = nec.host();
    let sent = [sender.send(plea(10)), sender.send(plea(20))];
    let Plea { flow, number, .. } = sink.next_plea();
    sink.perform(Request::Done { flow, number, error: Some(error.clone()) });
    sink.ack_next();
    let expected = [Some(error), None];
    assert_eq!(sent.map(|id| sender.done(&id)), expected);

    nec.crash_and_resume();
    nec.route(ZOD, zod.address);
    let mut sender = nec.host();
    let sent = [sender.send(plea(10)), sender.send(plea(20))];
    assert_eq!(sent.map(|id| sender.done(&id)), expected);
    sender.send(plea(30));
    assert_eq!(sink.next_plea(), Plea { flow, number: 3, payload: 30u64.into() });
}

#[test]
fn a_plea_is_offered_again_until_it_is_answered() {
    let (mut zod, nec, mut sink) = linked();
    let mut sender = nec.host();
    let plea = sender.send(Host::plea(ZOD, 0, 1, Content::Noun("again".into())));
    let offered = sink.next_plea();
    for crashes in [false, true] {
        drop(sink);
        if crashes {
            zod.crash_and_resume();
        }
        sink = zod.host();
        sink.perform(Request::Sink);
        assert_eq!(sink.next_plea(), offered);
    }
    assert!(sender.client.receive_timeout(std::time::Duration::ZERO).unwrap().is_none());
    sink.perform(Request::Done { flow: offered.flow, number: 1, error: None });
    assert_eq!(sender.done(&plea), None);
}

#[test]
fn a_plea_of_100_mebibytes_arrives_without_being_held_in_memory() {
    let (zod, nec) = Node::pair_with(&["--cache-size", "8MiB"]);
    nec.route(ZOD, zod.address);
    let (mut sender, mut sink, sample) = (nec.host(), zod.host(), Sample::random(100 * MIB));
    sink.perform(Request::Sink);
    let (media_type, file) = (path("/text/plain"), File::open(&sample.path).unwrap());
    let plea = sender.send(Host::plea(ZOD, 0, 1, Content::Mime { media_type, file }));
    let (_, Reply::PleaFile { flow, number, mut file }) = sink.receive() else { panic!("no file") };
    let mut jam = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut jam)).unwrap();
    let message = Noun::cue(&jam).unwrap();
    let [.., length, data] = message.as_tuple::<8>().unwrap();
    assert_eq!(*length, sample.bytes.into());
    sample.assert_read_from(data.as_atom().unwrap().bytes());
    sink.perform(Request::Done { flow, number, error: None });
    assert_eq!(sender.done(&plea), None);

    for node in [&zod, &nec] {
        let peak_bytes = node.peak_bytes();
        assert!(peak_bytes < 80 * MIB, "{} took {peak_bytes} bytes", node.ship);
        wait_until("the plea to leave the disk", || disk_usage(&node.pier()) < 16 * MIB);
    }
}

#[test]
fn a_flood_of_pleas_is_held_back_and_none_is_lost() {
    const FLOWS: u64 = 600;
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let (mut sender, payload) = (nec.host(), Noun::from(random_atom(15_000, 1)));
    for flow in 0..FLOWS {
        sender.send(Host::plea(ZOD, flow, 1, Content::Noun(payload.clone())));
    }
    wait_until("the limit", || {
        // A sender slows down for a ship that acks nothing.
        nec.run(&["poke", "zod", "--agent", "ping", "~"]).success();
        zod.count("drops", "poke_over_limit") > 0
    });
    assert!(zod.status()["tables"]["arrived_bytes"].as_u64().unwrap() <= 8 * MIB);

    let mut sink = zod.host();
    sink.perform(Request::Sink);
    let bones: HashSet<_> = (0..FLOWS).map(|_| sink.ack_next().flow.bone).collect();
    assert_eq!(bones.len() as u64, FLOWS);
}

#[test]
fn a_plea_over_a_gibibyte_is_nacked_without_being_fetched() {
    let (zod, nec, mut sink) = linked();
    let file = File::create_new(nec.file("sparse")).unwrap();
    file.write_all_at(&[1], GIB).unwrap();
    let mut sender = nec.host();
    let huge = sender.send(Host::plea(ZOD, 0, 1, Content::Mime { media_type: path("/a"), file }));
    assert!(sender.done(&huge).unwrap().as_cell().unwrap().0.is("too-large"));
    assert_eq!(zod.count("counters", "fragments_fetched"), 0);
    sender.send(Host::plea(ZOD, 0, 2, Content::Noun(Noun::NULL)));
    assert_eq!(sink.next_plea().number, 2);
}

#[test]
fn boons_that_back_up_are_reported_and_then_arrive() {
    const BOONS: u64 = 100;
    let (zod, mut nec, mut sink) = linked();
    sink.perform(Request::Watch);
    // A node may drop the requests of a host that has gone.
    let mut opener = nec.host();
    opener.send(Host::plea(ZOD, 0, 1, Content::Noun(Noun::NULL)));
    let Plea { flow, .. } = sink.ack_next();
    let _ = nec.stop(nix::sys::signal::Signal::SIGKILL);
    let payload = |token| Noun::from(random_atom(5000, token));
    for token in 1..=BOONS {
        sink.send(Request::Boon {
            flow,
            token: token.into(),
            payload: Content::Noun(payload(token)),
        });
    }
    sink.find(|_, reply| matches!(reply, Reply::Notice(Notice::Clog(clogged)) if *clogged == flow));

    nec.resume();
    nec.route(ZOD, zod.address);
    let mut host = nec.host();
    host.perform(Request::Resume { flow: FlowName { ship: ZOD, name: 0u64.into() } });
    for expected in 1..=BOONS {
        let (_, Reply::Boon { number, payload: boon }) = host.receive() else { panic!("no boon") };
        assert!(number == expected && boon == payload(expected));
    }
}

#[test]
fn corked_flows_leave_next_to_nothing_on_disk() {
    let (zod, nec, mut sink) = linked();
    sink.perform(Request::Watch);
    let mut sender = nec.host();
    let mut open_and_cork = |flows: std::ops::Range<u64>| {
        let corks: Vec<_> = (flows.clone())
            .map(|flow| {
                sender.send(Host::plea(
                    ZOD,
                    flow,
                    1,
                    Content::Noun(random_atom(20_000, flow).into()),
                ));
                sender.send(Request::Cork { flow: FlowName { ship: ZOD, name: flow.into() } })
            })
            .collect();
        flows.for_each(|_| drop(sink.ack_next()));
        for cork in corks {
            assert_eq!(sender.done(&cork), None);
            sink.find(|_, reply| matches!(reply, Reply::Notice(Notice::Corked(_))));
        }
    };
    let sizes = || [&zod, &nec].map(|node| disk_usage(&node.pier()));
    (0..5).for_each(|round| open_and_cork(round * 25..(round + 1) * 25));
    let early = sizes();
    (5..20).for_each(|round| open_and_cork(round * 25..(round + 1) * 25));
    wait_until("the pleas to leave the disk", || {
        sizes().into_iter().zip(early).all(|(late, early)| late < early + 2 * MIB)
    });
}

#[test]
fn pings_and_first_contact_need_no_host() {
    let (zod, nec) = Node::pair();
    let via = zod.address.to_string();
    nec.run(&["poke", "zod", "g", "/gf", "[0 0]", "--via", &via]).success();
    nec.run(&["poke", "zod", "--agent", "ping", "~", "--via", &via]).success();
}

#[test]
fn a_snubbed_ship_is_not_heard_until_the_list_changes() {
    let (zod, nec, mut sink) = linked();
    let bud = Node::start(BUD);
    zod.introduce(&bud);
    bud.route(ZOD, zod.address);
    let mut senders = [nec.host(), bud.host()];
    for (token, list, ship) in [(1, SnubList::Deny, NEC), (2, SnubList::Allow, BUD)] {
        sink.perform(Request::Snub { list, ships: vec![ship] });
        let before = zod.count("drops", "poke_snubbed");
        let snubbed = senders[0].send(Host::plea(ZOD, 0, token, Content::Noun(Noun::NULL)));
        wait_until("the snubbed poke", || zod.count("drops", "poke_snubbed") > before);
        let heard = senders[1].send(Host::plea(ZOD, 0, token, Content::Noun(Noun::NULL)));
        assert_eq!(sink.ack_next().flow.ship, BUD);
        sink.perform(Request::Snub { list: SnubList::Deny, ships: Vec::new() });
        senders[0].perform(Request::Prod { ships: vec![ZOD] });
        assert_eq!(sink.ack_next().flow.ship, NEC);
        assert_eq!([senders[0].done(&snubbed), senders[1].done(&heard)], [None, None]);
    }
}

#[test]
fn poke_and_listen_carry_a_noun_and_a_nack_between_shells() {
    let (zod, nec) = Node::pair();
    let via = zod.address.to_string();
    let poke = || nec.run(&["poke", "zod", "g", "/test", "[%hello 1.000]", "--via", &via]);
    let listener = Job::start(&mut zod.command(&["listen", "--count", "1"]));
    poke().success();
    let printed = listener.finish().text();
    assert!(printed.contains("~nec") && printed.contains("%hello 1.000"), "{printed}");

    let listener =
        Job::start(&mut zod.command(&["listen", "--count", "1", "--nack", "no \x1b[2Jway"]));
    let nacked = poke();
    assert!(
        !nacked.status.success()
            && nacked.stderr.contains("way")
            && !nacked.stderr.contains('\x1b')
    );
    listener.finish().success();
}

/// ~nec has a route to ~zod, whose host is taking pleas.
fn linked() -> (Node, Node, Host) {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    (zod, nec, sink)
}
