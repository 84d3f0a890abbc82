//! A download survives anything, and goes on from its checkpoint.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// The most that a crash may cost with the default settings.
const MAX_REFETCH_BYTES: u64 = 28 * MIB;

#[test]
fn dozens_of_kills_each_cost_a_bounded_refetch() {
    survive_kills(1, 36, &[], &[]);
}

#[test]
fn a_private_download_survives_kills_too() {
    survive_kills(2, 7, &["--to", "nec"], &["--private"]);
}

fn survive_kills(seed: u64, kills: usize, publish_flags: &[&str], get_flags: &[&str]) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut zod, mut nec) = Node::pair();
    let sample = Sample::random(128 * MIB);
    zod.publish("/file", &sample, publish_flags);
    let gate = Gate::new(zod.address, 0);
    let mut get = nec.get(ZOD, "/file", gate.address);
    get.args(get_flags).arg("-o").arg(nec.file("copy"));
    let mut download = Job::start(&mut get);

    let mut moments: Vec<_> = (0..kills).map(|_| rng.u64(1..sample.bytes - MIB)).collect();
    moments.sort_unstable();
    let mut victims: Vec<_> = (0..kills).map(|kill| kill % 7).collect();
    rng.shuffle(&mut victims);
    for (moment, victim) in moments.into_iter().zip(victims) {
        // However slow this thread is, the download cannot finish without it.
        gate.allow((moment + 8 * MIB).min(sample.bytes - KIB));
        gate.wait_for(moment);
        match victim {
            0 => zod.driver().kill(),
            1 => zod.keyholder().kill(),
            2 => nec.driver().kill(),
            3 => nec.keyholder().kill(),
            4 => zod.crash_and_resume(),
            5 => nec.crash_and_resume(),
            _ => {}
        }
        if victim >= 5 {
            drop(download);
            nec.await_release("copy");
            download = Job::start(&mut get);
        }
        assert!(!nec.file("copy").exists(), "a partial file has the final name");
    }
    gate.open();
    nec.assert_downloaded(download, "copy", &sample);
    let rewind = gate.take_rewind_bytes();
    assert!(rewind <= MAX_REFETCH_BYTES, "a kill cost {rewind} bytes with seed {seed}");
}

#[test]
fn an_interrupt_keeps_the_progress_and_the_partial_file_becomes_the_output() {
    let mut paused = Paused::new();
    let inode = paused.partial.metadata().unwrap().ino();
    // The old gate may still have peeks of the first run to look at.
    paused.gate = Gate::new(paused.zod.address, 0);
    paused.finish();
    let resumed_at = paused.gate.take_lowest_peek_bytes().unwrap();
    assert!(resumed_at >= paused.done_bytes, "went back to {resumed_at} of {}", paused.done_bytes);
    assert_eq!(paused.nec.file("copy").metadata().unwrap().ino(), inode, "it was copied");
    assert_eq!(downloads(&paused.nec), json!([]));
    assert!(!paused.partial.exists());
}

#[test]
fn a_deleted_partial_file_is_fetched_again() {
    let paused = Paused::new();
    fs::remove_file(&paused.partial).unwrap();
    paused.finish();
}

#[test]
fn a_cut_partial_file_is_fetched_again() {
    let paused = Paused::new();
    paused.open_partial().set_len(MIB + 5).unwrap();
    paused.finish();
}

#[test]
fn an_altered_partial_file_is_fetched_again() {
    let paused = Paused::new();
    let file = paused.open_partial();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"altered", 3 * MIB).unwrap();
    file.set_modified(modified).unwrap();
    paused.finish();
}

#[test]
fn a_partial_file_that_is_cut_or_deleted_under_a_stalled_download_is_fetched_again() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(12 * MIB);
    zod.publish("/file", &sample, &[]);
    let spoilers: [fn(&str); 2] = [
        |partial| File::options().write(true).open(partial).unwrap().set_len(MIB).unwrap(),
        |partial| fs::remove_file(partial).unwrap(),
    ];
    for spoil in spoilers {
        let gate = Gate::new(zod.address, 10 * MIB);
        let download = nec.download(ZOD, "/file", gate.address, "copy");
        let listed = wait_for("the download to stall", || {
            Some(downloads(&nec)[0].clone()).filter(|listed| listed["done_bytes"] == 10 * MIB)
        });
        spoil(listed["label"].as_str().unwrap());
        gate.open();
        nec.assert_downloaded(download, "copy", &sample);
    }
}

#[test]
fn junk_after_the_checkpoint_does_not_show_through_trailing_zeros() {
    let (zod, nec) = Node::pair();
    let sample = Sample::of(&[vec![7; 12 << 20], vec![0; 1 << 20]].concat());
    zod.publish("/file", &sample, &[]);
    let gate = Gate::new(zod.address, 10 * MIB);
    let download = nec.download(ZOD, "/file", gate.address, "copy");
    wait_until("the download to stall", || downloads(&nec)[0]["done_bytes"] == 10 * MIB);
    download.process().signal(Signal::SIGINT);
    assert!(!download.finish().status.success());
    nec.await_release("copy");
    let partial = downloads(&nec)[0]["label"].take();
    let partial = File::options().write(true).open(partial.as_str().unwrap()).unwrap();
    partial.write_all_at(b"junk", 12 * MIB + 100).unwrap();
    gate.open();
    nec.assert_downloaded(nec.download(ZOD, "/file", gate.address, "copy"), "copy", &sample);
}

#[test]
fn cancelling_frees_the_space() {
    let Paused { nec, partial, .. } = Paused::new();
    nec.run(&["cancel", "zod", "/file"]).success();
    assert!(!partial.exists());
    assert_eq!(downloads(&nec), json!([]));
    nec.run(&["cancel", "zod", "/file"]).refusal("not being downloaded");
}

#[test]
fn a_read_says_what_it_waits_for_and_outlasts_a_silent_peer() {
    let (mut zod, nec) = Node::pair();
    let sample = Sample::random(MIB);
    zod.publish("/file", &sample, &[]);
    zod.stop(Signal::SIGTERM).success();
    let download = nec.download(ZOD, "/file", zod.address, "copy");
    wait_until("word of the silence", || download.stderr().contains("~zod"));
    zod.resume();
    nec.assert_downloaded(download, "copy", &sample);
}

#[test]
fn a_pipe_that_is_not_read_holds_the_download_back() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(128 * MIB);
    zod.publish("/file", &sample, &[]);
    let (mut output, writer) = std::io::pipe().unwrap();
    let download = Job::with_output(&mut nec.get(ZOD, "/file", zod.address), writer);
    let mut first = [0];
    output.read_exact(&mut first).unwrap();
    // A second download of the same size is a clock that the machine's load does not upset.
    zod.publish("/clock", &sample, &[]);
    nec.assert_gets(&zod, "/clock", &[], &sample);
    let done_bytes = downloads(&nec)[0]["done_bytes"].as_u64().unwrap();
    assert!(done_bytes <= sample.bytes / 2, "{done_bytes} bytes were fetched for a stuck pipe");
    sample.assert_read_from(first.chain(output));
    download.finish().success();
}

/// A download that was interrupted after at least one checkpoint.
struct Paused {
    nec: Node,
    gate: Gate,
    sample: Sample,
    partial: PathBuf,
    done_bytes: u64,
    zod: Node,
}

impl Paused {
    const AT_BYTES: u64 = 30 * MIB;

    fn new() -> Self {
        let (zod, nec) = Node::pair();
        let sample = Sample::random(Self::AT_BYTES + 4 * MIB);
        zod.publish("/file", &sample, &[]);
        let gate = Gate::new(zod.address, Self::AT_BYTES);
        let download = nec.download(ZOD, "/file", gate.address, "copy");
        gate.wait_for(Self::AT_BYTES);
        download.process().signal(Signal::SIGINT);
        assert!(!download.finish().status.success());
        nec.await_release("copy");
        let listed = wait_for("the download to pause", || {
            Some(downloads(&nec)[0].clone()).filter(|listed| listed["active"] == false)
        });
        let done_bytes = listed["done_bytes"].as_u64().unwrap();
        assert!(done_bytes >= Self::AT_BYTES - MAX_REFETCH_BYTES, "{listed}");
        assert!(!nec.file("copy").exists());
        let partial = listed["label"].as_str().unwrap().into();
        Self { nec, gate, sample, partial, done_bytes, zod }
    }

    fn open_partial(&self) -> File {
        File::options().write(true).open(&self.partial).unwrap()
    }

    fn finish(&self) {
        self.gate.open();
        self.nec.download(ZOD, "/file", self.gate.address, "copy").finish().success();
        self.sample.assert_copied_to(&self.nec.file("copy"));
    }
}

fn downloads(node: &Node) -> Value {
    node.run(&["downloads", "--json"]).json()
}
