//! Every file of a busy pier, damaged in every way in turn, after a stop and after a kill.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use mesa_serf_proto::host::{
    Audience, Case, Content, FlowName, PeerFlow, Reply, Request, SaveForm, Source, Space,
};
use mesa_wire::Noun;
use nix::sys::signal::Signal;

use crate::support::*;

const LARGE: usize = 40_000;
const VALUES: [(&str, usize, Audience, Space); 5] = [
    ("/small", 100, Audience::Public, Space::Public),
    ("/blocks", 1_100_000, Audience::Public, Space::Public),
    ("/private", LARGE, Audience::Ship(NEC), Space::Private),
    ("/club", 200, Audience::Group(1), Space::Group(1)),
    ("/late", 300, Audience::Public, Space::Public),
];
/// The flows with a queued plea from ~zod, and with one from ~nec that awaits ~zod's host.
const PLEAS: [(u64, usize); 2] = [(1, 50), (2, LARGE)];
/// The flow that each ship has opened for the other's boons, and their sizes.
const WATCH: u64 = 9;
const BOONS: [usize; 3] = [60, LARGE, 70];

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
enum Harm {
    FlipBit,
    CutShort,
    ZeroPage,
    OlderCopy,
    Delete,
}

/// Two stopped ships, of which ~zod suffers.
struct Scene {
    zod: Node,
    nec: Node,
    files: [Files; 2],
    older: Files,
}

#[test]
fn after_a_clean_stop() {
    sweep(Signal::SIGTERM);
}

#[test]
fn after_a_kill() {
    sweep(Signal::SIGKILL);
}

/// `MESA_SEED` picks other places in the files.
fn sweep(signal: Signal) {
    let seed = std::env::var("MESA_SEED").map_or(14, |seed| seed.parse().unwrap());
    let (mut scene, mut rng) = (Scene::new(signal), Rng::with_seed(seed));
    let names: Vec<_> = scene.files[0].keys().cloned().collect();
    let folders = ["values", "inbox"].map(|it| names.iter().filter(|n| n.starts_with(it)).count());
    assert_eq!(folders, [5, 2], "{names:?}");
    for name in names {
        for harm in [Harm::FlipBit, Harm::CutShort, Harm::ZeroPage, Harm::OlderCopy, Harm::Delete] {
            // Nothing is ever read from these.
            if ["lock", "reserve"].iter().any(|it| name == Path::new(it))
                && !matches!(harm, Harm::Delete)
            {
                continue;
            }
            println!("{harm:?} of {}", name.display());
            scene.reset();
            scene.harm(&name, harm, &mut rng);
            scene.judge(name.to_str().unwrap());
        }
    }
}

impl Scene {
    fn new(signal: Signal) -> Self {
        let (mut zod, mut nec) = Node::pair();
        zod.route(NEC, nec.address);
        nec.route(ZOD, zod.address);
        let mut host = zod.host();
        host.perform(Request::GroupCreate { group: 1 });
        zod.run(&["group", "grant", "nec", "1"]).success();
        nec.run(&["group", "fetch", "zod", "1"]).success();
        VALUES[..4]
            .iter()
            .for_each(|&(at, bytes, audience, _)| host.publish(audience, at, &value(bytes)));
        host.publish(Audience::Public, "/withdrawn", &value(5));
        zod.run(&["unpublish", "/withdrawn"]).success();
        zod.stop(Signal::SIGTERM).success();
        let older = read_files(&zod.pier());
        zod.resume();
        zod.route(NEC, nec.address);

        let (mut host, mut peer) = (zod.host(), nec.host());
        for bytes in [10, LARGE] {
            assert!(matches!(host.call(append(None, bytes)), Reply::Span(_)));
        }
        let (theirs, ours) = (watch(&mut host, &mut peer, NEC), watch(&mut peer, &mut host, ZOD));
        send_boons(&mut peer, theirs);
        host.find(|_, reply| matches!(reply, Reply::Boon { number: 3, .. }));
        for (flow, bytes) in PLEAS {
            peer.send(plea(ZOD, flow, bytes));
            host.next_plea();
        }
        leave_checkpoint(&zod, &nec);
        nec.stop(Signal::SIGTERM).success();
        PLEAS.into_iter().for_each(|(flow, bytes)| _ = host.send(plea(NEC, flow, bytes)));
        send_boons(&mut host, ours);
        wait_until("the queues", || zod.count("tables", "queued_messages") == 5);
        host.publish(Audience::Public, VALUES[4].0, &value(VALUES[4].1));
        _ = zod.stop(signal);
        Self { files: [&zod, &nec].map(|node| read_files(&node.pier())), zod, nec, older }
    }

    /// A file that is as it should be is left alone, so that the pier does not look like a copy.
    fn reset(&self) {
        for (node, files) in [&self.zod, &self.nec].into_iter().zip(&self.files) {
            let now = read_files(&node.pier());
            for name in now.keys().filter(|name| !files.contains_key(*name)) {
                fs::remove_file(node.pier().join(name)).unwrap();
            }
            for (name, bytes) in files.iter().filter(|&(name, bytes)| now.get(name) != Some(bytes))
            {
                fs::write(node.pier().join(name), bytes).unwrap();
            }
        }
    }

    fn harm(&self, name: &Path, harm: Harm, rng: &mut Rng) {
        let (path, mut bytes) = (self.zod.pier().join(name), self.files[0][name].clone());
        // Much of a database and of a journal is empty.
        let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
        let at = rng.choice(used).unwrap_or(0);
        match harm {
            Harm::FlipBit => bytes[at] ^= 1 << rng.u8(..8),
            Harm::CutShort => bytes.truncate(at),
            Harm::ZeroPage => bytes.chunks_mut(4096).nth(at / 4096).unwrap().fill(0),
            // A file that did not exist then gets what an earlier one of its name might have held.
            Harm::OlderCopy => match self.older.get(name) {
                Some(older) => bytes.clone_from(older),
                None => rng.fill(&mut bytes),
            },
            Harm::Delete => return fs::remove_file(path).unwrap(),
        }
        fs::write(path, bytes).unwrap();
    }

    fn judge(&mut self, name: &str) {
        let Self { zod, nec, .. } = self;
        let before = read_files(&zod.pier());
        let found = check(zod, &[]);
        assert!(found.iter().all(|it| it.starts_with(name)), "{found:?}");
        if let Err(refusal) = zod.try_resume() {
            refusal.refusal("mesa check --repair");
            assert!(read_files(&zod.pier()) == before, "a refusal changed the pier");
            zod.run(&["check", "--repair"]).success();
            zod.resume();
        }
        nec.resume();
        zod.route(NEC, nec.address);
        nec.route(ZOD, zod.address);
        let is_lost = |what: &str| found.iter().any(|it| it.contains(what));
        let (mut host, mut peer) = (zod.host(), nec.host());
        check_values(zod, &mut host, &mut peer, &is_lost);
        check_flows(&mut host, &mut peer, &is_lost);
        assert_eq!(zod.run(&["downloads", "--json"]).json()[0]["done_bytes"], MIB);
        for (file, _) in [("values", "for ~nec on bone"), ("inbox", "from ~nec")]
            .iter()
            .filter(|it| is_lost(it.1))
        {
            assert!(zod.status()["damage"].to_string().contains(file) && zod.log().contains(name));
        }
        assert!(!zod.stop(Signal::SIGTERM).stderr.contains("panicked"));
        nec.stop(Signal::SIGTERM).success();
        zod.run(&["check", "--repair"]).success();
        zod.run(&["check"]).success();
    }
}

fn check_values(zod: &Node, host: &mut Host, peer: &mut Host, is_lost: &dyn Fn(&str) -> bool) {
    let other = |audience, at| Request::Publish {
        audience,
        path: path(at),
        value: Content::Noun(value(7)),
    };
    assert_eq!(host.refusal(other(Audience::Public, "/withdrawn")).tag, "taken");
    for (at, bytes, audience, space) in VALUES {
        assert_eq!(host.refusal(other(audience, at)).tag, "taken");
        if is_lost(at) {
            host.publish(audience, at, &value(bytes));
        }
        assert!(peer.read(zod.source(space, at)) == value(bytes), "{at}");
    }
    assert_eq!(host.refusal(append(Some(2), 7)).tag, "taken");
    for (number, bytes) in [(1, 10), (2, LARGE)] {
        let wave = format!("/mesa/wave/all/{}/log", Case::Wave(number).number());
        assert!(is_lost(&wave) || peer.read(zod.source(Space::Public, &wave)) == value(bytes));
    }
}

fn check_flows(host: &mut Host, peer: &mut Host, is_lost: &dyn Fn(&str) -> bool) {
    host.perform(Request::Sink);
    peer.perform(Request::Sink);
    let take = |sink: &mut Host, count| {
        let mut payloads = Vec::from_iter((0..count).map(|_| sink.ack_next().payload));
        payloads.sort_by_key(|payload| payload.jam().len());
        assert!(payloads == PLEAS.map(|(_, bytes)| payload(bytes))[..count]);
    };
    take(host, 2);
    let is_plea_lost = is_lost("plea 1 for ~nec");
    take(peer, 2 - usize::from(is_plea_lost));
    for (flow, bytes) in PLEAS {
        let [ours, theirs] = [host.send(plea(NEC, flow, bytes)), peer.send(plea(ZOD, flow, bytes))];
        let error = host.done(&ours).map(|error| error.as_cell().unwrap().0.clone());
        assert_eq!(error, (is_plea_lost && bytes == LARGE).then(|| "damaged".into()));
        assert_eq!(peer.done(&theirs), None);
    }
    for (host, ship, loss) in [(host, NEC, "boon 2 from ~nec"), (peer, ZOD, "boon 2 for ~nec")] {
        host.perform(Request::Resume { flow: FlowName { ship, name: WATCH.into() } });
        for (due, bytes) in (1..).zip(BOONS).filter(|&(due, _)| due != 2 || !is_lost(loss)) {
            let (_, boon) = host.find(|_, reply| matches!(reply, Reply::Boon { .. }));
            assert!(
                matches!(boon, Reply::Boon { number, payload: it } if number == due && it == payload(bytes))
            );
        }
    }
}

/// What `mesa check` finds, each as its file and then its text.
fn check(node: &Node, flags: &[&str]) -> Vec<String> {
    let Outcome { status, stdout, .. } = node.run(&[&["check", "--json"], flags].concat());
    let found: Vec<serde_json::Value> = serde_json::from_slice(&stdout).unwrap();
    assert_eq!(status.success(), found.is_empty());
    found.iter().map(|it| format!("{} {}", it["file"].as_str().unwrap(), it["text"])).collect()
}

/// Opens a flow for boons, and gives it as the ship at its other end knows it.
fn watch(opener: &mut Host, other: &mut Host, ship: mesa_wire::Ship) -> PeerFlow {
    other.perform(Request::Sink);
    let sent = opener.send(plea(ship, WATCH, 5));
    let flow = other.ack_next().flow;
    assert_eq!(opener.done(&sent), None);
    flow
}

fn send_boons(host: &mut Host, flow: PeerFlow) {
    for (token, bytes) in (1..).zip(BOONS) {
        host.perform(Request::Boon { flow, token, payload: Content::Noun(payload(bytes)) });
    }
}

fn leave_checkpoint(zod: &Node, nec: &Node) {
    nec.publish("/unfinished", &Sample::random(2 * MIB), &[]);
    let gate = Gate::new(nec.address, MIB);
    let source = Source { via: vec![gate.address], ..nec.source(Space::Public, "/unfinished") };
    let mut options = fs::File::options();
    let file = options.read(true).write(true).create(true).open(zod.file("part")).unwrap();
    let (mut host, form) = (zod.host(), SaveForm::Bytes);
    host.perform(Request::Tame { ship: NEC });
    host.send(Request::Save { source, form, label: "part".into(), pace: None, file });
    host.find(|_, reply| matches!(reply, Reply::Progress { done, .. } if *done == MIB));
    drop(host);
    wait_until("a checkpoint", || {
        let listed = zod.run(&["downloads", "--json"]).json()[0].clone();
        listed["active"] == false && listed["done_bytes"] == MIB
    });
}

fn payload(bytes: usize) -> Noun {
    random_atom(bytes, bytes as u64).into()
}

fn value(bytes: usize) -> Noun {
    Noun::cell("atom", payload(bytes))
}

fn plea(ship: mesa_wire::Ship, flow: u64, bytes: usize) -> Request {
    Host::plea(ship, flow, 1, Content::Noun(payload(bytes)))
}

fn append(number: Option<u64>, bytes: usize) -> Request {
    let value = Content::Noun(value(bytes));
    Request::Append { audience: Audience::Public, path: path("/log"), number, value }
}

fn read_files(pier: &Path) -> Files {
    let read =
        |file: PathBuf| (file.strip_prefix(pier).unwrap().to_owned(), fs::read(file).unwrap());
    files_under(pier).into_iter().map(read).collect()
}
