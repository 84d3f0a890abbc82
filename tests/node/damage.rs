//! Damage costs what was damaged and no more, and is named.

use std::fs;
use std::os::unix::fs::FileExt;

use mesa_serf_proto::host::{Audience, Content, Reply, Request, Space};
use mesa_wire::Noun;
use nix::sys::signal::Signal;

use crate::support::*;

const JOURNALS: [&str; 2] = ["journal", "journal-twin"];
const TREES: [&str; 2] = ["records.redb", "records-twin.redb"];

#[test]
fn a_publish_outlives_a_flipped_bit_in_the_journal() {
    for files in [&JOURNALS[..1], &JOURNALS] {
        let (mut zod, nec) = Node::pair();
        publish(&zod, 0..1);
        _ = zod.stop(Signal::SIGKILL);
        flip(&zod.pier(), files, &marked(0));
        zod.resume();
        assert_named(&zod, "journal");
        assert_eq!(zod.host().refusal(rival(0)).tag, "taken");
        if files.len() == 2 {
            publish(&zod, 0..1);
        }
        assert_eq!(nec.host().read(zod.source(Space::Public, "/0")), value(0));
    }
}

#[test]
fn a_flipped_bit_in_the_records_costs_one_value_at_most() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        for files in [&TREES[..1], &TREES[1..], &TREES] {
            let (mut zod, nec) = Node::pair();
            publish(&zod, 0..200);
            _ = zod.stop(signal);
            flip(&zod.pier(), files, &marked(17));
            zod.resume();
            assert_named(&zod, files[0]);
            assert_eq!(listed(&zod), 201 - files.len());
            assert_eq!(zod.host().refusal(rival(17)).tag, "taken");
            publish(&zod, 17..18);
            assert_eq!(nec.host().read(zod.source(Space::Public, "/17")), value(17));
            zod.run(&["unpublish", "/18"]).success();
            zod.run(&["check"]).success();
        }
    }
}

#[test]
fn damage_to_a_pier_of_the_first_format_costs_one_value() {
    let launch = Launch::comet();
    copy_files(
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/piers/format-1").as_ref(),
        &launch.pier(),
    );
    let data = mesa_wire::Atom::from(Vec::from_iter(1..=20));
    let media_type = path("/application/octet-stream").to_noun();
    let small = Noun::tuple(["mime".into(), media_type, 20u32.into(), data.into()]).jam();
    flip(&launch.pier(), &TREES[..1], &small);
    let zod = launch.start();
    assert_named(&zod, "/small is lost");
    let list = zod.run(&["list"]).text();
    assert!(list.contains("/large") && !list.contains("/small"), "{list}");
    zod.run(&["publish", "/small", Sample::random(9).name()]).refusal("another value");
}

#[test]
fn a_path_stays_taken_when_its_record_is_damaged_under_a_running_node() {
    let (mut zod, nec) = Node::pair();
    // More than the database keeps in memory.
    let mut host = zod.host();
    let large = |number: u64| Noun::cell("atom", random_atom(15_000, number));
    (0..400)
        .for_each(|it| host.publish(Audience::Public, &format!("/taken/{it:03}/x"), &large(it)));
    zod.stop(Signal::SIGTERM).success();
    zod.resume();
    flip(&zod.pier(), &TREES[..1], b"/taken/200/x");
    assert_eq!(listed(&zod), 400);
    assert!(nec.host().read(zod.source(Space::Public, "/taken/200/x")) == large(200));
    assert_named(&zod, TREES[0]);
    zod.run(&["publish", "/taken/200/x", Sample::random(9).name()]).refusal("another value");
}

#[test]
fn a_repair_saves_what_damage_to_both_copies_has_left() {
    let (mut zod, nec) = Node::pair();
    let sample = Sample::random(100_000);
    zod.publish("/large", &sample, &[]);
    publish(&zod, 0..200);
    let identity = zod.identity();
    zod.stop(Signal::SIGTERM).success();
    let zero_page = |name, needle: &[u8]| {
        let file = fs::File::options().write(true).open(zod.pier().join(name)).unwrap();
        for at in places_of(&fs::read(zod.pier().join(name)).unwrap(), needle) {
            file.write_all_at(&[0; 4096], (at - at % 4096) as u64).unwrap();
        }
    };
    TREES.into_iter().for_each(|name| zero_page(name, &marked(150)));
    let original = fs::read(zod.pier().join(TREES[0])).unwrap();
    zod.try_resume().unwrap_err().refusal("mesa check --repair");
    assert!(!zod.run(&["check"]).status.success());

    let said = zod.run(&["check", "--repair"]).text();
    assert!(said.contains("records are lost"), "{said}");
    assert!(fs::read(zod.pier().join("damaged/1-records.redb")).unwrap() == original);
    zod.run(&["check"]).success();
    zod.resume();
    assert_eq!(zod.identity(), identity);
    assert!((150..201).contains(&listed(&zod)));
    nec.assert_gets(&zod, "/large", &[], &sample);
}

#[test]
fn a_pier_that_lacks_its_files_is_never_taken_for_a_new_one() {
    let mut comet = Launch::comet().start();
    comet.publish("/large", &Sample::random(100_000), &[]);
    comet.stop(Signal::SIGTERM).success();
    for name in TREES.into_iter().chain(JOURNALS).skip(1).chain([TREES[0], "format"]) {
        fs::remove_file(comet.pier().join(name)).unwrap();
        if !JOURNALS[..1].contains(&name) && name != TREES[1] {
            assert!(!comet.try_resume().unwrap_err().status.success(), "without {name}");
        }
    }
    assert!(comet.pier().join("values/0").exists());
}

#[test]
fn a_damaged_plea_fails_and_those_behind_it_go_on() {
    for protocol in ["mesa", "legacy"] {
        let (mut zod, mut nec) = Node::pair();
        zod.run(&["peer", "pin", "nec", protocol]).success();
        nec.stop(Signal::SIGTERM).success();
        let large = Noun::from(random_atom(3 << 20, 1));
        let plea =
            |token, payload: &Noun| Host::plea(NEC, 0, token, Content::Noun(payload.clone()));
        let mut host = zod.host();
        host.send(plea(1, &large));
        host.send(plea(2, &2u32.into()));
        wait_until("the queue", || zod.count("tables", "queued_messages") >= 2);
        zod.stop(Signal::SIGTERM).success();
        let [file] = &files_under(&zod.pier().join("values"))[..] else { panic!() };
        let mut bytes = fs::read(file).unwrap();
        bytes[2_500_000] ^= 4;
        fs::write(file, bytes).unwrap();

        zod.resume();
        nec.resume();
        let (mut host, mut sink) = (zod.host(), nec.host());
        let [first, second] = [host.send(plea(1, &large)), host.send(plea(2, &2u32.into()))];
        zod.route(NEC, nec.address);
        assert!(host.done(&first).unwrap().as_cell().unwrap().0.is("damaged"));
        assert_named(&zod, "plea 1 for ~nec");
        let third = host.send(plea(3, &large));
        sink.perform(Request::Sink);
        assert!([(); 2].map(|()| sink.ack_next().payload) == [2u32.into(), large]);
        assert_eq!([host.done(&second), host.done(&third)], [None, None]);
    }
}

#[test]
fn a_check_of_a_running_node_names_a_damaged_value_and_a_repair_keeps_its_path() {
    let (mut zod, nec) = Node::pair();
    let sample = Sample::random(3 * MIB);
    zod.publish("/film", &sample, &[]);
    zod.run(&["check"]).success();
    let file = fs::File::options().write(true).open(zod.pier().join("values/0")).unwrap();
    file.write_all_at(b"damage", 2 * MIB).unwrap();
    let checked = zod.run(&["check"]);
    assert!(
        !checked.status.success() && String::from_utf8_lossy(&checked.stdout).contains("/film")
    );
    assert_named(&zod, "/film");
    zod.run(&["check", "--repair"]).refusal("stop it");

    zod.stop(Signal::SIGTERM).success();
    assert!(zod.run(&["check", "--repair"]).text().contains("/film is damaged; it is lost"));
    assert!(zod.pier().join("damaged/1-values-0").exists());
    zod.resume();
    zod.run(&["publish", "/film", Sample::random(9).name()]).refusal("another value");
    zod.publish("/film", &sample, &[]);
    nec.assert_gets(&zod, "/film", &[], &sample);
}

#[test]
fn a_follower_is_told_of_a_lost_wave_and_goes_on() {
    let (mut zod, nec) = Node::pair();
    for sample in [Sample::of(b"one"), Sample::random(50_000), Sample::of(b"three")] {
        zod.run(&["append", "/log", sample.name()]).success();
    }
    fs::remove_file(zod.pier().join("values/0")).unwrap();
    let via = zod.address.to_string();
    let follow =
        Job::start(&mut nec.command(&["follow", "zod", "/log", "--count", "2", "--via", &via]));
    wait_until("the loss to be named", || zod.status()["damaged"][0] == "/mesa/wave/all/2/log");
    zod.stop(Signal::SIGTERM).success();
    zod.run(&["check", "--repair"]).success();
    zod.resume();
    let Outcome { stdout, stderr, .. } = follow.finish();
    assert!(stdout == b"onethree" && stderr.contains("missed"), "{stderr}");
}

#[test]
fn records_that_have_gone_back_to_their_last_checkpoint_are_not_believed() {
    let mut zod = Node::start(ZOD);
    let trees = || fs::read(zod.pier().join(TREES[0])).unwrap();
    // This one finds the journal full, and so is in the trees alone.
    let last = (0..100).find(|&number| {
        publish(&zod, number..number + 1);
        trees().windows(32).any(|bytes| bytes == marked(number))
    });
    _ = zod.stop(Signal::SIGKILL);
    flip(&zod.pier(), &TREES, &marked(last.unwrap()));
    zod.resume();
    assert_eq!(zod.host().refusal(rival(last.unwrap())).tag, "taken");
}

#[test]
fn a_path_that_is_damaged_in_both_copies_stops_the_node_and_is_named() {
    let (mut zod, at) = (Node::start(ZOD), "a-path-of-some-length");
    zod.publish(&format!("/{at}"), &Sample::of(b"value"), &[]);
    let trees = || fs::read(zod.pier().join(TREES[0])).unwrap();
    (0..100)
        .take_while(|_| !trees().windows(at.len()).any(|bytes| bytes == at.as_bytes()))
        .for_each(|number| publish(&zod, number..number + 1));
    _ = zod.stop(Signal::SIGKILL);
    flip(&zod.pier(), &TREES, at.as_bytes());
    zod.try_resume().unwrap_err().refusal("records.redb");
    zod.run(&["check", "--repair"]).success();
    zod.resume();
}

#[test]
fn a_request_that_is_cancelled_while_its_file_is_copied_changes_nothing() {
    let zod = Node::start(ZOD);
    let file = fs::File::create_new(zod.file("huge")).unwrap();
    file.write_all_at(&[1], GIB).unwrap();
    let content = || Content::Mime {
        media_type: path("/a/b"),
        file: fs::File::open(zod.file("huge")).unwrap(),
    };
    let (audience, mut host) = (Audience::Public, zod.host());
    for request in [
        Request::Publish { audience, path: path("/0"), value: content() },
        Request::Append { audience, path: path("/log"), number: None, value: content() },
        Host::plea(NEC, 0, 1, content()),
    ] {
        let target = host.send(request);
        host.find(|id, reply| *id == target && matches!(reply, Reply::Progress { .. }));
        host.perform(Request::Cancel { target });
        wait_until("the copy to go", || files_under(&zod.pier().join("values")).is_empty());
    }
    publish(&zod, 0..1);
    let span = host.call(Request::Series { audience, path: path("/log"), retention: None });
    assert!(matches!(span, Reply::Span(span) if span.latest == 0));
    assert_eq!(zod.count("tables", "queued_messages"), 0);
}

/// Bytes that only this value's jam holds.
fn marked(number: u64) -> Vec<u8> {
    value(number).jam()[16..48].to_vec()
}

fn value(number: u64) -> Noun {
    Noun::cell("atom", random_atom(64, number))
}

fn publish(node: &Node, numbers: std::ops::Range<u64>) {
    let mut host = node.host();
    numbers
        .for_each(|number| host.publish(Audience::Public, &format!("/{number}"), &value(number)));
}

fn rival(number: u64) -> Request {
    let (path, value) = (path(&format!("/{number}")), Content::Noun(value(!number)));
    Request::Publish { audience: Audience::Public, path, value }
}

fn listed(node: &Node) -> usize {
    node.run(&["list", "--json"]).json().as_array().unwrap().len()
}

/// Flips a bit of every copy of `needle` in these files, in place.
fn flip(pier: &std::path::Path, names: &[&str], needle: &[u8]) {
    for path in names.iter().map(|name| pier.join(name)) {
        let file = fs::File::options().write(true).open(&path).unwrap();
        for at in places_of(&fs::read(&path).unwrap(), needle) {
            file.write_all_at(&[needle[8] ^ 1], at as u64 + 8).unwrap();
        }
    }
}

#[track_caller]
fn places_of(bytes: &[u8], needle: &[u8]) -> Vec<usize> {
    let places = Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at..].starts_with(needle)));
    assert!(!places.is_empty(), "the bytes are not in the file");
    places
}

#[track_caller]
fn assert_named(node: &Node, text: &str) {
    let status = node.run(&["status"]).text();
    assert!(status.contains(text) && node.log().contains(text), "{status}\n{}", node.log());
}
