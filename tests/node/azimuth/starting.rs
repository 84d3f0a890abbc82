//! What a node does about Azimuth as it starts.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::{fs, io, thread};

use mesa_wire::{Rank, Ship};
use nix::sys::signal::Signal;

use super::roller::{NAME, Roller};
use super::{await_log, key_file, life_and_rift};
use crate::support::*;

#[test]
fn a_new_pier_takes_the_life_and_rift_that_azimuth_has_from_a_pasted_key_file() {
    let (roller, lives) = (Roller::start(), [1, 2, 3].map(|life| Keys::new(NEC, life, 5)));
    roller.set(lives[1].clone());
    let file = key_file(&lives);
    let pasted = format!("\u{feff}\"{}\r\n{}\"\r\n", &file[..70], &file[70..]);
    let node = roller.lead(Launch::key_file(pasted.as_bytes())).start();
    assert_eq!(life_and_rift(&node), (2, 5));
    assert_eq!(node.status()["spare_lives"], serde_json::json!([3]));
}

#[test]
fn a_new_pier_is_refused_before_any_packet_and_can_start_once_the_cause_is_gone() {
    let (roller, galaxy) = (Roller::start(), Socket::new());
    let launch = roller.lead(Launch::new(Keys::new(STAR, 2, 1)).under(galaxy.address()));
    let refuses = |cause| launch.spawn().finish().refusal(cause);
    refuses("no keys for ~marzod: the roller does not know it");
    roller.spawn_ship(STAR);
    refuses("it has no keys yet");
    roller.set(Keys::new(STAR, 3, 0));
    refuses("Azimuth has ~marzod at life 3, and the key file's newest life is 2; get");
    roller.set(Keys::new(STAR, 1, 0));
    refuses("at life 1, and the key file's newest life is 2; wait");
    roller.set(Keys::new(STAR, 2, 7));
    refuses("other keys than Azimuth for life 2");
    roller.set(Keys { rift: 0, ..Keys::new(STAR, 2, 1) });
    refuses("at rift 0, and the key file is of rift 1");
    roller.set(Keys::new(STAR, 2, 1));
    roller.state().fault = Some((429, ""));
    refuses("HTTP status 429");
    assert!(galaxy.receive_within(std::time::Duration::from_millis(1)).is_none());

    roller.state().fault = None;
    let _node = launch.start();
    galaxy.receive();
}

#[test]
fn a_wrong_url_or_certificate_is_named_and_not_taken_for_an_unknown_ship() {
    let (roller, other) = (Roller::start(), Roller::start());
    roller.set(NEC);
    let jobs = [
        (&roller, "/v1/other", "no method `getPoint`"),
        (&roller, "/", "HTTP status 404"),
        (&other, "/v1/azimuth", "certificate is not trusted"),
    ]
    .map(|(trusted, path, cause)| {
        let url = format!("https://{}{path}", roller.address);
        let launch = trusted.trusted_by(Launch::new(NEC)).flags(&["--roller", &url]);
        (launch.spawn(), cause, launch)
    });
    jobs.into_iter().for_each(|(job, cause, _launch)| job.finish().refusal(cause));
}

#[test]
fn no_roller_stops_a_node_that_has_started_before_or_lowers_its_life() {
    let roller = Roller::start();
    let mut node = roller.start_ship(Keys::new(NEC, 2, 1));
    let not_ready = r#"{"error":{"code":-32003,"message":"Endpoint not ready"}}"#;
    let faults: [(&dyn Fn(), _); 7] = [
        (&|| roller.set(Keys::new(NEC, 1, 0)), "the roller may be behind"),
        (&|| roller.set(Keys::new(NEC, 9, 1)), "at life 9 and rift 1, and this node is at life 2"),
        (&|| roller.set(Keys::new(NEC, 2, 3)), "without those keys"),
        (&|| roller.state().fault = Some((429, "")), "too many calls"),
        (&|| roller.state().fault = Some((200, "<html>")), "not JSON"),
        (&|| roller.state().fault = Some((200, not_ready)), "not ready"),
        (&|| roller.state().hangs_on = Some(|_| true), "is listening"),
    ];
    for (break_it, complaint) in faults {
        node.stop(Signal::SIGTERM).success();
        break_it();
        node.resume();
        await_log(&node, complaint);
        assert_eq!(life_and_rift(&node), (2, 1));
    }
    node.stop(Signal::SIGTERM).success();
}

#[test]
fn a_comet_is_mined_under_a_usual_star_that_has_keys_or_else_any_that_has() {
    for stars in [&[0x300, 0x101][..], &[0x101, 0x102, 0x103]] {
        let roller = Roller::start();
        roller.spawn_ship(STAR);
        stars.iter().for_each(|&star| roller.set(Ship::new(star)));
        let comet = roller.lead(Launch::comet()).start().ship;
        let expected = if stars[0] == 0x300 { &stars[..1] } else { stars };
        assert!(
            comet.rank() == Rank::Comet && expected.contains(&comet.default_sponsor().number())
        );
    }
    Roller::start().lead(Launch::comet()).spawn().finish().refusal("--comet-star");
    Launch::comet().flags(&["--comet-star", "zod"]).spawn().finish().refusal("not a star");
}

#[test]
fn a_comet_is_mined_under_a_star_that_it_is_given() {
    let flags = ["--comet-star", "marnec", "--comet-star", "marbud"];
    let star = Launch::comet().flags(&flags).start().ship.default_sponsor();
    assert!(flags.contains(&&star.to_string()[1..]));
}

#[test]
fn the_roller_is_reached_through_a_proxy_that_finds_it_unless_it_is_exempt() {
    let (roller, proxy) = (Roller::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    roller.set(NEC);
    let variable = format!("HTTPS_PROXY=http://{}", proxy.local_addr().unwrap());
    let exempt = roller.lead(Launch::new(NEC)).wrapper(&[&variable, "NO_PROXY=127.0.0.0/8"]);
    drop(exempt.start());
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err());

    let flags = ["--roller", &format!("https://{NAME}/v1/azimuth"), "--dns", "ships.test"];
    let launch = roller.trusted_by(Launch::new(NEC)).wrapper(&[&variable]).flags(&flags);
    let job = launch.spawn();
    let mut near = wait_for("a call", || proxy.accept().ok()).0;
    let lines = BufReader::new(&near).lines().map(Result::unwrap);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    assert_eq!(head[0], format!("CONNECT {NAME}:443 HTTP/1.1"));
    near.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
    let far = TcpStream::connect(roller.address).unwrap();
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        thread::spawn(move || io::copy(&mut from, &mut to));
    }
    wait_until("the node to start", || job.stderr().contains("is listening"));
}

#[test]
fn the_rollers_client_is_a_confined_child_that_is_replaced_when_it_dies() {
    let roller = Roller::start();
    let (node, zod) = (roller.start_ship(NEC), Node::start(ZOD));
    let clients = || {
        let tasks = fs::read_dir(format!("/proc/{}/task", node.supervisor().id())).unwrap();
        let lists =
            tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("children")).ok());
        let ids = String::from_iter(lists);
        let children = ids.split_whitespace().map(|id| Process::new(id.parse().unwrap()));
        Vec::from_iter(children.filter(|it| it.field("Name").is_some_and(|it| it == "mesa-roller")))
    };
    wait_until("its own point", || node.run(&["peer", "list"]).text().contains("~nec"));
    let client = wait_for("one client", || <[_; 1]>::try_from(clients()).ok())[0];
    assert_eq!(client.field("Seccomp").as_deref(), Some("2"));
    client.kill();

    roller.set(ZOD);
    zod.meet(node.identity());
    node.run(&["ping", "zod", "--count", "1", "--via", &zod.address.to_string()]).success();
}
