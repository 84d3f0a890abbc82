//! A driver process: the real engine, behind a socket buffer, on a processor that takes time.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use mesa_io_driver::{Config, Datagrams, Engine};
use mesa_serf_proto::pipe::{DriverStatus, Order, Report};

use super::memory::Account;
use super::pipe::Pipe;
use super::{Datagram, MIB, Time, earliest, from_instant, micros, to_instant, up_to};

/// The most datagrams that the kernel joins into one receive.
const MAX_SEGMENTS: usize = 64;

/// The computer that a ship runs on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Machine {
    /// How long a sleeping driver takes to notice a datagram.
    pub(crate) wake_up: Duration,
    /// Its timers fire up to this late.
    pub(crate) timer_jitter: Duration,
    /// The processor time for each receive or send, and for each KiB in it.
    pub(crate) call_cost: Duration,
    pub(crate) kib_cost: Duration,
    /// The driver loses the processor for up to `stall`, at intervals of up to `stall_interval`.
    pub(crate) stall: Duration,
    pub(crate) stall_interval: Duration,
    pub(crate) socket_buffer_bytes: usize,
    /// A keyholder's job waits up to this long before it runs, and again before it is collected.
    pub(crate) job_delay: Duration,
}

pub(super) struct Driver {
    engine: Engine,
    account: &'static Account,
    machine: Machine,
    address: SocketAddr,
    socket: VecDeque<Datagram>,
    socket_bytes: usize,
    wake_at: Option<Time>,
    busy_until: Time,
    stall_at: Time,
    rng: Rng,
}

impl Driver {
    pub(super) fn new(
        config: &Config,
        machine: Machine,
        address: SocketAddr,
        account: &'static Account,
        mut rng: Rng,
    ) -> Self {
        Self {
            engine: account.charge(|| Engine::new(config, rng.u64(..))),
            account,
            machine,
            address,
            socket: VecDeque::new(),
            socket_bytes: 0,
            wake_at: None,
            busy_until: Time::ZERO,
            stall_at: Time::ZERO,
            rng,
        }
    }

    pub(super) fn deliver(&mut self, now: Time, datagram: Datagram) {
        if self.socket_bytes + datagram.bytes.len() <= self.machine.socket_buffer_bytes {
            self.socket_bytes += datagram.bytes.len();
            self.socket.push_back(datagram);
            self.wake_at = earliest([self.wake_at, Some(now + self.machine.wake_up)]);
        }
    }

    pub(super) fn next_at(&self, orders: &Pipe<Order>) -> Option<Time> {
        earliest([self.wake_at, orders.next_at()]).map(|at| at.max(self.busy_until))
    }

    /// One turn of the driver's loop.
    pub(super) fn step(
        &mut self,
        now: Time,
        orders: &mut Pipe<Order>,
        reports: &mut Pipe<Report>,
        mut send: impl FnMut(Datagram),
    ) {
        let (instant, account) = (to_instant(now), self.account);
        self.busy_until = now;
        while let Ok::<_, Infallible>(Some(order)) =
            orders.receive(now, |lengths| Ok(account.charge(|| self.engine.arena_for(lengths))))
        {
            account.charge(|| self.engine.handle_order(instant, order));
        }
        while !self.engine.outbox().should_flush()
            && let Some((from, bytes, segment_bytes)) = self.receive()
        {
            self.busy_until += self.machine.cost(bytes.len());
            let datagrams = Datagrams { lane: from.into(), bytes: &bytes, segment_bytes };
            account.charge(|| self.engine.handle_datagrams(instant, datagrams));
        }
        let deadline = account.charge(|| self.engine.poll(instant)).map(from_instant);
        for transmit in self.engine.outbox().drain() {
            self.busy_until += self.machine.cost(transmit.bytes.len());
            for bytes in transmit.bytes.chunks(transmit.segment_bytes).map(<[u8]>::to_vec) {
                send(Datagram { from: self.address, to: transmit.lane.remote, bytes });
            }
        }
        while let Some(report) = self.engine.next_report() {
            reports.send(now, report);
        }
        self.sleep(now, deadline);
    }

    pub(super) fn status(&self, now: Time) -> DriverStatus {
        self.engine.status(to_instant(now))
    }

    /// Joins datagrams of one size from one sender, as the kernel does.
    fn receive(&mut self) -> Option<(SocketAddr, Vec<u8>, usize)> {
        let Datagram { from, mut bytes, .. } = self.socket.pop_front()?;
        let segment_bytes = bytes.len();
        let joins = |next: &mut Datagram| next.from == from && next.bytes.len() == segment_bytes;
        for next in std::iter::from_fn(|| self.socket.pop_front_if(joins)).take(MAX_SEGMENTS - 1) {
            bytes.extend_from_slice(&next.bytes);
        }
        self.socket_bytes -= bytes.len();
        Some((from, bytes, segment_bytes))
    }

    fn sleep(&mut self, now: Time, deadline: Option<Time>) {
        let Machine { timer_jitter, stall, stall_interval, .. } = self.machine;
        if now >= self.stall_at {
            self.busy_until += up_to(stall, &mut self.rng);
            self.stall_at = self.busy_until + up_to(stall_interval, &mut self.rng);
        }
        // Even a turn that does nothing takes time, so a spinning driver cannot stop the clock.
        self.busy_until = self.busy_until.max(now + micros(1));
        self.wake_at = match deadline {
            _ if !self.socket.is_empty() => Some(now),
            Some(at) if at > now => Some(at + up_to(timer_jitter, &mut self.rng)),
            due_or_none => due_or_none,
        };
    }
}

impl Machine {
    /// One whose processor is never the bottleneck.
    pub(crate) const IDEAL: Self = Self {
        wake_up: micros(15),
        timer_jitter: micros(50),
        call_cost: Duration::ZERO,
        kib_cost: Duration::ZERO,
        stall: Duration::ZERO,
        stall_interval: Duration::ZERO,
        socket_buffer_bytes: 8 * MIB,
        job_delay: micros(500),
    };

    fn cost(&self, bytes: usize) -> Duration {
        self.call_cost + self.kib_cost * bytes as u32 / 1024
    }
}
