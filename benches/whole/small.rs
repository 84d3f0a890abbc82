//! Small messages over the host socket, and a node with nothing to do.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Audience, Content, Reply, Request, RequestId, Space, Start};

use crate::Settings;
use crate::race::{sorted, sync_scratch};
use crate::support::{Host, Node, Sample, ZOD, noun, path};
use crate::usage::cpu_time;

const SAMPLES_A_ROUND: usize = 1000;
const FLOWS: u64 = 64;
const PLEAS_A_FLOW_A_ROUND: u64 = 100;
const IDLE_A_ROUND: Duration = Duration::from_secs(2);

const LATENCIES: [&str; 2] = ["median, ms", "99th percentile, ms"];

pub(crate) fn cached_read(settings: &Settings) {
    settings.compare(LATENCIES, || {
        let (publisher, reader) = Node::pair();
        let value = noun("[%txt 'hello']");
        publisher.host().publish(Audience::Public, "/small", &value);
        let mut host = reader.host();
        latencies(|_| assert_eq!(host.read(publisher.source(Space::Public, "/small")), value))
    });
}

pub(crate) fn plea_latency(settings: &Settings) {
    let exchange = |host: &mut Host, index| {
        let plea = send_plea(host, 0, index + 1);
        assert_eq!(host.done(&plea), None);
    };
    settings.compare(LATENCIES, || {
        with_sink(SAMPLES_A_ROUND as u64, |host| latencies(|index| exchange(host, index)))
    });
}

/// Each flow sends its next plea when its last is acked.
pub(crate) fn plea_rate(settings: &Settings) {
    let count = FLOWS * PLEAS_A_FLOW_A_ROUND;
    let exchange_all = |host: &mut Host| {
        let start = Instant::now();
        let mut open: HashMap<_, _> =
            (0..FLOWS).map(|flow| (send_plea(host, flow, 1), (flow, 1))).collect();
        while !open.is_empty() {
            let (id, reply) = host.receive();
            assert!(matches!(reply, Reply::Done { error: None }), "{reply:?}");
            let (flow, token) = open.remove(&id).unwrap();
            if token < PLEAS_A_FLOW_A_ROUND {
                open.insert(send_plea(host, flow, token + 1), (flow, token + 1));
            }
        }
        [count as f64 / start.elapsed().as_secs_f64()]
    };
    println!("  over {FLOWS} flows");
    settings.compare(["pleas a second"], || with_sink(count, exchange_all));
}

/// From sending an append to one node, through its commit, to the wave leaving the other.
pub(crate) fn append_latency(settings: &Settings) {
    settings.compare(LATENCIES, || {
        let (publisher, reader) = Node::pair();
        let (mut appender, mut subscriber) = (publisher.host(), reader.host());
        subscriber.send(Request::Follow {
            source: publisher.source(Space::Public, "/log"),
            start: Start::Afresh,
        });
        let mut exchange = |_| {
            let (audience, value) = (Audience::Public, Content::Noun(noun("[%txt 'hello']")));
            let request = Request::Append { audience, path: path("/log"), number: None, value };
            let append = appender.send(request);
            subscriber.find(|_, reply| matches!(reply, Reply::Case { .. }));
            assert!(matches!(appender.outcome(&append), Reply::Span(_)));
        };
        // The first also waits for the subscriber to find its place.
        exchange(0);
        sync_scratch();
        latencies(exchange)
    });
}

pub(crate) fn idle(settings: &Settings) {
    println!("  two nodes, for {IDLE_A_ROUND:?} just after a transfer");
    let sample = Sample::random(settings.file_bytes / 8);
    settings.compare(["processor time, ms"], || {
        let (publisher, reader) = Node::pair();
        publisher.publish("/bench", &sample, &[]);
        reader.assert_gets(&publisher, "/bench", &[], &sample);
        let mut processes = [&publisher, &reader].map(Node::processes).concat();
        processes.extend([&publisher, &reader].map(Node::supervisor));
        let total = || processes.iter().copied().map(cpu_time).sum::<Duration>();
        let before = total();
        thread::sleep(settings.shortened(IDLE_A_ROUND));
        [(total() - before).as_secs_f64() * 1e3]
    });
}

fn latencies(mut exchange: impl FnMut(u64)) -> [f64; 2] {
    let millis = sorted((0..SAMPLES_A_ROUND as u64).map(|index| {
        let start = Instant::now();
        exchange(index);
        start.elapsed().as_secs_f64() * 1e3
    }));
    [50, 99].map(|percentile| millis[SAMPLES_A_ROUND * percentile / 100])
}

/// Gives `work` a host on one node, while a host on another acks `count` pleas.
fn with_sink<T>(count: u64, work: impl FnOnce(&mut Host) -> T) -> T {
    let (receiver, sender) = Node::pair();
    sender.route(ZOD, receiver.address);
    let mut sink = receiver.host();
    sink.perform(Request::Sink);
    sync_scratch();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut confirmed = 0;
            while confirmed < count {
                match sink.receive().1 {
                    Reply::Plea { flow, number, .. } => {
                        sink.send(Request::Done { flow, number, error: None });
                    }
                    Reply::Okay => confirmed += 1,
                    other => panic!("{other:?}"),
                }
            }
        });
        work(&mut sender.host())
    })
}

fn send_plea(host: &mut Host, flow: u64, token: u64) -> RequestId {
    host.send(Host::plea(ZOD, flow, token, Content::Noun(token.into())))
}
