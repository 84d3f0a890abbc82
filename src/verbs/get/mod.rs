//! `mesa get`

mod file;
mod stream;

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use mesa_serf_proto::host::{Failure, Reply, Request, SaveForm, Source, Space};
use mesa_wire::Ship;

pub(super) use self::stream::{pass_on, write_all};
use crate::files::destination::{Destination, Target};
use crate::host::node::{Node, unexpected};
use crate::terminal::{args, interrupt};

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

/// Another ship's value. With no `form`, it is wanted as a bundle.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub(super) source: &'a Source,
    pub(super) form: Option<SaveForm>,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let destination = Destination::open(args.output.as_deref())?;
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
    let is_resumable = matches!(destination, Destination::File(_));
    let wanted = Wanted { source: &source, form: Some(form) };
    wanted.write_to(&mut node, destination).map_err(|error| match node.check() {
        Err(_) if is_resumable && !error.is::<Failure>() => {
            anyhow!("{error:#}; run the same command to go on from here")
        }
        _ => error,
    })
}

pub(super) fn to_file(node: &mut Node, source: &Source, form: SaveForm, path: &Path) -> Result<()> {
    file::download(node, Wanted { source, form: Some(form) }, &Target::new(path)?)
}

pub(super) fn to_stream(node: &mut Node, source: &Source, form: SaveForm, out: File) -> Result<()> {
    stream::download(node, Wanted { source, form: Some(form) }, out)
}

impl Wanted<'_> {
    pub(super) fn write_to(self, node: &mut Node, destination: Destination) -> Result<()> {
        match destination {
            Destination::File(target) => file::download(node, self, &target),
            Destination::Stream(out) => stream::download(node, self, out),
        }
    }
}
