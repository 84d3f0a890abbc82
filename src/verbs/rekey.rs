//! `mesa rekey`

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use mesa_serf_proto::host::{Reply, Request};
use serde_json::Value;

use crate::files::input;
use crate::host::node::{Node, RETRY_PAUSE};

const ROLLER_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The key file, or - for standard input
    #[arg(default_value = "-")]
    key_file: PathBuf,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    node.perform(Request::Rekey { key_file: input::secret(&args.key_file, "key file")? })?;
    let start = Instant::now();
    // A node that follows Azimuth has only kept the keys, and is now asking whether to use them.
    while let Ok(Reply::Status { json }) = node.call(Request::Status) {
        let status: Value = serde_json::from_str(&json)?;
        let (life, next) = (&status["life"], &status["spare_lives"][0]);
        if status["follows_azimuth"] != true || next.is_null() {
            break;
        } else if start.elapsed() >= ROLLER_PATIENCE {
            crate::note(format_args!(
                "the node is at life {life}, and will move to life {next} when Azimuth does"
            ));
            break;
        }
        thread::sleep(RETRY_PAUSE);
    }
    Ok(())
}
