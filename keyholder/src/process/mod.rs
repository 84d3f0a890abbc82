//! The keyholder process: the node, joined to its sockets and its threads.

mod allocator;
mod driver_end;
mod host_sockets;
mod opening;
mod workers;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

use std::time::{Duration, Instant, SystemTime};

use driver_end::DriverEnd;
use host_sockets::HostSockets;
use mesa_serf_proto::control::{Control, Message, SandboxLayer};
use mesa_wire::Ship;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use workers::Workers;

use crate::{Action, Error, Event, Node};

/// How long a stopping keyholder gives its downloads to reach a checkpoint.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// How a keyholder is set up.
pub struct Config {
    /// The pier, which exists and is locked.
    pub pier: PathBuf,
    /// Who the node is.
    pub identity: Identity,
    /// The size of the frames that the driver hands over.
    pub frame_bytes: usize,
    /// Whether to speak legacy Ames and Fine too.
    pub legacy: bool,
    /// Whether the supervisor has a roller, and so Azimuth says which life the ship is at.
    pub follows_azimuth: bool,
    /// The sandbox that the process is in. It is only reported.
    pub sandbox: Vec<SandboxLayer>,
}

/// Where a node's identity comes from.
pub enum Identity {
    /// A ship of a local network.
    Fake(Ship),
    /// An open key file.
    KeyFile(File),
    /// The pier. A new one becomes a comet.
    Stored,
}

struct Process {
    node: Node,
    control: Control,
    driver: DriverEnd,
    hosts: HostSockets,
    workers: Workers,
}

/// Runs a keyholder until the supervisor closes `control`.
pub fn run(config: Config, control: Control, hosts: UnixListener) -> Result<(), Error> {
    allocator::return_large_buffers();
    let node = opening::open(config, &control)?;
    control
        .send(&Message::Ready { ship: node.identity().ship, fake: node.identity().fake }, None)?;

    let (driver, hosts, workers) =
        (DriverEnd::default(), HostSockets::new(hosts)?, Workers::start()?);
    let mut process = Process { node, control, driver, hosts, workers };
    while process.turn()? {}
    Ok(process.stop()?)
}

impl Process {
    /// Waits for something to happen, and deals with it. Returns whether to go on.
    fn turn(&mut self) -> io::Result<bool> {
        let deadline = self.act()?.into_iter().chain(self.hosts.deadline()).min();
        let is_busy = self.node.is_busy();
        let has_unread = self.driver.has_unread() || self.hosts.has_unread(is_busy);
        let timeout = if has_unread {
            Some(Duration::ZERO)
        } else {
            deadline.map(|at| at.saturating_duration_since(Instant::now()))
        };

        let mut fds = vec![
            PollFd::new(self.control.as_fd(), PollFlags::POLLIN),
            PollFd::new(self.workers.as_fd(), PollFlags::POLLIN),
        ];
        fds.extend(self.driver.poll_fd());
        let first_host = fds.len();
        fds.extend(self.hosts.poll_fds(is_busy));
        let ready = wait(fds, timeout)?;
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.node.handle(Instant::now(), Event::Clock(since_1970));

        if !ready[1].is_empty() {
            self.workers.deliver(&mut self.node);
        }
        let pipe = if first_host > 2 { ready[2] } else { PollFlags::empty() };
        self.driver.receive(pipe, &mut self.node);
        self.hosts.receive(&ready[first_host..], &mut self.node);
        if ready[0].is_empty() {
            return Ok(true);
        }
        // The supervisor closes the channel to stop us.
        let Ok((message, attached)) = self.control.receive() else { return Ok(false) };
        match (message, attached) {
            (Message::Driver { pid }, pipe) => match self.driver.attach(pipe) {
                Ok(()) => self.node.handle(Instant::now(), Event::DriverUp { pid }),
                Err(error) => {
                    tracing::error!("cannot take a new driver's pipe ({error}); check `ulimit -n`");
                    self.node.handle(Instant::now(), Event::DriverUnusable(None));
                }
            },
            (Message::Galaxy { galaxy, address }, _) => {
                self.node.handle(Instant::now(), Event::Galaxy { galaxy, address })
            }
            _ => {}
        }
        Ok(true)
    }

    /// Carries out all that the node has to do, and returns when it next has something.
    fn act(&mut self) -> io::Result<Option<Instant>> {
        loop {
            let deadline = self.node.poll(Instant::now());
            let mut has_acted = false;
            while let Some(action) = self.node.next_action() {
                has_acted = true;
                match action {
                    Action::Order(order) => self.driver.queue(order),
                    Action::Reply { host, id, reply } => self.hosts.queue(host, &id, reply),
                    Action::Work(job) => self.workers.work(job),
                    Action::Commit(job) => self.workers.commit(job),
                    Action::KillDriver => {
                        self.driver.detach();
                        // A supervisor that has gone will be noticed on the next turn.
                        drop(self.control.send(&Message::KillDriver, None));
                    }
                }
            }
            while let Some(galaxy) = self.node.next_sought_galaxy() {
                drop(self.control.send(&Message::Seek { galaxy }, None));
            }
            // Writing can free memory or close a socket, and the node may have more to do then.
            let has_news = self.driver.flush(&mut self.node) | self.hosts.flush(&mut self.node);
            if !has_acted && !has_news {
                return Ok(deadline);
            }
        }
    }

    /// Ends every read, and waits a little for their checkpoints.
    fn stop(mut self) -> io::Result<()> {
        self.hosts.close_all(&mut self.node);
        self.driver.detach();
        self.node.handle(Instant::now(), Event::DriverDown);
        let give_up_at = Instant::now() + STOP_PATIENCE;
        while !self.node.wind_down().unwrap_or(true) {
            self.act()?;
            let left = give_up_at.saturating_duration_since(Instant::now());
            if self.node.is_settled() {
                continue;
            } else if left.is_zero() {
                break;
            }
            wait(vec![PollFd::new(self.workers.as_fd(), PollFlags::POLLIN)], Some(left))?;
            self.workers.deliver(&mut self.node);
        }
        Ok(())
    }
}

fn wait(mut fds: Vec<PollFd<'_>>, timeout: Option<Duration>) -> io::Result<Vec<PollFlags>> {
    match ppoll(&mut fds, timeout.map(Into::into), None) {
        Ok(_) | Err(Errno::EINTR) => {
            Ok(fds.iter().map(|fd| fd.revents().unwrap_or(PollFlags::POLLERR)).collect())
        }
        Err(error) => Err(error.into()),
    }
}
