//! Moons: making them, and getting their keys from their parents.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mesa_serf_proto::host::{
    Audience, Content, FlowName, Notice, Peer, PeerFlow, Reply, Request, Space,
};
use mesa_wire::legacy::{Kind, Packet};
use mesa_wire::{Noun, Rank, Ship, aura};
use nix::sys::signal::Signal;

use crate::support::*;

const MOON: Ship = moon_of(ZOD, 1);

#[test]
fn a_moon_and_a_stranger_to_it_meet_whichever_speaks_first_in_either_protocol() {
    for (moon_speaks, protocol) in [(true, "mesa"), (false, "mesa"), (true, "legacy")] {
        let (zod, nec) = acquaintances();
        nec.run(&["peer", "pin", "zod", protocol]).success();
        let moon = new_moon(&zod, MOON).start();
        moon.meet(nec.identity());
        moon.run(&["peer", "pin", "nec", protocol]).success();
        let (from, to) = if moon_speaks { (&moon, &nec) } else { (&nec, &moon) };
        from.route(to.ship, to.address);
        assert_pings(from, to.ship);
        assert_eq!(known(&nec, MOON), Some(moon.identity()));
    }
}

#[test]
fn a_moon_is_reached_through_the_galaxy_of_its_parent() {
    let zod = Node::start(ZOD);
    let [star, reader] =
        [STAR, Ship::new(0x200)].map(|ship| Launch::new(ship).under(zod.address).start());
    [&star, &reader].into_iter().for_each(|other| zod.introduce(other));
    star.introduce(&reader);
    let moon = new_moon(&star, moon_of(STAR, 7)).under(zod.address).start();
    [&zod, &star, &reader].into_iter().for_each(|other| moon.meet(other.identity()));

    let value = noun("[%atom 7]");
    moon.host().publish(Audience::Ship(reader.ship), "/note", &value);
    let mut source = moon.source(Space::Private, "/note");
    source.via.clear();
    assert_eq!(reader.host().read(source), value);
}

#[test]
fn a_host_is_asked_for_the_parent_of_an_awaited_moon() {
    let [zod, nec] = [ZOD, NEC].map(Node::start);
    zod.meet(nec.identity());
    nec.route(ZOD, zod.address);
    let moon = new_moon(&zod, MOON).start();
    let value = noun("[%atom 7]");
    moon.host().publish(Audience::Public, "/note", &value);

    let mut host = nec.host();
    let read = host.start_read(moon.source(Space::Public, "/note"));
    host.perform(Request::Watch);
    host.find(|_, reply| matches!(reply, Reply::Notice(Notice::Stranger { ship: ZOD })));
    nec.meet(zod.identity());
    assert_eq!(host.value(&read), value);
}

#[test]
fn a_subscriber_hears_of_each_change_through_crashes_and_its_own_absence() {
    let (mut zod, mut nec) = acquaintances();
    // It asks before there is such a moon.
    let mut host = nec.host();
    host.send(Request::Ping { ship: MOON });
    wait_until("the subscription", || zod.count("tables", "moon_subscriptions") == 1);
    zod.run(&["moon", "new", &MOON.to_string()]).success();
    await_keys(&nec, &zod, (1, 0));

    zod.crash_and_resume();
    zod.route(NEC, nec.address);
    zod.run(&["moon", "rekey", &MOON.to_string()]).success();
    await_keys(&nec, &zod, (2, 0));

    let _ = nec.stop(Signal::SIGKILL);
    zod.run(&["moon", "rekey", &MOON.to_string(), "--breach"]).success();
    nec.resume();
    await_keys(&nec, &zod, (3, 1));
}

#[test]
fn a_subscription_is_made_again_after_the_parent_breaches() {
    let (zod, nec) = acquaintances();
    zod.run(&["moon", "new", &MOON.to_string()]).success();
    let mut host = nec.host();
    host.send(Request::Ping { ship: MOON });
    await_keys(&nec, &zod, (1, 0));

    let key_file = Keys::new(ZOD, 2, 1).file().into_bytes().into();
    zod.host().perform(Request::Rekey { key_file });
    assert_eq!(zod.count("tables", "moon_subscriptions"), 0);
    zod.run(&["moon", "rekey", &MOON.to_string()]).success();
    nec.meet(zod.identity());
    await_keys(&nec, &zod, (2, 0));
}

#[test]
fn a_restored_subscriber_subscribes_afresh() {
    let (zod, mut nec) = acquaintances();
    zod.run(&["moon", "new", &MOON.to_string()]).success();
    let mut host = nec.host();
    host.send(Request::Ping { ship: MOON });
    await_keys(&nec, &zod, (1, 0));
    let backup = nec.file("backup");
    nec.run(&["backup", backup.to_str().unwrap()]).success();
    zod.run(&["moon", "rekey", &MOON.to_string()]).success();
    await_keys(&nec, &zod, (2, 0));
    wait_until("the boon's ack", || zod.count("tables", "queued_messages") == 0);

    let _ = nec.stop(Signal::SIGKILL);
    fs::remove_dir_all(nec.pier()).unwrap();
    nec.run(&["restore", backup.to_str().unwrap()]).success();
    nec.resume();
    nec.route(ZOD, zod.address);
    await_keys(&nec, &zod, (2, 0));
}

#[test]
fn a_moon_that_was_added_by_hand_is_asked_about_when_it_shows_a_new_life() {
    for protocol in ["mesa", "legacy"] {
        let (zod, nec) = acquaintances();
        let moon = new_moon(&zod, MOON).start();
        moon.introduce(&nec);
        let key_file = zod.run(&["moon", "rekey", &MOON.to_string()]).success().into();
        moon.host().perform(Request::Rekey { key_file });
        moon.run(&["peer", "pin", "nec", protocol]).success();
        moon.route(NEC, nec.address);
        assert_pings(&moon, NEC);
    }
}

#[test]
fn a_parent_answers_in_the_forms_of_jael_and_leaves_other_pleas_to_its_host() {
    let (zod, nec) = acquaintances();
    let (mut sink, mut jael) = (zod.host(), nec.host());
    sink.perform(Request::Sink);
    let pass = || Noun::from(known(&zod, MOON).unwrap().pass).to_text(300).unwrap();
    let assert_boon = |jael: &mut Host, text: String| {
        let (_, boon) = jael.find(|_, reply| matches!(reply, Reply::Boon { .. }));
        let Reply::Boon { payload, .. } = boon else { unreachable!() };
        assert_eq!(payload, noun(&format!("[%public-keys-result {text}]")));
    };
    let plea = |token, payload: String| Request::Plea {
        flow: FlowName { ship: ZOD, name: 1u32.into() },
        token,
        vane: "j".into(),
        path: noun("/public-keys"),
        payload: Content::Noun(noun(&payload)),
    };

    let subscribe = jael.send(plea(1, format!("[0 %public-keys {MOON} ~ ~]")));
    assert_eq!(jael.done(&subscribe), None);
    assert_boon(&mut jael, "%full ~".into());
    zod.run(&["moon", "new", &MOON.to_string()]).success();
    let first = pass();
    assert_boon(&mut jael, format!("%full [{MOON} 0 1 [[1 1 {first}] ~ ~] ~] ~ ~"));
    zod.run(&["moon", "rekey", &MOON.to_string(), "--breach"]).success();
    assert_boon(&mut jael, format!("%diff {MOON} %rift 0 1"));
    assert_boon(&mut jael, format!("%diff {MOON} %keys [1 1 {first}] 2 1 {}", pass()));

    let cancel = jael.send(plea(2, format!("[0 %nuke {MOON} ~ ~]")));
    assert_eq!(jael.done(&cancel), None);
    assert_eq!(zod.count("tables", "moon_subscriptions"), 0);
    for (token, set) in [(3, "~".to_owned()), (4, format!("{MOON} [~bud ~ ~] ~"))] {
        let payload = format!("[0 %public-keys {set}]");
        jael.send(plea(token, payload.clone()));
        assert_eq!(sink.ack_next().payload, noun(&payload));
    }
}

#[test]
fn a_parent_is_believed_only_about_its_own_moons_and_never_takes_one_back() {
    let (zod, nec) = acquaintances();
    let bud = Node::start(BUD);
    nec.meet(bud.identity());
    let (foreign, unasked, last) = (moon_of(BUD, 1), moon_of(ZOD, 2), moon_of(ZOD, 3));
    let mut host = nec.host();
    for ship in [MOON, foreign, last] {
        host.send(Request::Ping { ship });
    }
    wait_until("the subscriptions", || zod.count("tables", "moon_subscriptions") == 2);

    // The parent's host writes on the flow that its node serves.
    let Reply::Flows(flows) = zod.host().call(Request::Flows { ship: Some(NEC) }) else { panic!() };
    let flow = PeerFlow { ship: NEC, rift: 0, bone: flows[0].bone };
    let pass = Noun::from(bud.identity().pass).to_text(300).unwrap();
    let claims =
        [(MOON, 5, 5), (MOON, 4, 6), (MOON, 6, 4), (foreign, 1, 0), (unasked, 1, 0), (BUD, 9, 9)];
    for (token, (ship, life, rift)) in (1..).zip(claims.into_iter().chain([(last, 1, 0)])) {
        let point = format!("{ship} {rift} {life} [[{life} 1 {pass}] ~ ~] ~");
        let payload = Content::Noun(noun(&format!("[%public-keys-result %full [{point}] ~ ~]")));
        zod.host().perform(Request::Boon { flow, token, payload });
    }
    wait_until("the last boon", || known(&nec, last).is_some());
    assert_eq!(known(&nec, MOON).map(|peer| (peer.life, peer.rift)), Some((5, 5)));
    assert_eq!([foreign, unasked].map(|ship| known(&nec, ship)), [None, None]);
    assert_eq!(known(&nec, BUD), Some(bud.identity()));
}

#[test]
fn a_flood_of_false_moons_is_rationed_and_holds_up_no_host() {
    let (zod, nec) = acquaintances();
    zod.run(&["moon", "new", &MOON.to_string()]).success();
    let (socket, mut number) = (Socket::new(), 1);
    wait_until("the flood to be heard", || {
        for _ in 0..50 {
            number += 1;
            let (sender, content) = (moon_of(ZOD, number), &[1; 32][..]);
            let kind = Kind::Fragment;
            let packet =
                Packet { kind, sender, receiver: NEC, lives: [1, 1], origin: None, content };
            socket.send(nec.address, &packet.encode());
        }
        nec.count("drops", "legacy_from_stranger") >= 500
    });
    assert!((1..=32).contains(&nec.count("tables", "watched_moons")));

    let mut host = nec.host();
    host.send(Request::Ping { ship: MOON });
    await_keys(&nec, &zod, (1, 0));
    wait_until("the rumours to be dropped", || {
        nec.count("tables", "watched_moons") == 1 && zod.count("tables", "moon_subscriptions") == 1
    });
}

#[test]
fn a_new_moon_has_a_private_key_file_of_the_form_that_vere_needs() {
    let zod = Node::start(ZOD);
    let file = zod.file("moon.key");
    let name = file.to_str().unwrap();
    let moon: Ship = zod.run(&["moon", "new", "-o", name]).text().trim().parse().unwrap();
    assert_eq!((moon.rank(), moon.default_sponsor()), (Rank::Moon, ZOD));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let text = fs::read_to_string(&file).unwrap();
    let feed = Noun::cue(&aura::parse_base64(&text).unwrap()).unwrap();
    let [version, ship, rift, keys, end] = feed.as_tuple().unwrap();
    assert_eq!(
        [version, ship, rift, end],
        [&noun("[2 ~]"), &moon.into(), &Noun::NULL, &Noun::NULL]
    );
    assert_eq!(keys.as_cell().unwrap().0, &noun("1"));

    let before = known(&zod, moon);
    let (moon_name, foreign) = (moon.to_string(), moon_of(NEC, 1).to_string());
    zod.run(&["moon", "new", &moon_name]).refusal("exists already");
    zod.run(&["moon", "new", &foreign]).refusal("is not a moon of ~zod");
    zod.run(&["moon", "new", "marzod"]).refusal("is not a moon of ~zod");
    zod.run(&["moon", "rekey", &MOON.to_string()]).refusal("does not exist");
    zod.run(&["moon", "rekey", &moon_name, "-o", name]).refusal("exists");
    assert_eq!((known(&zod, moon), fs::read_to_string(&file).unwrap()), (before, text.clone()));
    Launch::key_file(text.as_bytes()).start().run(&["moon", "new"]).refusal("can have no moons");
}

const fn moon_of(parent: Ship, number: u128) -> Ship {
    Ship::new(number << 32 | parent.number())
}

/// ~zod, and ~nec who knows where it is.
fn acquaintances() -> (Node, Node) {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    (zod, nec)
}

fn new_moon(parent: &Node, moon: Ship) -> Launch {
    Launch::key_file(&parent.run(&["moon", "new", &moon.to_string()]).success())
}

fn known(node: &Node, ship: Ship) -> Option<Peer> {
    let Reply::Peers(peers) = node.host().call(Request::Peers) else { panic!("no peers") };
    peers.into_iter().find(|peer| peer.ship == ship)
}

/// Waits until a subscriber has what the parent has of [`MOON`], which is at this life and rift.
#[track_caller]
fn await_keys(subscriber: &Node, parent: &Node, (life, rift): (u32, u32)) {
    let truth = known(parent, MOON).unwrap();
    assert_eq!((truth.life, truth.rift), (life, rift));
    wait_until("the moon's keys", || known(subscriber, MOON).as_ref() == Some(&truth));
}

#[track_caller]
fn assert_pings(node: &Node, ship: Ship) {
    let mut host = node.host();
    let ping = host.send(Request::Ping { ship });
    assert_eq!(host.done(&ping), None);
}
