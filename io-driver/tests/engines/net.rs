//! A network of engines with a clock of its own.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_io_driver::{Change, Config, Datagrams, Engine};
use mesa_serf_proto::pipe::{
    Ask, BLOCK_BYTES, BLOCK_SCALE, DriverStatus, Head, Message, Order, Parcel, Piece, Report,
    Topic, Verdict,
};
use mesa_wire::Ship;
use mesa_wire::lockstep::{Hash, Prefix};
use mesa_wire::packet::MAX_PACKET_BYTES;

use crate::value::{Value, is_authentic, is_signed};

pub(crate) const ZOD: Ship = Ship::new(0);
pub(crate) const NEC: Ship = Ship::new(1);
pub(crate) const STAR: Ship = Ship::new(0x100);
pub(crate) const PLANET: Ship = Ship::new(0x1_0100);

const DELAY: Duration = Duration::from_millis(1);

type Filter = Box<dyn FnMut(SocketAddr, SocketAddr, &mut Vec<u8>) -> bool>;

pub(crate) struct Net {
    pub(crate) now: Instant,
    pub(crate) nodes: BTreeMap<SocketAddr, Node>,
    /// Sees each datagram, may change it, and says whether it arrives.
    pub(crate) filter: Filter,
    /// How long the datagrams of each node take.
    pub(crate) delay: fn(SocketAddr) -> Duration,
    /// What came for addresses that have no node.
    mail: BTreeMap<SocketAddr, Vec<Vec<u8>>>,
    flying: VecDeque<(Instant, SocketAddr, SocketAddr, Vec<Vec<u8>>)>,
    starts: u64,
}

pub(crate) struct Node {
    engine: Engine,
    wake_at: Option<Instant>,
    values: Vec<Value>,
    reads: Vec<Read>,
    /// What its keyholder says of relayed first pages. `None` is a keyholder that says nothing.
    pub(crate) judge: fn(&Head) -> Option<Verdict>,
    /// Whether its keyholder takes no reports.
    pub(crate) is_paused: bool,
    pub(crate) pings: Vec<Ship>,
    pub(crate) pokes: Vec<SocketAddr>,
    pub(crate) sent_bytes: usize,
    pub(crate) wants: usize,
}

#[derive(Default)]
struct Read {
    head: Option<Head>,
    prefix: Prefix,
    /// The trusted hashes after the prefix.
    frontier: Option<Vec<Hash>>,
    is_done: bool,
}

/// An address for each number, on a host of its own.
pub(crate) fn address(number: u16) -> SocketAddr {
    SocketAddr::from(([10, 0, (number >> 8) as u8, number as u8], 4000))
}

impl Net {
    pub(crate) fn new() -> Self {
        let (nodes, mail, flying) = Default::default();
        Self {
            now: Instant::now(),
            nodes,
            filter: Box::new(|_, _, _| true),
            delay: |_| DELAY,
            mail,
            flying,
            starts: 0,
        }
    }

    pub(crate) fn add(&mut self, at: SocketAddr, ship: Ship, config: &Config) {
        let node = Node {
            engine: Engine::new(config, self.starts),
            wake_at: None,
            values: Vec::new(),
            reads: Vec::new(),
            judge: |head| Some(if is_signed(head) { Verdict::Authentic } else { Verdict::Forged }),
            is_paused: false,
            pings: Vec::new(),
            pokes: Vec::new(),
            sent_bytes: 0,
            wants: 0,
        };
        self.starts += 1;
        self.nodes.insert(at, node);
        self.order(at, Order::Serve { ship, rift: 0 });
    }

    pub(crate) fn node(&mut self, at: SocketAddr) -> &mut Node {
        self.nodes.get_mut(&at).unwrap()
    }

    pub(crate) fn order(&mut self, at: SocketAddr, order: Order) {
        let now = self.now;
        self.node(at).order(now, order);
    }

    pub(crate) fn change(&mut self, at: SocketAddr, change: Change) {
        let now = self.now;
        self.node(at).engine.handle_change(now, change);
        self.node(at).wake_at = Some(now);
    }

    /// Tells the node `at` that `ship` has proved to be at `lane`.
    pub(crate) fn route(&mut self, at: SocketAddr, ship: Ship, lane: SocketAddr) {
        self.order(at, Order::Route { ship, lane: lane.into() });
    }

    pub(crate) fn publish(&mut self, at: SocketAddr, value: &Value) {
        self.node(at).values.push(value.clone());
        self.order(at, Order::Head { topic: value.topic.clone(), head: value.head.clone() });
    }

    /// Starts a read, and gives its number.
    pub(crate) fn read(&mut self, at: SocketAddr, topic: &Topic, relay: SocketAddr) -> u64 {
        let reads = &mut self.node(at).reads;
        let (read, topic) = (reads.len() as u64, topic.clone());
        reads.push(Read::default());
        let ask = Ask { read, topic, via: Vec::new(), relay: Some(relay), poke: None };
        self.order(at, Order::Ask(ask));
        read
    }

    /// Starts a node's one read, or takes it up again with a new engine, at the lanes `via`.
    pub(crate) fn read_afresh(
        &mut self,
        at: SocketAddr,
        topic: &Topic,
        via: &[SocketAddr],
        config: &Config,
    ) {
        let node = self.node(at);
        node.engine = Engine::new(config, 0);
        node.reads.resize_with(1, Read::default);
        let ask = Ask { read: 0, topic: topic.clone(), via: via.to_vec(), relay: None, poke: None };
        self.order(at, Order::Ask(ask));
    }

    /// Sends from an address that has no node.
    pub(crate) fn send(&mut self, from: SocketAddr, to: SocketAddr, datagram: &[u8]) {
        self.launch(from, to, vec![datagram.to_vec()]);
    }

    /// Lets what is under way arrive, and takes what came for an address that has no node.
    pub(crate) fn collect(&mut self, at: SocketAddr) -> Vec<Vec<u8>> {
        self.run_for(8 * DELAY);
        self.mail.remove(&at).unwrap_or_default()
    }

    pub(crate) fn status(&self, at: SocketAddr) -> DriverStatus {
        self.nodes[&at].engine.status(self.now)
    }

    /// One of a node's counters, drops or tables.
    pub(crate) fn figure(&self, at: SocketAddr, name: &str) -> u64 {
        let status = self.status(at);
        let figures = [status.counters, status.drops, status.tables];
        figures.iter().find_map(|figures| figures.get(name).copied()).unwrap_or(0)
    }

    pub(crate) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.step(end) {}
    }

    /// Runs until every read has verified its whole message, and returns how long that took.
    pub(crate) fn finish(&mut self) -> Duration {
        let start = self.now;
        while self.nodes.values().flat_map(|node| &node.reads).any(|read| !read.is_done) {
            assert!(self.step(start + Duration::from_secs(60)), "a read never finished");
        }
        self.now - start
    }

    /// Runs until these reads of a node have verified their messages, and returns how long that took.
    pub(crate) fn finish_reads(&mut self, at: SocketAddr, reads: &[u64]) -> Duration {
        let start = self.now;
        for &read in reads {
            while !self.nodes[&at].reads[read as usize].is_done {
                assert!(self.step(start + Duration::from_secs(600)), "a read never finished");
            }
        }
        self.now - start
    }

    fn step(&mut self, end: Instant) -> bool {
        let wakes = self.nodes.values().filter_map(|node| node.wake_at);
        let next = wakes.chain(self.flying.front().map(|flight| flight.0)).min();
        let Some(now) = next.filter(|&next| next <= end).map(|next| next.max(self.now)) else {
            self.now = end;
            return false;
        };
        self.now = now;
        while let Some((_, from, to, batch)) = self.flying.pop_front_if(|flight| flight.0 <= now) {
            let Some(node) = self.nodes.get_mut(&to) else {
                self.mail.entry(to).or_default().extend(batch);
                continue;
            };
            for same in batch.chunk_by(|one, other| one.len() == other.len()) {
                let (bytes, segment_bytes) = (&same.concat(), same[0].len());
                let datagrams = Datagrams { lane: from.into(), bytes, segment_bytes };
                node.engine.handle_datagrams(now, datagrams);
            }
            self.turn(to);
        }
        let due = self.nodes.iter().filter(|(_, node)| node.wake_at.is_some_and(|at| at <= now));
        due.map(|(&at, _)| at).collect::<Vec<_>>().into_iter().for_each(|at| self.turn(at));
        true
    }

    fn turn(&mut self, at: SocketAddr) {
        let node = self.nodes.get_mut(&at).unwrap();
        node.wake_at = node.engine.poll(self.now);
        let mut batches = Vec::new();
        for transmit in node.engine.outbox().drain() {
            node.sent_bytes += transmit.bytes.len();
            let to = transmit.lane.remote;
            let mut batch: Vec<_> =
                transmit.bytes.chunks(transmit.segment_bytes).map(<[u8]>::to_vec).collect();
            // Its links are Ethernet, and a slice or a grant that IP would split is dropped.
            batch.retain(|it| it.len() <= MAX_PACKET_BYTES || !mesa_wire::run::is_ours(it));
            batch.retain_mut(|datagram| (self.filter)(at, to, datagram));
            batches.push((to, batch));
        }
        while !node.is_paused
            && let Some(report) = node.engine.next_report()
        {
            node.handle(self.now, report);
        }
        batches.into_iter().for_each(|(to, batch)| self.launch(at, to, batch));
    }

    fn launch(&mut self, from: SocketAddr, to: SocketAddr, batch: Vec<Vec<u8>>) {
        let at = self.now + (self.delay)(from);
        let place = self.flying.partition_point(|flight| flight.0 <= at);
        self.flying.insert(place, (at, from, to, batch));
    }
}

impl Node {
    fn order(&mut self, now: Instant, order: Order) {
        self.engine.handle_order(now, order.into());
        self.wake_at = Some(now);
    }

    fn handle(&mut self, now: Instant, Parcel { message, bulk }: Parcel<Report>) {
        match message {
            Report::Want { topic, piece } => self.supply(now, topic, piece),
            Report::Ping { sponsor } => self.pings.push(sponsor),
            Report::Poke { origin, .. } => self.pokes.push(origin.lane.remote),
            Report::Check { check, head, .. } => {
                if let Some(verdict) = (self.judge)(&head) {
                    self.order(now, Order::Checked { check, verdict });
                }
            }
            Report::First { read, head, .. } if !is_authentic(&head) => {
                self.order(now, Order::Refuse { read });
            }
            Report::First { read, head, origin } if head.is_whole() => {
                self.reads[read as usize].is_done = true;
                self.order(now, Order::Finish { read, origin: Some(origin) });
            }
            Report::First { read, head, origin } => {
                let state = &mut self.reads[read as usize];
                state.head = Some(head.clone());
                let frontier = state.frontier.clone().unwrap_or(head.body.as_chunks().0.to_vec());
                let (offset, limit) = (state.prefix.bytes(), u64::MAX);
                self.order(now, Order::Fetch { read, origin, head, offset, frontier, limit });
            }
            Report::Frame { read, bytes, frontier } => {
                let Read { head, prefix, is_done, frontier: after } =
                    &mut self.reads[read as usize];
                let (head, mut arena) = (head.as_ref().unwrap(), bulk.unwrap());
                let data = &mut arena.bytes_mut()[..bytes as usize];
                prefix.verify(&head.root().unwrap(), head.total_bytes, data, &frontier).unwrap();
                *after = Some(frontier);
                *is_done = prefix.bytes() == head.total_bytes;
                if *is_done {
                    self.order(now, Order::Finish { read, origin: None });
                }
            }
            _ => {}
        }
    }

    fn supply(&mut self, now: Instant, topic: Topic, piece: Piece) {
        self.wants += 1;
        let Some(value) = self.values.iter().find(|value| value.topic == topic) else {
            return self.order(now, Order::Absent { topic, piece });
        };
        let head = value.head.clone();
        let Piece::Block(block) = piece else {
            return self.order(now, Order::Head { topic, head });
        };
        let Some(bytes) = value.bytes.chunks(BLOCK_BYTES).nth(block as usize) else {
            return self.order(now, Order::Absent { topic, piece });
        };
        let pairs = value.pairs.chunks(1 << BLOCK_SCALE).nth(block as usize).unwrap();
        let message = Order::Block { topic, head, block, bytes: bytes.len() as u32 };
        let mut arena = self.engine.arena_for(message.bulk_lengths().unwrap()).unwrap();
        let [for_bytes, for_pairs] = arena.regions_mut();
        for_bytes.copy_from_slice(bytes);
        for_pairs.copy_from_slice(pairs.as_flattened());
        self.engine.handle_order(now, Parcel { message, bulk: Some(arena) });
        self.wake_at = Some(now);
    }
}
