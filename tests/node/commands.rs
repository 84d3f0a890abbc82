//! The command as a person meets it.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use crate::support::*;

#[test]
fn the_demo_moves_a_file_and_leaves_nothing_behind() {
    let home = scratch();
    let mut demo = Command::new(env!("CARGO_BIN_EXE_mesa"));
    demo.args(["demo", "--size", "16MiB"]).current_dir(&home);
    demo.envs(["HOME", "TMPDIR", "XDG_STATE_HOME"].map(|name| (name, home.path())));
    // Its ships are fake.
    let Some(namespace) = Namespace::new() else {
        return skip("only root can make a private network");
    };
    let printed = namespace.enter(|| Job::start(&mut demo).finish().text());
    assert!(printed.contains("bit/s"), "{printed}");
    assert_eq!(std::fs::read_dir(&home).unwrap().count(), 0);
}

#[test]
fn fake_galaxies_find_each_other_with_no_set_up() {
    let Some(namespace) = Namespace::new() else {
        return skip("only root can make a private network");
    };
    namespace.enter(|| {
        let (piers, sample) = ([scratch(), scratch()], Sample::random(MIB));
        let [zod, nec] = piers.each_ref().map(|directory| directory.path().join("pier"));
        let _nodes = [(&zod, "~zod"), (&nec, "nec")].map(|(pier, ship)| {
            let node = Job::start(&mut mesa(pier, &["run", "--fake", ship]));
            wait_until("the node", || {
                Job::start(&mut mesa(pier, &["status"])).finish().status.success()
            });
            node
        });
        Job::start(&mut mesa(&zod, &["publish", "/file", sample.name(), "--to", "nec"]))
            .finish()
            .success();
        let copy =
            Job::start(&mut mesa(&nec, &["get", "zod", "/file", "--private"])).finish().success();
        sample.assert_read_from(&copy[..]);
    });
}

#[test]
fn each_mistake_gets_one_line_with_its_cause() {
    let zod = Node::start(ZOD);
    let sample = Sample::random(10);
    let missing = zod.file("missing/file");
    let missing = missing.to_str().unwrap();
    let mistakes: &[(&[&str], &str)] = &[
        (&["get", "~zodd", "/file"], "~zodd"),
        (&["get", "nec", "no-slash"], "no-slash"),
        (&["get", "nec", "/file", "--via", "nowhere"], "port"),
        (&["get", "nec", "/file", "-o", missing], "missing"),
        (&["publish", "/file", missing], "missing"),
        (&["publish", "/file", "/"], "directory"),
        (&["publish", "/Capital", sample.name(), "--to", "zod"], "a-z"),
        (&["publish", "/file", sample.name(), "--group", "9"], "group"),
        (&["unpublish", "/never"], "/never"),
        (&["run", "--listen", "127.0.0.1:0"], "in use"),
    ];
    for (args, cause) in mistakes {
        zod.run(args).refusal(cause);
    }
    let second = Launch::new(NEC).listen(&zod.address.to_string());
    second.spawn().finish().refusal("--listen");
    for args in [&["status"][..], &["get", "zod", "/file"], &["publish", "/file", sample.name()]] {
        Job::start(&mut mesa(&second.pier(), args)).finish().refusal("mesa run");
    }
}

#[test]
fn a_name_of_301_bytes_works_and_one_of_302_is_refused_at_once() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(300 * KIB);
    let overhead = public_name(ZOD, "publ/1/", mesa_wire::packet::Part::First).encoded_len();
    let [longest, too_long] = [301, 302].map(|bytes| format!("/{}", "a".repeat(bytes - overhead)));
    zod.publish(&longest, &sample, &[]);
    nec.assert_gets(&zod, &longest, &[], &sample);
    zod.run(&["publish", &too_long, sample.name()]).refusal("301");
    Job::start(&mut nec.get(ZOD, &too_long, zod.address)).finish().refusal("301");
}

#[test]
fn progress_shows_on_a_terminal_and_not_in_a_pipe() {
    let (zod, nec) = Node::pair();
    let sample = Sample::random(16 * MIB);
    assert_eq!(zod.run(&["publish", "/file", sample.name()]).stderr, "");

    let gate = Gate::new(zod.address, 8 * MIB);
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut get = nec.get(ZOD, "/file", gate.address);
    get.arg("-o").arg(nec.file("copy")).env("TERM", "xterm").args(["--timeout", "180"]);
    let mut download = get.stderr(terminal.slave).spawn().unwrap();
    drop(get);
    let (mut screen, mut shown, mut buffer) =
        (File::from(terminal.master), String::new(), [0; 4096]);
    while let Ok(length @ 1..) = screen.read(&mut buffer) {
        shown += &String::from_utf8_lossy(&buffer[..length]);
        if shown.contains("/s") {
            gate.open();
        }
    }
    assert!(download.wait().unwrap().success(), "{shown}");

    let piped = nec.download(ZOD, "/file", zod.address, "copy").finish();
    assert!(
        !piped.stderr.contains(['\r', '\x1b']) && !piped.stderr.contains("/s"),
        "{}",
        piped.stderr
    );
    assert_eq!(piped.success(), b"");
}

#[test]
fn both_processes_run_confined_by_default() {
    let zod = Node::start(ZOD);
    for process in zod.processes() {
        assert_eq!(process.field("NoNewPrivs").unwrap(), "1");
        assert_eq!(process.field("Seccomp").unwrap(), "2");
    }
    let unconfined = Launch::new(NEC).flags(&["--no-sandbox"]).start();
    assert!(unconfined.run(&["status"]).text().contains("MISSING"));
}
