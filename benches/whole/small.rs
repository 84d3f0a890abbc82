//! Small messages over the host socket, and a node with nothing to do.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Audience, Content, Reply, Request, RequestId, Space, Start};

use crate::Settings;
use crate::race::{cpu_time, sorted, sync_scratch};
use crate::support::{Host, Node, Sample, ZOD, noun, path};

const SAMPLES_A_ROUND: usize = 1000;
const FLOWS: u64 = 64;
const PLEAS_A_FLOW_A_ROUND: u64 = 100;
const IDLE_A_ROUND: Duration = Duration::from_secs(2);

pub(crate) fn cached_read(settings: &Settings) {
    let (publisher, reader) = Node::pair();
    let value = noun("[%txt 'hello']");
    publisher.host().publish(Audience::Public, "/small", &value);
    let mut host = reader.host();
    latencies(settings.rounds * SAMPLES_A_ROUND, |_| {
        assert_eq!(host.read(publisher.source(Space::Public, "/small")), value);
    });
}

pub(crate) fn plea_latency(settings: &Settings) {
    let count = settings.rounds * SAMPLES_A_ROUND;
    with_sink(count as u64, |host| {
        latencies(count, |index| {
            let plea = send_plea(host, 0, index + 1);
            assert_eq!(host.done(&plea), None);
        });
    });
}

/// Each flow sends its next plea when its last is acked.
pub(crate) fn plea_rate(settings: &Settings) {
    let each = settings.rounds as u64 * PLEAS_A_FLOW_A_ROUND;
    with_sink(FLOWS * each, |host| {
        let start = Instant::now();
        let mut open: HashMap<_, _> =
            (0..FLOWS).map(|flow| (send_plea(host, flow, 1), (flow, 1))).collect();
        while !open.is_empty() {
            let (id, reply) = host.receive();
            assert!(matches!(reply, Reply::Done { error: None }), "{reply:?}");
            let (flow, token) = open.remove(&id).unwrap();
            if token < each {
                open.insert(send_plea(host, flow, token + 1), (flow, token + 1));
            }
        }
        let rate = (FLOWS * each) as f64 / start.elapsed().as_secs_f64();
        println!("  {rate:.0} pleas a second over {FLOWS} flows, {} in all", FLOWS * each);
    });
}

/// From sending an append to one node, through its commit, to the wave leaving the other.
pub(crate) fn append_latency(settings: &Settings) {
    let (publisher, reader) = Node::pair();
    let (mut appender, mut subscriber) = (publisher.host(), reader.host());
    subscriber.send(Request::Follow {
        source: publisher.source(Space::Public, "/log"),
        start: Start::Afresh,
    });
    let mut exchange = |_| {
        let (audience, value) = (Audience::Public, Content::Noun(noun("[%txt 'hello']")));
        let append =
            appender.send(Request::Append { audience, path: path("/log"), number: None, value });
        subscriber.find(|_, reply| matches!(reply, Reply::Case { .. }));
        assert!(matches!(appender.outcome(&append), Reply::Span(_)));
    };
    // The first also waits for the subscriber to find its place.
    exchange(0);
    sync_scratch();
    latencies(settings.rounds * SAMPLES_A_ROUND, exchange);
}

pub(crate) fn idle(settings: &Settings) {
    let (publisher, reader) = Node::pair();
    let sample = Sample::random(settings.file_bytes / 8);
    publisher.publish("/bench", &sample, &[]);
    reader.assert_gets(&publisher, "/bench", &[], &sample);
    let mut processes = [&publisher, &reader].map(Node::processes).concat();
    processes.extend([&publisher, &reader].map(Node::supervisor));
    let total = || processes.iter().copied().map(cpu_time).sum::<Duration>();
    let (before, pause) = (total(), IDLE_A_ROUND * settings.rounds as u32);
    thread::sleep(pause);
    let spent = total() - before;
    println!("  two nodes used {spent:.1?} of processor time in {pause:?}, just after a transfer");
}

fn latencies(count: usize, mut exchange: impl FnMut(u64)) {
    let millis = sorted((0..count as u64).map(|index| {
        let start = Instant::now();
        exchange(index);
        start.elapsed().as_secs_f64() * 1e3
    }));
    let [median, tail] = [50, 99].map(|percentile| millis[count * percentile / 100]);
    println!("  median {median:.3} ms, 99th percentile {tail:.3} ms, of {count}");
}

/// Gives `work` a host on one node, while a host on another acks `count` pleas.
fn with_sink(count: u64, work: impl FnOnce(&mut Host)) {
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
        work(&mut sender.host());
    });
}

fn send_plea(host: &mut Host, flow: u64, token: u64) -> RequestId {
    host.send(Host::plea(ZOD, flow, token, Content::Noun(token.into())))
}
