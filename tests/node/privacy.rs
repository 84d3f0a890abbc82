//! One-reader and group values, and what others can learn of them.

use std::sync::mpsc;

use mesa_serf_proto::host::{Audience, Content, Request, Source, Space};
use mesa_wire::packet::{Body, Name, Packet};

use crate::support::*;

const SECRET_PATH: &str = "/hidden-place";
const SECRET: &[u8] = b"the secret text ";

#[test]
fn an_eavesdropper_sees_neither_path_nor_value() {
    let (zod, nec) = Node::pair();
    let sample = Sample::of(&SECRET.repeat(1000));
    share_group(&zod, &nec, "1");
    let overheard = |audience: &[&str], space: &[&str]| {
        let (record, recorded) = mpsc::channel();
        let proxy = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
            let _ = record.send(datagram.to_vec());
            Verdict::Pass
        });
        zod.publish(SECRET_PATH, &sample, audience);
        // A read that stalls tries every lane that it knows, and would go round the proxy.
        nec.host().perform(Request::Tame { ship: ZOD });
        let copy = Job::start(nec.get(ZOD, SECRET_PATH, proxy.address).args(space)).finish();
        sample.assert_read_from(&copy.success()[..]);
        let traffic = recorded.try_iter().collect::<Vec<_>>().concat();
        [SECRET_PATH.as_bytes(), SECRET].map(|text| holds_at_any_bit(&traffic, text))
    };
    assert_eq!(overheard(&["--to", "nec"], &["--private"]), [false; 2]);
    assert_eq!(overheard(&["--group", "1"], &["--group", "1"]), [false; 2]);
    assert_eq!(overheard(&[], &[]), [true; 2], "the search must find what is public");
}

#[test]
fn a_third_ship_and_a_group_outsider_get_nothing() {
    let (zod, nec) = Node::pair();
    let bud = Node::start(BUD);
    zod.introduce(&bud);
    let sample = Sample::of(SECRET);
    zod.run(&["group", "create", "1"]).success();
    zod.run(&["group", "grant", "nec", "1"]).success();
    zod.publish(SECRET_PATH, &sample, &["--to", "nec"]);
    zod.publish(SECRET_PATH, &sample, &["--group", "1"]);

    let get = |flags: &[&str]| Job::start(bud.get(ZOD, SECRET_PATH, zod.address).args(flags));
    get(&["--group", "1"]).finish().refusal("group");
    let guess = "ab".repeat(32);
    Job::with_input(&mut bud.command(&["group", "add", "zod", "1"]), guess.as_bytes())
        .finish()
        .success();
    // Unlike the commands below, these do not go on to ask why, which ~zod would answer.
    let mut outsider = bud.host();
    for space in [Space::Public, Space::Private, Space::Group(1)] {
        outsider.start_read(zod.source(space, SECRET_PATH));
    }
    zod.await_unanswered(3);
    assert_eq!(zod.count("counters", "packets_out"), 0);

    let via = zod.address.to_string();
    let attempts = [
        get(&["--timeout", "1"]),
        get(&["--timeout", "1", "--private"]),
        get(&["--timeout", "1", "--group", "1"]),
        Job::start(&mut bud.command(&[
            "group",
            "fetch",
            "zod",
            "1",
            "--via",
            &via,
            "--timeout",
            "1",
        ])),
    ];
    for outcome in attempts.map(Job::finish) {
        assert!(
            outcome.stdout.is_empty() && outcome.stderr.contains("timed out"),
            "{}",
            outcome.stderr
        );
    }

    nec.run(&["group", "fetch", "zod", "1", "--via", &via]).success();
    nec.assert_gets(&zod, SECRET_PATH, &["--private"], &sample);
    nec.assert_gets(&zod, SECRET_PATH, &["--group", "1"], &sample);
}

#[test]
fn a_large_group_value_streams_and_a_removed_key_is_gone() {
    let (zod, nec) = Node::pair();
    share_group(&zod, &nec, "7");
    let sample = Sample::random(20 * MIB);
    zod.publish("/club", &sample, &["--group", "7"]);
    nec.assert_gets(&zod, "/club", &["--group", "7"], &sample);
    let listed = || nec.run(&["group", "list", "--json"]).json();
    assert_eq!(listed(), serde_json::json!([{ "ship": "~zod", "id": 7 }]));
    nec.run(&["group", "remove", "zod", "7"]).success();
    assert_eq!(listed(), serde_json::json!([]));
    Job::start(nec.get(ZOD, "/club", zod.address).args(["--group", "7"])).finish().refusal("group");
}

/// The keystream depends on the key and the path alone, not on the group's number.
#[test]
fn one_key_never_encrypts_two_values_at_one_path() {
    let zod = Node::start(ZOD);
    let mut host = zod.host();
    let add = |group| Request::GroupAdd { ship: ZOD, group, key: [7; 32].into() };
    let publish = |group, text: &str| {
        let value = Content::Noun(mesa_wire::Noun::cell("txt", text));
        Request::Publish { audience: Audience::Group(group), path: path("/note"), value }
    };
    host.perform(add(1));
    host.perform(publish(1, "one"));
    host.perform(Request::GroupRemove { ship: ZOD, group: 1 });
    for group in [1, 2] {
        // Refusing the key is as good as refusing the value.
        host.call(add(group));
        host.refusal(publish(group, "two"));
    }
}

#[test]
fn a_group_key_loads_however_it_was_saved() {
    let (zod, nec) = Node::pair();
    let add = |node: &Node, key: &[u8]| {
        Job::with_input(&mut node.command(&["group", "add", "zod", "1"]), key).finish()
    };
    let (key, sample) = ("0123456789abcdef".repeat(4), Sample::random(10));
    add(&zod, key.as_bytes()).success();
    zod.publish("/club", &sample, &["--group", "1"]);
    add(&nec, &key.as_bytes()[..60]).refusal("60 hex digits");
    let pasted = format!("\u{feff}0x{}\r\n {}\r\n", key[..30].to_uppercase(), &key[30..]);
    add(&nec, &pasted.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).success();
    nec.assert_gets(&zod, "/club", &["--group", "1"], &sample);
}

#[test]
fn a_sealed_name_of_301_bytes_works_and_a_longer_one_is_refused() {
    let (zod, nec) = Node::pair();
    let (record, recorded) = mpsc::channel();
    let proxy = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
        if let Ok(Packet { body: Body::Peek(name), .. }) = Packet::decode(datagram) {
            let _ = record.send(name.encoded_len());
        }
        Verdict::Pass
    });
    let (mut publisher, mut reader, value) = (zod.host(), nec.host(), noun("[%atom 1]"));
    // A sealed path grows in steps of up to three bytes, which the group's digits fill in.
    for group in [1, 10, 100] {
        for host in [&mut publisher, &mut reader] {
            host.perform(Request::GroupAdd { ship: ZOD, group, key: [group as u8; 32].into() });
        }
        let refusal = (125..200).find_map(|length| {
            let source = zod.source(Space::Group(group), &format!("/{}", "a".repeat(length)));
            let (audience, path) = (Audience::Group(group), source.path.clone());
            let source = Source { via: vec![proxy.address], ..source };
            match publisher.call(Request::Publish {
                audience,
                path,
                value: Content::Noun(value.clone()),
            }) {
                mesa_serf_proto::host::Reply::Okay => assert_eq!(reader.read(source), value),
                _ => return Some(reader.refusal(Request::Read { source, progress: false })),
            }
            None
        });
        assert!(refusal.unwrap().text.contains("301"));
    }
    assert_eq!(recorded.try_iter().max(), Some(Name::MAX_BYTES));
}

fn share_group(publisher: &Node, member: &Node, id: &str) {
    publisher.run(&["group", "create", id]).success();
    publisher.run(&["group", "grant", &member.ship.to_string(), id]).success();
    let (ship, via) = (publisher.ship.to_string(), publisher.address.to_string());
    member.run(&["group", "fetch", &ship, id, "--via", &via]).success();
}

/// A jam puts its atoms at any bit offset.
fn holds_at_any_bit(traffic: &[u8], text: &[u8]) -> bool {
    (0..8).any(|shift| {
        let pairs = traffic.array_windows().map(|&pair| u16::from_le_bytes(pair));
        let shifted: Vec<_> = pairs.map(|pair| (pair >> shift) as u8).collect();
        shifted.windows(text.len()).any(|window| window == text)
    })
}
