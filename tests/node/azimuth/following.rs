//! What a running node does about Azimuth.

use std::fs;
use std::time::Instant;

use mesa_serf_proto::host::{Audience, Notice, Reply, Request, Space};
use mesa_wire::legacy::{Kind, Packet};
use mesa_wire::{Rank, Ship};

use super::roller::Roller;
use super::{await_log, key_file, life_and_rift};
use crate::support::*;

#[track_caller]
fn assert_pings(from: &Node, to: &Node) {
    from.route(to.ship, to.address);
    let mut host = from.host();
    // A breach fails whatever was waiting.
    wait_until("an ack", || {
        matches!(host.call(Request::Ping { ship: to.ship }), Reply::Done { .. })
    });
}

#[test]
fn strangers_meet_and_follow_each_others_new_life_and_breach_in_either_protocol() {
    for protocol in ["mesa", "legacy"] {
        let roller = Roller::start();
        let [zod, nec] = [ZOD, NEC].map(|ship| roller.start_ship(ship));
        nec.run(&["peer", "pin", "zod", protocol]).success();
        assert_pings(&nec, &zod);

        let second = Keys::new(NEC, 2, 0);
        roller.set(second.clone());
        fs::write(nec.file("second"), second.file()).unwrap();
        nec.command(&["rekey"]).arg(nec.file("second")).status().unwrap();
        wait_until("its new life", || life_and_rift(&nec) == (2, 0));
        assert_pings(&nec, &zod);

        let mut watcher = zod.host();
        watcher.perform(Request::Watch);
        drop(nec);
        let nec = roller.start_ship(Keys::new(NEC, 3, 1));
        nec.run(&["peer", "pin", "zod", protocol]).success();
        // In Mesa it says nothing, so its silence is the only sign.
        let speaks_first = if protocol == "mesa" { [&zod, &nec] } else { [&nec, &zod] };
        assert_pings(speaks_first[0], speaks_first[1]);
        watcher.find(|_, it| matches!(it, Reply::Notice(Notice::Breach { ship: NEC, rift: 1 })));
    }
}

#[test]
fn a_later_key_is_kept_across_a_crash_and_used_only_when_azimuth_has_it() {
    let (roller, lives) = (Roller::start(), [1, 2].map(|life| Keys::new(NEC, life, 0)));
    let [zod, mut nec] = [ZOD, NEC].map(|ship| roller.start_ship(ship));
    fs::write(nec.file("both"), key_file(&lives)).unwrap();
    let said = Job::start(nec.command(&["rekey"]).arg(nec.file("both"))).finish();
    assert!(said.stderr.contains("will move to life 2 when Azimuth does") && said.status.success());
    nec.crash_and_resume();
    assert_eq!(life_and_rift(&nec), (1, 0));

    roller.set(lives[1].clone());
    assert_pings(&zod, &nec);
    assert_eq!(life_and_rift(&nec), (2, 0));
    assert_eq!(nec.status()["spare_lives"], serde_json::json!([]));
}

#[test]
fn a_read_outlasts_a_roller_that_is_down_and_then_one_that_is_behind() {
    let roller = Roller::start();
    let (reader, zod) = (roller.start_ship(NEC), Node::start(Keys::new(ZOD, 2, 0)));
    zod.host().publish(Audience::Public, "/a", &noun("[%atom 7]"));
    roller.state().fault = Some((503, ""));
    let mut host = reader.host();
    let read = host.start_read(zod.source(Space::Public, "/a"));
    await_log(&reader, "HTTP status 503");
    roller.set(ZOD);
    roller.state().fault = None;
    wait_until("the old keys", || reader.run(&["peer", "list"]).text().contains("~zod"));
    roller.set(Keys::new(ZOD, 2, 0));
    assert_eq!(host.value(&read), noun("[%atom 7]"));

    roller.set(ZOD);
    host.start_read(zod.source(Space::Public, "/a"));
    drop(zod);
    host.send(Request::Ping { ship: ZOD });
    await_log(&reader, "~zod is already at life 2");
}

#[test]
fn a_flood_of_strangers_costs_few_calls_and_holds_up_no_ship_that_a_host_asks_for() {
    let is_stranger = |ship: Ship| ship.rank() == Rank::Planet;
    let roller = Roller::start();
    let (node, socket, start) = (roller.start_ship(NEC), Socket::new(), Instant::now());
    let mut senders = (1 << 16..).map(Ship::new);
    let mut flood = |count| {
        for sender in senders.by_ref().take(count) {
            let (kind, lives, content) = (Kind::Fragment, [1, 1], &[7; 40][..]);
            let packet = Packet { kind, sender, receiver: NEC, lives, origin: None, content };
            socket.send(node.address, &packet.encode());
        }
    };
    wait_until("strangers to be looked up", || {
        flood(20);
        roller.calls_about(is_stranger) >= 40
    });
    let requests = roller.state().requests.clone();
    let batches = Vec::from_iter(requests.iter().filter(|it| it.iter().any(|&it| is_stranger(it))));
    assert!(batches.iter().all(|batch| batch.iter().filter(|&&it| is_stranger(it)).count() <= 8));
    assert!(batches.len() as u128 <= 1 + start.elapsed().as_millis() / 500, "{}", batches.len());

    // Now no call about a stranger ever ends, and a thousand more wait.
    roller.state().hangs_on = Some(|ship| ship.rank() == Rank::Planet);
    let before = roller.calls_about(is_stranger);
    wait_until("a call that hangs", || {
        flood(20);
        roller.calls_about(is_stranger) > before
    });
    let zod = roller.start_ship(ZOD);
    assert_pings(&node, &zod);
    assert!(roller.state().requests.iter().any(|ships| ships.contains(&ZOD) && ships.len() <= 2));
}

#[test]
fn a_roller_that_takes_no_batches_is_asked_about_one_ship_at_a_time() {
    let roller = Roller::start();
    roller.state().refuses_batches = true;
    let [star, planet] = [STAR, PLANET].map(|ship| roller.start_ship(ship));
    assert_pings(&planet, &star);
}
