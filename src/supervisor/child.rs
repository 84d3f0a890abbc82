//! The hidden verbs that the supervisor executes itself with: how each is started, and its `main`.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use mesa_io_driver::Driver;
use mesa_keyholder::Identity;
use mesa_serf_proto::control::{Control, SandboxLayer};
use mesa_serf_proto::pipe;
use mesa_wire::Ship;
use nix::sys::prctl;
use nix::sys::signal::Signal;

use super::pier::Pier;
use super::process::{self, Process};
use super::tuning::Tuning;
use crate::sandbox::{self, Role};
use crate::terminal::logging;
use crate::{Exit, note};

/// The child has failed, and has written the line that says why.
pub(super) const REPORTED_EXIT_CODE: i32 = 1;
/// The same, from a driver that cannot work as it is configured.
pub(super) const UNUSABLE_EXIT_CODE: i32 = 78;

#[derive(clap::Args)]
pub(crate) struct KeyholderArgs {
    #[arg(value_parser = tuning)]
    tuning: Tuning,
    control: RawFd,
    hosts: RawFd,
    lock: RawFd,
    #[arg(long)]
    fake: Option<Ship>,
    #[arg(long)]
    key_file: Option<RawFd>,
    #[arg(long)]
    follows_azimuth: bool,
}

#[derive(clap::Args)]
pub(crate) struct DriverArgs {
    #[arg(value_parser = tuning)]
    tuning: Tuning,
    socket: RawFd,
    pipe: RawFd,
}

pub(crate) fn keyholder(args: &KeyholderArgs, pier: PathBuf) -> Result<()> {
    // The lock is held to the end, so that no new node opens the pier while this one can write.
    let ([control, hosts, _lock], key_file) =
        process::inherit([args.control, args.hosts, args.lock], args.key_file)?;
    let identity = match (args.fake, key_file) {
        (Some(ship), _) => Identity::Fake(ship),
        (None, Some(file)) => Identity::KeyFile(file.into()),
        (None, None) => Identity::Stored,
    };
    prctl::set_name(c"mesa-keyholder")?;
    let sandbox = confine(Role::Keyholder { pier: &pier }, args.tuning.no_sandbox);
    let config = mesa_keyholder::Config {
        pier,
        identity,
        frame_bytes: args.tuning.frame_bytes,
        legacy: !args.tuning.no_legacy,
        follows_azimuth: args.follows_azimuth,
        sandbox,
    };
    Ok(mesa_keyholder::run(config, control.into(), hosts.into())?)
}

pub(crate) fn driver(args: &DriverArgs) -> Result<()> {
    let ([socket, pipe], _) = process::inherit([args.socket, args.pipe], None)?;
    let driver = match Driver::new(args.tuning.driver_config(), socket.into(), pipe.into()) {
        Ok(driver) => driver,
        Err(error) => {
            note(format_args!("cannot start the driver: {error}"));
            bail!(Exit(UNUSABLE_EXIT_CODE as u8));
        }
    };
    prctl::set_name(c"mesa-io-driver")?;
    let no_sandbox = args.tuning.no_sandbox;
    driver.run(move || confine(Role::Driver, no_sandbox)).context("the driver stopped")
}

pub(super) fn start_keyholder(
    pier: &Pier,
    identity: &Identity,
    follows_azimuth: bool,
    tuning: &Tuning,
) -> Result<(Process, Control)> {
    let (ours, theirs) = Control::pair()?;
    let mut command = command("keyholder", tuning, &[theirs.as_fd(), pier.hosts(), pier.lock()])?;
    command.arg("--pier").arg(pier.path()).args(follows_azimuth.then_some("--follows-azimuth"));
    match identity {
        Identity::Fake(ship) => _ = command.arg(format!("--fake={ship}")),
        Identity::KeyFile(file) => {
            command.arg(format!("--key-file={}", file.as_raw_fd()));
            process::bequeath(&mut command, file.as_fd());
        }
        Identity::Stored => {}
    }
    Ok((Process::spawn(&mut command).context("cannot start the keyholder")?, ours))
}

/// Gives the keyholder's end of the new driver's pipe.
pub(super) fn start_driver(socket: &UdpSocket, tuning: &Tuning) -> Result<(Process, UnixStream)> {
    let [keyholder_end, driver_end] = pipe::pair().context("cannot make the driver's pipe")?;
    let mut command = command("io-driver", tuning, &[socket.as_fd(), driver_end.as_fd()])?;
    Ok((Process::spawn(&mut command).context("cannot start the driver")?, keyholder_end))
}

fn command(verb: &str, tuning: &Tuning, descriptors: &[BorrowedFd]) -> io::Result<Command> {
    let mut command = process::this_program(Signal::SIGKILL);
    command.arg(verb).arg(serde_json::to_string(tuning)?);
    command
        .env_clear()
        .env(logging::LEVEL_VARIABLE, tracing::level_filters::LevelFilter::current().to_string());
    command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::null());
    for descriptor in descriptors {
        command.arg(descriptor.as_raw_fd().to_string());
        process::bequeath(&mut command, *descriptor);
    }
    Ok(command)
}

fn confine(role: Role, no_sandbox: bool) -> Vec<SandboxLayer> {
    if no_sandbox { sandbox::turned_off() } else { sandbox::enter(role) }
}

fn tuning(json: &str) -> serde_json::Result<Tuning> {
    serde_json::from_str(json)
}
