//! More readers than a publisher's cache has blocks, each of a value of its own.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mesa_io_driver::{Config, Datagrams, Engine};
use mesa_serf_proto::pipe::{
    Authenticator, BLOCK_BYTES, BLOCK_SCALE, Head, Message, Order, Parcel, Piece, Report, Topic,
};
use mesa_wire::packet::Part;
use mesa_wire::stun::Stun;

use crate::net::{ZOD, address};
use crate::value::{peek, topic};

const BLOCKS: u64 = 16;
const LEAVES: u64 = BLOCKS << BLOCK_SCALE;
const ROUND_TRIP: Duration = Duration::from_millis(5);
const ROUNDS_TO_RETRY: u32 = 40;

/// A publisher whose keyholder takes a round trip to load a block. No one checks what they hold.
struct Crowd {
    now: Instant,
    publisher: Engine,
    readers: Vec<Reader>,
    loads: u64,
}

/// Asks for a window of leaves once it has all of the last.
struct Reader {
    topic: Topic,
    window: u64,
    end: u64,
    asked: u64,
    missing: u64,
    rounds_waited: u32,
}

impl Crowd {
    /// Takes each reader's window, and the leaf at which it stops.
    fn new(readers: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let (now, mut publisher) = (Instant::now(), Engine::new(&Config::default(), 0));
        publisher.handle_order(now, Order::Serve { ship: ZOD, rift: 0 }.into());
        let readers = readers.into_iter().enumerate().map(|(number, (window, end))| {
            let topic = topic(ZOD, &number.to_string());
            publisher.handle_order(now, Order::Head { topic: topic.clone(), head: head() }.into());
            Reader { topic, window, end, asked: 0, missing: 0, rounds_waited: 0 }
        });
        Self { readers: readers.collect(), now, publisher, loads: 0 }
    }

    /// Returns how long it takes for these readers to finish.
    fn finish(&mut self, watched: std::ops::RangeFrom<usize>) -> Duration {
        let start = self.now;
        while self.readers[watched.clone()].iter().any(|it| it.asked < it.end || it.missing > 0) {
            assert!(self.now - start < Duration::from_secs(60), "a reader never finished");
            self.now += ROUND_TRIP;
            self.load();
            (0..self.readers.len()).for_each(|number| self.ask(number));
        }
        self.now - start
    }

    fn load(&mut self) {
        let reports: Vec<_> = std::iter::from_fn(|| self.publisher.next_report()).collect();
        for report in reports {
            let Report::Want { topic, piece: Piece::Block(block) } = report.message else {
                continue;
            };
            let message = Order::Block { topic, head: head(), block, bytes: BLOCK_BYTES as u32 };
            let bulk = self.publisher.arena_for(message.bulk_lengths().unwrap());
            self.publisher.handle_order(self.now, Parcel { message, bulk });
            self.loads += 1;
            self.deliver();
        }
    }

    fn ask(&mut self, number: usize) {
        let reader = &mut self.readers[number];
        reader.rounds_waited += 1;
        if reader.missing == 0 && reader.asked < reader.end {
            reader.asked += reader.window;
        } else if reader.missing == 0 || reader.rounds_waited < ROUNDS_TO_RETRY {
            return self.deliver();
        }
        (reader.missing, reader.rounds_waited) = (reader.window, 0);
        let leaves = reader.asked - reader.window..reader.asked;
        let peeks: Vec<_> = leaves.map(|leaf| peek(&reader.topic, Part::Fragment(leaf))).collect();
        for same in peeks.chunk_by(|one, other| one.len() == other.len()) {
            self.hear(address(number as u16), &same.concat(), same[0].len());
        }
        self.deliver();
    }

    fn deliver(&mut self) {
        loop {
            let is_busy = self.publisher.poll(self.now).is_some_and(|at| at <= self.now);
            let mut challenges = Vec::new();
            for sent in self.publisher.outbox().drain() {
                let SocketAddr::V4(to) = sent.lane.remote else { unreachable!() };
                let reader = &mut self.readers[usize::from(to.ip().to_bits() as u16)];
                let pages = sent.bytes.chunks(sent.segment_bytes).filter(|it| it.len() > 1024);
                reader.missing = reader.missing.saturating_sub(pages.count() as u64);
                if let Some(Stun::Request { id }) = Stun::decode(sent.bytes) {
                    challenges
                        .push((to.into(), Stun::Response { id, address: to.into() }.encode()));
                }
            }
            challenges.iter().for_each(|(from, answer)| self.hear(*from, answer, answer.len()));
            if !is_busy {
                return;
            }
        }
    }

    fn hear(&mut self, from: SocketAddr, bytes: &[u8], segment_bytes: usize) {
        let datagrams = Datagrams { lane: from.into(), bytes, segment_bytes };
        self.publisher.handle_datagrams(self.now, datagrams);
    }
}

fn head() -> Head {
    let total_bytes = BLOCKS * BLOCK_BYTES as u64;
    Head { total_bytes, authenticator: Authenticator::Mac([0; 16]), body: Vec::new() }
}

#[test]
fn eighty_readers_have_each_block_loaded_about_once() {
    let mut crowd = Crowd::new((0..80).map(|number| (32 << (number % 3), LEAVES)));
    crowd.finish(0..);
    let (loads, sent) = (crowd.loads, 80 * BLOCKS);
    assert!(loads * 10 < sent * 11, "{loads} blocks were loaded to send {sent}");
}

#[test]
fn slow_readers_delay_only_the_start_of_a_fast_one() {
    let time_beside = |slow| {
        let readers = std::iter::repeat_n((1, LEAVES), slow).chain([(256, LEAVES)]);
        Crowd::new(readers).finish(slow..)
    };
    let (alone, crowded) = (time_beside(0), time_beside(200));
    assert!(crowded < alone + Duration::from_millis(1100), "{crowded:?} against {alone:?}");
}

#[test]
fn a_lone_reader_waits_for_only_its_first_two_blocks() {
    let time = Crowd::new([(256, LEAVES)]).finish(0..);
    assert!(time <= ROUND_TRIP * (LEAVES as u32 / 256 + 2), "{time:?}");
}
