//! A node that hears traffic which our own sender never makes, on a clock that the test moves.

use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{PeerFlow, Protocol, Reply, Request, Source, Space};
use mesa_serf_proto::pipe::{LegacyOrder, Order};
use mesa_wire::legacy::{self, FRAGMENT_BYTES, Packet, Response, Sealed};
use mesa_wire::{Atom, Noun, Path};
use nix::errno::Errno;
use tempfile::TempDir;

use super::partial::MAX_FRAGMENTS;
use super::*;
use crate::disk::{Disk, DiskFile, RealDisk};
use crate::flow::carrier::DISK_RETRY;
use crate::flow::{INBOX_FOLDER, MAX_FLOWS_WITH_ONE_SHIP, message};
use crate::legacy::fine::Name;
use crate::{Action, Claim, Event, Node, Setup};

const PEER: Ship = Ship::new(1);

/// A node whose jobs all run whenever it is settled.
struct Rig {
    node: Node,
    now: Instant,
    disk: Arc<FaultyDisk>,
    /// What it has sent in Ames.
    sent: Vec<Plaintext>,
    /// The pleas that its host has been given: the bone, the number and the payload.
    pleas: Vec<(u64, u64, Noun)>,
    _pier: TempDir,
}

/// Fails the next opening of a file in the inbox, if it has an error for that.
struct FaultyDisk(RealDisk, Mutex<Option<Errno>>);

#[test]
fn pleas_that_overlap_and_come_backwards_are_delivered_in_order() {
    let mut rig = Rig::with_sink();
    assert_eq!(rig.hear(0, 11, plea(1).remove(0)), Err(Refused::OutOfOrder));
    for index in (0..3).rev() {
        for number in (1..=10).rev() {
            rig.hear(0, number, plea(2500 + number as usize).remove(index)).unwrap();
        }
    }
    for number in 1..=10 {
        rig.settle();
        assert_eq!(std::mem::take(&mut rig.pleas), [(0, number, payload(2500 + number as usize))]);
        rig.answer(number, None);
        assert_eq!(rig.answers(0, number), [false]);
    }
    assert_eq!(rig.node.legacy().legacy.ames.partials.len(), 0);
}

#[test]
fn no_nack_becomes_an_ack_however_far_a_peer_pipelines() {
    const PLEAS: u64 = 40;
    let mut rig = Rig::with_sink();
    let send_unanswered = |rig: &mut Rig| {
        for number in 1..=PLEAS {
            if rig.answers(0, number).is_empty() && rig.hear(0, number, plea(1).remove(0)).is_ok() {
                rig.settle();
                rig.answer(number, Some(message::error("no", "no")));
            }
        }
    };
    send_unanswered(&mut rig);
    assert_eq!(rig.pleas.len(), 16);
    for explanation in 1..=PLEAS {
        let meaning = Meaning::Ack { is_nack: false };
        let ack = Plaintext { bone: 3, number: explanation, meaning };
        rig.node.legacy().hear_plaintext(PEER, ack, &origin()).unwrap();
        rig.settle();
        send_unanswered(&mut rig);
    }
    assert!((1..=PLEAS).all(|number| rig.answers(0, number) == [true]));
    assert!(rig.nacks(0).into_iter().map(|(number, _)| number).eq(1..=PLEAS));
}

#[test]
fn a_nack_is_explained_though_the_node_stops_before_it_has_answered() {
    let mut rig = Rig::with_sink();
    rig.hear(0, 1, plea(1).remove(0)).unwrap();
    rig.settle();
    let id = FlowId { ship: PEER, opener: Opener::Them, bone: 0 };
    rig.node.flows().refuse(id, "no", "no");
    rig.node.flows().runtime.records().commit_now().unwrap();
    rig.restart();
    // The flow itself remembers only the last ten answers.
    for number in 2..=13 {
        rig.hear(0, number, plea(1).remove(0)).unwrap();
        rig.settle();
        rig.answer(number, None);
    }
    rig.hear(0, 1, plea(1).remove(0)).unwrap();
    rig.settle();
    assert_eq!(rig.answers(0, 1).last(), Some(&true));
    assert_eq!(rig.nacks(0), [(1, "no".into())]);
}

#[test]
fn a_plea_that_cannot_be_read_back_is_nacked() {
    let mut rig = Rig::with_unreadable_plea(Errno::EIO);
    assert_eq!(rig.answers(0, 1), [true]);
    assert_eq!(rig.nacks(0), [(1, "disk".into())]);
    assert!(rig.pleas.is_empty());
    rig.hear(0, 2, plea(1).remove(0)).unwrap();
    rig.settle();
    assert_eq!(rig.pleas, [(0, 2, payload(1))]);
}

#[test]
fn a_lack_of_descriptors_only_delays_a_plea() {
    let mut rig = Rig::with_unreadable_plea(Errno::EMFILE);
    assert!(rig.pleas.is_empty());
    rig.wait(DISK_RETRY);
    assert_eq!(rig.pleas, [(0, 1, payload(20_000))]);
    assert!(rig.answers(0, 1).is_empty());
}

#[test]
fn a_stalled_plea_whose_flow_cannot_be_opened_is_passed_over() {
    let mut rig = Rig::with_no_room();
    for bone in (4..).step_by(4).take(MAX_FLOWS_WITH_ONE_SHIP as usize) {
        let id = FlowId { ship: PEER, opener: Opener::Them, bone };
        assert!(rig.node.flows().open_peers_flow(id).is_ok());
    }
    rig.wait(Duration::from_secs(600));
    assert_eq!(rig.hear(1024, 1, first_of(2)), Ok(()));
    rig.hear(4, 1, plea(1500).remove(1)).unwrap();
    rig.settle();
    assert_eq!(rig.nacks(4), [(1, "stalled".into())]);
}

#[test]
fn a_repeated_fragment_is_no_progress() {
    let mut rig = Rig::with_no_room();
    rig.wait(Duration::from_secs(599));
    (0..256).for_each(|flow| rig.hear(4 * flow, 1, first_of(2)).unwrap());
    assert_eq!(rig.hear(1024, 1, first_of(2)), Err(Refused::OverLimit));
    rig.wait(Duration::from_secs(1));
    assert_eq!(rig.hear(1024, 1, first_of(2)), Ok(()));
}

#[test]
fn half_received_messages_are_bounded_by_the_sizes_that_they_claim() {
    let mut rig = Rig::with_sink();
    assert_eq!(rig.hear(0, 1, first_of(u64::MAX)), Err(Refused::OverLimit));
    for bone in [4, 8] {
        assert_eq!(rig.hear(bone, 1, first_of(MAX_FRAGMENTS)), Ok(()));
    }
    assert_eq!(rig.hear(12, 1, first_of(2)), Err(Refused::OverLimit));
    rig.settle();
    assert_eq!(rig.node.legacy().legacy.ames.partials.len(), 2);
    assert_eq!(rig.nacks(0), [(1, "too-large".into())]);
}

#[test]
fn a_fine_read_starts_again_only_if_the_pin_allows() {
    let (publisher, path) = (Rig::new(PEER), "/value".parse::<Path>().unwrap());
    let name = Name::new(PEER, 0, 1, &path).unwrap();
    // One says that there is no value, and the other has a false signature.
    for data in [&[1; 64][..], &[1; 100]] {
        for (pin, reads) in [(Protocol::Mesa, 0), (Protocol::Legacy, 1)] {
            let mut rig = Rig::new(Ship::new(0));
            rig.node.legacy().contact(PEER).answers_mesa = true;
            rig.request(Request::Pin { ship: PEER, protocol: Some(Protocol::Legacy) });
            let (path, via) = (path.clone(), Vec::new());
            let source = Source { ship: PEER, path, space: Space::Public, via };
            rig.request(Request::Read { source, progress: false });

            let signature = publisher.node.identity().ring.sign(&name.fragment_statement(1, data));
            let request = legacy::Request { number: 1, path: &name.text };
            let response = Response { request, signature, count: 1, data };
            rig.node.legacy().hear_fine_response(PEER, &response, &origin()).unwrap();
            rig.settle();
            assert_eq!(rig.node.legacy().legacy.reads.len(), 0);
            rig.request(Request::Pin { ship: PEER, protocol: Some(pin) });
            rig.wait(Duration::from_secs(9));
            assert_eq!(rig.node.legacy().legacy.reads.len(), reads);
        }
    }
}

impl Rig {
    fn new(ship: Ship) -> Self {
        let (pier, now) = (TempDir::new().unwrap(), Instant::now());
        let disk = Arc::new(FaultyDisk(RealDisk::new(pier.path().into()), Mutex::default()));
        let setup = Setup { identity: Claim::Fake(ship), frame_bytes: 1 << 20, entropy: [0; 32] };
        let mut node = Node::open(setup, disk.clone(), now).unwrap();
        node.handle(now, Event::DriverUp { pid: 2 });
        Self { node, now, disk, sent: Vec::new(), pleas: Vec::new(), _pier: pier }
    }

    fn restart(&mut self) {
        let setup = Setup { identity: Claim::Stored, frame_bytes: 1 << 20, entropy: [0; 32] };
        self.node = Node::open(setup, self.disk.clone(), self.now).unwrap();
        self.node.handle(self.now, Event::DriverUp { pid: 2 });
        self.request(Request::Sink);
    }

    fn with_sink() -> Self {
        let mut rig = Self::new(Ship::new(0));
        // The node then opens no flow of its own, to offer a switch.
        rig.request(Request::Pin { ship: PEER, protocol: Some(Protocol::Legacy) });
        rig.request(Request::Sink);
        rig
    }

    /// It holds as many half-received pleas as one ship may have, on the first flows.
    fn with_no_room() -> Self {
        let mut rig = Self::with_sink();
        (0..256).for_each(|flow| rig.hear(4 * flow, 1, first_of(2)).unwrap());
        rig.settle();
        rig
    }

    fn with_unreadable_plea(error: Errno) -> Self {
        let mut rig = Self::with_sink();
        *rig.disk.1.lock().unwrap() = Some(error);
        plea(20_000).into_iter().for_each(|fragment| rig.hear(0, 1, fragment).unwrap());
        rig.settle();
        rig
    }

    /// Takes a fragment of a plea on the flow that the peer numbered `bone`.
    fn hear(&mut self, bone: u64, number: u64, meaning: Meaning) -> Result<(), Refused> {
        self.node.legacy().hear_plaintext(
            PEER,
            Plaintext { bone: bone + 1, number, meaning },
            &origin(),
        )
    }

    fn answer(&mut self, number: u64, error: Option<Noun>) {
        let flow = PeerFlow { ship: PEER, rift: 0, bone: 0 };
        self.request(Request::Done { flow, number, error });
    }

    fn request(&mut self, request: Request) {
        self.node.handle(self.now, Event::Request { host: 0, id: 0u64.into(), request });
        self.settle();
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.settle();
    }

    fn settle(&mut self) {
        loop {
            let deadline = self.node.poll(self.now);
            match self.node.next_action() {
                Some(Action::Work(job) | Action::Commit(job)) => {
                    self.node.handle(self.now, Event::Finished(job.run()));
                }
                Some(Action::Reply {
                    reply: Reply::Plea { flow, number, payload, .. }, ..
                }) => {
                    self.pleas.push((flow.bone, number, payload));
                }
                Some(Action::Order(order)) => self.note_order(order.message),
                Some(_) => {}
                None if self.node.is_settled() => return,
                None => self.now = deadline.unwrap(),
            }
        }
    }

    fn note_order(&mut self, order: Order) {
        let Order::Legacy(LegacyOrder::Send { packets, .. }) = order else { return };
        let mut channel = self.node.legacy().channel(PEER, true).unwrap();
        self.sent.extend(packets.iter().filter_map(|datagram| {
            let sealed = Sealed::decode(Packet::decode(datagram).unwrap().content)?;
            Plaintext::decode(&channel.open(sealed)?)
        }));
    }

    /// Whether each answer that a plea has had was a nack.
    fn answers(&self, bone: u64, number: u64) -> Vec<bool> {
        let sent = self.sent.iter().filter(|it| (it.bone, it.number) == (bone, number));
        let answers = sent.filter_map(|it| match it.meaning {
            Meaning::Ack { is_nack } => Some(is_nack),
            _ => None,
        });
        answers.collect()
    }

    /// The plea's number and the tag in each naxplanation that a flow has sent.
    fn nacks(&self, bone: u64) -> Vec<(u64, Noun)> {
        let mut nacks = Vec::new();
        for sent in self.sent.iter().filter(|it| it.bone == bone + 2) {
            let Meaning::Fragment { data, .. } = &sent.meaning else { panic!("{sent:?}") };
            let told = Noun::cue(data.bytes()).unwrap();
            let [number, tag, _] = told.as_tuple().unwrap();
            nacks.push((number.as_atom().unwrap().to_u64().unwrap(), tag.clone()));
        }
        nacks.dedup();
        nacks
    }
}

impl Disk for FaultyDisk {
    fn birthmark(&self, name: &str) -> io::Result<u128> {
        self.0.birthmark(name)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let error = self.1.lock().unwrap().take_if(|_| name.starts_with(INBOX_FOLDER));
        error.map_or_else(|| self.0.open(name), |error| Err(error.into()))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.0.create(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.list(folder)
    }

    fn sync_names(&self, folder: &str) -> io::Result<()> {
        self.0.sync_names(folder)
    }

    fn adopt(&self, file: File) -> io::Result<Arc<dyn DiskFile>> {
        self.0.adopt(file)
    }

    fn lend(&self, name: &str) -> io::Result<File> {
        self.0.lend(name)
    }
}

fn origin() -> Origin {
    let remote = std::net::SocketAddr::from(([127, 0, 0, 1], 4000));
    Origin { lane: remote.into(), relayed: false, next_hop: None }
}

fn payload(bytes: usize) -> Noun {
    vec![1u8; bytes].into()
}

/// The fragments of a plea with a payload of this size.
fn plea(bytes: usize) -> Vec<Meaning> {
    let jam = Noun::tuple(["g".into(), Noun::NULL, payload(bytes)]).jam();
    let count = jam.len().div_ceil(FRAGMENT_BYTES) as u64;
    let fragment = |(data, index)| Meaning::Fragment { count, index, data: Atom::from_bytes(data) };
    jam.chunks(FRAGMENT_BYTES).zip(0..).map(fragment).collect()
}

fn first_of(count: u64) -> Meaning {
    Meaning::Fragment { count, index: 0, data: 1u64.into() }
}
