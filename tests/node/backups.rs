//! Backups, and piers that are out of date. No ack is credited to a plea that the peer did not get.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use mesa_serf_proto::host::{Audience, Content, FlowName, Reply, Request, Space};
use mesa_wire::Noun;
use mesa_wire::packet::{Body, Packet};
use nix::sys::signal::Signal;

use crate::support::*;

/// The names of the claims by which our nodes vet a number are longer, and those of acks shorter.
const MAX_STOCK_PATH_BYTES: usize = 140;

/// How a pier goes back in time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Return {
    Copied,
    /// Its files keep their marks, as with a snapshot of the whole disk.
    RolledBack,
    Restored,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Peer {
    Ours,
    /// It comes up only once the plea has been sent for want of an answer.
    OursAndLate,
    OursInAmes,
    Stock,
}

/// ~nec pokes ~zod, through a link that can hide our extension from it.
struct Pair {
    zod: Node,
    nec: Node,
    link: Proxy,
    sink: Host,
    peer: Peer,
}

#[test]
fn a_plea_from_an_old_copy_fails_and_says_so() {
    for peer in [Peer::Ours, Peer::OursAndLate, Peer::OursInAmes, Peer::Stock] {
        for how in [Return::Copied, Return::RolledBack, Return::Restored] {
            println!("{peer:?}, {how:?}");
            let mut pair = Pair::new(peer);
            pair.deliver("f", 1, "first");
            let old = pair.save();
            pair.deliver("f", 2, "second");
            pair.deliver("g", 1, "later");
            pair.go_back(old.path(), how);
            let Outcome { status, stderr, .. } = pair.poke_late("f", 2, "other").finish();
            assert!(!status.success() && stderr.contains("out of date"), "{stderr}");
            assert!(pair.nec.run(&["status"]).text().contains("out of date"));
            pair.deliver("h", 1, "new");
            pair.deliver("f", 3, "again");
        }
    }
}

#[test]
fn a_plea_from_a_new_pier_for_old_keys_is_delivered() {
    for peer in [Peer::Ours, Peer::OursAndLate, Peer::OursInAmes, Peer::Stock] {
        for earlier in [1, 12] {
            // A stock ship neither acks nor takes a number that is so old.
            if peer == Peer::Stock && earlier > 10 {
                continue;
            }
            let mut pair = Pair::new(peer);
            (1..=earlier).for_each(|token| pair.deliver("f", token, "first"));
            pair.nec.stop(Signal::SIGTERM).success();
            fs::remove_dir_all(pair.nec.pier()).unwrap();
            pair.nec.resume();
            pair.prepare();
            let poke = pair.poke_late("f", 1, "other");
            assert_eq!(pair.sink.ack_next().payload, "other".into(), "{peer:?}");
            poke.finish().success();
        }
    }
}

#[test]
fn a_slow_path_does_not_pass_for_a_ship_that_has_had_nothing() {
    let mut pair = Pair::new(Peer::Ours);
    pair.deliver("f", 1, "first");
    pair.nec.stop(Signal::SIGTERM).success();
    fs::remove_dir_all(pair.nec.pier()).unwrap();
    pair.nec.resume();
    pair.prepare();
    let faults = Faults { delay: Duration::from_millis(600), ..Faults::default() };
    pair.link = Proxy::with_hook(pair.zod.address, faults, |_, _| Verdict::Pass);
    pair.deliver("f", 1, "other");
}

#[test]
fn a_plea_that_was_queued_in_the_copy_vouches_for_no_later_one() {
    let mut pair = Pair::new(Peer::Stock);
    // With no lane it is sent for want of an answer, and into the void.
    let mut host = pair.nec.host();
    let flow = FlowName { ship: ZOD, name: "f".into() };
    let (vane, path, payload) = ("g".into(), Noun::NULL, Content::Noun("first".into()));
    host.send(Request::Plea { flow, token: 1, vane, path, payload });
    wait_until("the plea to be sent", || pair.nec.count("tables", "open_reads") == 2);
    let old = pair.save();
    pair.deliver("f", 1, "first");
    pair.deliver("f", 2, "second");
    pair.go_back(old.path(), Return::RolledBack);
    _ = pair.poke("f", 1, "first").finish();
    let Outcome { status, stderr, .. } = pair.poke("f", 2, "other").finish();
    assert!(!status.success() && stderr.contains("out of date"), "{stderr}");
}

#[test]
fn a_pier_that_is_only_moved_goes_on_with_its_flows() {
    for peer in [Peer::Ours, Peer::Stock] {
        let mut pair = Pair::new(peer);
        pair.deliver("f", 1, "first");
        let same = pair.save();
        pair.go_back(same.path(), Return::Copied);
        let poke = pair.poke("f", 2, "second");
        let plea = pair.sink.ack_next();
        assert_eq!((plea.flow.bone, plea.number), (0, 2));
        poke.finish().success();
    }
}

#[test]
fn a_restored_receiver_catches_up_and_its_boons_are_not_taken_for_old_ones() {
    let (mut zod, nec) = Node::pair();
    nec.route(ZOD, zod.address);
    let (mut host, mut sink) = (nec.host(), zod.host());
    let mut exchange = |sink: &mut Host, number: u64, token: u64| {
        let sent = host.send(Host::plea(ZOD, 0, number, Content::Noun(number.into())));
        let Plea { flow, payload, .. } = sink.ack_next();
        assert_eq!((payload, host.done(&sent)), (number.into(), None));
        let boon = Content::Noun(number.into());
        sink.perform(Request::Boon { flow, token: token.into(), payload: boon });
        host.find(|_, it| matches!(it, Reply::Boon { payload, .. } if *payload == number.into()));
        host.perform(Request::Took { flow: FlowName { ship: ZOD, name: 0u64.into() }, number });
    };
    sink.perform(Request::Sink);
    exchange(&mut sink, 1, 1);
    wait_until("the boon's ack", || zod.count("tables", "queued_messages") == 0);
    let backup = zod.file("backup");
    zod.run(&["backup", backup.to_str().unwrap()]).success();
    (2..=14).for_each(|number| exchange(&mut sink, number, number));

    zod.stop(Signal::SIGTERM).success();
    zod.run(&["restore", backup.to_str().unwrap()]).refusal("not empty");
    fs::remove_dir_all(zod.pier()).unwrap();
    assert!(zod.run(&["restore", backup.to_str().unwrap()]).text().contains("cannot know"));
    zod.resume();
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    exchange(&mut sink, 15, 2);
}

#[test]
fn a_backup_of_a_busy_node_is_whole() {
    let (mut zod, nec) = Node::pair();
    let value = |number: u64| Noun::cell("atom", random_atom(20_000, number));
    let is_done = AtomicBool::new(false);
    let backups = [0, 1, 2].map(|number| zod.file(&format!("backup-{number}")));
    zod.host().publish(Audience::Public, "/0", &value(0));
    thread::scope(|scope| {
        // One or two values are published at any moment.
        scope.spawn(|| {
            let mut host = zod.host();
            for number in (1..20_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                host.publish(Audience::Public, &format!("/{number}"), &value(number));
                let path = path(&format!("/{}", number - 1));
                host.perform(Request::Unpublish { audience: Audience::Public, path });
            }
        });
        let made = backups.each_ref().map(|it| zod.run(&["backup", it.to_str().unwrap()]));
        is_done.store(true, Ordering::Relaxed);
        made.into_iter().for_each(|made| _ = made.success());
    });
    wait_until("deletions to go on", || files_under(&zod.pier().join("values")).len() == 1);
    zod.run(&["backup", backups[0].to_str().unwrap()]).refusal("not empty");
    zod.run(&["backup", zod.pier().join("inside").to_str().unwrap()]).refusal("inside the pier");
    for backup in backups {
        zod.stop(Signal::SIGTERM).success();
        fs::remove_dir_all(zod.pier()).unwrap();
        zod.run(&["restore", backup.to_str().unwrap()]).success();
        zod.resume();
        let list = zod.run(&["list", "--json"]).json();
        assert!((1..=2).contains(&list.as_array().unwrap().len()), "{list}");
        let at = list[0]["path"].as_str().unwrap();
        assert!(nec.host().read(zod.source(Space::Public, at)) == value(at[1..].parse().unwrap()));
    }
}

#[test]
fn only_a_host_that_can_write_to_the_pier_gets_its_records() {
    let zod = Node::start(ZOD);
    let file = fs::File::create_new(zod.file("stolen")).unwrap();
    assert_eq!(zod.host().refusal(Request::Snapshot { proof: 1, file }).tag, "refused");
    assert_eq!(zod.file("stolen").metadata().unwrap().len(), 0);
}

impl Pair {
    fn new(peer: Peer) -> Self {
        let (zod, nec) = Node::pair();
        let link = Proxy::with_hook(zod.address, Faults::default(), move |_, datagram| {
            let is_claim = matches!(
                Packet::decode(datagram).map(|packet| packet.body),
                Ok(Body::Peek(name)) if name.path.len() > MAX_STOCK_PATH_BYTES
            );
            if is_claim && peer == Peer::Stock { Verdict::Drop } else { Verdict::Pass }
        });
        let mut pair = Self { sink: zod.host(), zod, nec, link, peer };
        pair.sink.perform(Request::Sink);
        pair.prepare();
        pair
    }

    fn prepare(&self) {
        self.nec.meet(self.zod.identity());
        if self.peer == Peer::OursInAmes {
            self.nec.run(&["peer", "pin", "zod", "legacy"]).success();
        }
    }

    fn poke(&self, flow: &str, token: u64, word: &str) -> Job {
        let mut poke = self.nec.command(&["poke", "zod", "g", "/test", &format!("%{word}")]);
        poke.args(["--flow", flow, "--token", &token.to_string()]);
        Job::start(poke.args(["--via", &self.link.address.to_string()]))
    }

    fn poke_late(&mut self, flow: &str, token: u64, word: &str) -> Job {
        if self.peer != Peer::OursAndLate {
            return self.poke(flow, token, word);
        }
        self.zod.stop(Signal::SIGTERM).success();
        let mut host = self.nec.host();
        host.perform(Request::Watch);
        let poke = self.poke(flow, token, word);
        host.find(|_, reply| matches!(reply, Reply::Notice(_)));
        self.zod.resume();
        self.sink = self.zod.host();
        self.sink.perform(Request::Sink);
        poke
    }

    fn deliver(&mut self, flow: &str, token: u64, word: &str) {
        let poke = self.poke(flow, token, word);
        assert_eq!(self.sink.ack_next().payload, word.into());
        poke.finish().success();
    }

    fn save(&mut self) -> tempfile::TempDir {
        let copy = scratch();
        self.nec.stop(Signal::SIGTERM).success();
        copy_files(&self.nec.pier(), copy.path());
        self.nec.resume();
        copy
    }

    fn go_back(&mut self, copy: &Path, how: Return) {
        self.nec.stop(Signal::SIGTERM).success();
        if how == Return::RolledBack {
            fs::remove_file(copy.join("format")).unwrap();
        } else {
            fs::remove_dir_all(self.nec.pier()).unwrap();
        }
        copy_files(copy, &self.nec.pier());
        if how == Return::Restored {
            self.nec.run(&["restore"]).success();
        }
        self.nec.resume();
    }
}
