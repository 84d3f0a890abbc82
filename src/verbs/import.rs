//! `mesa import`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mesa_serf_proto::host::{Reply, Request};

use crate::files::input;
use crate::host::folders;
use crate::host::node::{Node, unexpected};
use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The bundles, or - for standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Hold the values for this ship's own reads, and do not serve them to others
    #[arg(long)]
    no_serve: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    for path in &args.files {
        let file = input::regular(input::open(path)?, pier)?;
        let imported = folders::check_file_name(path, &file)
            .and_then(|()| node.call(Request::Import { serve: !args.no_serve, file }));
        let Reply::Replicas(replicas) = imported.with_context(|| path.display().to_string())?
        else {
            return Err(unexpected());
        };
        for replica in replicas {
            output::line(output::printable(&format!(
                "{} {}",
                replica.name.ship, replica.name.path
            )))?;
        }
    }
    Ok(())
}
