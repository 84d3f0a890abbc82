//! A published value never changes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use mesa_serf_proto::host::{Notice, Reply, Request};
use mesa_wire::packet::Part;
use serde_json::json;

use crate::support::*;

#[test]
fn a_value_outlives_changes_to_its_file_and_a_crash() {
    let (mut zod, nec) = Node::pair();
    let samples = [3 * MIB, 2 * MIB, 100].map(Sample::random);
    for (index, sample) in samples.iter().enumerate() {
        zod.publish(&format!("/{index}"), sample, &[]);
    }
    let open = |sample: &Sample| File::options().write(true).open(&sample.path).unwrap();
    open(&samples[0]).write_all_at(b"edited", 2 * MIB).unwrap();
    open(&samples[1]).set_len(10).unwrap();
    fs::remove_file(&samples[2].path).unwrap();
    zod.crash_and_resume();
    for (index, sample) in samples.iter().enumerate() {
        nec.assert_gets(&zod, &format!("/{index}"), &[], sample);
    }
}

#[test]
fn a_value_that_the_page_cache_holds_is_not_read_from_the_disk() {
    let ((zod, nec), sample) = (Node::pair(), Sample::random(16 * MIB));
    zod.publish("/value", &sample, &[]);
    let Some(before) = zod.keyholder().io_count("read_bytes") else {
        return skip("only root can see what a sandboxed process reads");
    };
    nec.assert_gets(&zod, "/value", &[], &sample);
    let read = zod.keyholder().io_count("read_bytes").unwrap() - before;
    assert!(read < sample.bytes / 2, "it read {read} bytes from the disk");
}

#[test]
fn a_path_takes_one_value_for_ever() {
    let (mut zod, nec) = Node::pair();
    let spaces: [(&[&str], &[&str]); 2] = [(&[], &[]), (&["--to", "nec"], &["--private"])];
    for ((audience, space), bytes) in
        spaces.into_iter().flat_map(|flags| [(flags, 10), (flags, 2 * MIB)])
    {
        let (value, other) = (Sample::random(bytes), Sample::of(&vec![1; bytes as usize]));
        let at = &format!("/once/{bytes}");
        let publish_other = [&["publish", at, other.name()], audience].concat();
        zod.publish(at, &value, audience);
        zod.publish(at, &value, audience);
        zod.run(&publish_other).refusal("another value");
        zod.run(&[&["unpublish", at], audience].concat()).success();
        zod.crash_and_resume();
        zod.run(&publish_other).refusal("another value");
        zod.publish(at, &value, audience);
        nec.assert_gets(&zod, at, space, &value);
    }
}

#[test]
fn unpublishing_stops_serving_and_frees_the_space() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(16 * MIB);
    zod.publish("/file", &sample, &[]);
    nec.assert_gets(&zod, "/file", &[], &sample);
    assert_eq!(zod.run(&["list", "--json"]).json()[0]["path"], "/file");
    let before = disk_usage(&zod.pier());

    zod.run(&["unpublish", "/file"]).success();
    assert_eq!(zod.run(&["list", "--json"]).json(), json!([]));
    wait_until("the space", || disk_usage(&zod.pier()) < before - 15 * MIB);
    // The driver answers this only after the order to forget the value.
    zod.status();
    Job::start(&mut nec.get(ZOD, "/file", zod.address)).finish().refusal("has deleted /file");
}

#[test]
fn standard_input_can_be_published() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(3 * MIB);
    let mut pipeline = std::process::Command::new("sh");
    pipeline.args(["-c", r#"cat "$0" | "$1" --pier "$2" publish /piped -"#, sample.name()]);
    Job::start(pipeline.arg(env!("CARGO_BIN_EXE_mesa")).arg(zod.pier())).finish().success();
    nec.assert_gets(&zod, "/piped", &[], &sample);
}

#[test]
fn a_restarted_publisher_serves_any_fragment_without_reading_the_rest() {
    let mut zod = Node::start(ZOD);
    zod.publish("/file", &Sample::random(64 * MIB), &[]);
    let name = public_name(ZOD, "publ/1/file", Part::Fragment(60_000));
    let page = Socket::new().page(zod.address, name);
    // With the start of the value destroyed, only a stored tree can give the same page.
    zod.stop(nix::sys::signal::Signal::SIGTERM).success();
    largest_file(&zod).write_all_at(&vec![0; MIB as usize], MIB).unwrap();
    zod.resume();
    assert_eq!(Socket::new().page(zod.address, name), page);
}

#[test]
fn damage_on_disk_is_reported_and_never_served() {
    let (mut zod, nec) = Node::pair();
    let sample = Sample::random(16 * MIB);
    zod.publish("/file", &sample, &[]);
    zod.stop(nix::sys::signal::Signal::SIGTERM).success();
    largest_file(&zod).write_all_at(b"rot", 8 * MIB + 5000).unwrap();
    zod.resume();
    let mut watcher = zod.host();
    watcher.perform(Request::Watch);

    let download = nec.download(ZOD, "/file", zod.address, "copy");
    watcher.find(|_, reply| {
        matches!(reply, Reply::Notice(Notice::Damaged { path }) if path.as_str() == "/file")
    });
    // Publishing the same bytes again mends it.
    zod.publish("/file", &sample, &[]);
    nec.assert_downloaded(download, "copy", &sample);
    assert_eq!(nec.count("drops", "forged"), 0);
}

fn largest_file(node: &Node) -> File {
    let files = files_under(&node.pier()).into_iter();
    let largest = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    File::options().write(true).open(largest).unwrap()
}
