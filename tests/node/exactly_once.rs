//! Pleas and boons arrive once and in order, through loss and crashes.
//!
//! ~nec's host sends numbered pleas on many flows, and ~zod's host answers each with a boon and an
//! ack. A host that crashes forgets its connection and all that was in flight on it, and keeps only
//! its counts, as a real host keeps its own durable state.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Client, Content, Error, FlowName, PeerFlow, Reply, Request};
use mesa_wire::Noun;

use crate::support::*;

const FLOWS: u64 = 100;
const PLEAS_A_FLOW: u64 = 100;
const KILLS: u64 = 24;
const TICK: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Shared {
    /// Pleas that ~zod's host has taken.
    taken: AtomicU64,
    /// Orders to the sending host, and to the receiving one.
    crash: [AtomicBool; 2],
    is_over: AtomicBool,
}

#[test]
fn ten_thousand_pleas_and_boons_survive_loss_and_kills() {
    let (mut zod, mut nec) = Node::pair();
    let faults = Faults {
        seed: 1,
        drop: 0.02,
        repeat: 0.02,
        reorder: 0.05,
        corrupt: 0.01,
        ..Faults::default()
    };
    let proxy = Proxy::new(zod.address, faults);
    let (shared, lane, piers) = (&Shared::default(), proxy.address, [nec.pier(), zod.pier()]);
    let (mut sender, mut receiver) = (Sender::default(), Receiver::default());
    thread::scope(|scope| {
        scope.spawn(|| keep_hosting(&piers[0], shared, |client| sender.run(client, lane, shared)));
        scope
            .spawn(|| keep_hosting(&piers[1], shared, |client| receiver.run(client, lane, shared)));

        let mut rng = fastrand::Rng::with_seed(1);
        let stride = FLOWS * PLEAS_A_FLOW / KILLS;
        for kill in 0..KILLS {
            let moment = kill * stride + rng.u64(..stride);
            wait_until("more pleas", || {
                shared.taken.load(SeqCst) >= moment || shared.is_over.load(SeqCst)
            });
            let (end, node) = if kill % 2 == 0 { (0, &mut nec) } else { (1, &mut zod) };
            match kill / 2 % 4 {
                0 => node.keyholder().kill(),
                1 => shared.crash[end].store(true, SeqCst),
                2 => node.crash_and_resume(),
                _ => node.driver().kill(),
            }
        }
    });
    assert!(sender.is_finished());
    assert_eq!(shared.taken.load(SeqCst), FLOWS * PLEAS_A_FLOW);
    assert!(proxy.counters().dropped > 0);
}

/// Connects again whenever `run` ends, until the test is over. A failure ends the test too.
fn keep_hosting(
    pier: &Path,
    shared: &Shared,
    mut run: impl FnMut(&mut Client) -> Result<(), Error>,
) {
    struct EndsTheTest<'a>(&'a Shared);
    impl Drop for EndsTheTest<'_> {
        fn drop(&mut self) {
            self.0.is_over.store(true, SeqCst);
        }
    }
    let _guard = EndsTheTest(shared);
    while !shared.is_over.load(SeqCst) {
        match run(&mut Host::connect(pier).client) {
            Ok(()) | Err(Error::Io(_)) => {}
            Err(error) => panic!("{error}"),
        }
    }
}

/// The next reply, or nothing once the host must crash or stop.
fn next_reply(
    client: &mut Client,
    shared: &Shared,
    end: usize,
) -> Result<Option<(u64, Reply)>, Error> {
    let start = Instant::now();
    while !shared.crash[end].swap(false, SeqCst) && !shared.is_over.load(SeqCst) {
        if let Some((id, reply)) = client.receive_timeout(TICK)? {
            return Ok(Some((id.to_u64().unwrap(), reply)));
        }
        assert!(start.elapsed() < PATIENCE, "host {end} has stalled");
    }
    Ok(None)
}

/// Every tenth payload is too long for one packet.
fn payload(flow: u64, number: u64) -> Noun {
    let bytes = if (flow + number).is_multiple_of(10) { 3000 } else { 10 };
    Noun::tuple([flow.into(), number.into(), random_atom(bytes, flow + number).into()])
}

#[derive(Default)]
struct Sender {
    acked: HashMap<u64, u64>,
    boons: HashMap<u64, u64>,
    /// The last boon on each flow that the node has promised not to offer again.
    confirmed: HashMap<u64, u64>,
}

impl Sender {
    fn run(&mut self, client: &mut Client, lane: SocketAddr, shared: &Shared) -> Result<(), Error> {
        let (mut flows, mut confirming) = (HashMap::new(), HashMap::new());
        let name = |flow: u64| FlowName { ship: ZOD, name: flow.into() };
        let plea = |flow, token| Host::plea(ZOD, flow, token, Content::Noun(payload(flow, token)));
        let send =
            |client: &mut Client, request| client.send(request).map(|id| id.to_u64().unwrap());
        send(client, Request::Dear { ship: ZOD, lane })?;
        for flow in 0..FLOWS {
            let request = match *self.acked.entry(flow).or_default() {
                PLEAS_A_FLOW => Request::Resume { flow: name(flow) },
                acked => plea(flow, acked + 1),
            };
            flows.insert(send(client, request)?, flow);
        }
        while let Some((id, reply)) = next_reply(client, shared, 0)? {
            match reply {
                Reply::Done { error: None } => {
                    let (flow, acked) = (flows[&id], self.acked.entry(flows[&id]).or_default());
                    *acked += 1;
                    if *acked < PLEAS_A_FLOW {
                        flows.insert(send(client, plea(flow, *acked + 1))?, flow);
                    }
                }
                Reply::Boon { number, payload: boon } => {
                    let (flow, seen) = (flows[&id], self.boons.entry(flows[&id]).or_default());
                    let confirmed = self.confirmed.get(&flow).copied().unwrap_or(0);
                    assert!(confirmed < number && number <= *seen + 1, "boon {number} on {flow}");
                    assert_eq!(boon, payload(flow, number));
                    *seen = number.max(*seen);
                    confirming.insert(
                        send(client, Request::Took { flow: name(flow), number })?,
                        (flow, number),
                    );
                }
                Reply::Okay => self.confirmed.extend(confirming.remove(&id)),
                other => panic!("{other:?}"),
            }
            if self.is_finished() {
                shared.is_over.store(true, SeqCst);
            }
        }
        Ok(())
    }

    fn is_finished(&self) -> bool {
        let is_full =
            |counts: &HashMap<u64, u64>| counts.values().sum::<u64>() == FLOWS * PLEAS_A_FLOW;
        is_full(&self.acked) && is_full(&self.boons)
    }
}

#[derive(Default)]
struct Receiver {
    taken: BTreeMap<PeerFlow, u64>,
    /// The last plea on each flow whose ack the node has called durable.
    answered: BTreeMap<PeerFlow, u64>,
}

impl Receiver {
    fn run(&mut self, client: &mut Client, lane: SocketAddr, shared: &Shared) -> Result<(), Error> {
        let mut answering = HashMap::new();
        client.send(Request::Dear { ship: NEC, lane })?;
        client.send(Request::Sink)?;
        while let Some((id, reply)) = next_reply(client, shared, 1)? {
            match reply {
                Reply::Plea { flow, number, payload: plea, .. } => {
                    let taken = self.taken.entry(flow).or_default();
                    let answered = self.answered.get(&flow).copied().unwrap_or(0);
                    assert!(answered < number && number <= *taken + 1, "plea {number} on {flow:?}");
                    let name = plea.as_cell().unwrap().0.as_atom().unwrap().to_u64().unwrap();
                    assert_eq!(plea, payload(name, number));
                    shared.taken.fetch_add(u64::from(number > *taken), SeqCst);
                    *taken = number.max(*taken);
                    let (token, payload) = (number.into(), Content::Noun(plea));
                    client.send(Request::Boon { flow, token, payload })?;
                    let done = client.send(Request::Done { flow, number, error: None })?;
                    answering.insert(done.to_u64().unwrap(), (flow, number));
                }
                Reply::Okay => self.answered.extend(answering.remove(&id)),
                other => panic!("{other:?}"),
            }
        }
        Ok(())
    }
}
