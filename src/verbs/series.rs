//! `mesa series`

use std::path::Path;

use anyhow::Result;
use mesa_serf_proto::host::{Reply, Request, Retention, Span};
use serde_json::json;

use super::publish::Readers;
use crate::host::node::{Node, unexpected};
use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The series, such as /log
    path: mesa_wire::Path,
    #[command(flatten)]
    readers: Readers,
    /// From now on keep this many waves, and any more that follow the newest snapshot
    #[arg(long, value_name = "COUNT")]
    keep: Option<u64>,
    /// Delete every wave and snapshot so far
    #[arg(long, conflicts_with = "keep")]
    clear: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let retention = args.keep.map(Retention::Keep).or(args.clear.then_some(Retention::Clear));
    let request = Request::Series { audience: args.readers.audience(), path: args.path, retention };
    let Reply::Span(Span { oldest, latest, rock }) = Node::connect(pier)?.call(request)? else {
        return Err(unexpected());
    };
    if args.json {
        return output::json(&json!({ "oldest": oldest, "latest": latest, "rock": rock }));
    }
    let waves = match oldest <= latest {
        true => format!("waves {oldest} to {latest}"),
        false => format!("no waves; the next is {oldest}"),
    };
    output::line(
        waves + &rock.map(|rock| format!(", and a snapshot after wave {rock}")).unwrap_or_default(),
    )
}
