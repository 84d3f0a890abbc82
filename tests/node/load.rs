//! Tables, memory and the disk stay within their limits under load.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use mesa_serf_proto::host::{Reply, Request, Source, Space};
use mesa_wire::Noun;
use mesa_wire::packet::Part;
use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn with_the_keyholder_paused_a_burst_is_shed_and_the_cache_still_serves() {
    let zod = Node::start(ZOD);
    zod.publish("/cached", &Sample::random(10), &[]);
    let (socket, cached) = (Socket::new(), public_name(ZOD, "publ/1/cached", Part::First));
    let page = socket.page(zod.address, cached);
    let [keyholder, driver] = zod.processes();
    let burst = |names: std::ops::Range<u32>| {
        for name in names {
            socket.peek(zod.address, public_name(ZOD, &format!("publ/1/{name:0200}"), Part::First));
            if name % 64 == 0 {
                assert_eq!(socket.page(zod.address, cached), page);
            }
        }
        driver.peak_bytes()
    };
    keyholder.signal(Signal::SIGSTOP);
    let (early, late) = (burst(0..20_000), burst(20_000..100_000));
    keyholder.signal(Signal::SIGCONT);
    assert!(late < early + 2 * MIB, "the driver grew from {early} to {late} bytes");
    assert!(zod.count("drops", "overload") + zod.count("drops", "rate_limited") > 50_000);

    zod.publish("/later", &Sample::random(11), &[]);
    socket.page(zod.address, public_name(ZOD, "publ/1/later", Part::First));
    assert_eq!(zod.processes(), [keyholder, driver]);
}

#[test]
fn two_askers_of_a_frame_on_its_way_are_both_answered_without_a_retry() {
    let zod = Node::start(ZOD);
    zod.publish("/file", &Sample::random(16 * MIB), &[]);
    let name = |part| public_name(ZOD, "publ/1/file", part);
    let (askers, witness) = ([Socket::new(), Socket::new(), Socket::new()], Socket::new());
    let fragments = [14_000, 14_000, 14_001];
    witness.page(zod.address, name(Part::First));

    let keyholder = zod.keyholder();
    keyholder.signal(Signal::SIGSTOP);
    for (asker, fragment) in askers.iter().zip(fragments) {
        asker.peek(zod.address, name(Part::Fragment(fragment)));
    }
    witness.page(zod.address, name(Part::First));
    assert_eq!(askers[0].receive_within(Duration::from_millis(1)), None);
    keyholder.signal(Signal::SIGCONT);
    for (asker, fragment) in askers.iter().zip(fragments) {
        assert_eq!(fragment_of(&asker.receive().0), Some(fragment));
    }
}

#[test]
fn two_downloads_that_are_each_larger_than_the_cache_both_progress() {
    let (zod, nec) = Node::pair_with(&["--cache-size", "8MiB"]);
    let samples = [("one", Sample::random(40 * MIB)), ("two", Sample::random(41 * MIB))];
    let gates = [(); 2].map(|()| Gate::new(zod.address, 0));
    let downloads = [0, 1].map(|index| {
        let (name, sample) = &samples[index];
        zod.publish(&format!("/{name}"), sample, &[]);
        nec.download(ZOD, &format!("/{name}"), gates[index].address, name)
    });
    // Neither may finish until the other has passed each mark.
    for mark in (1..5).map(|step| step * 8 * MIB) {
        gates.iter().for_each(|gate| gate.allow(mark + 4 * MIB));
        wait_until("both downloads to pass the mark", || {
            let listed = nec.run(&["downloads", "--json"]).json();
            [0, 1].iter().all(|&index| listed[index]["done_bytes"].as_u64() >= Some(mark))
        });
        let cached = zod.count("tables", "cache_bytes");
        assert!((4 * MIB..=8 * MIB).contains(&cached), "{cached} bytes are cached");
    }
    gates.iter().for_each(Gate::open);
    for (download, (name, sample)) in downloads.into_iter().zip(&samples) {
        nec.assert_downloaded(download, name, sample);
    }
}

#[test]
fn an_unanswerable_read_does_not_disturb_a_bulk_one() {
    let (zod, nec) = Node::pair();
    let mut hopeless = nec.download(ZOD, "/never", zod.address, "never");
    wait_until("word of the silence", || !hopeless.stderr().is_empty());
    let sample = Sample::random(64 * MIB);
    zod.publish("/file", &sample, &[]);
    let download = nec.download(ZOD, "/file", zod.address, "copy");
    nec.assert_downloaded(download, "copy", &sample);
    assert!(hopeless.is_running());
}

#[test]
fn fifty_thousand_requests_to_a_silent_peer_cost_few_probes_and_no_writes() {
    let (zod, nec) = Node::pair();
    let (silent, mut host, start) = (Socket::new(), nec.host(), Instant::now());
    let reads: Vec<_> = (0..50_000)
        .map(|index| {
            let source = zod.source(Space::Public, &format!("/{index}"));
            host.start_read(Source { via: vec![silent.address()], ..source })
        })
        .collect();
    wait_until("the driver to have every read", || nec.count("tables", "reads") == 50_000);

    let before = last_write(&nec);
    let mut probes = std::iter::from_fn(|| silent.receive_within(Duration::from_millis(1))).count();
    for _ in 0..6 {
        silent.receive();
        probes += 1;
    }
    let allowed = 200.0 + 10.0 * start.elapsed().as_secs_f64();
    assert!((probes as f64) < allowed, "{probes} probes in {:?}", start.elapsed());
    assert_eq!(last_write(&nec), before);

    for target in &reads {
        host.send(Request::Cancel { target: target.clone() });
    }
    for _ in &reads {
        let (_, reply) = host.receive();
        assert!(matches!(reply, Reply::Okay), "{reply:?}");
    }
    wait_until("the driver to drop every read", || nec.count("tables", "reads") == 0);
}

#[test]
fn ten_thousand_small_reads_leave_nothing_behind() {
    const READS: u64 = 10_000;
    let (zod, nec) = Node::pair();
    let mut server = zod.host();
    server.perform(Request::Bind { prefix: path("/live") });
    let before = [&zod, &nec].map(|node| (disk_usage(&node.pier()), last_write(node)));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut served = std::collections::HashSet::new();
            while served.len() < READS as usize {
                if let (_, Reply::Scry { ticket, path, .. }) = server.receive() {
                    let value = Some(Noun::cell("path", path.to_noun()));
                    server.send(Request::Give { ticket, value });
                    served.insert(path);
                }
            }
        });
        let mut host = nec.host();
        for batch in 0..READS / 50 {
            let paths: Vec<_> = (0..50).map(|index| format!("/live/{batch}/{index}")).collect();
            let reads: Vec<_> =
                paths.iter().map(|at| host.start_read(zod.source(Space::Public, at))).collect();
            for (read, at) in reads.iter().zip(&paths) {
                assert_eq!(host.value(read), Noun::cell("path", path(at).to_noun()));
            }
        }
    });
    assert_eq!([&zod, &nec].map(|node| (disk_usage(&node.pier()), last_write(node))), before);
    let tables = [
        (&nec, "reads"),
        (&nec, "open_reads"),
        (&nec, "checkpoints"),
        (&zod, "open_scries"),
        (&nec, "download_bytes"),
        (&zod, "open_wants"),
        (&zod, "pending_askers"),
    ];
    for (node, table) in tables {
        wait_until(table, || node.status()["tables"][table] == 0);
    }
}

fn last_write(node: &Node) -> Option<SystemTime> {
    files_under(&node.pier()).iter().map(|file| file.metadata().unwrap().modified().unwrap()).max()
}
