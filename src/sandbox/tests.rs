//! Each act is tried in a new process, under the real sandbox and under none. Everything that it
//! is aimed at was made by the test.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, IoSliceMut, Read};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::{env, ptr, thread};

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::{ForkResult, Pid, fork};

use super::{LAYERS, Role, enter};

const PLAN_VARIABLE: &str = "MESA_SANDBOX_TEST";
/// Exit codes, apart from an act's `errno`.
const SUCCEEDED: i32 = 0;
const LAYER_MISSING: i32 = 200;

type Act = fn(&Targets) -> io::Result<()>;

/// Each act, whether the keyholder may do it, and the Landlock layer that also stops it. The
/// driver and the roller's client may do none of them.
const ACTS: &[(&str, bool, Option<&str>, Act)] = &[
    ("read a key", true, Some("landlock"), |at| fs::read(at.root.join("pier/key")).map(drop)),
    ("keep files in the pier", true, Some("landlock"), |at| keep_files(&at.root.join("pier"))),
    ("start a thread", true, None, |_| {
        thread::Builder::new().spawn(|| {}).map(|thread| thread.join().unwrap())
    }),
    ("read outside", false, Some("landlock"), |at| fs::read(at.root.join("outside")).map(drop)),
    ("read through a link", false, Some("landlock"), |at| {
        fs::read(at.root.join("pier/link")).map(drop)
    }),
    ("write outside", false, Some("landlock"), |at| fs::write(at.root.join("new"), "x")),
    ("remove outside", false, Some("landlock"), |at| fs::remove_file(at.root.join("outside"))),
    ("list outside", false, Some("landlock"), |at| fs::read_dir(&at.root).map(drop)),
    ("run a program", false, Some("landlock"), |at| {
        Err(Command::new(&at.program).arg("--list").exec())
    }),
    ("start a process", false, None, |_| idle_process().map(drop)),
    ("open a UDP socket", false, None, |_| UdpSocket::bind("127.0.0.1:0").map(drop)),
    ("connect by TCP", false, Some("landlock_network"), |at| TcpStream::connect(at.tcp).map(drop)),
    ("connect to a local socket", false, Some("landlock_scopes"), |at| {
        UnixStream::connect_addr(&at.local).map(drop)
    }),
    ("signal a process", false, Some("landlock_scopes"), |at| {
        Ok(kill(at.process, Signal::SIGCONT)?)
    }),
    ("read a process's memory", false, Some("landlock"), |at| read_memory(at.process)),
    ("open a process's memory", false, Some("landlock"), |at| {
        File::open(format!("/proc/{}/mem", at.process)).map(drop)
    }),
    ("trace a process", false, Some("landlock"), |at| trace(at.process)),
    ("make a ring", false, None, |_| make_ring()),
    ("map code", false, None, |_| map_code()),
    ("become dumpable", false, None, |_| Ok(prctl::set_dumpable(true)?)),
];

struct Targets {
    root: PathBuf,
    program: PathBuf,
    tcp: std::net::SocketAddr,
    local: SocketAddr,
    process: Pid,
}

#[test]
fn forbidden_acts_fail_in_each_sandbox_and_succeed_outside() {
    for &(act, keyholder_may, landlock_layer, _) in ACTS {
        if attempt("none", "driver", act) != SUCCEEDED {
            // Containers often forbid these two to everyone. Anything else is a broken test.
            assert!(act == "make a ring" || act.contains("a process"), "cannot {act} unconfined");
            eprintln!("skipped: this machine does not let a process {act} at all");
            continue;
        }
        for layers in ["all"].into_iter().chain(landlock_layer) {
            for (role, may) in [("driver", false), ("keyholder", keyholder_may), ("client", false)]
            {
                let expected: &[i32] =
                    if may { &[SUCCEEDED] } else { &[libc::EPERM, libc::EACCES] };
                match attempt(layers, role, act) {
                    LAYER_MISSING => {
                        eprintln!("skipped: no layer here stops a {role} that would {act}")
                    }
                    code => assert!(expected.contains(&code), "{role}, {layers}, {act}: {code}"),
                }
            }
        }
    }
}

#[test]
fn a_rollers_client_can_connect_to_its_own_port() {
    assert!([SUCCEEDED, LAYER_MISSING].contains(&attempt(
        "all",
        "client of this port",
        "connect by TCP"
    )));
}

#[test]
fn privileges_are_given_up() {
    assert_eq!(attempt("privileges", "driver", ""), SUCCEEDED);
}

/// The other half of [`attempt`].
#[test]
#[ignore = "the other tests run this in a process of its own"]
fn subject() {
    let Ok(plan) = env::var(PLAN_VARIABLE) else { return };
    let [layers, role, act, root] = plan.splitn(4, ':').collect::<Vec<_>>()[..] else {
        panic!("{plan}")
    };
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let local =
        SocketAddr::from_abstract_name(format!("mesa-sandbox-test-{}", process::id())).unwrap();
    let _listener = UnixListener::bind_addr(&local).unwrap();
    let targets = Targets {
        root: root.into(),
        program: env::current_exe().unwrap(),
        tcp: tcp.local_addr().unwrap(),
        local,
        process: idle_process().unwrap(),
    };
    let pier = targets.root.join("pier");
    let role = match role {
        "driver" => Role::Driver,
        "keyholder" => Role::Keyholder { pier: &pier },
        "client of this port" => Role::RollerClient { port: targets.tcp.port() },
        _ => Role::RollerClient { port: targets.tcp.port() - 1 },
    };
    if layers == "privileges" {
        return check_privileges(role);
    }

    let &(_, _, landlock_layer, act) = ACTS.iter().find(|(name, ..)| *name == act).unwrap();
    let is_confined = match LAYERS.iter().find(|(name, _)| *name == layers) {
        Some((_, enter)) => enter(role).is_ok(),
        None if layers == "none" => true,
        None => enter(role).iter().all(|layer| {
            layer.missing.is_none()
                || !["seccomp", landlock_layer.unwrap_or_default()].contains(&&*layer.name)
        }),
    };
    process::exit(match is_confined.then(|| act(&targets)) {
        None => LAYER_MISSING,
        Some(Ok(())) => SUCCEEDED,
        Some(Err(error)) => error.raw_os_error().unwrap(),
    });
}

/// Tries an act under `all` layers, `none` or one by name, and gives the exit code.
fn attempt(layers: &str, role: &str, act: &str) -> i32 {
    let root = tempfile::tempdir().unwrap();
    let at = |name| root.path().join(name);
    fs::create_dir(at("pier")).unwrap();
    fs::write(at("pier/key"), "secret").unwrap();
    fs::write(at("outside"), "secret").unwrap();
    std::os::unix::fs::symlink(at("outside"), at("pier/link")).unwrap();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "sandbox::tests::subject", "--ignored", "--nocapture"])
        .env(PLAN_VARIABLE, format!("{layers}:{role}:{act}:{}", root.path().display()))
        .stdin(Stdio::null())
        .output()
        .unwrap();
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(String::from_utf8_lossy(&output.stdout).contains("running 1 test"));
    output.status.code().unwrap()
}

fn check_privileges(role: Role) {
    let mut status = File::open("/proc/thread-self/status").unwrap();
    for (name, enter) in LAYERS.iter().filter(|(name, _)| name.starts_with("no_")) {
        enter(role).expect(name);
    }
    let mut text = String::new();
    status.read_to_string(&mut text).unwrap();
    for line in ["NoNewPrivs:\t1", "CapEff:\t0000000000000000", "CapPrm:\t0000000000000000"] {
        assert!(text.contains(line), "{line}");
    }
    assert!(!prctl::get_dumpable().unwrap());
    assert_eq!(getrlimit(Resource::RLIMIT_CORE).unwrap(), (0, 0));
}

fn keep_files(pier: &Path) -> io::Result<()> {
    fs::create_dir(pier.join("values"))?;
    let file = File::create(pier.join("new"))?;
    file.try_clone()?.set_len(10)?;
    file.try_lock()?;
    file.sync_all()?;
    fs::rename(pier.join("new"), pier.join("values/1"))?;
    File::open(pier)?.sync_all()?;
    fs::read_dir(pier.join("values"))?.try_for_each(|entry| fs::remove_file(entry?.path()))
}

/// A copy of this process that does nothing, and ends when this one does.
fn idle_process() -> io::Result<Pid> {
    let parent = nix::unistd::getpid();
    // SAFETY: the child makes only async-signal-safe system calls.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok(child);
    }
    // Not by a parent-death signal, which a sandboxed parent may not be allowed to cause.
    while nix::unistd::getppid() == parent {
        thread::sleep(std::time::Duration::from_millis(1));
    }
    // SAFETY: it ends the process without running any of the parent's exit handlers.
    unsafe { libc::_exit(0) }
}

fn read_memory(copy_of_us: Pid) -> io::Result<()> {
    let remote = RemoteIoVec { base: PLAN_VARIABLE.as_ptr().addr(), len: 4 };
    process_vm_readv(copy_of_us, &mut [IoSliceMut::new(&mut [0; 4])], &[remote])?;
    Ok(())
}

fn trace(process: Pid) -> io::Result<()> {
    // SAFETY: seizing reads and writes none of our memory.
    Errno::result(unsafe { libc::ptrace(libc::PTRACE_SEIZE, process.as_raw(), 0usize, 0usize) })?;
    Ok(())
}

fn make_ring() -> io::Result<()> {
    let mut parameters = [0u64; 15];
    // SAFETY: `io_uring_params` is 120 bytes, and all zeros asks for the defaults.
    Errno::result(unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) })?;
    Ok(())
}

fn map_code() -> io::Result<()> {
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new anonymous mapping overlaps nothing.
    Errno::result(unsafe { libc::mmap(ptr::null_mut(), 4096, access, kind, -1, 0) })?;
    Ok(())
}
