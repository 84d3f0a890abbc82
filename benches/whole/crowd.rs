//! A live peer, beside many that are dead and many reads that wait.

use std::thread;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Content, Peer, Reply, Request, Space};
use mesa_wire::Ship;
use nix::sys::signal::Signal;

use crate::Settings;
use crate::contender::{PATH, get_lap};
use crate::race::{Contender, median, race, sync_scratch};
use crate::support::{Host, MIB, Node, Process, Sample, Socket, ZOD, random_atom, wait_until};
use crate::usage::cpu_time;

const DEAD_PEERS: u64 = 1000;
const FLOWS_EACH: u64 = 2;
const PLEAS_A_FLOW: u64 = 4;
const WAITING_READS: u64 = 10_000;
const PLEAS_A_ROUND: u64 = 300;

/// Long enough for every back-off, and the fall-back to Ames, to reach its steady state.
const SETTLING: Duration = Duration::from_secs(40);
const IDLING: Duration = Duration::from_secs(14);
const CATCHING_UP: Duration = Duration::from_millis(500);

struct Pair {
    publisher: Node,
    reader: Node,
    processes: Vec<Process>,
}

/// The crowded pair is stopped while the other runs, so that what it costs falls on it alone.
pub(crate) fn dead_peers(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes);
    let [crowded, alone] = [(); 2].map(|()| Pair::new(&sample));
    let (dead_peers, waiting_reads) = (settings.scaled(DEAD_PEERS), settings.scaled(WAITING_READS));
    let nowhere = Socket::new();
    let _hosts = (crowded.bury(dead_peers, &nowhere), crowded.wait_on(waiting_reads));
    println!(
        "  {dead_peers} dead peers with {} pleas each, and {waiting_reads} reads of the live one",
        FLOWS_EACH * PLEAS_A_FLOW
    );
    thread::sleep(settings.shortened(SETTLING));
    crowded.show_idling(settings.shortened(IDLING));

    let catch_up = || thread::sleep(settings.shortened(CATCHING_UP));
    let lap = |pair: &Pair| {
        get_lap(&pair.publisher, &pair.reader, pair.publisher.address, false, &sample)
    };
    let beside = || {
        catch_up();
        lap(&crowded)
    };
    let contenders = vec![
        Contender { name: "crowded", run: Box::new(beside) },
        Contender { name: "alone", run: Box::new(|| crowded.stopped(|| lap(&alone))) },
    ];
    race(&sample, settings.rounds, contenders);

    let (pleas, mut millis) = (settings.scaled(PLEAS_A_ROUND), [Vec::new(), Vec::new()]);
    for flow in 0..settings.rounds as u64 {
        sync_scratch();
        catch_up();
        millis[0].extend(crowded.plea_millis(flow, pleas));
        millis[1].extend(crowded.stopped(|| alone.plea_millis(flow, pleas)));
    }
    let [beside, alone] = millis.map(median);
    println!("  median plea: crowded {beside:.3} ms / alone {alone:.3} ms = {:.2}", beside / alone);
}

impl Pair {
    fn new(sample: &Sample) -> Self {
        let (publisher, reader) = Node::pair();
        publisher.publish(PATH, sample, &[]);
        reader.route(ZOD, publisher.address);
        let processes = [&publisher, &reader].map(Node::processes).concat();
        Self { publisher, reader, processes }
    }

    /// Queues pleas for ships that are all at a socket that never answers.
    fn bury(&self, count: u64, nowhere: &Socket) -> Host {
        let (mut host, known) = (self.reader.host(), self.publisher.identity());
        let ships = (1..=count).map(|number| Ship::new(u128::from(number) << 16));
        for ship in ships.clone() {
            host.perform(Request::Meet(Peer { ship, ..known.clone() }));
            host.perform(Request::Dear { ship, lane: nowhere.address() });
        }
        for (ship, flow) in ships.flat_map(|ship| (0..FLOWS_EACH).map(move |flow| (ship, flow))) {
            for token in 1..=PLEAS_A_FLOW {
                host.send(Host::plea(ship, flow, token, Content::Noun(random_atom(200, 0).into())));
            }
        }
        host.send(Request::Status);
        let (_, reply) = host.receive();
        assert!(matches!(reply, Reply::Status { .. }), "{reply:?}");
        host
    }

    fn wait_on(&self, count: u64) -> Host {
        let mut host = self.reader.host();
        for number in 0..count {
            host.start_read(self.publisher.source(Space::Public, &format!("/unbound/{number}")));
        }
        wait_until("every peek", || self.publisher.count("tables", "pending_askers") >= count);
        host
    }

    fn show_idling(&self, pause: Duration) {
        let sent = || self.reader.count("counters", "packets_out");
        let times = || self.processes.iter().copied().map(cpu_time).collect::<Vec<_>>();
        let (sent_before, before) = (sent(), times());
        thread::sleep(pause);
        let share = |(after, before): (Duration, Duration)| {
            100.0 * (after - before).div_duration_f64(pause)
        };
        let shares: Vec<_> = times().into_iter().zip(before).map(share).collect();
        println!(
            "  idle, keyholder and driver: reader {:.1?}% of a core, publisher {:.1?}%",
            &shares[2..],
            &shares[..2]
        );
        println!(
            "  the reader sends {:.0} packets a second, and its peak is {} MiB",
            (sent() - sent_before) as f64 / pause.as_secs_f64(),
            self.reader.peak_bytes() / MIB
        );
    }

    fn plea_millis(&self, flow: u64, count: u64) -> Vec<f64> {
        let (mut host, mut sink) = (self.reader.host(), self.publisher.host());
        sink.perform(Request::Sink);
        let time = |token: u64| {
            let start = Instant::now();
            let plea = host.send(Host::plea(ZOD, flow, token, Content::Noun(token.into())));
            sink.ack_next();
            assert_eq!(host.done(&plea), None);
            start.elapsed().as_secs_f64() * 1e3
        };
        (1..=count).map(time).collect()
    }

    fn stopped<T>(&self, work: impl FnOnce() -> T) -> T {
        self.processes.iter().for_each(|process| process.signal(Signal::SIGSTOP));
        let outcome = work();
        self.processes.iter().for_each(|process| process.signal(Signal::SIGCONT));
        outcome
    }
}
