//! `mesa cancel`

use std::path::Path;
use std::{fs, io};

use anyhow::{Result, bail, ensure};
use mesa_serf_proto::host::{Reply, Request};
use mesa_wire::Ship;

use crate::files::partial;
use crate::host::node::{Node, unexpected};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The value's publisher
    ship: Ship,
    /// The value's path
    path: mesa_wire::Path,
}

pub(super) fn run(Args { ship, path }: Args, pier: &Path) -> Result<()> {
    let request = Request::Discard { ship, path: path.clone() };
    let Reply::Downloads(ended) = Node::connect(pier)?.call(request)? else {
        return Err(unexpected());
    };
    ensure!(!ended.is_empty(), "{ship} {path} is not being downloaded; see `mesa downloads`");
    for file in ended.iter().filter_map(|download| partial::path_of_label(&download.label)) {
        if let Err(error) = fs::remove_file(&file)
            && error.kind() != io::ErrorKind::NotFound
        {
            bail!("cannot remove {}: {error}; remove it yourself", file.display());
        }
    }
    Ok(())
}
