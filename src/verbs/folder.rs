//! `mesa folder`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use mesa_serf_proto::host::{Folder, Request};
use mesa_wire::Ship;
use serde_json::json;

use crate::host::folders;
use crate::host::node::Node;
use crate::terminal::output;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Have `mesa get` look in a folder of bundles first, for a ship's paths under a prefix
    Add {
        /// The publisher
        ship: Ship,
        /// The start of the paths, or / for all
        prefix: mesa_wire::Path,
        /// The folder
        folder: PathBuf,
    },
    /// List the folders
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Stop looking in one
    Remove {
        /// The publisher
        ship: Ship,
        /// The start of the paths
        prefix: mesa_wire::Path,
    },
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    match args {
        Args::Add { ship, prefix, folder } => {
            let shown = folder.display();
            let absolute = std::path::absolute(&folder).and_then(|it| it.metadata().map(|_| it));
            let absolute = absolute
                .map_err(|error| anyhow!("cannot open {shown}: {error}; check the path"))?;
            ensure!(
                absolute.is_dir(),
                "{shown} is not a folder; for one bundle, use `mesa import`"
            );
            let location =
                absolute.to_str().context("the folder's path is not UTF-8; rename it")?;
            node.perform(Request::Folder { ship, prefix, location: Some(location.to_owned()) })
        }
        Args::Remove { ship, prefix } => {
            node.perform(Request::Folder { ship, prefix, location: None })
        }
        Args::List { json: true } => {
            let object = |Folder { ship, prefix, location }| json!({ "ship": ship, "prefix": prefix, "folder": location });
            output::json(&folders::list(&mut node)?.into_iter().map(object).collect())
        }
        Args::List { json: false } => {
            let row = |Folder { ship, prefix, location }| {
                [ship.to_string(), prefix.to_string(), location]
            };
            output::table(
                ["SHIP", "PREFIX", "FOLDER"],
                folders::list(&mut node)?.into_iter().map(row).collect(),
            )
        }
    }
}
