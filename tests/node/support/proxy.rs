//! A seeded, faulty UDP link between a target and whoever else last wrote to the proxy.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mesa_wire::packet::{MAX_PACKET_BYTES, set_checksums};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::Socket;

const HEADER_BYTES: usize = 8;
const MAX_REORDERING_MICROS: u64 = 3000;
/// How much a rate-limited direction queues before it drops.
const MAX_QUEUE: Duration = Duration::from_millis(40);
const MAX_SLEEP: Duration = Duration::from_millis(20);
const RECEIVES_A_TURN: usize = 64;

/// What the link does in each direction. The numbers from 0 to 1 are chances for each packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Faults {
    pub(crate) seed: u64,
    pub(crate) drop: f64,
    pub(crate) repeat: f64,
    pub(crate) reorder: f64,
    /// Changes a byte.
    pub(crate) corrupt: f64,
    /// Changes a byte, and mends the checksum.
    pub(crate) forge: f64,
    pub(crate) delay: Duration,
    pub(crate) bits_per_second: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    ToTarget,
    FromTarget,
}

/// What a hook wants done with a datagram, before the faults have their turn.
pub(crate) enum Verdict {
    Pass,
    Drop,
    /// Pass these in its place.
    Replace(Vec<Vec<u8>>),
}

/// What the proxy has seen and done.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counters {
    pub(crate) to_target: u64,
    pub(crate) from_target: u64,
    pub(crate) dropped: u64,
    pub(crate) repeated: u64,
    pub(crate) reordered: u64,
    pub(crate) corrupted: u64,
    pub(crate) forged: u64,
    pub(crate) largest_bytes: usize,
}

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    counters: Mutex<Counters>,
    stop: AtomicBool,
}

struct Link {
    faults: Faults,
    rng: fastrand::Rng,
    /// By the time that each is due, and then by order of arrival.
    queue: BTreeMap<(Instant, u64), (Direction, Vec<u8>)>,
    queued: u64,
    busy_until: [Instant; 2],
    counters: Counters,
}

impl Proxy {
    pub(crate) fn new(target: SocketAddr, faults: Faults) -> Self {
        Self::with_hook(target, faults, |_, _| Verdict::Pass)
    }

    pub(crate) fn with_hook(
        target: SocketAddr,
        faults: Faults,
        hook: impl FnMut(Direction, &[u8]) -> Verdict + Send + 'static,
    ) -> Self {
        let (socket, shared) = (Socket::new(), Arc::new(Shared::default()));
        let (address, theirs) = (socket.address(), shared.clone());
        let thread = thread::spawn(move || run(&socket.0, target, faults, hook, &theirs));
        Self { address, shared, thread: Some(thread) }
    }

    pub(crate) fn counters(&self) -> Counters {
        *self.shared.counters.lock().unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the proxy's hook panicked");
    }
}

fn run(
    socket: &UdpSocket,
    target: SocketAddr,
    faults: Faults,
    mut hook: impl FnMut(Direction, &[u8]) -> Verdict,
    shared: &Shared,
) {
    socket.set_nonblocking(true).unwrap();
    let (mut link, mut client, mut buffer) = (Link::new(faults), None, [0; 2048]);
    while !shared.stop.load(Ordering::Relaxed) {
        let mut sources = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
        let _ = ppoll(&mut sources, Some(link.time_to_next().into()), None);
        for _ in 0..RECEIVES_A_TURN {
            let Ok((length, from)) = socket.recv_from(&mut buffer) else { break };
            // The link is Ethernet, which carries no longer grant or slice.
            if length > MAX_PACKET_BYTES && mesa_wire::run::is_ours(&buffer) {
                continue;
            }
            let direction = if from == target {
                link.counters.from_target += 1;
                Direction::FromTarget
            } else {
                link.counters.to_target += 1;
                client = Some(from);
                Direction::ToTarget
            };
            link.counters.largest_bytes = link.counters.largest_bytes.max(length);
            match hook(direction, &buffer[..length]) {
                Verdict::Pass => link.admit(direction, buffer[..length].to_vec()),
                Verdict::Drop => {}
                Verdict::Replace(all) => all.into_iter().for_each(|one| link.admit(direction, one)),
            }
        }
        *shared.counters.lock().unwrap() = link.counters;
        let now = Instant::now();
        while let Some(entry) = link.queue.first_entry().filter(|entry| entry.key().0 <= now) {
            let (direction, datagram) = entry.remove();
            if let Some(to) = if direction == Direction::ToTarget { Some(target) } else { client } {
                // A full buffer is one more way for a link to lose a packet.
                let _ = socket.send_to(&datagram, to);
            }
        }
    }
}

impl Link {
    fn new(faults: Faults) -> Self {
        let (rng, busy_until) = (fastrand::Rng::with_seed(faults.seed), [Instant::now(); 2]);
        let (queue, queued, counters) = Default::default();
        Self { faults, rng, queue, queued, busy_until, counters }
    }

    fn time_to_next(&self) -> Duration {
        let next = self.queue.first_key_value().map(|((due, _), _)| *due - Instant::now());
        next.map_or(MAX_SLEEP, |next| next.min(MAX_SLEEP))
    }

    fn admit(&mut self, direction: Direction, mut datagram: Vec<u8>) {
        let Self { faults, rng, counters, .. } = self;
        let mut happens = |chance, counter: &mut u64| {
            let happens = rng.f64() < chance;
            *counter += u64::from(happens);
            happens
        };
        if happens(faults.drop, &mut counters.dropped) {
            return;
        }
        let is_repeated = happens(faults.repeat, &mut counters.repeated);
        let is_reordered = happens(faults.reorder, &mut counters.reordered);
        let is_corrupt = happens(faults.corrupt, &mut counters.corrupted);
        let is_forged = happens(faults.forge, &mut counters.forged);
        let length = datagram.len();
        if (is_corrupt || is_forged) && length > HEADER_BYTES {
            datagram[rng.usize(HEADER_BYTES..length)] ^= rng.u8(1..);
            if is_forged && !mesa_wire::run::is_ours(&datagram) {
                set_checksums(&mut datagram, length);
            }
        }
        let lateness_micros = if is_reordered { rng.u64(..MAX_REORDERING_MICROS) } else { 0 };
        let Some(sent_at) = self.transmit(direction, length) else { return };
        let due = sent_at + self.faults.delay + Duration::from_micros(lateness_micros);
        for datagram in std::iter::repeat_n(datagram, 1 + usize::from(is_repeated)) {
            self.queued += 1;
            self.queue.insert((due, self.queued), (direction, datagram));
        }
    }

    /// When a datagram will have left the bottleneck, unless the queue there is full.
    fn transmit(&mut self, direction: Direction, bytes: usize) -> Option<Instant> {
        let now = Instant::now();
        let Some(rate) = self.faults.bits_per_second else { return Some(now) };
        let busy_until = &mut self.busy_until[direction as usize];
        if *busy_until - now > MAX_QUEUE {
            self.counters.dropped += 1;
            return None;
        }
        *busy_until = now.max(*busy_until) + Duration::from_secs_f64(8.0 * bytes as f64 / rate);
        Some(*busy_until)
    }
}
