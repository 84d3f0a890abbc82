//! `mesa rekey`

use std::path::{Path, PathBuf};

use anyhow::Result;
use mesa_serf_proto::host::Request;

use crate::files::input;
use crate::host::node::Node;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The key file, or - for standard input
    #[arg(default_value = "-")]
    key_file: PathBuf,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    node.perform(Request::Rekey { key_file: input::secret(&args.key_file, "key file")? })
}
