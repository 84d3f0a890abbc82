//! The pier's format, and who may open it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use mesa_serf_proto::host::{Content, Reply, Request, SaveForm, Source, Space};
use nix::sys::signal::Signal;

use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/piers");
/// Names a new fixture to write, as `tests/data/README.md` explains.
const WRITE_VARIABLE: &str = "MESA_WRITE_PIER";

/// Each fixture's values: the path, the length, and the flags that publish and read it.
const VALUES: [(&str, usize, &[&str], &[&str]); 4] = [
    ("/small", 20, &[], &[]),
    ("/large", 70_000, &[], &[]),
    ("/private", 3000, &["--to", "nec"], &["--private"]),
    ("/club", 3001, &["--group", "1"], &["--group", "1"]),
];

#[test]
fn every_kept_pier_still_opens() {
    let fresh = scratch();
    write_fixture(fresh.path());
    check_fixture(fresh.path());
    if let Ok(name) = std::env::var(WRITE_VARIABLE) {
        let fixture = Path::new(FIXTURES).join(name);
        assert!(!fixture.exists(), "{} exists already", fixture.display());
        copy_files(fresh.path(), &fixture);
    }
    let kept: Vec<_> = fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!kept.is_empty());
    kept.iter().for_each(|fixture| check_fixture(fixture));
}

#[test]
fn a_pier_from_a_newer_version_is_refused_untouched() {
    let mut zod = Node::start(ZOD);
    zod.stop(Signal::SIGTERM).success();
    fs::write(zod.pier().join("format"), "mesa pier 999\n").unwrap();
    let before = snapshot(&zod.pier());
    zod.run(&["run", "--listen", "127.0.0.1:0"]).refusal("newer mesa");
    assert!(snapshot(&zod.pier()) == before);
}

#[test]
fn a_directory_of_other_files_is_not_taken_for_a_pier() {
    let launch = Launch::new(ZOD);
    fs::create_dir(launch.pier()).unwrap();
    fs::write(launch.pier().join("thesis"), "precious").unwrap();
    let before = snapshot(&launch.pier());
    launch.spawn().finish().refusal("not a pier");
    assert!(snapshot(&launch.pier()) == before);
}

#[test]
fn only_its_owner_can_read_a_pier() {
    let zod = Node::start(ZOD);
    zod.publish("/file", &Sample::random(2 * MIB), &[]);
    for path in
        files_under(&zod.pier()).into_iter().chain([zod.pier(), zod.pier().join("host.sock")])
    {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
    }
}

fn write_fixture(directory: &Path) {
    let (mut zod, nec) = Node::pair();
    zod.run(&["group", "create", "1"]).success();
    zod.run(&["group", "grant", "nec", "1"]).success();
    for (at, bytes, audience, _) in VALUES {
        zod.publish(at, &content(bytes), audience);
    }
    zod.publish("/withdrawn", &content(5), &[]);
    zod.run(&["unpublish", "/withdrawn"]).success();
    write_extensions(&zod, &nec);

    // One plea has been taken from ~nec, and one to ~nec has had no answer.
    let (mut host, mut peer) = (zod.host(), nec.host());
    nec.route(ZOD, zod.address);
    host.perform(Request::Sink);
    peer.perform(Request::Sink);
    let taken = peer.send(plea(ZOD, 1));
    host.ack_next();
    peer.done(&taken);
    host.send(plea(NEC, 7));
    peer.next_plea();
    zod.stop(Signal::SIGTERM).success();
    copy_files(&zod.pier(), directory);
}

fn check_fixture(fixture: &Path) {
    let launch = Launch::comet();
    copy_files(fixture, &launch.pier());
    let (zod, nec) = (launch.start(), Node::start(NEC));
    assert_eq!(zod.identity(), Node::start(ZOD).identity());
    nec.meet(zod.identity());
    nec.route(ZOD, zod.address);
    zod.route(NEC, nec.address);
    nec.run(&["group", "fetch", "zod", "1"]).success();
    for (at, bytes, _, space) in VALUES {
        nec.assert_gets(&zod, at, space, &content(bytes));
    }
    zod.run(&["publish", "/withdrawn", content(6).name()]).refusal("another value");
    check_extensions(&zod, &nec);

    let (mut host, mut peer) = (zod.host(), nec.host());
    host.perform(Request::Sink);
    peer.perform(Request::Sink);
    assert_eq!(peer.ack_next().payload, 7u64.into());
    // This ~nec is new, and leaves bone 0 only because the pier remembers what came on it.
    peer.send(plea(ZOD, 1));
    assert_ne!(host.ack_next().flow.bone, 0);
}

/// A series with a pine given, a place, an imported value, a folder and an unfinished download.
fn write_extensions(zod: &Node, nec: &Node) {
    for flags in [&[][..], &["--rock"], &[]] {
        zod.run(&[&["append", "/log", content(10).name()], flags].concat()).success();
    }
    nec.assert_gets(zod, "/log", &["--latest"], &content(10));
    zod.run(&["follow", "nec", "/log", "--after", "1", "--count", "0"]).success();
    let location = Some("/media/usb".into());
    zod.host().perform(Request::Folder { ship: NEC, prefix: path("/films"), location });

    nec.publish("/mirrored", &content(2000), &[]);
    nec.publish("/unfinished", &content(3 << 20), &[]);
    let gate = Gate::new(nec.address, 2 * MIB);
    let source = Source { via: vec![gate.address], ..nec.source(Space::Public, "/unfinished") };
    let mut options = fs::File::options();
    let file = options.read(true).write(true).create(true).open(zod.file("part")).unwrap();
    let mut host = zod.host();
    host.send(Request::Save {
        source,
        form: SaveForm::Bytes,
        label: "part".into(),
        pace: None,
        file,
    });
    host.find(|_, reply| matches!(reply, Reply::Progress { done, .. } if *done == 2 * MIB));
    drop(host);
    wait_until("a checkpoint", || {
        let listed = zod.run(&["downloads", "--json"]).json()[0].clone();
        listed["active"] == false && listed["done_bytes"] == 2 * MIB
    });
    zod.run(&["mirror", "add", "nec", "/mirrored", "--via", &nec.address.to_string()]).success();
    // The gate is about to go.
    zod.host().perform(Request::Tame { ship: NEC });
}

fn check_extensions(zod: &Node, nec: &Node) {
    let followed = nec.run(&["follow", "zod", "/log", "--count", "2"]).success();
    assert_eq!(followed, fs::read(&content(10).path).unwrap().repeat(2));
    Job::with_input(&mut nec.command(&["append", "/log"]), b"one\ntwo\n").finish().success();
    assert_eq!(zod.run(&["follow", "nec", "/log", "--count", "1"]).text(), "two\n");
    assert_eq!(zod.run(&["folder", "list", "--json"]).json()[0]["folder"], "/media/usb");
    content(2000).assert_read_from(&zod.run(&["get", "nec", "/mirrored"]).success()[..]);
    assert_eq!(zod.run(&["downloads", "--json"]).json()[0]["done_bytes"], 2 * MIB);
}

/// Unlike seeded noise, this cannot change with a dependency.
fn content(bytes: usize) -> Sample {
    Sample::of(&(1..=251).cycle().take(bytes).collect::<Vec<u8>>())
}

fn plea(ship: mesa_wire::Ship, token: u64) -> Request {
    Host::plea(ship, 0, token, Content::Noun(token.into()))
}

fn snapshot(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files_under(directory).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}
