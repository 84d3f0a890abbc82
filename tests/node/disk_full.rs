//! A full disk gets a clear error, loses nothing, and work goes on once there is room.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::thread;

use mesa_serf_proto::host::{Content, Request};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use crate::support::*;

#[test]
fn a_download_stops_at_a_limit_on_file_size_and_resumes_later() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(64 * MIB);
    zod.publish("/file", &sample, &[]);
    let keyholder = nec.keyholder();
    limit_file_size(keyholder, "50000000");
    let gate = Gate::new(zod.address, u64::MAX);
    let download = || nec.download(ZOD, "/file", gate.address, "copy");
    assert_ran_out_of_room(download());
    assert!(!nec.file("copy").exists());

    limit_file_size(keyholder, "unlimited");
    nec.assert_downloaded(download(), "copy", &sample);
    assert!(gate.take_rewind_bytes() <= 28 * MIB);
    assert_eq!(nec.keyholder(), keyholder);
}

#[test]
fn a_publish_that_runs_out_of_room_leaves_nothing_and_can_be_repeated() {
    let (zod, nec) = Node::pair();
    let (sample, before) = (Sample::random(32 * MIB), disk_usage(&zod.pier()));
    limit_file_size(zod.keyholder(), "20000000");
    zod.run(&["publish", "/file", sample.name()]).refusal("free some space");
    wait_until("the space", || disk_usage(&zod.pier()) < before + MIB);
    limit_file_size(zod.keyholder(), "unlimited");
    zod.publish("/file", &sample, &[]);
    nec.assert_gets(&zod, "/file", &[], &sample);
}

#[test]
fn a_node_on_a_full_file_system_keeps_serving_and_catches_up() {
    // The mount is seen only by this thread and its children.
    let test = || {
        let launch = Launch::new(NEC);
        let pier = launch.pier();
        if !mount_small_disk(&pier) {
            return skip("only root can mount a small disk");
        }
        let (zod, mut nec) = (Node::start(ZOD), launch.start());
        zod.introduce(&nec);
        nec.route(ZOD, zod.address);
        let (kept, wanted) = (Sample::random(2 * MIB), Sample::random(20 * MIB));
        nec.publish("/kept", &kept, &[]);
        zod.publish("/wanted", &wanted, &[]);
        let mut ballast = fs::File::create(pier.join("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}

        let download = || nec.download(ZOD, "/wanted", zod.address, "pier/copy");
        assert_ran_out_of_room(download());
        let (mut sender, mut sink) = (nec.host(), zod.host());
        sink.perform(Request::Sink);
        let payload = mesa_wire::Noun::from(random_atom(30_000, 1));
        let plea = || Host::plea(ZOD, 0, 1, Content::Noun(payload.clone()));
        sender.send(plea());
        // The journal's space is set aside, so only a change too large for it meets the full disk.
        let ships = (0..40_000).map(|index| mesa_wire::Ship::new((1 << 100) + index)).collect();
        sender.send(Request::Snub { list: mesa_serf_proto::host::SnubList::Deny, ships });
        wait_until("word of the disk", || nec.status()["disk_error"].is_string());
        zod.assert_gets(&nec, "/kept", &[], &kept);

        ballast.set_len(0).unwrap();
        nec.assert_downloaded(download(), "pier/copy", &wanted);
        let again = sender.send(plea());
        assert!(sink.ack_next().payload == payload);
        assert_eq!(sender.done(&again), None);
        nec.crash_and_resume();
        zod.assert_gets(&nec, "/kept", &[], &kept);
        nec.stop(nix::sys::signal::Signal::SIGTERM).success();
        drop(ballast);
        umount2(&pier, MntFlags::MNT_DETACH).unwrap();
    };
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::Builder::new().name(name).spawn(test).unwrap().join().unwrap();
}

#[track_caller]
fn assert_ran_out_of_room(download: Job) {
    let Outcome { status, stderr, .. } = download.finish();
    assert!(!status.success() && stderr.contains("free some space"), "{status}: {stderr}");
}

fn limit_file_size(process: Process, limit: &str) {
    let mut prlimit = Command::new("prlimit");
    prlimit.arg(format!("--pid={}", process.id())).arg(format!("--fsize={limit}:"));
    Job::start(&mut prlimit).finish().success();
}

/// Mounts 64 MiB in a mount namespace of this thread's own.
fn mount_small_disk(directory: &std::path::Path) -> bool {
    let none = None::<&str>;
    fs::create_dir(directory).unwrap();
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| {
            mount(Some("tmpfs"), directory, Some("tmpfs"), MsFlags::empty(), Some("size=64m"))
        })
        .is_ok()
}
