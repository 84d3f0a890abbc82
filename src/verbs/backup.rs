//! `mesa backup`

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::pier::{self, Access};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A new or empty directory for the copy, which will hold the ship's keys
    directory: PathBuf,
}

pub(super) fn run(Args { directory }: &Args, pier: &Path) -> Result<()> {
    let (_, found) = pier::copy(Access::to(pier)?, directory)?;
    super::check::print(&found)?;
    ensure!(
        found.is_empty(),
        "the backup in {} is made, but has the pier's damage; run `mesa check --repair` on both",
        directory.display()
    );
    Ok(())
}
