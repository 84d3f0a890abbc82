//! Flows end, or make way for others, and an operator can see and close them.

use mesa_serf_proto::host::{Content, FlowName, Reply, Request};

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn comets_that_poke_once_leave_no_flow_and_no_read() {
    let zod = Node::start(ZOD);
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    for number in 0..8u32 {
        let mut comet = Launch::comet().start();
        comet.meet(zod.identity());
        let via = zod.address.to_string();
        let poke = Job::start(&mut comet.command(&[
            "poke",
            "zod",
            "g",
            "/a",
            &number.to_string(),
            "--via",
            &via,
        ]));
        assert_eq!(sink.ack_next().payload, number.into());
        poke.finish().success();
        comet.stop(Signal::SIGTERM).success();
    }
    // One comet in 256 is ~zod's to sponsor, and keeps a flow of pings.
    let flows = zod.run(&["flows", "--json"]).json();
    assert!(flows.as_array().unwrap().iter().all(|it| it["bone"] == 4_000_000_000u64), "{flows}");
    wait_until("the last read to end", || zod.count("tables", "open_reads") == 0);
}

#[test]
fn flows_that_comets_left_open_make_way_and_are_recalled() {
    const FLOWS: u64 = 4096;
    let mut zod = Node::start(ZOD);
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    let plea = |flow, token: u64| Host::plea(ZOD, flow, token, Content::Noun(token.into()));
    let start = |zod: &Node| {
        let comet = Launch::comet().start();
        comet.meet(zod.identity());
        comet.route(ZOD, zod.address);
        comet
    };
    let (mut comets, mut unanswered) = ([(); 8].map(|()| start(&zod)), Vec::new());
    // Among equals that have not stalled, the highest makes way.
    comets.sort_by_key(|comet| comet.ship);
    for comet in &mut comets {
        let mut host = comet.host();
        // A comet that ~zod sponsors has a flow of pings as well.
        let flows = FLOWS - 1 - u64::from(comet.ship.number() & 0xff == 0);
        for batch in (0..flows).step_by(256).map(|first| first..flows.min(first + 256)) {
            batch.clone().for_each(|flow| _ = host.send(plea(flow, 1)));
            for Plea { flow, number, .. } in Vec::from_iter(batch.clone().map(|_| sink.next_plea()))
            {
                sink.send(Request::Done { flow, number, error: None });
            }
            batch.for_each(|_| _ = (sink.receive(), host.receive()));
        }
        host.send(plea(flows, 1));
        unanswered.push(sink.next_plea());
        _ = comet.stop(Signal::SIGTERM);
    }
    assert_eq!(zod.count("tables", "flows"), 8 * FLOWS);
    // The comet that has been gone longest is owed a boon, and so is not the one to make way.
    let (flow, payload) = (unanswered[0].flow, Content::Noun(1u64.into()));
    sink.perform(Request::Boon { flow, token: 1, payload });

    for _ in 0..2 {
        let newcomer = start(&zod);
        let mut host = newcomer.host();
        host.send(plea(0, 1));
        assert_eq!(sink.ack_next().flow.ship, newcomer.ship);
        // A plea that the host already has is not offered again when its flow is recalled.
        for Plea { flow, number, .. } in unanswered.drain(..) {
            sink.send(Request::Done { flow, number, error: None });
            assert!(matches!(sink.receive().1, Reply::Okay));
        }
        zod.crash_and_resume();
        sink = zod.host();
        sink.perform(Request::Sink);
    }
    assert!(zod.count("tables", "flows") < 8 * FLOWS);

    // Had its flow been forgotten, this would be dropped for being out of order.
    let listed = |comet: &Node| zod.run(&["flows", &comet.ship.to_string(), "--json"]).json();
    assert_ne!(listed(&comets[0]), serde_json::json!([]));
    let mut first = comets.into_iter().find(|it| listed(it) == serde_json::json!([])).unwrap();
    first.resume();
    first.route(ZOD, zod.address);
    let mut host = first.host();
    host.send(plea(7, 2));
    let Plea { flow, number, .. } = sink.ack_next();
    assert_eq!((flow.ship, flow.bone, number), (first.ship, 28, 2));
}

#[test]
fn pleas_for_dead_ships_clog_only_their_own_flows() {
    let (zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let (mut host, mut sink) = (nec.host(), zod.host());
    let plea =
        |ship, token| Host::plea(ship, 0, token, Content::Noun(random_atom(16_000, token).into()));
    (1..=2200).for_each(|token| _ = host.send(plea(BUD, token)));
    host.find(|_, reply| matches!(reply, Reply::Fail(failure) if failure.tag == "clog"));
    let sent = Vec::from_iter((1..=20).map(|token| host.send(plea(ZOD, token))));
    sink.perform(Request::Sink);
    for plea in sent {
        sink.ack_next();
        assert_eq!(host.done(&plea), None);
    }
}

#[test]
fn flows_are_listed_with_what_they_wait_for_and_can_be_corked() {
    let (mut zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let poke = |flow| {
        Job::start(
            &mut nec.command(&["poke", "zod", "g", "/a", "1", "--flow", flow, "--token", "1"]),
        )
    };
    let awaited = |node: &Node| node.run(&["flows", "--json"]).json()[0]["awaits"].clone();
    let first = poke("jobs");
    wait_until("the plea to wait for a host", || awaited(&zod) == "host");
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    sink.ack_next();
    first.finish().success();
    assert!(nec.run(&["flows"]).text().contains("jobs") && awaited(&nec) == "nothing");
    nec.run(&["cork", "zod", "other"]).refusal("mesa flows");
    nec.run(&["cork", "zod", "jobs"]).success();
    assert_eq!([&zod, &nec].map(|node| node.count("tables", "flows")), [0, 0]);

    zod.stop(Signal::SIGTERM).success();
    let second = poke("stuck");
    wait_until("the ship to be quiet", || awaited(&nec) == "peer");
    nec.run(&["cork", "zod", "stuck", "--timeout", "0.2"]).refusal("--force");
    nec.run(&["cork", "zod", "4", "--force"]).success();
    second.finish().refusal("ended by force");
    assert_eq!(nec.count("tables", "queued_messages") + nec.count("tables", "flows"), 0);
    let flow = FlowName { ship: ZOD, name: "never".into() };
    assert_eq!(nec.host().refusal(Request::Abandon { flow }).tag, "unknown-flow");
}

#[test]
fn ping_says_how_a_ship_is_reached_or_which_step_fails() {
    let (mut zod, nec) = Node::pair();
    let ping = |ship: &str, flags: &[&str]| {
        let outcome = nec.run(&[&["ping", ship, "--json"], flags].concat());
        let report: serde_json::Value = serde_json::from_slice(&outcome.stdout).unwrap();
        assert_eq!(outcome.status.success(), report["reached"], "{}", outcome.stderr);
        report
    };
    let brief = ["--timeout", "0.3"];
    assert_eq!(ping("bud", &brief)["failed_step"], "keys");
    assert_eq!(ping("zod", &brief)["failed_step"], "lane");
    assert_eq!(nec.count("tables", "flows"), 0);
    let lane = zod.address.to_string();
    let report = ping("zod", &["--via", &lane]);
    assert!(report["lane"] == lane && report["relay"].is_null() && report["protocol"] == "mesa");
    assert_eq!(report["round_trips_ms"].as_array().unwrap().len(), 3);
    assert!([&zod, &nec].iter().all(|node| node.run(&["flows"]).text().is_empty()));
    nec.run(&["peer", "pin", "zod", "legacy"]).success();
    let text = nec.run(&["ping", "zod"]).text();
    assert!(["life 1", "direct", "legacy", &lane].iter().all(|it| text.contains(it)), "{text}");
    zod.stop(Signal::SIGTERM).success();
    assert_eq!(ping("zod", &brief)["failed_step"], "answer");
}

#[test]
fn ping_names_the_relay_and_a_sponsor_that_is_down() {
    let Some(mut hidden) = Hidden::start(&[]) else { return skip("there is no IPv6") };
    let [reader, late] = [(); 2].map(|()| hidden.reader(&[]));
    hidden.star.meet(reader.identity());
    let star = STAR.to_string();
    let report = reader.run(&["ping", &star, "--json"]).json();
    assert_eq!(report["relay"], hidden.lane().to_string());
    assert_eq!(report["sponsors"], serde_json::json!(["~zod"]));
    late.meet(hidden.galaxy.identity());
    hidden.galaxy.stop(Signal::SIGTERM).success();
    let Outcome { status, stderr, .. } = late.run(&["ping", &star, "--timeout", "0.3"]);
    assert!(!status.success() && stderr.contains("its galaxy ~zod does not answer"), "{stderr}");
}
