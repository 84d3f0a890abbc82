//! Keeps a keyholder and a driver running. It holds no keys and reads no ship's packets.

mod backoff;
pub(crate) mod child;
mod dns;
mod galaxies;
mod hint;
mod joining;
mod network;
mod pier;
mod port;
pub(crate) mod process;
mod readiness;
pub(crate) mod settings;
mod socket;
mod tuning;

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mesa_keyholder::Identity;
use mesa_serf_proto::control::{Control, Message};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tracing::{info, warn};

use self::backoff::Backoff;
pub(crate) use self::dns::{Resolver, usable_domains};
use self::galaxies::{Galaxies, Names};
pub(crate) use self::network::{Network, Remembered};
use self::pier::Pier;
use self::process::Process;
pub(crate) use self::socket::default_address;
pub(crate) use self::tuning::Tuning;
use crate::Exit;
use crate::azimuth::Endpoint;

/// How long the keyholder has to write its checkpoints.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// Returns on `SIGINT` or `SIGTERM`, or when the node cannot go on.
pub(crate) fn run(
    pier: &Path,
    identity: Identity,
    listen: Option<SocketAddr>,
    network: Network,
    tuning: Tuning,
) -> Result<()> {
    let endpoint = network.roller.as_ref().map(|url| Endpoint::new(url, Endpoint::USUAL_TIMEOUT));
    let endpoint = endpoint.transpose()?.map(|it| it.confined(!tuning.no_sandbox));
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGCHLD]);
    signals.thread_block()?;
    process::keep_exit_statuses()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;

    let pier = Pier::open(pier)?;
    // Before the keyholder, so that a port in use does not leave a new pier with an identity.
    let address = match identity {
        Identity::Fake(ship) => listen.or(Some(socket::default_address(ship, true))),
        _ => listen,
    };
    let socket = address.map(|address| socket::bind(address, pier.path())).transpose()?;
    let (names, has_started) = (Arc::default(), false);
    Supervisor { pier, network, endpoint, names, tuning, signals, listen, socket, has_started }
        .run(identity)
}

struct Supervisor {
    pier: Pier,
    network: Network,
    endpoint: Option<Endpoint>,
    names: Arc<Names>,
    tuning: Tuning,
    signals: SignalFd,
    /// The address that the operator gave.
    listen: Option<SocketAddr>,
    /// Kept here so that the port, and the packets queued on it, outlast a driver.
    socket: Option<UdpSocket>,
    /// Whether any keyholder has opened the pier.
    has_started: bool,
}

enum Wake {
    Stop,
    Control,
    /// A child has exited, or the time is up.
    Other,
}

enum Driver {
    /// The keyholder is not ready for one.
    Unwanted,
    Due(Instant),
    Running(Process),
}

impl Supervisor {
    fn run(&mut self, mut identity: Identity) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            let (keyholder, control) = child::start_keyholder(
                &self.pier,
                &identity,
                self.endpoint.is_some(),
                &self.tuning,
            )?;
            identity = Identity::Stored;
            let was_told_to_stop = self.serve(&Arc::new(control));
            let uptime = keyholder.uptime();
            let status = keyholder.wait_or_kill(STOP_PATIENCE)?;
            if was_told_to_stop? {
                return Ok(());
            }
            match status.code() {
                Some(child::REPORTED_EXIT_CODE) => bail!(Exit(1)),
                _ if !self.has_started => bail!("the keyholder died as it started ({status})"),
                _ => warn!("the keyholder died ({status}); restarting the node"),
            }
            let due = Instant::now() + backoff.next(uptime, was_killed(status));
            while Instant::now() < due {
                if let Wake::Stop = self.wait(None, Some(due))? {
                    return Ok(());
                }
            }
        }
    }

    /// Keeps one keyholder supplied with drivers. Returns true on a signal to stop, and false once
    /// the keyholder is gone.
    fn serve(&mut self, control: &Arc<Control>) -> Result<bool> {
        let mut backoff = Backoff::default();
        let (mut driver, mut galaxies) = (Driver::Unwanted, None);
        loop {
            let due = if let Driver::Due(due) = driver { Some(due) } else { None };
            let mut is_rogue = false;
            match self.wait(Some(control), due)? {
                Wake::Stop => return Ok(true),
                Wake::Control => match control.receive() {
                    Ok((Message::Ready { ship, fake }, _)) => {
                        if !std::mem::replace(&mut self.has_started, true) {
                            self.join_network(fake)?;
                        }
                        let asked = self.listen.unwrap_or(socket::default_address(ship, fake));
                        let socket = match self.socket.take() {
                            Some(socket) => socket,
                            None => socket::bind(asked, self.pier.path())?,
                        };
                        let (address, pier) = (socket.local_addr()?, self.pier.path().display());
                        if asked.port() == 0 {
                            port::remember(self.pier.path(), address.port());
                        }
                        info!("{ship} is listening on {address}, with its pier at {pier}");
                        self.socket = Some(socket);
                        galaxies = Some(Galaxies::start(
                            &self.network,
                            &self.names,
                            control,
                            address,
                            fake,
                        ));
                        driver = Driver::Due(Instant::now());
                    }
                    Ok((Message::KillDriver, _)) => is_rogue = true,
                    Ok((Message::Seek { galaxy }, _)) => {
                        galaxies.as_mut().map(|galaxies| galaxies.seek(galaxy)).transpose()?;
                    }
                    Ok((Message::SeekPoint { ship }, _)) if !self.has_started => {
                        let Some(endpoint) = self.endpoint.clone() else { return Ok(false) };
                        joining::find_point(endpoint, Arc::downgrade(control), ship)?;
                    }
                    Ok((Message::SeekStars, _)) if !self.has_started => {
                        let (endpoint, named) = (self.endpoint.clone(), &self.network.comet_stars);
                        joining::find_stars(endpoint, Arc::downgrade(control), named)?;
                    }
                    Ok(_) | Err(_) => return Ok(false),
                },
                Wake::Other => {}
            }

            match (&mut driver, &self.socket) {
                (Driver::Due(due), Some(socket)) if *due <= Instant::now() => {
                    let (process, pipe) = child::start_driver(socket, &self.tuning)?;
                    let started = Message::Driver { pid: process.id() };
                    if control.send(&started, Some(pipe.as_fd())).is_err() {
                        return Ok(false);
                    }
                    readiness::announce();
                    driver = Driver::Running(process);
                }
                (Driver::Running(process), _) => {
                    let is_blameless = match process.exit_status()? {
                        None if !is_rogue => continue,
                        None => {
                            warn!("the driver broke the pipe's protocol; replacing it");
                            false
                        }
                        Some(status)
                            if status.code() == Some(child::UNUSABLE_EXIT_CODE)
                                && backoff.is_unused() =>
                        {
                            bail!(Exit(1));
                        }
                        Some(status) => {
                            warn!("the driver died ({status}); restarting it");
                            was_killed(status)
                        }
                    };
                    driver =
                        Driver::Due(Instant::now() + backoff.next(process.uptime(), is_blameless));
                }
                _ => {}
            }
        }
    }

    /// Starts what lasts from one keyholder to the next.
    fn join_network(&self, is_fake: bool) -> Result<()> {
        let pier = self.pier.path();
        let remembered = self.network.remember(pier);
        self.names.set_domains(remembered.domains.clone());
        match &self.endpoint {
            Some(_) if is_fake => warn!("a fake ship is not on Azimuth, so it asks no roller"),
            Some(endpoint) => {
                joining::follow_points(endpoint, pier)?;
                if self.network.dns.is_none() {
                    joining::follow_domains(
                        endpoint.clone(),
                        pier,
                        remembered,
                        self.names.clone(),
                    )?;
                }
            }
            None => {}
        }
        Ok(())
    }

    fn wait(&self, control: Option<&Control>, until: Option<Instant>) -> Result<Wake> {
        let sources = [self.signals.as_fd()].into_iter().chain(control.map(Control::as_fd));
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let timeout = until.map_or(Ok(PollTimeout::NONE), |until| {
            until.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000).try_into()
        })?;
        match poll(&mut sources, timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        while let Some(signal) = self.signals.read_signal()? {
            if signal.ssi_signo != Signal::SIGCHLD as u32 {
                return Ok(Wake::Stop);
            }
        }
        let has_message = sources.get(1).is_some_and(|control| control.any() == Some(true));
        Ok(if has_message { Wake::Control } else { Wake::Other })
    }
}

/// A process cannot bring `SIGKILL` on itself by a fault, so it says nothing about its health.
fn was_killed(status: ExitStatus) -> bool {
    status.signal() == Some(Signal::SIGKILL as i32)
}
