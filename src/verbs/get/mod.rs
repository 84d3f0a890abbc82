//! `mesa get`

mod stream;

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use mesa_serf_proto::host::{Failure, Reply, Request, SaveForm, Source, Space};
use mesa_wire::Ship;

pub(super) use self::stream::{stream, write_all};
use crate::node::{Node, unexpected};
use crate::partial::{self, Partial};
use crate::{args, folders, interrupt, note};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The publisher
    ship: Ship,
    /// The value's path
    path: mesa_wire::Path,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write the value's whole jam, whatever its mark
    #[arg(long)]
    jam: bool,
    /// The path is a series; read its latest wave
    #[arg(long)]
    latest: bool,
    #[command(flatten)]
    whence: Whence,
    /// Give up after this long in all, keeping the progress
    #[arg(long, value_name = "SECS", value_parser = args::seconds)]
    timeout: Option<Duration>,
}

/// Where to look for a value.
#[derive(clap::Args)]
pub(crate) struct Whence {
    /// Read a value that was published for this ship alone
    #[arg(long, conflicts_with = "group")]
    pub(super) private: bool,
    /// Read a value that was published for this group
    #[arg(long, value_name = "ID")]
    pub(super) group: Option<u64>,
    /// A lane to try for the ship; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::lane)]
    pub(super) via: Vec<SocketAddr>,
}

impl Whence {
    pub(super) fn source(&self, ship: Ship, path: mesa_wire::Path) -> Source {
        let ungrouped = if self.private { Space::Private } else { Space::Public };
        Source {
            ship,
            path,
            space: self.group.map_or(ungrouped, Space::Group),
            via: self.via.clone(),
        }
    }
}

pub(super) enum Destination {
    /// An absolute path, which the download is renamed to.
    File(PathBuf),
    Stream(File),
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let destination = destination(args.output.as_deref())?;
    node.set_timeout(args.timeout);
    interrupt::catch()?;

    let mut source = args.whence.source(args.ship, args.path);
    if args.latest {
        let pine = |node: &mut Node| node.call(Request::Pine { source: source.clone() });
        let Reply::Latest { path, .. } = node.across_restarts(pine)? else {
            return Err(unexpected());
        };
        source.path = path;
    }
    let form = if args.jam { SaveForm::Jam } else { SaveForm::Bytes };
    let target = match destination {
        Destination::File(target) => target,
        Destination::Stream(out) => return to_stream(&mut node, &source, form, out),
    };
    to_file(&mut node, &source, form, &target).map_err(|error| match node.check() {
        Err(_) if !error.is::<Failure>() => {
            anyhow!("{error:#}; run the same command to go on from here")
        }
        _ => error,
    })
}

pub(super) fn to_file(
    node: &mut Node,
    source: &Source,
    form: SaveForm,
    target: &Path,
) -> Result<()> {
    let mode = if source.space == Space::Public { 0o666 } else { 0o600 };
    loop {
        let partial = Partial::beside(target, mode)?;
        let saved = node.across_restarts(|node| {
            folders::lend(node, source)?;
            let (label, file) = (partial.label(), partial.file().try_clone()?);
            node.call(Request::Save { source: source.clone(), form, label, pace: None, file })
        });
        match saved? {
            Reply::Saved { .. } if partial.is_in_place() => return partial.finish(target),
            Reply::Saved { .. } => note("the partial file was deleted; fetching the value again"),
            _ => return Err(unexpected()),
        }
    }
}

pub(super) fn to_stream(node: &mut Node, source: &Source, form: SaveForm, out: File) -> Result<()> {
    stream(node, out, |node, bookmark, file| {
        folders::lend(node, source)?;
        Ok(Request::Stream { source: source.clone(), form, bookmark, file })
    })
}

pub(super) fn destination(output: Option<&Path>) -> Result<Destination> {
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let Some(path) = output.filter(|path| *path != Path::new("-")) else {
        return Ok(Destination::Stream(stdout));
    };
    let shown = path.display();
    let cannot = |error| anyhow!("cannot write to {shown}: {error}; check the path");
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => bail!("{shown} is a directory; name a file in it"),
        Ok(found) if partial::is_same_file(&found, &stdout.metadata()?) => {
            Ok(Destination::Stream(stdout))
        }
        // Through any link, so that the link stays one.
        Ok(found) if found.is_file() => path.canonicalize().map(Destination::File).map_err(cannot),
        Ok(_) => File::options().write(true).open(path).map(Destination::Stream).map_err(cannot),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let names_a_file = !path.as_os_str().as_encoded_bytes().ends_with(b"/");
            let absolute = std::path::absolute(path).map_err(cannot)?;
            let (directory, name) = (absolute.parent().zip(absolute.file_name()))
                .filter(|_| names_a_file)
                .with_context(|| format!("{shown} is not a file's name; check the path"))?;
            Ok(Destination::File(directory.canonicalize().map_err(cannot)?.join(name)))
        }
        Err(error) => Err(cannot(error)),
    }
}
