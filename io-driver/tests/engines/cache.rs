//! A publisher's cache, with the test for its keyholder.

use std::net::SocketAddr;
use std::time::Instant;

use mesa_io_driver::{Config, Datagrams, Engine};
use mesa_serf_proto::pipe::{Message, Order, Parcel, Piece};
use mesa_wire::Ship;
use mesa_wire::packet::Part;

use crate::value::Value;

#[test]
fn a_block_that_was_in_the_pipe_when_it_was_withdrawn_does_not_stay_cached() {
    let (now, value) = (Instant::now(), Value::new(Ship::new(0), "file", 2048));
    let topic = || value.topic.clone();
    let mut engine = Engine::new(&Config::default(), 0);
    let is_served = |engine: &mut Engine| {
        let (lane, bytes) = (SocketAddr::from(([127, 0, 0, 1], 1)), value.peek(Part::Fragment(1)));
        let segment_bytes = bytes.len();
        engine.outbox().drain().for_each(drop);
        engine.handle_datagrams(now, Datagrams { lane: lane.into(), bytes: &bytes, segment_bytes });
        engine.outbox().drain().any(|transmit| transmit.bytes.len() > 1024)
    };
    engine.handle_order(now, Order::Serve { ship: topic().ship, rift: 0 }.into());
    assert!(!is_served(&mut engine));
    engine.handle_order(now, Order::Forget { topic: Some(topic()) }.into());
    assert!(!is_served(&mut engine));

    let message = Order::Block { topic: topic(), head: value.head.clone(), block: 0, bytes: 2048 };
    let bulk = engine.arena_for(message.bulk_lengths().unwrap());
    engine.handle_order(now, Parcel { message, bulk });
    assert!(is_served(&mut engine), "it passes for the answer to the second want");
    engine.handle_order(now, Order::Absent { topic: topic(), piece: Piece::Block(0) }.into());
    assert!(!is_served(&mut engine));
}
