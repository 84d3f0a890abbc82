//! `mesa publish`

use std::path::{Path, PathBuf};

use anyhow::Result;
use mesa_serf_proto::host::{Audience, Content, Request};
use mesa_wire::Ship;

use crate::files::input;
use crate::host::node::Node;

pub(super) const DEFAULT_MEDIA_TYPE: &str = "/application/octet-stream";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The path to bind, such as /photos/1
    path: mesa_wire::Path,
    /// The file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    readers: Readers,
    /// The file's media type, such as text/plain
    #[arg(long = "type", value_name = "TYPE", default_value = DEFAULT_MEDIA_TYPE, value_parser = media_type)]
    media_type: mesa_wire::Path,
    /// The file is the jam of [mark noun]; bind that value instead of a %mime
    #[arg(long, conflicts_with = "media_type")]
    jam: bool,
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub(super) struct Readers {
    /// The value is for this ship alone
    #[arg(long, value_name = "SHIP")]
    to: Option<Ship>,
    /// The value is for the holders of our group key with this number
    #[arg(long, value_name = "ID")]
    group: Option<u64>,
}

impl Readers {
    pub(super) fn audience(&self) -> Audience {
        self.to.map(Audience::Ship).or(self.group.map(Audience::Group)).unwrap_or(Audience::Public)
    }
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let file = input::open(&args.file)?;
    let mut node = Node::connect(pier)?;
    let file = input::regular(file, pier)?;
    let value = if args.jam {
        Content::Jam(file)
    } else {
        Content::Mime { media_type: args.media_type, file }
    };
    node.perform(Request::Publish { audience: args.readers.audience(), path: args.path, value })
}

pub(super) fn media_type(text: &str) -> Result<mesa_wire::Path, mesa_wire::PathError> {
    format!("/{}", text.trim_start_matches('/')).parse()
}
