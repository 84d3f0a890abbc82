//! The command as a person meets it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use nix::sys::signal::Signal;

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
    assert_eq!(fs::read_dir(&home).unwrap().count(), 0);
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

#[test]
fn metrics_are_well_formed_and_carry_no_text_from_others() {
    let (zod, nec) = Node::pair();
    let (sample, hostile) = (Sample::random(100 * KIB), r#"/evil"}1\n{"#);
    zod.publish(hostile, &sample, &[]);
    nec.assert_gets(&zod, hostile, &[], &sample);
    let _unfinished = nec.download(ZOD, &format!("{hostile}/never"), zod.address, "evil\"} 1\n");
    wait_until("the read to open", || nec.count("tables", "open_reads") > 0);

    let text = nec.run(&["status", "--prometheus"]).text();
    assert!(text.ends_with('\n') && !text.contains("evil"), "{text}");
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let (mut family, mut samples) = ("", BTreeMap::new());
    for line in text.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["#", "HELP", name, _, ..] if is_name(name) => {}
            ["#", "TYPE", name, "counter" | "gauge"] if is_name(name) => family = name,
            [series, value] => {
                let labels = series.strip_prefix(family).expect(line);
                let inner = labels.strip_prefix('{').and_then(|rest| rest.strip_suffix("\"}"));
                assert!(labels.is_empty() || inner.is_some(), "{line}");
                for label in inner.into_iter().flat_map(|inner| inner.split("\",")) {
                    let (name, text) = label.split_once("=\"").expect(line);
                    assert!(is_name(name) && !text.contains(['"', '\\']), "{line}");
                }
                let repeated = samples.insert(series, value.parse::<f64>().expect(line));
                assert_eq!(repeated, None, "{line}");
            }
            _ => panic!("{line}"),
        }
    }
    assert!(samples[r#"mesa_events_total{event="fragments_fetched"}"#] > 100.0, "{text}");
    assert!(samples.keys().any(|series| series.starts_with(r#"mesa_info{ship="~nec","#)), "{text}");
}

#[test]
fn a_watch_shows_what_changes() {
    let zod = Node::start(ZOD);
    let watch = Job::start(&mut zod.command(&["status", "--watch"]));
    let shows = |text: &str| String::from_utf8_lossy(&watch.stdout()).contains(text);
    wait_until("the first report", || shows("drops      none"));
    Socket::new().send(zod.address, b"junk");
    wait_until("a later report", || shows("packets_in 1"));
    watch.process().signal(Signal::SIGTERM);
    let Outcome { stdout, stderr, .. } = watch.finish();
    assert!(stderr.is_empty() && !stdout.contains(&b'\x1b'), "{stderr}");
}

#[test]
fn completions_and_manual_pages_cover_each_verb_that_help_shows() {
    let directory = scratch();
    let run = |args: &[&str]| Job::start(&mut mesa(&directory.path().join("pier"), args)).finish();
    let help = run(&["--help"]).text();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let verbs = listed.map_while(|line| line.split_whitespace().next());
    let verbs: Vec<_> = verbs.filter(|verb| *verb != "help").collect();
    assert!(verbs.contains(&"get") && verbs.contains(&"run"), "{help}");

    for shell in ["bash", "zsh", "fish"] {
        let script = run(&["completions", shell]).text();
        assert!(verbs.iter().chain(&["cache-size"]).all(|word| script.contains(word)), "{shell}");
        assert!(!script.contains("io-driver"), "{shell} offers a hidden verb");
        if shell == "bash" {
            Job::with_input(Command::new("bash").arg("-n"), script.as_bytes()).finish().success();
        }
    }
    run(&["completions", "teletype"]).refusal("teletype");

    let pages = directory.path().join("man/man1");
    run(&["man", pages.to_str().unwrap()]).success();
    for name in verbs.iter().map(|verb| format!("mesa-{verb}")).chain(["mesa".to_owned()]) {
        let page = fs::read_to_string(pages.join(format!("{name}.1"))).unwrap();
        assert!(page.contains(&format!(".TH {name} 1")), "{page}");
    }
    assert!(!pages.join("mesa-io-driver.1").exists());
    run(&["man", pages.join("mesa.1").to_str().unwrap()]).refusal("another directory");
}

#[test]
fn a_service_manager_is_told_once_the_node_is_up() {
    let directory = scratch();
    // The directory's own name may be too long for a socket address.
    let handle = File::open(&directory).unwrap();
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(&handle);
    let name = format!("/proc/{}/fd/{descriptor}/notify", std::process::id());
    for (variable, address) in [
        (name.clone(), SocketAddr::from_pathname(&name)),
        (format!("@{name}"), SocketAddr::from_abstract_name(&name)),
    ] {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_nonblocking(true).unwrap();
        let launch = Launch::new(ZOD).wrapper(&["env", &format!("NOTIFY_SOCKET={variable}")]);
        let (_node, mut message) = (launch.spawn(), [0; 64]);
        let length = wait_for("word from the node", || manager.recv(&mut message).ok());
        assert_eq!(&message[..length], b"READY=1");
        assert!(launch.pier().join("host.sock").exists());
        Job::start(&mut mesa(&launch.pier(), &["list"])).finish().success();
    }
}

#[test]
fn settings_load_however_they_were_saved_and_flags_override_them() {
    const CLEAN: &str = "# Tuning\nbackend = \"plain\"\ncongestion = \"vere\"\n";
    let start = |settings: &str, flags: &[&str]| {
        let mut zod = Launch::new(ZOD).flags(flags).start();
        zod.stop(Signal::SIGTERM).success();
        fs::write(zod.pier().join("mesa.toml"), settings).unwrap();
        zod
    };
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let cases: [(&str, &[&str], &str); 3] =
        [(CLEAN, &[], "vere"), (&windows, &[], "vere"), (CLEAN, &["--congestion", "bbr"], "bbr")];
    for (settings, flags, congestion) in cases {
        let mut zod = start(settings, flags);
        zod.resume();
        let status = zod.status();
        assert!(status["backend"] == "plain" && status["congestion"] == congestion, "{status}");
    }

    let zod = start(&format!("{windows}cach-size = \"8MiB\"\r\n"), &[]);
    zod.run(&["run", "--listen", "127.0.0.1:0"]).refusal("line 4: there is no setting `cach-size`");
}
