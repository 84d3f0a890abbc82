//! The node runs on whatever the kernel gives it.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::{fs, thread};

use mesa_wire::packet::{Body, Packet, Part};
use mesa_wire::stun::Stun;
use nix::sys::signal::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::*;

const BACKENDS: [&str; 2] = ["auto", "plain"];

#[test]
fn a_reader_that_exits_does_not_affect_another() {
    let sample = Sample::random(48 * MIB);
    for backend in BACKENDS {
        let (zod, nec) = Node::pair_with(&["--backend", backend]);
        zod.publish("/file", &sample, &[]);
        let driver = zod.driver();
        let mut download = nec.download(ZOD, "/file", zod.address, "copy");
        // Each page to a closed port brings an ICMP error back. No other test has this address.
        wait_until("the download", || {
            Socket::at(([127, 0, 2, 1], 0).into())
                .peek(zod.address, public_name(ZOD, "publ/1/file", Part::Fragment(40_000)));
            !download.is_running()
        });
        nec.assert_downloaded(download, "copy", &sample);
        assert_eq!(zod.driver(), driver);
    }
}

#[test]
fn a_node_on_the_wildcard_address_answers_from_the_address_that_was_asked() {
    let sample = Sample::random(MIB);
    for (backend, wildcard) in BACKENDS.into_iter().flat_map(|b| [(b, "0.0.0.0:0"), (b, "[::]:0")])
    {
        if UdpSocket::bind(wildcard).is_err() {
            return skip("this machine has no IPv6");
        }
        let zod = Launch::new(ZOD).listen(wildcard).flags(&["--backend", backend]).start();
        zod.publish("/file", &sample, &[]);
        for (host, part) in [(2, Part::First), (3, Part::Fragment(7)), (2, Part::Fragment(8))] {
            let asked = SocketAddr::from((Ipv4Addr::new(127, 0, 0, host), zod.address.port()));
            let peek = Packet::new(Body::Peek(public_name(ZOD, "publ/1/file", part))).encode();
            assert_eq!(Socket::new().ask(asked, &peek).1, asked, "{backend} on {wildcard}");

            let (socket, id) = (Socket::new(), [host; 12]);
            socket.send(asked, &Stun::Request { id }.encode());
            let answer = Stun::Response { id, address: socket.address() }.encode().to_vec();
            assert_eq!(socket.receive(), (answer, asked), "STUN, {backend} on {wildcard}");
        }
    }
}

#[test]
fn a_dual_stack_node_reads_over_both_families_and_sees_an_ipv4_peer_as_one() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return skip("this machine has no IPv6");
    }
    let sample = Sample::random(4 * MIB);
    for backend in BACKENDS {
        let nec = Launch::new(NEC).listen("[::]:0").flags(&["--backend", backend]).start();
        for (ship, address) in [(ZOD, "127.0.0.1:0"), (BUD, "[::1]:0")] {
            let publisher = Launch::new(ship).listen(address).start();
            publisher.publish("/file", &sample, &[]);
            nec.meet(publisher.identity());
            nec.assert_gets(&publisher, "/file", &[], &sample);
            let status = nec.status().to_string();
            assert!(status.contains(&publisher.address.to_string()) && !status.contains("::ffff"));
        }
    }
}

#[test]
fn a_dual_stack_relay_gives_an_ipv4_next_hop_in_six_bytes() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return skip("this machine has no IPv6");
    }
    let name = public_name(STAR, "publ/1/file", Part::First);
    for backend in BACKENDS {
        let galaxy = Launch::new(ZOD).listen("[::]:0").flags(&["--backend", backend]).start();
        let lane = SocketAddr::from((Ipv4Addr::LOCALHOST, galaxy.address.port()));
        let star = Launch::new(STAR).under(lane).start();
        galaxy.introduce(&star);
        galaxy.await_sponsees(1);
        star.publish("/file", &Sample::random(10), &[]);
        let [direct, relayed] = [star.address, lane].map(|to| Socket::new().page(to, name));
        let Body::Page { next_hop, .. } = Packet::decode(&relayed).unwrap().body else {
            unreachable!()
        };
        assert_eq!((next_hop, relayed.len()), (Some(star.address), direct.len() + 6), "{backend}");
    }
}

#[test]
fn the_largest_batch_is_received_down_to_its_short_tail() {
    const LARGEST_BYTES: usize = 65_507;
    const FULL_SEGMENTS: usize = 63;
    let peek = Packet::new(Body::Peek(public_name(ZOD, "publ/1/file", Part::First))).encode();
    let segment_bytes = (LARGEST_BYTES - peek.len()) / FULL_SEGMENTS;
    let batch = [vec![0xff; FULL_SEGMENTS * segment_bytes], peek].concat();
    for backend in BACKENDS {
        let (zod, socket) =
            (Launch::new(ZOD).flags(&["--backend", backend]).start(), Socket::new());
        if zod.status()["send_offload"] != true {
            return skip("this kernel does not segment datagrams");
        }
        zod.publish("/file", &Sample::random(10), &[]);
        socket.send_segmented(zod.address, &batch, segment_bytes);
        assert!(matches!(Packet::decode(&socket.receive().0).unwrap().body, Body::Page { .. }));
        assert_eq!(zod.count("counters", "packets_in"), FULL_SEGMENTS as u64 + 1, "{backend}");
    }
}

#[test]
fn a_transfer_completes_with_small_socket_buffers_or_no_offload() {
    let sample = Sample::random(32 * MIB);
    for backend in BACKENDS {
        for flag in ["--socket-buffer=208KiB", "--no-offload"] {
            let (zod, nec) = Node::pair_with(&["--backend", backend, flag]);
            zod.publish("/file", &sample, &[]);
            nec.assert_gets(&zod, "/file", &[], &sample);
        }
    }
}

#[test]
fn status_shows_a_clamped_socket_buffer() {
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap_or_default();
    let Some(limit) = limit.trim().parse::<u64>().ok().filter(|&limit| limit < 256 * MIB) else {
        return skip("this machine's socket buffers have no limit that a node can reach");
    };
    let launch = Launch::new(ZOD).flags(&["--socket-buffer", "512MiB"]);
    let zod = without_capability(launch, "net_admin").start();
    assert!(zod.status()["socket_buffer_bytes"].as_u64().unwrap() <= 2 * limit);
    assert!(zod.run(&["status"]).text().contains("clamped"));
}

#[test]
fn where_the_ring_is_forbidden_the_plain_back_end_takes_over_and_says_why() {
    let sample = Sample::random(4 * MIB);
    for (errno, reason) in [(libc::EPERM, "not permitted"), (libc::ENOSYS, "not implemented")] {
        // A filter binds only the thread that applies it, and that thread's children.
        let test = || {
            forbid_the_ring(errno);
            let (zod, nec) = Node::pair();
            let status = zod.status();
            assert_eq!(status["backend"], "plain");
            assert!(status["backend_reason"].as_str().unwrap().contains(reason), "{status}");
            zod.publish("/file", &sample, &[]);
            nec.assert_gets(&zod, "/file", &[], &sample);

            let insisted = Launch::new(BUD).flags(&["--backend", "uring"]).spawn().finish();
            assert!(!insisted.status.success() && insisted.stderr.contains("--backend auto"));
        };
        thread::scope(|scope| drop(scope.spawn(test)));
    }
}

#[test]
fn a_node_runs_with_little_or_no_lockable_memory() {
    let sample = Sample::random(4 * MIB);
    let [zod, nec] = [(ZOD, "--memlock=65536"), (NEC, "--memlock=0")].map(|(ship, limit)| {
        without_capability(Launch::new(ship), "ipc_lock").wrapper(&["prlimit", limit]).start()
    });
    zod.introduce(&nec);
    zod.publish("/file", &sample, &[]);
    nec.assert_gets(&zod, "/file", &[], &sample);
    for status in [zod.status(), nec.status()] {
        assert_ne!(status["backend_reason"].as_str().unwrap(), "", "{status}");
    }
}

#[test]
fn a_new_driver_keeps_the_port_that_the_kernel_picked() {
    let zod = Launch::new(ZOD).listen("127.0.0.1:0").start();
    let [keyholder, driver] = zod.processes();
    driver.kill();
    assert_eq!(zod.status()["listen"], zod.address.to_string());
    assert!(zod.keyholder() == keyholder && zod.driver() != driver);
}

#[test]
fn no_child_outlives_the_supervisor() {
    let mut zod = Node::start(ZOD);
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        assert_eq!(zod.stop(signal).status.success(), signal != Signal::SIGKILL);
        zod.resume();
    }
}

#[test]
fn a_node_that_chose_its_port_takes_it_again_if_it_can() {
    // No other test has this address, so none can take the port meanwhile.
    let launch = Launch::new(ZOD).listen("127.0.2.2:0");
    let hint = launch.pier().join("port");
    let run_until = |signal| {
        let node = launch.spawn();
        let status = wait_for("the node", || {
            let outcome = Job::start(&mut mesa(&launch.pier(), &["status", "--json"])).finish();
            outcome.status.success().then(|| outcome.json())
        });
        node.process().signal(signal);
        for child in ["keyholder_pid", "driver_pid"] {
            Process::new(status[child].as_u64().unwrap() as u32).wait_for_exit();
        }
        let address: SocketAddr = status["listen"].as_str().unwrap().parse().unwrap();
        (address, node.finish().stderr)
    };
    let (first, _) = run_until(Signal::SIGKILL);
    assert_eq!([Signal::SIGTERM; 2].map(|signal| run_until(signal).0), [first; 2]);

    let squatter = wait_for("the port", || UdpSocket::bind(first).ok());
    let (second, log) = run_until(Signal::SIGTERM);
    assert!(second != first && log.contains(&format!("port {} again", first.port())), "{log}");
    drop(squatter);
    assert_eq!(run_until(Signal::SIGTERM).0, second);

    fs::write(&hint, "junk").unwrap();
    let (third, log) = run_until(Signal::SIGTERM);
    assert!(log.contains("pier/port: it is damaged"), "{log}");
    assert_eq!(run_until(Signal::SIGTERM).0, third);

    fs::remove_file(&hint).and_then(|()| fs::create_dir(&hint)).unwrap();
    assert!(run_until(Signal::SIGTERM).1.contains("cannot write"));
}

/// Root is exempt from the limits that these tests are about, unless it gives that up.
fn without_capability(launch: Launch, capability: &str) -> Launch {
    match nix::unistd::geteuid().is_root() {
        true => launch.wrapper(&["setpriv", &format!("--bounding-set=-{capability}")]),
        false => launch,
    }
}

fn forbid_the_ring(errno: i32) {
    let rules = [(libc::SYS_io_uring_setup, Vec::new())].into();
    let (refusal, machine) = (SeccompAction::Errno(errno as u32), std::env::consts::ARCH);
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, refusal, machine.try_into().unwrap());
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
