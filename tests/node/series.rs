//! Sticky reads, and series: appending, following, and asking for the latest.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Stdio;

use mesa_serf_proto::host::{Audience, Case, Content, Reply, Request, Space, Span, Start};
use mesa_wire::packet::{Body, Packet, Part};
use mesa_wire::{Noun, Ship};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{
    Gate, Host, Job, Keys, Launch, MIB, NEC, Node, Outcome, Sample, Socket, ZOD, files_under, noun,
    path, public_name, random_atom, wait_until,
};

fn append(publisher: &Node, flags: &[&str], input: &str) {
    let mut command = publisher.command(&[&["append", "/log"], flags].concat());
    Job::with_input(&mut command, input.as_bytes()).finish().success();
}

fn start_follow(reader: &Node, publisher: &Node, flags: &[&str]) -> Job {
    let via = publisher.address.to_string();
    Job::start(reader.command(&["follow", "~zod", "/log", "--via", &via]).args(flags))
}

fn follow(reader: &Node, publisher: &Node, flags: &[&str]) -> Outcome {
    start_follow(reader, publisher, flags).finish()
}

fn lines(numbers: std::ops::RangeInclusive<u64>) -> String {
    numbers.map(|number| format!("line {number}\n")).collect()
}

fn wave(number: Option<u64>, value: Noun) -> Request {
    Request::Append {
        audience: Audience::Public,
        path: path("/log"),
        number,
        value: Content::Noun(value),
    }
}

fn next_case(host: &mut Host) -> (Case, Noun) {
    match host.find(|_, reply| !matches!(reply, Reply::Waiting { .. })).1 {
        Reply::Case { case, value, .. } => (case, value),
        other => panic!("{other:?} is no case"),
    }
}

#[test]
fn one_early_peek_gets_its_page_directly_and_through_a_relay() {
    let galaxy = Node::start(ZOD);
    let star = Launch::new(Ship::new(0x100))
        .flags(&["--galaxy", &format!("zod={}", galaxy.address)])
        .start();
    galaxy.introduce(&star);
    wait_until("a sponsor ping", || galaxy.count("tables", "sponsees") == 1);
    for (at, lane) in [("/direct", star.address), ("/relayed", galaxy.address)] {
        let (reader, wire_path) = (Socket::new(), format!("publ/1{at}"));
        let name = public_name(star.ship, &wire_path, Part::First);
        reader.peek(lane, name);
        wait_until("the peek to be left waiting", || {
            let tables = &star.status()["tables"];
            tables["pending_askers"] == 1 && tables["open_wants"] == 0
        });
        star.host().publish(Audience::Public, at, &noun("[%txt 'now']"));
        let page =
            std::iter::repeat_with(|| reader.receive().0).find(|it| Packet::decode(it).is_ok());
        let page = page.unwrap();
        let Body::Page { name: answered, data, .. } = Packet::decode(&page).unwrap().body else {
            panic!("the answer is no page")
        };
        assert_eq!((answered, data.body), (name, &noun("[%txt 'now']").jam()[..]));
    }
}

#[test]
fn lines_come_out_as_they_go_in_across_restarts_of_either_node() {
    let (mut publisher, mut reader) = Node::pair();
    let follower = start_follow(&reader, &publisher, &["--count", "3"]);
    let mut appender =
        publisher.command(&["append", "/log"]).stdin(Stdio::piped()).spawn().unwrap();
    let mut input = appender.stdin.take().unwrap();
    for number in 1..=3 {
        input.write_all(lines(number..=number).as_bytes()).unwrap();
        wait_until("the line", || follower.stdout() == lines(1..=number).as_bytes());
        match number {
            1 => {
                wait_until("the append to be confirmed", || span_of(&publisher).latest == 1);
                publisher.crash_and_resume();
            }
            2 => reader.crash_and_resume(),
            _ => {}
        }
    }
    drop(input);
    assert!(appender.wait().unwrap().success());
    assert_eq!(follower.finish().text(), lines(1..=3));
}

fn span_of(publisher: &Node) -> Span {
    let request =
        Request::Series { audience: Audience::Public, path: path("/log"), retention: None };
    match publisher.host().call(request) {
        Reply::Span(span) => span,
        other => panic!("{other:?} is no span"),
    }
}

#[test]
fn a_backlog_comes_in_order_and_a_place_survives_a_crash() {
    let (publisher, mut reader) = Node::pair();
    let odd = "\n\0\0\n\r\nno break\0";
    append(&publisher, &[], &(lines(1..=1000) + odd));
    assert_eq!(follow(&reader, &publisher, &["--count", "600"]).text(), lines(1..=600));
    reader.crash_and_resume();
    assert_eq!(follow(&reader, &publisher, &["--count", "404"]).text(), lines(601..=1000) + odd);

    assert_eq!(
        follow(&reader, &publisher, &["--count", "1", "--name", "other"]).text(),
        lines(1..=1)
    );
    let eighth = follow(&reader, &publisher, &["--count", "1", "--after", "7", "--json"]).json();
    assert_eq!(eighth, json!({ "kind": "wave", "number": 8, "text": "line 8\n" }));
    follow(&reader, &publisher, &["--forget"]).success();
    assert_eq!(follow(&reader, &publisher, &["--count", "1"]).text(), lines(1..=1));
    wait_until("the follows to end", || reader.count("tables", "open_reads") == 0);
}

#[test]
fn a_late_or_lagging_subscriber_starts_from_the_rock_in_every_space() {
    let (publisher, reader) = Node::pair();
    publisher.host().perform(Request::GroupCreate { group: 7 });
    publisher.host().perform(Request::GroupGrant { group: 7, ship: NEC });
    reader.host().perform(Request::GroupFetch {
        ship: ZOD,
        group: 7,
        via: vec![publisher.address],
    });
    let spaces: [(&[&str], &[&str]); 3] =
        [(&[], &[]), (&["--to", "~nec"], &["--private"]), (&["--group", "7"], &["--group", "7"])];
    for (index, (readers, space)) in spaces.into_iter().enumerate() {
        let append =
            |flags: &[&str], input: &str| append(&publisher, &[readers, flags].concat(), input);
        let follow = |flags: &[&str]| follow(&reader, &publisher, &[space, flags].concat());
        let rock = format!("snapshot {index}\n").repeat(5000);
        append(&["--keep", "2"], &lines(1..=2));
        assert_eq!(follow(&["--count", "1"]).text(), lines(1..=1));
        append(&[], &lines(3..=10));
        append(&["--rock"], &rock);
        append(&[], &lines(11..=15));
        let span = publisher.run(&[&["series", "/log", "--json"], readers].concat()).json();
        assert_eq!(span, json!({ "oldest": 11, "latest": 15, "rock": 10 }));
        for name in ["default", "late"] {
            assert!(
                follow(&["--count", "6", "--name", name]).text() == rock.clone() + &lines(11..=15)
            );
        }
    }
}

#[test]
fn with_no_rock_a_lagging_subscriber_is_told_what_it_missed() {
    let (publisher, reader) = Node::pair();
    append(&publisher, &["--keep", "3"], &lines(1..=10));
    let outcome = follow(&reader, &publisher, &["--after", "2", "--count", "3"]);
    assert!(outcome.stderr.contains("missed waves 3 to 7"), "{}", outcome.stderr);
    assert_eq!(outcome.text(), lines(8..=10));
}

#[test]
fn the_latest_is_never_older_than_the_question() {
    let (publisher, reader) = Node::pair();
    let latest = || Job::start(reader.get(ZOD, "/log", publisher.address).arg("--latest"));
    for number in 1..=4 {
        append(&publisher, &[], &lines(number..=number));
        assert_eq!(latest().finish().text(), lines(number..=number));
    }
}

#[test]
fn a_number_is_never_used_twice_and_deleted_waves_free_their_space() {
    let mut publisher = Node::start(ZOD);
    let sample = Sample::random(MIB / 8);
    for flags in [&[][..], &["--rock"], &[], &["--rock"], &[], &["--rock"]] {
        append(&publisher, &[&[sample.name(), "--keep", "1"], flags].concat(), "");
    }
    let values = publisher.pier().join("values");
    wait_until("a wave and two rocks to be left", || files_under(&values).len() == 3);
    publisher.run(&["series", "/log", "--clear"]).success();
    wait_until("nothing to be left", || files_under(&values).is_empty());

    publisher.crash_and_resume();
    assert_eq!(span_of(&publisher), Span { oldest: 4, latest: 3, rock: None });
    let mut host = publisher.host();
    assert_eq!(host.refusal(wave(Some(3), noun("[%atom 0]"))).tag, "taken");
    assert_eq!(host.refusal(wave(Some(5), noun("[%atom 0]"))).tag, "number");
    publisher.run(&["append", "/log", "--rock"]).refusal("a rock already follows wave 3");
    for own in ["/mesa/wave/all/1/log", "/mesa/nigh/all/1/log"] {
        publisher.run(&["publish", own, sample.name()]).refusal("the node itself publishes");
    }
    publisher.run(&["append", &"/long".repeat(52)]).refusal("too long");
    publisher.run(&["append", "/log", "--keep", "0"]).refusal("must keep a wave");
}

#[test]
fn a_wave_too_large_for_a_frame_is_streamed() {
    let (publisher, reader) = Node::pair();
    let sample = Sample::random(33 * MIB);
    append(&publisher, &[sample.name()], "");
    sample.assert_read_from(&follow(&reader, &publisher, &["--count", "1"]).success()[..]);
}

#[test]
fn a_breach_of_the_publisher_starts_its_series_again() {
    let (mut publisher, reader) = Node::pair();
    let mut host = reader.host();
    let source = publisher.source(Space::Public, "/log");
    host.send(Request::Follow { source, start: Start::Afresh });
    publisher.host().call(wave(None, noun("[%txt 'old']")));
    assert_eq!(next_case(&mut host), (Case::Wave(1), noun("[%txt 'old']")));

    let lane = publisher.address.to_string();
    publisher.stop(Signal::SIGTERM).success();
    let reborn = Launch::new(Keys::new(ZOD, 2, 1)).listen(&lane).start();
    reborn.host().call(wave(None, noun("[%txt 'new']")));
    reader.meet(reborn.identity());
    assert_eq!(next_case(&mut host), (Case::Wave(1), noun("[%txt 'new']")));
}

#[test]
fn a_breach_and_then_a_restart_skip_no_wave() {
    let (mut publisher, mut reader) = Node::pair();
    append(&publisher, &[], &lines(1..=2));
    let follower = start_follow(&reader, &publisher, &["--count", "5"]);
    wait_until("the old waves", || follower.stdout() == lines(1..=2).as_bytes());

    let lane = publisher.address.to_string();
    publisher.stop(Signal::SIGTERM).success();
    let reborn = Launch::new(Keys::new(ZOD, 2, 1)).listen(&lane).start();
    reader.meet(reborn.identity());
    reader.crash_and_resume();
    append(&reborn, &[], &lines(3..=5));
    assert_eq!(follower.finish().text(), lines(1..=5));
}

#[test]
fn a_breach_clears_the_series_that_it_voids_at_once() {
    let (publisher, reader) = Node::pair();
    let sample = Sample::random(MIB / 8);
    for readers in [&[][..], &["--to", "~nec"]] {
        append(&publisher, &[&[sample.name()], readers].concat(), "");
    }
    let breach = |node: &Node| {
        let key_file = Keys::new(node.ship, 2, 1).file().into_bytes().into();
        node.host().perform(Request::Rekey { key_file });
        publisher.introduce(&reader);
    };
    let told =
        |space| match reader.host().call(Request::Pine { source: publisher.source(space, "/log") })
        {
            Reply::Latest { span, .. } => span,
            other => panic!("{other:?} is no span"),
        };
    let [kept, cleared] = [1, 2].map(|oldest| Span { oldest, latest: 1, rock: None });
    breach(&reader);
    assert_eq!([Space::Public, Space::Private].map(told), [kept, cleared]);
    breach(&publisher);
    assert_eq!(told(Space::Public), cleared);
    let values = publisher.pier().join("values");
    wait_until("the space to be freed", || files_under(&values).is_empty());
}

#[test]
fn a_large_wave_that_is_no_file_or_is_deleted_does_not_end_a_follow() {
    let (publisher, reader) = Node::pair();
    let pair = Noun::tuple(["pair".into(), random_atom(33 << 20, 1).into(), 1u64.into()]);
    append(&publisher, &[Sample::of(&pair.jam()).name(), "--jam"], "");
    append(&publisher, &[], &lines(2..=2));
    let outcome = follow(&reader, &publisher, &["--count", "2"]);
    assert!(outcome.stderr.contains("wave 1 is no file"), "{}", outcome.stderr);
    assert_eq!(outcome.text(), lines(2..=2));

    append(&publisher, &[Sample::random(33 * MIB).name()], "");
    let gate = Gate::new(publisher.address, 2 * MIB);
    // The reader has no other route, as it would have learnt one from the follow above.
    let reader = Node::start(NEC);
    reader.meet(publisher.identity());
    let via = gate.address.to_string();
    let flags = ["follow", "~zod", "/log", "--via", &via, "--after", "2", "--count", "1"];
    let follower = Job::start(&mut reader.command(&flags));
    gate.wait_for(MIB);
    append(&publisher, &["--keep", "1"], &lines(4..=4));
    let outcome = follower.finish();
    for part in ["wave 3 was deleted", "missed waves 3 to 3"] {
        assert!(outcome.stderr.contains(part), "{}", outcome.stderr);
    }
    assert!(outcome.success().ends_with(lines(4..=4).as_bytes()));
    assert!(!reader.pier().join("spool").exists());
}

#[test]
fn a_follower_whose_output_is_behind_still_saves_each_place() {
    let (publisher, reader) = Node::pair();
    let line = |number: usize| format!("{number} {}\n", "x".repeat(60_000));
    append(&publisher, &[], &(1..=200).map(line).collect::<String>());
    let (output, writer) = std::io::pipe().unwrap();
    let via = publisher.address.to_string();
    let follower = Job::with_output(
        &mut reader.command(&["follow", "~zod", "/log", "--via", &via, "--timeout", "300"]),
        writer,
    );
    let (mut output, mut text) = (BufReader::new(output), String::new());
    output.read_line(&mut text).unwrap();
    wait_until("the node to hold back", || reader.count("tables", "open_reads") == 0);
    (0..20).for_each(|_| _ = output.read_line(&mut text).unwrap());
    follower.process().signal(Signal::SIGINT);
    output.read_to_string(&mut text).unwrap();
    assert!(!follower.finish().status.success());

    let next = follow(&reader, &publisher, &["--count", "1", "--json"]).json();
    assert_eq!(next["number"], text.matches('\n').count() + 1);
}
