//! `mesa mirror`

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use mesa_serf_proto::host::{Replica, Reply, Request};
use mesa_wire::Ship;
use serde_json::json;

use super::export::{self, Value};
use super::get::Whence;
use crate::host::folders;
use crate::host::node::{Node, unexpected};
use crate::terminal::{args, interrupt, output};

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Fetch a ship's value, and serve it to readers who name this node with --via
    Add {
        /// The publisher
        ship: Ship,
        /// The value's path
        path: mesa_wire::Path,
        #[command(flatten)]
        whence: Whence,
        /// Give up after this long in all, keeping the progress
        #[arg(long, value_name = "SECS", value_parser = args::seconds)]
        timeout: Option<Duration>,
    },
    /// List the values that were imported or fetched
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Drop one, and free its space
    Remove {
        /// The publisher
        ship: Ship,
        /// The value's path, or its name as the list shows it
        path: mesa_wire::Path,
        #[command(flatten)]
        whence: Whence,
    },
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    match args {
        Args::Add { ship, path, whence, timeout } => {
            ensure!(
                !whence.private,
                "no one else can read a value that is for this ship alone; use `mesa export` to keep it"
            );
            node.set_timeout(timeout);
            interrupt::catch()?;
            let partial = export::spool(&mut node, &Value::Other(whence.source(ship, path)))?;
            let file = File::open(partial.path())?;
            partial.remove();
            node.call(Request::Import { serve: true, file }).map(drop)
        }
        Args::List { json } => list(&replicas(&mut node)?, json),
        Args::Remove { ship, path, whence } => {
            let mut names = replicas(&mut node)?.into_iter().map(|replica| replica.name);
            let name = match names.find(|name| (name.ship, &name.path) == (ship, &path)) {
                Some(name) => name,
                None => folders::wire_name(&mut node, &whence.source(ship, path))?.0,
            };
            node.perform(Request::Evict { name })
        }
    }
}

fn replicas(node: &mut Node) -> Result<Vec<Replica>> {
    match node.call(Request::Replicas)? {
        Reply::Replicas(replicas) => Ok(replicas),
        _ => Err(unexpected()),
    }
}

fn list(replicas: &[Replica], is_json: bool) -> Result<()> {
    if is_json {
        let object = |Replica { name, bytes, served }: &Replica| json!({ "ship": name.ship, "rift": name.rift, "name": name.path, "bytes": bytes, "served": served });
        return output::json(&replicas.iter().map(object).collect());
    }
    let row = |Replica { name, bytes, served }: &Replica| {
        let served = if *served { "yes" } else { "no" };
        [name.ship.to_string(), name.path.to_string(), bytes.to_string(), served.to_owned()]
    };
    output::table(["SHIP", "NAME", "BYTES", "SERVED"], replicas.iter().map(row).collect())
}
