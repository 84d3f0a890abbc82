//! `mesa unpublish`

use std::path::Path;

use anyhow::Result;
use mesa_serf_proto::host::Request;

use super::publish::Readers;
use crate::host::node::Node;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The value's path, which can never hold another value
    path: mesa_wire::Path,
    #[command(flatten)]
    readers: Readers,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let audience = args.readers.audience();
    Node::connect(pier)?.perform(Request::Unpublish { audience, path: args.path })
}
