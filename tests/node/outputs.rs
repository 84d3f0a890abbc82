//! Where a download goes: files that exist, pipes, and whatever else `-o` can name.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use mesa_serf_proto::host::{Content, Protocol, Reply, Request, SaveForm, Space};
use mesa_wire::Atom;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use nix::unistd::geteuid;

use crate::support::*;

const OLD: &str = "the old content";
const NOBODY: u32 = 65_534;

#[test]
fn a_file_keeps_its_mode_and_owner_and_until_the_end_its_content() {
    let scene = Scene::with_value(4 * MIB);
    for (name, mode) in [("private", 0o600), ("shared", 0o664), ("program", 0o750)] {
        let file = scene.old_file(name, mode);
        if geteuid().is_root() {
            chown(&file, Some(NOBODY), Some(NOBODY - 1)).unwrap();
        }
        let before = standing(&file);
        let gate = Gate::new(scene.zod.address, 2 * MIB);
        scene.nec.host().perform(Request::Tame { ship: ZOD });
        let download = scene.nec.download(ZOD, "/file", gate.address, name);
        gate.wait_for(2 * MIB);
        let partial = scene.nec.run(&["downloads", "--json"]).json()[0]["label"].take();
        assert_eq!(fs::metadata(partial.as_str().unwrap()).unwrap().mode() & 0o7777, 0o600);
        download.process().signal(Signal::SIGINT);
        assert!(!download.finish().status.success());
        assert_eq!(fs::read_to_string(&file).unwrap(), OLD);

        gate.open();
        scene.nec.download(ZOD, "/file", gate.address, name).finish().success();
        scene.sample.assert_copied_to(&file);
        assert_eq!(standing(&file), before);
    }
}

#[test]
fn bundles_and_saved_pleas_keep_a_files_mode_too() {
    let scene = Scene::with_value(KIB);
    let (zod, nec, folder) = (&scene.zod, &scene.nec, scene.nec.file("folder"));
    nec.route(ZOD, zod.address);
    fs::create_dir(&folder).unwrap();
    let into_folder = ["export", "/file", "-o", folder.to_str().unwrap()];
    let named = PathBuf::from(zod.run(&into_folder).text().trim());
    let (bundle, name) = (fs::read(&named).unwrap(), named.to_str().unwrap());
    for (node, args) in [
        (zod, &into_folder[..]),
        (zod, &["export", "/file", "-o", name]),
        (nec, &["export", "zod", "/file", "-o", name]),
    ] {
        let file = scene.old_file(name, 0o600);
        node.run(args).success();
        assert_eq!((fs::read(&file).unwrap(), standing(&file).0), (bundle.clone(), 0o600));
    }

    let saved = scene.old_file("folder/nec.0.0.1", 0o640);
    let save = ["listen", "--count", "1", "--save", folder.to_str().unwrap()];
    let (listener, mut host) = (Job::start(&mut zod.command(&save)), nec.host());
    let payload = Content::Mime { media_type: path("/a"), file: File::open(name).unwrap() };
    host.send(Host::plea(ZOD, 0, 1, payload));
    let printed = listener.finish().text();
    assert!(printed.contains(saved.to_str().unwrap()), "{printed}");
    assert_eq!((fs::read(&saved).unwrap(), standing(&saved).0), (bundle, 0o640));
}

#[test]
fn links_are_written_through_and_stay_links() {
    let scene = Scene::with_value(KIB);
    let [twin, link, dangling, made] =
        ["twin", "link", "dangling", "made"].map(|name| scene.nec.file(name));
    let longer = scene.old_file("longer", 0o600);
    fs::write(&longer, [1; 5000]).unwrap();
    fs::hard_link(&longer, &twin).unwrap();
    let pointed_at = scene.old_file("pointed-at", 0o600);
    symlink("pointed-at", &link).unwrap();
    symlink("made", &dangling).unwrap();
    for (named, written) in [(&twin, &longer), (&link, &pointed_at), (&dangling, &made)] {
        scene.get("/file", named).success();
        scene.sample.assert_copied_to(written);
    }
    assert!(link.is_symlink() && dangling.is_symlink());
    scene.assert_tidy();
}

#[test]
#[allow(unsafe_code)]
fn a_file_keeps_its_extended_attributes() {
    use std::os::fd::AsRawFd;
    let scene = Scene::with_value(KIB);
    let (file, name) = (scene.old_file("tagged", 0o600), c"user.tag".as_ptr());
    let old = File::open(&file).unwrap();
    // SAFETY: the name ends in a zero, and the value is as long as we say.
    if unsafe { libc::fsetxattr(old.as_raw_fd(), name, b"red".as_ptr().cast(), 3, 0) } != 0 {
        return skip("this file system has no extended attributes");
    }
    scene.get("/file", &file).success();
    scene.sample.assert_copied_to(&file);
    let new = File::open(&file).unwrap();
    // SAFETY: the name ends in a zero, and with no length nothing is written.
    assert_eq!(unsafe { libc::fgetxattr(new.as_raw_fd(), name, std::ptr::null_mut(), 0) }, 3);
}

#[test]
fn a_writable_file_is_written_whatever_its_directory_allows() {
    let scene = Scene::with_value(KIB);
    for (name, mode) in [("closed", 0o555), ("sticky", 0o1777)] {
        let directory = scene.nec.file(name);
        fs::create_dir(&directory).unwrap();
        let file = scene.old_file(&format!("{name}/file"), 0o666);
        fs::set_permissions(&directory, Permissions::from_mode(mode)).unwrap();
        if name == "sticky" && geteuid().is_root() {
            chown(&file, Some(NOBODY), None).and(chown(&directory, Some(NOBODY), None)).unwrap();
        }
        let before = standing(&file);
        scene.get("/file", &file).success();
        scene.sample.assert_copied_to(&file);
        assert_eq!(standing(&file), before);
        scene.assert_tidy();
    }
    fs::set_permissions(scene.nec.file("closed"), Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn fifos_devices_and_descriptors_are_written_to() {
    let scene = Scene::with_value(MIB);
    scene.sample.assert_read_from(&scene.get("/file", "/dev/stdout".as_ref()).success()[..]);
    assert_eq!(scene.get("/file", "/dev/null".as_ref()).success(), b"");
    scene.get("/file", "/dev/full".as_ref()).refusal("No space");

    let fifo = scene.nec.file("fifo");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let download = scene.nec.download(ZOD, "/file", scene.zod.address, "fifo");
    scene.sample.assert_read_from(File::open(&fifo).unwrap());
    download.finish().success();
    assert!(fifo.metadata().unwrap().file_type().is_fifo());

    // One that has a name, and one that has none.
    for held in [File::open(scene.old_file("held", 0o600)), tempfile::tempfile()] {
        let held = held.unwrap();
        let mut get = scene.nec.get(ZOD, "/file", scene.zod.address);
        let get = get.args(["-o", "/dev/fd/0"]).stdin(held.try_clone().unwrap());
        assert!(get.status().unwrap().success());
        scene.sample.assert_read_from(held);
    }
    scene.assert_tidy();
}

/// Nothing is bound at the path, so a command that got as far as the download would time out.
#[test]
fn what_cannot_be_written_is_refused_before_the_download() {
    let scene = Scene::with_value(0);
    let (read_only, closed) = (scene.old_file("read-only", 0o444), scene.nec.file("closed"));
    fs::create_dir(&closed).unwrap();
    fs::set_permissions(&closed, Permissions::from_mode(0o555)).unwrap();
    symlink("loop", scene.nec.file("loop")).unwrap();
    symlink("missing/file", scene.nec.file("astray")).unwrap();
    for (name, cause) in [
        ("read-only", "read-only: Permission denied"),
        ("closed/new", "closed/new: Permission denied"),
        (&"n".repeat(256), "name too long"),
        ("closed", "is a directory"),
        ("new/", "not a file's name"),
        ("read-only/below", "Not a directory"),
        ("loop", "symbolic links"),
        ("astray", "No such file"),
    ] {
        scene.get("/unbound", &scene.nec.file(name)).refusal(cause);
    }
    assert_eq!(fs::read_to_string(read_only).unwrap(), OLD);
    let listen = ["listen", "--timeout", "10", "--save", closed.to_str().unwrap()];
    run_as_a_user(&scene.nec.command(&listen)).refusal("Permission denied");
    scene.assert_tidy();
}

#[test]
fn mounted_files_and_small_or_read_only_disks_are_written_or_refused() {
    // The mounts are seen only by this thread and its children.
    let test = || {
        let none = None::<&str>;
        let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
        if unshare(CloneFlags::CLONE_NEWNS)
            .and_then(|()| mount(none, "/", none, private, none))
            .is_err()
        {
            return skip("only root can mount");
        }
        let scene = Scene::with_value(3 * MIB);
        let (small, outside) = (scene.nec.file("small"), scene.old_file("outside", 0o600));
        let remount =
            |flags, size| mount(none, &small, none, MsFlags::MS_REMOUNT | flags, Some(size));
        fs::create_dir(&small).unwrap();
        mount(Some("tmpfs"), &small, Some("tmpfs"), MsFlags::empty(), Some("size=4m")).unwrap();
        let (bound, plain) =
            (scene.old_file("small/bound", 0o644), scene.old_file("small/plain", 0o644));
        mount(Some(&outside), &bound, none, MsFlags::MS_BIND, none).unwrap();

        // There is room for the partial file, and not for a copy of it.
        let twin = small.join("twin");
        fs::hard_link(&plain, &twin).unwrap();
        scene.get("/file", &twin).refusal("No space");
        assert_eq!(fs::read_to_string(&plain).unwrap(), OLD);
        let partials = files_under(&small).into_iter().filter(|file| file.extension().is_some());
        partials.for_each(|partial| fs::remove_file(partial).unwrap());

        let (open, shut) = (MsFlags::empty(), MsFlags::MS_RDONLY);
        for (flags, size) in [(open, "size=4m"), (open, "size=1m"), (shut, "size=1m")] {
            // Until the node lets go of the last partial file, it takes room and is open to write.
            wait_until("the remount", || remount(flags, size).is_ok());
            fs::write(&outside, OLD).unwrap();
            scene.get("/file", &bound).success();
            scene.sample.assert_copied_to(&outside);
            scene.assert_tidy();
        }
        for file in [plain, small.join("new")] {
            scene.get("/unbound", &file).refusal("Read-only file system");
        }
        umount2(&small, MntFlags::MNT_DETACH).unwrap();
    };
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::Builder::new().name(name).spawn(test).unwrap().join().unwrap();
}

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
fn a_bundle_of_our_own_streams_too_and_outlasts_a_restart() {
    let (mut zod, _nec) = Node::pair();
    zod.publish("/file", &Sample::random(40 * MIB), &["--to", "nec"]);
    let (export, file) = (["export", "/file", "--to", "nec"], zod.file("bundle"));
    Job::start(zod.command(&export).arg("-o").arg(&file)).finish().success();
    limit_file_size(zod.keyholder(), 24 * MIB);
    let (mut output, export) = piped(&mut zod.command(&export));
    let mut start = vec![0; 5 << 20];
    output.read_exact(&mut start).unwrap();
    zod.crash_and_resume();
    Sample::of(&fs::read(file).unwrap()).assert_read_from(start.chain(output));
    export.finish().success();
    zod.run(&["export", "/never"]).refusal("/never");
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

/// A publisher of `/file`, and its reader.
struct Scene {
    zod: Node,
    nec: Node,
    sample: Sample,
}

impl Scene {
    fn with_value(bytes: u64) -> Self {
        let ((zod, nec), sample) = (Node::pair(), Sample::random(bytes));
        zod.publish("/file", &sample, &[]);
        Self { zod, nec, sample }
    }

    fn old_file(&self, name: &str, mode: u32) -> PathBuf {
        let file = self.nec.file(name);
        fs::write(&file, OLD).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        file
    }

    fn get(&self, at: &str, output: &Path) -> Outcome {
        let mut get = self.nec.get(ZOD, at, self.zod.address);
        let timeout = if at == "/unbound" { "10" } else { "180" };
        run_as_a_user(get.args(["--timeout", timeout, "-o"]).arg(output))
    }

    #[track_caller]
    fn assert_tidy(&self) {
        let mut files = files_under(&self.nec.file("")).into_iter();
        assert_eq!(files.find(|file| file.extension().is_some_and(|it| it == "mesa-part")), None);
        assert_eq!(self.nec.run(&["downloads"]).text(), "");
    }
}

/// Runs a command with none of root's powers over files.
fn run_as_a_user(command: &Command) -> Outcome {
    let mut wrapped = Command::new(if geteuid().is_root() { "setpriv" } else { "env" });
    if geteuid().is_root() {
        wrapped.arg("--bounding-set=-dac_override,-dac_read_search,-fowner,-chown");
    }
    Job::start(wrapped.arg(command.get_program()).args(command.get_args())).finish()
}

/// Its mode, owner and group.
fn standing(file: &Path) -> (u32, u32, u32) {
    let metadata = file.metadata().unwrap();
    (metadata.mode() & 0o7777, metadata.uid(), metadata.gid())
}

/// Starts a command whose standard output is a pipe that only it holds open.
fn piped(command: &mut Command) -> (io::PipeReader, Job) {
    let (output, writer) = io::pipe().unwrap();
    let job = Job::with_output(command, writer);
    command.stdout(File::open("/dev/null").unwrap());
    (output, job)
}

fn limit_file_size(process: Process, bytes: u64) {
    let mut prlimit = Command::new("prlimit");
    prlimit.arg(format!("--pid={}", process.id())).arg(format!("--fsize={bytes}:"));
    Job::start(&mut prlimit).finish().success();
}
