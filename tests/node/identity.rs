//! Who a ship is: key files, comets, peers' keys, rotation and breaches.

use std::fs;

use mesa_serf_proto::host::{Content, Notice, Peer, Reply, Request};
use mesa_wire::Rank;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn each_form_of_key_file_boots_its_ship() {
    let vectors: Value =
        serde_json::from_str(include_str!("../data/vectors/key-files.json")).unwrap();
    for vector in vectors.as_array().unwrap() {
        let node = Launch::key_file(vector["text"].as_str().unwrap().as_bytes()).start();
        let keys = vector["keys"].as_array().unwrap();
        let newest = keys.iter().max_by_key(|key| key["life"].as_u64()).unwrap();
        let status = node.status();
        assert_eq!(status["ship"], vector["ship"]);
        assert_eq!((&status["life"], &status["pass"]), (&newest["life"], &newest["pass"]));
        assert_eq!(status["rift"], vector["rift"].as_u64().unwrap_or(0));
    }
}

#[test]
fn a_key_file_loads_however_it_was_saved_and_is_never_shown() {
    let keys = Keys::from(ZOD);
    let (clean, expected) = (keys.file(), Node::start(ZOD).identity());
    let pasted = format!("\u{feff}  {}\r\n {} \r\n", &clean[..40], &clean[40..]);
    let utf16 = |order: fn(u16) -> [u8; 2]| pasted.encode_utf16().flat_map(order).collect();
    for saved in [pasted.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let node = Launch::key_file(&saved).wrapper(&["env", "MESA_LOG=trace"]).start();
        assert_eq!(node.identity(), expected);
        let shown = format!("{} {}", node.log(), node.status());
        assert!(!shown.contains(&clean[20..40]) && !shown.contains(&hex::encode(&keys.ring[1..9])));
    }
}

#[test]
fn a_bad_key_file_is_refused_by_cause_and_leaves_no_pier() {
    let clean = Keys::from(ZOD).file();
    let mut other_suite = Keys::from(ZOD);
    other_suite.ring[0] = b'C';
    let cases = [
        (&clean[..clean.len() - 12], "cut short"),
        (&other_suite.file(), "suite C"),
        ("", "empty"),
    ];
    for (content, cause) in cases {
        let launch = Launch::key_file(content.as_bytes());
        launch.spawn().finish().refusal(cause);
        assert!(!launch.pier().exists(), "{cause}");
    }
}

#[test]
fn flags_that_name_another_ship_change_nothing() {
    let mut zod = Node::start(ZOD);
    let before = zod.identity();
    let key_file = zod.file("other-key");
    fs::write(&key_file, Keys::from(NEC).file()).unwrap();
    zod.run(&["rekey", key_file.to_str().unwrap()]).refusal("~nec");
    zod.stop(Signal::SIGTERM).success();
    for flags in [["--fake", "nec"], ["--fake", "zod"], ["--key-file", key_file.to_str().unwrap()]]
    {
        zod.run(&[&["run", "--listen", "127.0.0.1:0"], &flags[..]].concat()).refusal("~zod");
    }
    zod.resume();
    assert_eq!(zod.identity(), before);
}

#[test]
fn new_comets_keep_their_names_and_attest_to_each_other() {
    let [mut one, other] = [(); 2].map(|()| Launch::comet().start());
    assert!(one.ship.rank() == Rank::Comet && one.ship != other.ship);
    one.crash_and_resume();
    assert_eq!(one.status()["ship"], one.ship.to_string());

    let sample = Sample::random(5000);
    let (ship, via) = (other.ship.to_string(), other.address.to_string());
    one.run(&["publish", "/for-you", sample.name(), "--to", &ship]).refusal("`mesa poke`");
    one.run(&["poke", &ship, "--agent", "ping", "~", "--via", &via]).success();
    one.publish("/for-you", &sample, &["--to", &ship]);
    other.assert_gets(&one, "/for-you", &["--private"], &sample);
}

#[test]
fn an_unknown_comet_pokes_its_galaxy_and_is_answered() {
    let comet = Launch::comet().start();
    let galaxy = Node::start(comet.ship.galaxy());
    comet.meet(galaxy.identity());
    let (ship, via) = (galaxy.ship.to_string(), galaxy.address.to_string());
    comet.run(&["poke", &ship, "--agent", "ping", "~", "--via", &via]).success();
}

#[test]
fn a_read_from_a_stranger_says_so_and_goes_on_once_keys_are_supplied() {
    let [zod, nec] = [ZOD, NEC].map(Node::start);
    let sample = Sample::random(5000);
    zod.publish("/file", &sample, &[]);
    let download = nec.download(ZOD, "/file", zod.address, "copy");
    wait_until("word of the keys", || download.stderr().contains("mesa peer add"));
    let pass = zod.status()["pass"].take();
    nec.run(&["peer", "add", "zod", pass.as_str().unwrap()]).success();
    nec.assert_downloaded(download, "copy", &sample);

    let listed = || nec.run(&["peer", "list", "--json"]).json();
    assert_eq!(
        listed(),
        json!([{ "ship": "~zod", "life": 1, "rift": 0, "sponsor": "~zod", "pass": pass }])
    );
    nec.run(&["peer", "remove", "zod"]).success();
    assert_eq!(listed(), json!([]));
}

#[test]
fn weak_keys_and_keys_that_go_backwards_are_refused() {
    let nec = Node::start(NEC);
    let [old, new] =
        [Keys::new(ZOD, 1, 0), Keys::new(ZOD, 2, 1)].map(|keys| Node::start(keys).identity());
    let mut host = nec.host();
    let neutral_point = [&[1][..], &[0; 31]].concat();
    let weak = [&old.pass.bytes()[..33], &neutral_point].concat().into();
    assert!(host.refusal(Request::Meet(Peer { pass: weak, ..old.clone() })).text.contains("weak"));
    host.perform(Request::Meet(new.clone()));
    host.refusal(Request::Meet(old.clone()));
    host.refusal(Request::Meet(Peer { rift: 0, ..new.clone() }));
    host.perform(Request::PeerRemove { ship: ZOD });
    host.refusal(Request::Meet(old));
}

#[test]
fn downloads_and_flows_go_on_across_a_rotation_at_either_end() {
    let (mut zod, mut nec) = Node::pair();
    let sample = Sample::random(24 * MIB);
    let spaces: [(&[&str], &[&str]); 2] = [(&[], &[]), (&["--to", "nec"], &["--private"])];
    for (life, (audience, space)) in (2..).zip(spaces) {
        zod.publish("/file", &sample, audience);
        // A read that stalls tries every lane that it knows, and would go round the gate.
        nec.host().perform(Request::Tame { ship: ZOD });
        let gate = Gate::new(zod.address, 20 * MIB);
        let mut get = nec.get(ZOD, "/file", gate.address);
        let download = Job::start(get.args(space).arg("-o").arg(nec.file("copy")));
        gate.wait_for(20 * MIB);
        for node in [&zod, &nec] {
            let key_file = Keys::new(node.ship, life, 0).file();
            fs::write(node.file("key"), &key_file).unwrap();
            Job::with_input(&mut node.command(&["rekey"]), key_file.as_bytes()).finish().success();
            assert_eq!(node.identity().life, life);
        }
        zod.introduce(&nec);
        gate.open();
        nec.assert_downloaded(download, "copy", &sample);

        zod.crash_and_resume();
        nec.crash_and_resume();
        nec.route(ZOD, zod.address);
        let (mut sender, mut sink) = (nec.host(), zod.host());
        sink.perform(Request::Sink);
        let plea = sender.send(Host::plea(ZOD, 0, life.into(), Content::Noun(life.into())));
        assert_eq!(sink.ack_next().number, u64::from(life) - 1);
        assert_eq!(sender.done(&plea), None);
    }
}

#[test]
fn no_checkpoint_from_before_a_breach_is_used_after_it() {
    let (zod, mut nec) = Node::pair();
    zod.publish("/file", &Sample::of(&vec![7; 32 * MIB as usize]), &[]);
    let gate = Gate::new(zod.address, 30 * MIB);
    let download = nec.download(ZOD, "/file", gate.address, "copy");
    gate.wait_for(30 * MIB);
    drop(download);
    nec.crash_and_resume();

    let (reborn, sample) = (Node::start(Keys::new(ZOD, 2, 1)), Sample::random(32 * MIB));
    reborn.publish("/file", &sample, &[]);
    nec.meet(reborn.identity());
    nec.assert_gets(&reborn, "/file", &[], &sample);
}

#[test]
fn a_breach_voids_flows_and_tells_the_host() {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    zod.route(NEC, nec.address);
    let plea = |ship, text: &str| Host::plea(ship, 0, 1, Content::Noun(text.into()));
    let (mut host, mut old_peer) = (nec.host(), zod.host());
    for request in [Request::Watch, Request::Sink] {
        host.perform(request);
    }
    let unanswered = host.send(plea(ZOD, "to the old ship"));
    old_peer.send(plea(NEC, "from the old ship"));
    host.ack_next();

    let reborn = Node::start(Keys::new(ZOD, 2, 1));
    reborn.introduce(&nec);
    assert!(matches!(host.outcome(&unanswered), Reply::Fail(failure) if failure.tag == "breach"));
    host.find(|_, reply| matches!(reply, Reply::Notice(Notice::Breach { ship: ZOD, rift: 1 })));

    // The same bone and number now mean a new message.
    reborn.route(NEC, nec.address);
    let mut new_peer = reborn.host();
    new_peer.perform(Request::Sink);
    new_peer.send(plea(NEC, "from the new ship"));
    let heard = host.ack_next();
    assert_eq!((heard.flow.rift, heard.flow.bone, heard.number), (1, 0, 1));
    assert_eq!(heard.payload, "from the new ship".into());

    host.send(Host::plea(ZOD, 1, 1, Content::Noun("to the new ship".into())));
    let heard = new_peer.ack_next();
    assert_eq!((heard.number, heard.payload), (1, "to the new ship".into()));
    host.refusal(plea(ZOD, "to the old ship"));
}
