//! `mesa downloads`

use std::path::Path;

use anyhow::Result;
use indicatif::HumanBytes;
use mesa_serf_proto::host::{Download, Reply, Request, Space};
use serde_json::{Value, json};

use crate::host::node::{Node, unexpected};
use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Write a JSON array
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let downloads = fetch(&mut Node::connect(pier)?)?;
    if args.json {
        output::json(&downloads.iter().map(object).collect())
    } else {
        print(&downloads)
    }
}

pub(super) fn print(downloads: &[Download]) -> Result<()> {
    let heading = ["SHIP", "PATH", "SPACE", "DONE", "TOTAL", "STATE", "PARTIAL FILE"];
    output::table(heading, downloads.iter().map(row).collect())
}

pub(super) fn fetch(node: &mut Node) -> Result<Vec<Download>> {
    match node.call(Request::Downloads)? {
        Reply::Downloads(downloads) => Ok(downloads),
        _ => Err(unexpected()),
    }
}

fn object(download: &Download) -> Value {
    let Download { ship, path, label, done, total, active, .. } = download;
    let (space, group) = space(download.space);
    json!({
        "ship": ship.to_string(), "path": path, "space": space, "group": group,
        "done_bytes": done, "total_bytes": total, "active": active, "label": label,
    })
}

fn row(download: &Download) -> [String; 7] {
    [
        download.ship.to_string(),
        download.path.to_string(),
        match space(download.space) {
            (name, Some(group)) => format!("{name} {group}"),
            (name, None) => name.to_owned(),
        },
        HumanBytes(download.done).to_string(),
        if download.total == 0 { "?".to_owned() } else { HumanBytes(download.total).to_string() },
        if download.active { "running" } else { "paused" }.to_owned(),
        download.label.clone(),
    ]
}

fn space(space: Space) -> (&'static str, Option<u64>) {
    match space {
        Space::Public => ("public", None),
        Space::Private => ("private", None),
        Space::Group(group) => ("group", Some(group)),
    }
}
