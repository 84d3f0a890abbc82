//! Where a download goes: files that exist, pipes, and whatever else `-o` can name.

use std::fs;
use std::io::{self, Read};
use std::process::Command;

use mesa_serf_proto::host::{Protocol, Reply, Request, SaveForm, Space};
use mesa_wire::Atom;

use crate::support::*;

#[test]
fn a_value_larger_than_any_file_may_be_streams_to_a_pipe() {
    let (zod, nec) = Node::pair();
    let (sample, via) = (Sample::random(40 * MIB), zod.address.to_string());
    zod.publish("/file", &sample, &[]);
    zod.run(&["append", "/log", sample.name()]).success();
    let bundle = Sample::of(&zod.run(&["export", "/file"]).success());
    limit_file_size(nec.keyholder(), 24 * MIB);
    let commands: [(&[&str], _); 4] = [
        (&["get", "zod", "/file"], &sample),
        (&["get", "zod", "/log", "--latest"], &sample),
        (&["follow", "zod", "/log", "--count", "1"], &sample),
        (&["export", "zod", "/file"], &bundle),
    ];
    for (args, expected) in commands {
        let (output, download) = piped(nec.command(args).args(["--via", &via]));
        expected.assert_read_from(output);
        download.finish().success();
    }
    assert!(!nec.pier().join("spool").exists());
    assert_eq!(nec.run(&["downloads"]).text(), "");
}

#[test]
fn a_stream_goes_on_from_where_it_was_after_any_kill() {
    let (zod, mut nec) = Node::pair();
    let sample = Sample::random(72 * MIB + 5);
    zod.publish("/file", &sample, &["--to", "nec"]);
    let bundle = Sample::of(&zod.run(&["export", "/file", "--to", "nec"]).success());
    for (verb, expected) in [("get", &sample), ("export", &bundle)] {
        let gate = Gate::new(zod.address, u64::MAX);
        let args = [verb, "zod", "/file", "--private", "--via", &gate.address.to_string()];
        // A route that an earlier round taught it would go round the gate.
        nec.host().perform(Request::Tame { ship: ZOD });
        let (mut output, download) = piped(&mut nec.command(&args));
        let mut copy = Vec::new();
        for victim in 0..3 {
            output.by_ref().take(13 * MIB + 1).read_to_end(&mut copy).unwrap();
            match victim {
                0 => nec.driver().kill(),
                1 => nec.keyholder().kill(),
                _ => nec.crash_and_resume(),
            }
        }
        expected.assert_read_from(copy.chain(output));
        download.finish().success();
        let rewind = gate.take_rewind_bytes();
        assert!(gate.furthest_bytes() > 0 && rewind <= 28 * MIB, "a kill cost {rewind} bytes");
    }
}

#[test]
fn a_stream_over_fine_waits_for_its_reader_and_outlasts_a_restart() {
    let (zod, mut nec) = Node::pair();
    let sample = Sample::random(19 * MIB);
    zod.publish("/file", &sample, &[]);
    nec.host().perform(Request::Pin { ship: ZOD, protocol: Some(Protocol::Legacy) });
    let (mut output, download) = piped(&mut nec.get(ZOD, "/file", zod.address));
    let mut first = [0];
    output.read_exact(&mut first).unwrap();
    nec.crash_and_resume();
    sample.assert_read_from(first.chain(output));
    download.finish().success();
    assert_eq!(nec.count("counters", "fragments_fetched"), 0);
}

#[test]
fn a_bookmark_counts_only_if_it_is_untouched_and_of_the_same_value() {
    let (zod, nec) = Node::pair();
    zod.publish("/file", &Sample::random(9 * MIB), &[]);
    zod.publish("/other", &Sample::of(&vec![1; 9 << 20]), &[]);
    let first_piece = |at: &str, form, bookmark: Option<Atom>| {
        let (source, file) = (zod.source(Space::Public, at), tempfile::tempfile().unwrap());
        match nec.host().call(Request::Stream { source, form, bookmark, file }) {
            Reply::Piece { start, end, bookmark } => (start, end, bookmark),
            other => panic!("{other:?} is no piece"),
        }
    };
    let (_, end, bookmark) = first_piece("/file", SaveForm::Bytes, None);
    assert_eq!(first_piece("/file", SaveForm::Bytes, bookmark.clone()).0, end);
    assert_eq!(first_piece("/file", SaveForm::Jam, bookmark.clone()).0, 0);
    assert_eq!(first_piece("/other", SaveForm::Bytes, bookmark.clone()).0, 0);
    let mut altered = bookmark.unwrap().into_bytes();
    altered[20] ^= 1;
    assert_eq!(first_piece("/file", SaveForm::Bytes, Some(altered.into())).0, 0);
}

/// Starts a command whose standard output is a pipe that only it holds open.
fn piped(command: &mut Command) -> (io::PipeReader, Job) {
    let (output, writer) = io::pipe().unwrap();
    let job = Job::with_output(command, writer);
    command.stdout(fs::File::open("/dev/null").unwrap());
    (output, job)
}

fn limit_file_size(process: Process, bytes: u64) {
    let mut prlimit = Command::new("prlimit");
    prlimit.arg(format!("--pid={}", process.id())).arg(format!("--fsize={bytes}:"));
    Job::start(&mut prlimit).finish().success();
}
