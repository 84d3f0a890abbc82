//! `mesa check`

use std::path::Path;

use anyhow::{Result, bail, ensure};
use mesa_serf_proto::host::{Finding, Reply, Request};

use crate::host::node::unexpected;
use crate::pier::{Access, entropy};
use crate::terminal::output;
use crate::terminal::progress::Progress;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Save all that can be saved from a stopped pier, keeping the damaged files aside
    #[arg(long)]
    repair: bool,
    /// Write what is damaged as a JSON array
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let shown = pier.display();
    let found = match Access::to(pier)? {
        Access::Running(_) if args.repair => {
            bail!("a node is running on the pier {shown}; stop it, and then repair it")
        }
        Access::Running(mut node) => match node.call(Request::Check)? {
            Reply::Checked(found) => found,
            _ => return Err(unexpected()),
        },
        Access::Stopped(stopped) => {
            let mut bar = Progress::default();
            let progress = &mut |done, total| bar.advance(done, total);
            match args.repair {
                true => stopped.apply(|pier| pier.repair(entropy()?, progress))?,
                false => stopped.apply(|pier| pier.check(progress))?,
            }
        }
    };
    if args.json {
        output::json(&serde_json::to_value(&found)?)?;
    } else {
        print(&found)?;
    }
    let is_sound = args.repair || found.iter().all(|finding| finding.mended);
    ensure!(
        is_sound,
        "the pier {shown} is damaged; with its node stopped, run `mesa check --repair`"
    );
    match (args.json, args.repair && !found.is_empty()) {
        (true, _) => Ok(()),
        (_, true) => {
            output::line("the pier is repaired; what was damaged is in its `damaged` folder")
        }
        (_, false) => output::line("the pier is sound"),
    }
}

pub(super) fn print(found: &[Finding]) -> Result<()> {
    found.iter().try_for_each(|finding| output::line(output::printable(&finding.to_string())))
}
