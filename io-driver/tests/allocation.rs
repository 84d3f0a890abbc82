//! Two engines in the middle of a transfer allocate for each frame, and never for a packet.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_io_driver::{Config, Congestion, Datagrams, Engine};
use mesa_serf_proto::pipe::{
    Ask, Authenticator, BLOCK_BYTES, Head, Message, Order, Parcel, Piece, Report, Topic,
};
use mesa_wire::Ship;
use mesa_wire::lockstep::{LEAF_BYTES, Subtree};

const BLOCKS: usize = 48;
const WARM_UP_BLOCKS: usize = 24;
/// A frame is 1,024 peeks and as many pages.
const MAX_ALLOCATIONS_A_FRAME: usize = 32;
const ONE_WAY_DELAY: Duration = Duration::from_micros(100);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_steady_state_allocates_nothing_for_a_packet() {
    let value = Value::new();
    for congestion in [Congestion::Bbr, Congestion::NewReno] {
        let per_frame = allocations_after_warm_up(&value, congestion) / (BLOCKS - WARM_UP_BLOCKS);
        assert!((1..=MAX_ALLOCATIONS_A_FRAME).contains(&per_frame), "{congestion:?}: {per_frame}");
    }
}

/// Plays both keyholders, whose own allocations are counted too.
fn allocations_after_warm_up(value: &Value, congestion: Congestion) -> usize {
    let config = Config { congestion, cache_bytes: 8 * BLOCK_BYTES, ..Config::default() };
    let [mut publisher, mut reader] = [1, 2].map(|seed| Engine::new(&config, seed));
    let [near, far]: [SocketAddr; 2] = [1, 2].map(|port| ([127, 0, 0, 1], port).into());
    let (start, topic) = (Instant::now(), value.topic.clone());
    publisher.handle_order(start, Order::Serve { ship: topic.ship, rift: 0 }.into());
    let ask = Ask { read: 1, topic, via: vec![far], relay: None, poke: None };
    reader.handle_order(start, Order::Ask(ask).into());

    let (mut frames, mut at_warm_up, mut wants) = (0, 0, VecDeque::new());
    for now in (0..1_000_000).map(|step| start + ONE_WAY_DELAY * step) {
        carry(now, &mut reader, near, &mut publisher);
        while let Some(Parcel { message: Report::Want { piece, .. }, .. }) = publisher.next_report()
        {
            wants.push_back(piece);
        }
        // As in the pipe, a block waits while the cache is full of those that are being sent.
        while let Some(order) = wants.front().and_then(|&piece| value.supply(piece, &mut publisher))
        {
            wants.pop_front();
            publisher.handle_order(now, order);
        }
        carry(now, &mut publisher, far, &mut reader);
        while let Some(Parcel { message, bulk }) = reader.next_report() {
            match message {
                Report::First { read, head, origin } => {
                    let frontier = head.body.as_chunks().0.to_vec();
                    let fetch =
                        Order::Fetch { read, origin, head, offset: 0, frontier, limit: u64::MAX };
                    reader.handle_order(now, fetch.into());
                }
                Report::Frame { .. } => {
                    assert!(bulk.unwrap().bytes()[..BLOCK_BYTES] == *value.block(frames));
                    frames += 1;
                    if frames == WARM_UP_BLOCKS {
                        at_warm_up = ALLOCATIONS.get();
                    }
                }
                other => panic!("{other:?}"),
            }
        }
        if frames == BLOCKS {
            return ALLOCATIONS.get() - at_warm_up;
        }
    }
    panic!("the transfer stalled after {frames} frames");
}

fn carry(now: Instant, from: &mut Engine, address: SocketAddr, to: &mut Engine) {
    from.poll(now);
    for transmit in from.outbox().drain() {
        let (bytes, segment_bytes) = (transmit.bytes, transmit.segment_bytes);
        to.handle_datagrams(now, Datagrams { lane: address.into(), bytes, segment_bytes });
    }
}

struct Value {
    topic: Topic,
    head: Head,
    message: Vec<u8>,
    tree: Subtree,
}

impl Value {
    fn new() -> Self {
        let mut message = vec![0; BLOCKS * BLOCK_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut message);
        let tree = Subtree::new(0, &message);
        let head = Head {
            total_bytes: message.len() as u64,
            authenticator: Authenticator::signature([7; 64]),
            body: tree.edge(0).iter().flat_map(|node| node.hash).collect(),
        };
        let topic = Topic { ship: Ship::new(0), rift: 0, path: b"publ/1/file".to_vec() };
        Self { topic, head, message, tree }
    }

    fn block(&self, number: usize) -> &[u8] {
        &self.message[number * BLOCK_BYTES..][..BLOCK_BYTES]
    }

    fn supply(&self, piece: Piece, engine: &mut Engine) -> Option<Parcel<Order>> {
        let (topic, head) = (self.topic.clone(), self.head.clone());
        let Piece::Block(block) = piece else { return Some(Order::Head { topic, head }.into()) };
        let message = Order::Block { topic, head, block, bytes: BLOCK_BYTES as u32 };
        let mut arena = engine.arena_for(message.bulk_lengths().unwrap())?;
        let [data, pairs] = arena.regions_mut();
        data[..BLOCK_BYTES].copy_from_slice(self.block(block as usize));
        let leaves = (self.message.len() / LEAF_BYTES) as u64;
        let first_leaf = block * (BLOCK_BYTES / LEAF_BYTES) as u64;
        for (leaf, pair) in (first_leaf..).zip(pairs.as_chunks_mut().0) {
            *pair = self.tree.pair(leaf, &[], leaves).unwrap_or([0; 64]);
        }
        Some(Parcel { message, bulk: Some(arena) })
    }
}
