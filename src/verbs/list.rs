//! `mesa list`

use std::path::Path;

use anyhow::Result;
use indicatif::HumanBytes;
use mesa_serf_proto::host::{Audience, Published, Reply, Request};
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
    let mut node = Node::connect(pier)?;
    let (mut all, mut after) = (Vec::new(), None);
    loop {
        let Reply::Values { values, next } = node.call(Request::Values { after })? else {
            return Err(unexpected());
        };
        all.extend(values);
        after = next;
        if after.is_none() {
            break;
        }
    }
    if args.json {
        output::json(&all.iter().map(object).collect())
    } else {
        output::table(["PATH", "READERS", "SIZE"], all.iter().map(row).collect())
    }
}

fn object(value: &Published) -> Value {
    let (space, to, group) = match value.audience {
        Audience::Public => ("public", None, None),
        Audience::Ship(ship) => ("private", Some(ship.to_string()), None),
        Audience::Group(group) => ("group", None, Some(group)),
    };
    json!({ "path": value.path, "space": space, "to": to, "group": group, "bytes": value.bytes })
}

fn row(value: &Published) -> [String; 3] {
    let readers = match value.audience {
        Audience::Public => "anyone".to_owned(),
        Audience::Ship(ship) => ship.to_string(),
        Audience::Group(group) => format!("group {group}"),
    };
    [value.path.to_string(), readers, HumanBytes(value.bytes).to_string()]
}
