//! The driver process: the engine, joined to a back end and to the keyholder's pipe.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use mesa_serf_proto::control::SandboxLayer;
use mesa_serf_proto::pipe::{Order, Pipe, Platform, Report};

use crate::backend::{
    Doze, Interest, Joiner, LOOK_INTERVAL, Machine, Network, Plain, Ring, Sender, Socket,
};
use crate::crew::{Crew, Hand};
use crate::{Backend, Config, Datagrams, Engine};

/// While this much waits for the pipe, reports stay in the engine, which then sheds load.
const MAX_PIPE_BACKLOG_BYTES: usize = 256 << 10;

/// The most taken from either side before the other gets a turn.
const RECEIVES_A_TURN: usize = 256;
const ORDERS_A_TURN: usize = 256;

/// A driver that has its socket and has not started.
pub struct Driver {
    engine: Engine,
    network: Box<dyn Network>,
    joiner: Joiner,
    sender: Sender,
    offload: bool,
    hands: Vec<Hand>,
    crew: Crew,
    machine: Machine,
    doze: Doze,
    pipe: Pipe<Report, Order>,
}

impl Driver {
    /// Does all the set-up that the sandbox would forbid.
    pub fn new(config: Config, socket: UdpSocket, pipe: UnixStream) -> io::Result<Self> {
        let mut engine = Engine::new(&config, RandomState::new().hash_one(()));
        let socket = Socket::new(socket, &config, engine.platform())?;
        let sender = Sender::new(socket.is_ipv6());
        let offload = engine.platform().send_offload;
        let hands = (1..config.threads).map(|_| Hand::new(&config, &socket, offload));
        let (hands, crew) = (hands.collect::<io::Result<_>>()?, Crew::default());
        let network = choose_backend(config.backend, socket, &pipe, engine.platform())?;
        let doze = Doze::new(pipe.try_clone()?.into());
        let (joiner, machine, pipe) = (Joiner::new(), Machine::new(), Pipe::new(pipe)?);
        Ok(Self { engine, network, joiner, sender, offload, hands, crew, machine, doze, pipe })
    }

    /// Runs until the keyholder closes the pipe. A sandbox holds one thread, so each runs `confine`
    /// before the first packet is read.
    pub fn run(
        mut self,
        confine: impl Fn() -> Vec<SandboxLayer> + Clone + Send + 'static,
    ) -> io::Result<()> {
        let others = self.crew.start(std::mem::take(&mut self.hands), confine.clone())?;
        let sandbox = confine();
        if others.iter().any(|other| *other != sandbox) {
            return Err(io::Error::other("a serving thread could not enter the sandbox"));
        }
        self.engine.platform().sandbox = sandbox;
        let Err(error) = self.run_until_error();
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
            _ => Err(error),
        }
    }

    fn run_until_error(&mut self) -> io::Result<std::convert::Infallible> {
        let mut has_orders = true;
        loop {
            if has_orders {
                has_orders = self.take_orders()?;
            }
            self.take_datagrams()?;
            let now = Instant::now();
            if let Some(change) = self.machine.look(now) {
                self.engine.handle_change(now, change);
            }
            let deadline = self.engine.poll(now).map(|deadline| deadline.min(now + LOOK_INTERVAL));
            self.send()?;
            self.send_reports()?;

            // A starved pipe gets its arena once the engine has sent what is due, which is soon.
            has_orders |= self.pipe.is_starved();
            let timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = if has_orders { Some(Duration::ZERO) } else { timeout };
            let interest = Interest { read: !has_orders, write: self.pipe.wants_to_write() };
            let tally = &self.engine.output().tally;
            let timeout = if interest.write { timeout } else { self.doze.nap(tally, timeout) };
            has_orders |= self.network.wait(timeout, interest)?;
        }
    }

    /// Returns whether more may be waiting.
    fn take_orders(&mut self) -> io::Result<bool> {
        for _ in 0..ORDERS_A_TURN {
            let Some(order) = self.pipe.receive(|lengths| Ok(self.engine.arena_for(lengths)))?
            else {
                return Ok(false);
            };
            if order.message == Order::Status {
                self.crew.report(&mut self.engine.output().tally);
                self.engine.platform().send_offload = self.offload;
            }
            // Reading a block takes long enough that the socket should have its turn.
            let was_bulky = order.bulk.is_some();
            self.engine.handle_order(Instant::now(), order);
            if was_bulky {
                break;
            }
        }
        Ok(true)
    }

    fn take_datagrams(&mut self) -> io::Result<()> {
        let Self { engine, network, joiner, .. } = self;
        for _ in 0..RECEIVES_A_TURN {
            let mut handle = |batch: Datagrams<'_>| engine.handle_datagrams(Instant::now(), batch);
            let has_come = network.receive(&mut |batch| joiner.add(batch, &mut handle))?;
            if !has_come || should_send(engine) {
                break;
            }
        }
        joiner.finish(|batch| engine.handle_datagrams(Instant::now(), batch));
        if should_send(engine) { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> io::Result<()> {
        let out = self.engine.output();
        self.crew.take(&mut out.errands)?;
        self.sender.flush(&mut *self.network, out, &mut self.offload)
    }

    fn send_reports(&mut self) -> io::Result<()> {
        loop {
            self.pipe.flush()?;
            let mut queued = false;
            while self.pipe.backlog_bytes() < MAX_PIPE_BACKLOG_BYTES
                && let Some(report) = self.engine.next_report()
            {
                self.pipe.queue(report);
                queued = true;
            }
            if !queued {
                return Ok(());
            }
        }
    }
}

fn should_send(engine: &mut Engine) -> bool {
    engine.outbox().should_flush() || engine.output().errands.is_full()
}

fn choose_backend(
    wanted: Backend,
    socket: Socket,
    pipe: &UnixStream,
    platform: &mut Platform,
) -> io::Result<Box<dyn Network>> {
    let ring = (wanted != Backend::Plain).then(|| Ring::new(&socket, pipe.as_fd()));
    let (name, reason, network): (_, _, Box<dyn Network>) = match ring {
        Some(Ok(ring)) => ("uring", "the kernel allows io_uring".to_owned(), Box::new(ring)),
        Some(Err(error)) if wanted == Backend::Uring => {
            let text = format!("io_uring is unavailable ({error}); run with --backend auto");
            return Err(io::Error::new(ErrorKind::Unsupported, text));
        }
        refused => {
            let reason = match refused {
                Some(Err(error)) => format!("io_uring is unavailable: {error}"),
                _ => "it was asked for".to_owned(),
            };
            ("plain", reason, Box::new(Plain::new(socket, pipe.try_clone()?.into())))
        }
    };
    tracing::info!("using the {name} back end: {reason}");
    (platform.backend, platform.backend_reason) = (name.to_owned(), reason);
    Ok(network)
}
