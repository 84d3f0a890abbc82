//! `mesa man`

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::CommandFactory;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write them, such as ~/.local/share/man/man1
    directory: PathBuf,
}

pub(super) fn run(Args { directory }: &Args) -> Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(crate::Command::command(), directory))
        .map_err(|error| {
            anyhow!("cannot write to {}: {error}; choose another directory", directory.display())
        })
}
