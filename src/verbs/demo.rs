//! `mesa demo`

use std::fs::File;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::HumanBytes;
use mesa_serf_proto::host::{Audience, Content, Request, SOCKET_NAME, SaveForm, Source, Space};
use mesa_wire::Ship;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::publish::DEFAULT_MEDIA_TYPE;
use super::{get, status};
use crate::Exit;
use crate::host::node::{Node, RETRY_PAUSE, unexpected};
use crate::supervisor::process;
use crate::terminal::{args, interrupt, logging, output};

/// The last two galaxies, which are unlikely to be among a developer's own fake ships.
const PUBLISHER: Ship = Ship::new(254);
const READER: Ship = Ship::new(255);
const CHUNK_BYTES: usize = 1 << 20;

/// Making a pier takes several syncs, and the disk may be busy.
const START_PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The size of the file to move
    #[arg(long, default_value = "256MiB", value_parser = args::size)]
    size: usize,
}

pub(super) fn run(args: &Args) -> Result<()> {
    interrupt::catch()?;
    let directory = (tempfile::Builder::new().prefix("mesa-demo-").tempdir())
        .context("cannot make a temporary directory; set TMPDIR")?;
    let root = directory.path().canonicalize()?;
    let (_publisher, mut publisher, lane) = start(PUBLISHER, &root.join("publisher"))?;
    let (_reader, mut reader, _) = start(READER, &root.join("reader"))?;

    let size = HumanBytes(args.size as u64);
    let path: mesa_wire::Path = "/demo".parse()?;
    output::line(format_args!("{PUBLISHER} publishes {size} of random data at {path}"))?;
    let file = random_file(&root, args.size)?;
    let value = Content::Mime { media_type: DEFAULT_MEDIA_TYPE.parse()?, file };
    publisher.perform(Request::Publish {
        audience: Audience::Public,
        path: path.clone(),
        value,
    })?;
    drop(publisher);

    output::line(format_args!("{READER} reads it from {lane}, verifying every packet"))?;
    let source = Source { ship: PUBLISHER, path, space: Space::Public, via: vec![lane] };
    let copy = root.join("copy");
    let start = Instant::now();
    get::to_file(&mut reader, &source, SaveForm::Bytes, &copy)?;
    let seconds = start.elapsed().as_secs_f64();

    ensure!(is_identical(&copy, args.size)?, "the copy differs from the file; please report this");
    let rate = args.size as f64 * 8.0 / seconds / 1e9;
    output::line(format_args!(
        "Moved {size} in {seconds:.2} s: {rate:.2} Gbit/s. The copy is identical."
    ))
}

/// A `mesa run`, which is stopped when this is dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
            let _ = self.0.wait();
        }
    }
}

fn start(ship: Ship, pier: &Path) -> Result<(Running, Node, SocketAddr)> {
    let mut command = process::this_program(Signal::SIGTERM);
    command
        .args(["run", "--fake", &ship.to_string(), "--listen", "127.0.0.1:0", "--pier"])
        .arg(pier);
    if std::env::var_os(logging::LEVEL_VARIABLE).is_none() {
        command.env(logging::LEVEL_VARIABLE, "error");
    }
    // In a group of its own, so that Ctrl-C reaches only the process that tidies up.
    command.process_group(0).stdin(Stdio::null());
    let mut running = Running(command.spawn().context("cannot start a node")?);
    while !pier.join(SOCKET_NAME).exists() {
        ensure!(running.0.try_wait()?.is_none(), Exit(1));
        interrupt::check()?;
        thread::sleep(RETRY_PAUSE);
    }
    let mut node = Node::connect(pier)?;
    let status = status::fetch_within(&mut node, START_PATIENCE)?;
    let lane =
        status["listen"].as_str().and_then(|lane| lane.parse().ok()).ok_or_else(unexpected)?;
    Ok((running, node, lane))
}

/// Gives `visit` the same random bytes each time, in chunks.
fn random_chunks(bytes: usize, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut random = blake3::Hasher::new().finalize_xof();
    let mut buffer = vec![0; CHUNK_BYTES];
    (0..bytes).step_by(CHUNK_BYTES).try_for_each(|start| {
        interrupt::check()?;
        let chunk = &mut buffer[..CHUNK_BYTES.min(bytes - start)];
        random.fill(chunk);
        visit(chunk)
    })
}

fn random_file(directory: &Path, bytes: usize) -> Result<File> {
    let cannot = |error| anyhow!("cannot write the file: {error}; lower --size, or set TMPDIR");
    let mut file = tempfile::tempfile_in(directory).map_err(cannot)?;
    random_chunks(bytes, |chunk| file.write_all(chunk).map_err(cannot)).map(|()| file)
}

fn is_identical(copy: &Path, bytes: usize) -> Result<bool> {
    let mut copy = File::open(copy)?;
    if copy.metadata()?.len() != bytes as u64 {
        return Ok(false);
    }
    let (mut buffer, mut is_same) = (vec![0; CHUNK_BYTES], true);
    random_chunks(bytes, |chunk| {
        copy.read_exact(&mut buffer[..chunk.len()])?;
        is_same &= buffer[..chunk.len()] == *chunk;
        Ok(())
    })?;
    Ok(is_same)
}
