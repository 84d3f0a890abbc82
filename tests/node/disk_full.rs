//! A full disk gets a clear error, loses nothing, and work goes on once there is room.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::thread;

use mesa_serf_proto::host::{Audience, Content, Reply, Request, SnubList};
use mesa_wire::Noun;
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
    on_small_disk(64, |launch| {
        let pier = launch.pier();
        let (zod, mut nec) = (Node::start(ZOD), launch.start());
        zod.introduce(&nec);
        nec.route(ZOD, zod.address);
        let (kept, wanted) = (Sample::random(2 * MIB), Sample::random(20 * MIB));
        nec.publish("/kept", &kept, &[]);
        zod.publish("/wanted", &wanted, &[]);
        let ballast = fill_disk(&pier);

        let download = || nec.download(ZOD, "/wanted", zod.address, "pier/copy");
        assert_ran_out_of_room(download());
        let (mut sender, mut sink) = (nec.host(), zod.host());
        sink.perform(Request::Sink);
        let payload = mesa_wire::Noun::from(random_atom(30_000, 1));
        let plea = || Host::plea(ZOD, 0, 1, Content::Noun(payload.clone()));
        sender.send(plea());
        // The journal's space is set aside, so only a change too large for it meets the full disk.
        let ships = (0..40_000).map(|index| mesa_wire::Ship::new((1 << 100) + index)).collect();
        sender.send(Request::Snub { list: SnubList::Deny, ships });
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
    });
}

#[test]
fn a_full_disk_leaves_room_to_free_some() {
    let ways: [&[&str]; 3] =
        [&["unpublish", "/large"], &["series", "/large", "--clear"], &["cancel", "zod", "/large"]];
    for (way, is_stuck) in ways.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        on_small_disk(16, move |launch| {
            let (pier, sample) = (launch.pier(), Sample::random(12 * MIB));
            let (zod, mut nec) = (Node::start(ZOD), launch.start());
            zod.introduce(&nec);
            match way[0] {
                "unpublish" => nec.publish("/large", &sample, &[]),
                "series" => _ = nec.run(&["append", "/large", sample.name()]).success(),
                _ => {
                    zod.publish("/large", &Sample::random(20 * MIB), &[]);
                    assert_ran_out_of_room(nec.download(ZOD, "/large", zod.address, "pier/copy"));
                }
            }
            let _ballast = fill_disk(&pier);
            let mut host = nec.host();
            if is_stuck {
                // Not even the reserve has room for this, and nothing is committed before it.
                let ships = (0..60_000).map(|index| mesa_wire::Ship::new((1 << 100) + index));
                host.send(Request::Snub { list: SnubList::Deny, ships: ships.collect() });
                wait_until("word of the disk", || nec.status()["disk_error"].is_string());
            } else {
                let value = || Content::Noun(Noun::cell("atom", random_atom(15_000, 1)));
                let publish = |at| Request::Publish {
                    audience: Audience::Public,
                    path: path(&format!("/{at}")),
                    value: value(),
                };
                let failure = (0..1000).find_map(|at| match host.call(publish(at)) {
                    Reply::Fail(failure) => Some(failure),
                    _ => None,
                });
                assert!(failure.unwrap().text.contains("free some space"));
                nec.crash_and_resume();
            }
            let Outcome { status, stderr, .. } = nec.run(way);
            assert!(status.success(), "{way:?}: {stderr}");
            assert!(!is_stuck || stderr.contains("cannot be written to"), "{way:?}: {stderr}");
            wait_until("the space", || nec.status()["disk_error"].is_null());
            nec.publish("/next", &Sample::random(4 * MIB), &[]);
            nec.run(&["check"]).success();
        });
    }
}

#[test]
fn a_pier_of_the_first_format_starts_on_a_full_disk_and_can_free_it() {
    on_small_disk(2, |launch| {
        let (pier, fixture) =
            (launch.pier(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/piers/format-1"));
        copy_files(fixture.as_ref(), &pier);
        let ballast = fill_disk(&pier);
        let zod = launch.with_any_identity().start();
        let unpublish = Job::start(&mut zod.command(&["unpublish", "/large"]));
        wait_until("the value's space", || !pier.join("values/0").exists());
        ballast.set_len(0).unwrap();
        unpublish.finish().success();
    });
}

fn fill_disk(pier: &std::path::Path) -> fs::File {
    let mut ballast = fs::File::create(pier.join("ballast")).unwrap();
    while ballast.write_all(&[1; 4096]).is_ok() {}
    ballast
}

/// The mount is seen only by the test's own thread and its children.
fn on_small_disk(mebibytes: u32, test: impl FnOnce(Launch) + Send + 'static) {
    let test = move || {
        let launch = Launch::new(NEC);
        let pier = launch.pier();
        if !mount_small_disk(&pier, mebibytes) {
            return skip("only root can mount a small disk");
        }
        test(launch);
        // The node could not remove its directory while this was mounted in it.
        umount2(&pier, MntFlags::MNT_DETACH).unwrap();
        _ = fs::remove_dir_all(pier.parent().unwrap());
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

/// Mounts one in a mount namespace of this thread's own.
fn mount_small_disk(directory: &std::path::Path, mebibytes: u32) -> bool {
    let size = format!("size={mebibytes}m");
    let none = None::<&str>;
    fs::create_dir(directory).unwrap();
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| {
            mount(Some("tmpfs"), directory, Some("tmpfs"), MsFlags::empty(), Some(size.as_str()))
        })
        .is_ok()
}
