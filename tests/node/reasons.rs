//! Saying why there is no value.

use std::fs;
use std::time::SystemTime;

use mesa_serf_proto::host::{Audience, Request, SnubList, Space};
use mesa_wire::packet::{Body, Packet, Part};

use crate::support::{Job, NEC, Node, Sample, Socket, ZOD, noun, path, public_name, wait_until};

#[test]
fn get_says_not_yet_and_goes_on_waiting_with_no_write_to_the_publishers_disk() {
    let (publisher, reader) = Node::pair();
    let sample = Sample::of(b"at last");
    publisher.publish("/later", &sample, &["--to", "~zod"]);
    let records =
        || ["records.redb", "journal"].map(|name| fs::read(publisher.pier().join(name)).unwrap());
    let before = records();
    let gets = [&[][..], &["--private"]]
        .map(|flags| Job::start(reader.get(ZOD, "/later", publisher.address).args(flags)));
    wait_until("the reason", || gets.iter().all(|get| get.stderr().contains("not yet")));
    assert!(records() == before);
    publisher.publish("/later", &sample, &[]);
    publisher.publish("/later", &sample, &["--to", "~nec"]);
    assert_eq!(gets.map(|get| get.finish().text()), ["at last"; 2]);
    wait_until("the questions to end", || reader.count("tables", "open_reads") == 0);
}

#[test]
fn get_fails_for_deleted_or_refused_while_a_plain_read_waits() {
    let (publisher, reader) = Node::pair();
    let (mut owner, value) = (publisher.host(), noun("[%atom 1]"));
    owner.publish(Audience::Public, "/gone", &value);
    owner.perform(Request::Unpublish { audience: Audience::Public, path: path("/gone") });
    owner.publish(Audience::Ship(NEC), "/secret", &value);
    owner.perform(Request::Snub { list: SnubList::Deny, ships: vec![NEC] });
    let mut host = reader.host();
    let plain = host.start_read(publisher.source(Space::Public, "/gone"));

    let get = |at, flags: &[&str]| Job::start(reader.get(ZOD, at, publisher.address).args(flags));
    let via = publisher.address.to_string();
    for (job, cause) in [
        (get("/gone", &[]), "has deleted /gone"),
        (get("/secret", &["--private"]), "has refused"),
        (get("/nothing", &["--private"]), "has refused"),
        (
            Job::start(&mut reader.command(&["follow", "zod", "/log", "--private", "--via", &via])),
            "has refused",
        ),
    ] {
        let outcome = job.finish();
        let is_reported = outcome.stderr.lines().last().unwrap().contains(cause);
        assert!(is_reported && !outcome.status.success(), "{}", outcome.stderr);
    }
    owner.publish(Audience::Public, "/gone", &value);
    assert_eq!(host.value(&plain), value);
}

#[test]
fn a_stranger_learns_nothing_of_private_paths() {
    let publisher = Node::start(ZOD);
    let mut owner = publisher.host();
    owner.perform(Request::GroupCreate { group: 1 });
    for (audience, at) in [(Audience::Ship(ZOD), "/kept"), (Audience::Group(1), "/gone")] {
        owner.publish(audience, at, &noun("[%atom 1]"));
    }
    owner.perform(Request::Unpublish { audience: Audience::Group(1), path: path("/gone") });
    let (stranger, tick) = (Socket::new(), SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() * 4);
    for at in ["/kept", "/gone", "/never"] {
        let [yore, deny, nigh] =
            ["yore", "deny", "nigh"].map(|kind| format!("publ/1/mesa/{kind}/all/{tick}{at}"));
        for unanswered in [&yore, &deny] {
            stranger.peek(publisher.address, public_name(ZOD, unanswered, Part::First));
        }
        let page = stranger.page(publisher.address, public_name(ZOD, &nigh, Part::First));
        let Body::Page { data, .. } = Packet::decode(&page).unwrap().body else { unreachable!() };
        assert_eq!(data.body, noun("[%nigh 0]").jam());
    }
    wait_until("the other six to be left waiting", || {
        let tables = &publisher.status()["tables"];
        tables["pending_askers"] == 6 && tables["open_wants"] == 0
    });
}
