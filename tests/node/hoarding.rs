//! A ship or a host that takes all that it may, and then stalls, holds up no other.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use mesa_serf_proto::host::{
    Audience, Content, Protocol, Reply, Request, RequestId, SaveForm, Source, Space, Start, Wait,
};
use mesa_wire::Noun;
use mesa_wire::packet::Part;
use nix::sys::signal::Signal;

use crate::support::*;

const MEMORY_BOUND_BYTES: u64 = 256 * MIB;

#[test]
fn reads_of_a_dead_ship_give_their_memory_to_a_live_one_and_go_on_from_their_place() {
    let ([zod, bud], nec) = publishers_and_reader();
    let (large, medium) = (value(31 * MIB), value(3 * MIB));
    let mut host = nec.host();
    let stuck = ["/one", "/two"].map(|at| {
        zod.host().publish(Audience::Public, at, &large);
        let gate = Gate::new(zod.address, 8 * MIB);
        let source = Source { via: vec![gate.address], ..zod.source(Space::Public, at) };
        let read = host.send(Request::Read { source, progress: true });
        await_progress(&mut host, &read, 8 * MIB);
        (gate, read)
    });
    stuck.iter().for_each(|(gate, _)| gate.allow(0));

    for (at, value) in [("/medium", &medium), ("/large", &large)] {
        bud.host().publish(Audience::Public, at, value);
        assert!(host.read(bud.source(Space::Public, at)) == *value);
    }
    assert!(nec.count("tables", "shelved_bytes") >= 8 * MIB);

    for (gate, _) in &stuck {
        gate.take_lowest_peek_bytes();
        gate.open();
    }
    host.perform(Request::Prod { ships: vec![] });
    for (gate, read) in &stuck {
        assert!(host.value(read) == large);
        assert!(gate.take_lowest_peek_bytes().is_none_or(|bytes| bytes >= 8 * MIB));
    }
    await_empty(&nec, &["read_memory_bytes", "shelved_bytes", "open_reads"]);
}

#[test]
fn stalled_reads_make_way_for_another_of_the_same_ship() {
    let (zod, nec) = Node::pair();
    let (large, gate, mut host) = (value(31 * MIB), Gate::new(zod.address, 4 * MIB), nec.host());
    let source = |at| Source { via: vec![gate.address], ..zod.source(Space::Public, at) };
    for at in ["/one", "/two"] {
        zod.host().publish(Audience::Public, at, &large);
        let read = host.send(Request::Read { source: source(at), progress: true });
        await_progress(&mut host, &read, 4 * MIB);
    }
    zod.host().publish(Audience::Public, "/medium", &value(3 * MIB));
    assert!(host.read(source("/medium")) == value(3 * MIB));
}

#[test]
fn twelve_hosts_that_never_read_share_one_bound_and_lose_nothing() {
    let (zod, nec) = Node::pair();
    let large = value(8 * MIB);
    zod.host().publish(Audience::Public, "/large", &large);
    let source = zod.source(Space::Public, "/large");
    let mut deaf: Vec<_> = (0..12).map(|_| nec.host()).collect();
    for host in &mut deaf {
        (0..14).for_each(|_| drop(host.start_read(source.clone())));
    }
    assert!(nec.host().read(source) == large);
    await_rest(&nec);
    assert_bounded(&nec);
    assert_eq!(nec.count("tables", "open_reads"), 12 * 13);
    for _ in 0..14 {
        assert!(matches!(deaf[0].receive().1, Reply::Sage { value } if value == large));
    }
}

#[test]
fn past_that_bound_hosts_that_never_read_are_dropped_and_one_that_reads_is_served() {
    let (zod, nec) = Node::pair();
    let large = value(31 * MIB);
    zod.host().publish(Audience::Public, "/large", &large);
    let source = zod.source(Space::Public, "/large");
    let mut deaf: Vec<_> = (0..8).map(|_| nec.host()).collect();
    deaf.iter_mut().for_each(|host| drop(host.start_read(source.clone())));
    assert!(nec.host().read(source) == large);
    await_empty(&nec, &["open_reads"]);
    assert_bounded(&nec);
    assert!(nec.log().contains("disconnecting a host that has stalled"));
}

#[test]
fn many_small_values_for_many_hosts_that_never_read_share_that_bound() {
    let (zod, nec) = Node::pair();
    let small = value(60_000);
    zod.host().publish(Audience::Public, "/small", &small);
    let source = zod.source(Space::Public, "/small");
    let mut deaf: Vec<_> = (0..250).map(|_| nec.host()).collect();
    for host in &mut deaf {
        (0..20).for_each(|_| drop(host.start_read(source.clone())));
    }
    assert!(nec.host().read(source) == small);
    await_rest(&nec);
    assert_bounded(&nec);
    assert!(!nec.log().contains("disconnecting"));
}

#[test]
fn follows_whose_hosts_never_read_share_that_bound() {
    let (zod, nec) = Node::pair();
    let (wave, mut publisher) = (value(MIB / 2), zod.host());
    for _ in 0..12 {
        let (audience, value) = (Audience::Public, Content::Noun(wave.clone()));
        publisher.call(Request::Append { audience, path: path("/log"), number: None, value });
    }
    let follow =
        || Request::Follow { source: zod.source(Space::Public, "/log"), start: Start::Afresh };
    let (mut deaf, mut prompt) = (nec.host(), nec.host());
    (0..100).for_each(|_| drop(deaf.send(follow())));
    let follow = prompt.send(follow());
    for number in 1..=12 {
        let reply = prompt.outcome(&follow);
        assert!(
            matches!(reply, Reply::Case { case, value, .. } if case.number() == number && value == wave)
        );
    }
    await_rest(&nec);
    assert_bounded(&nec);
    let fetched_bytes = nec.count("counters", "fragments_fetched") * KIB;
    assert!(fetched_bytes < 100 * MIB, "{fetched_bytes} bytes were fetched");
}

#[test]
fn frames_that_are_never_finished_share_that_bound() {
    let zod = Node::start(ZOD);
    let pier = File::open(zod.pier()).unwrap();
    let mut frame = vec![1; 30 << 20];
    frame[..5].copy_from_slice(&[0, 0, 0, 0, 2]);
    std::thread::scope(|scope| {
        let writers = [(); 9].map(|()| {
            scope.spawn(|| {
                let address = format!("/proc/self/fd/{}/host.sock", pier.as_raw_fd());
                let mut stream = UnixStream::connect(address).unwrap();
                stream.set_write_timeout(Some(PATIENCE)).unwrap();
                let written = stream.write_all(&frame).map_err(|error| error.kind());
                assert!(matches!(written, Ok(()) | Err(ErrorKind::BrokenPipe)), "{written:?}");
                stream
            })
        });
        zod.host().publish(Audience::Public, "/medium", &value(3 * MIB));
        let _streams = writers.map(|writer| writer.join().unwrap());
        zod.host().publish(Audience::Public, "/large", &value(31 * MIB));
    });
    assert_bounded(&zod);
}

#[test]
fn a_host_at_its_limit_with_one_ship_leaves_room_for_other_hosts_and_ships() {
    let ([zod, bud], nec) = publishers_and_reader();
    let silent = Socket::new();
    let unanswered = |publisher: &Node| Source {
        via: vec![silent.address()],
        ..publisher.source(Space::Public, "/never")
    };
    let file = tempfile::tempfile().unwrap();
    let save = |source, number: u32| Request::Save {
        source,
        form: SaveForm::Jam,
        label: number.to_string(),
        pace: None,
        file: file.try_clone().unwrap(),
    };
    type Make<'a> = &'a dyn Fn(Source, u32) -> Request;
    let kinds: [(u32, Make<'_>); 4] = [
        (256, &save),
        (1024, &|source, _| Request::Follow { source, start: Start::Afresh }),
        (1024, &|source, _| Request::Pine { source }),
        (65_536, &|source, _| Request::Read { source, progress: false }),
    ];
    for (limit, request) in kinds {
        let (mut hoarder, mut other) = (nec.host(), nec.host());
        let sent: Vec<_> =
            (0..=limit).map(|number| hoarder.send(request(unanswered(&zod), number))).collect();
        assert_eq!(refused(&mut hoarder), sent[limit as usize..]);
        other.send(request(unanswered(&zod), limit + 1));
        hoarder.send(request(unanswered(&bud), limit + 2));
        assert_eq!([&mut other, &mut hoarder].map(refused), [[], []], "at {limit}");
        drop((hoarder, other));
        await_empty(&nec, &["open_reads"]);
    }
}

#[test]
fn a_host_at_its_limit_of_watches_sinks_or_binds_leaves_room_for_another() {
    let zod = Node::start(ZOD);
    let kinds: [fn() -> Request; 3] =
        [|| Request::Watch, || Request::Sink, || Request::Bind { prefix: path("/a") }];
    for request in kinds {
        let mut hoarder = zod.host();
        (0..1024).for_each(|_| hoarder.perform(request()));
        assert_eq!(hoarder.refusal(request()).tag, "limit");
        zod.host().perform(request());
    }
}

#[test]
fn a_host_that_answers_no_scry_does_not_stop_anothers() {
    let (zod, nec) = Node::pair();
    let (mut mute, mut prompt, stranger) = (zod.host(), zod.host(), Socket::new());
    mute.perform(Request::Bind { prefix: path("/mute") });
    prompt.perform(Request::Bind { prefix: path("/prompt") });
    let mut number = 0;
    wait_until("the tickets to run out", || {
        for _ in 0..32 {
            number += 1;
            stranger
                .peek(zod.address, public_name(ZOD, &format!("publ/1/mute/{number}"), Part::First));
        }
        zod.count("tables", "open_scries") >= 1024
    });
    let mut reader = nec.host();
    reader.start_read(zod.source(Space::Public, "/prompt"));
    prompt.find(|_, reply| matches!(reply, Reply::Scry { .. }));
    assert!(zod.count("tables", "open_scries") > 1024, "it had to wait for a ticket to lapse");
}

#[test]
fn more_reads_than_may_ask_at_once_all_learn_why_they_wait() {
    let ([zod, bud], nec) = publishers_and_reader();
    let mut host = nec.host();
    let mut start = |publisher: &Node, number: u32| {
        let source = publisher.source(Space::Public, &format!("/{number}"));
        host.send(Request::Read { source, progress: true })
    };
    let mut unexplained: BTreeSet<_> = (0..1030).map(|number| start(&zod, number)).collect();
    unexplained.insert(start(&bud, 0));
    while !unexplained.is_empty() {
        if let (id, Reply::Waiting { reason: Wait::Unbound, .. }) = host.receive() {
            unexplained.remove(&id);
        }
    }
}

#[test]
fn fine_reads_of_one_ship_leave_places_for_anothers() {
    let ([mut zod, bud], nec) = publishers_and_reader();
    let (large, small, mut host) = (value(8 * MIB), value(20 * KIB), nec.host());
    zod.host().publish(Audience::Public, "/large", &large);
    bud.host().publish(Audience::Public, "/small", &small);
    for ship in [ZOD, BUD] {
        host.perform(Request::Pin { ship, protocol: Some(Protocol::Legacy) });
    }
    for _ in 0..16 {
        host.send(Request::Read { source: zod.source(Space::Public, "/large"), progress: true });
    }
    host.find(|_, reply| matches!(reply, Reply::Progress { .. }));
    let _ = zod.stop(Signal::SIGKILL);
    let refusals = nec.count("drops", "legacy_over_limit");
    assert!(host.read(bud.source(Space::Public, "/small")) == small);
    assert_eq!(nec.count("drops", "legacy_over_limit"), refusals);
}

/// ~zod and ~bud, and ~nec, who knows them both.
fn publishers_and_reader() -> ([Node; 2], Node) {
    let ((zod, nec), bud) = (Node::pair(), Node::start(BUD));
    bud.introduce(&nec);
    ([zod, bud], nec)
}

fn value(bytes: u64) -> Noun {
    Noun::cell("atom", random_atom(bytes as usize, bytes))
}

fn await_progress(host: &mut Host, read: &RequestId, bytes: u64) {
    host.find(|id, reply| {
        id == read && matches!(reply, Reply::Progress { done, .. } if *done >= bytes)
    });
}

/// The requests so far that have failed.
fn refused(host: &mut Host) -> Vec<RequestId> {
    let last = host.send(Request::Groups);
    let replies = std::iter::repeat_with(|| host.receive()).take_while(|(id, _)| *id != last);
    replies.filter(|(_, reply)| matches!(reply, Reply::Fail(_))).map(|(id, _)| id).collect()
}

fn await_empty(node: &Node, tables: &[&str]) {
    tables.iter().for_each(|table| wait_until(table, || node.count("tables", table) == 0));
}

/// Waits until it has fetched nothing for many looks in a row.
fn await_rest(node: &Node) {
    let (mut last, mut looks) = (0, 0);
    wait_until("the node to stop fetching", || {
        let fetched = node.count("counters", "fragments_fetched");
        let is_still = std::mem::replace(&mut last, fetched) == fetched;
        looks = if is_still && node.count("tables", "download_bytes") == 0 { looks + 1 } else { 0 };
        looks > 100
    });
}

#[track_caller]
fn assert_bounded(node: &Node) {
    let peak_bytes = node.keyholder().peak_bytes();
    println!("the keyholder's peak was {} MiB", peak_bytes / MIB);
    assert!(peak_bytes < MEMORY_BOUND_BYTES, "the keyholder grew to {} MiB", peak_bytes / MIB);
}
