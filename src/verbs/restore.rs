//! `mesa restore`

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::pier::{self, Access, entropy};
use crate::terminal::output;

const UNKNOWABLE: &str = "\
New flows cannot collide with any that the ship has used since this copy was made.
It cannot know what else happened since then:
- Paths that were published since look free, and so do later waves. Give each the
  same value again, or none: two values at one private path give each other away.
- Pleas and boons that came since are gone, and ones that were waiting may come twice.
- Pleas that were sent since are forgotten. On an old flow, a plea fails as out of date.
- Values that were unpublished, and keys, groups and peers that changed, are as they were.
Never run the ship from another copy again.";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A backup to copy into the pier, which must then be new or empty [default: the pier is the copy]
    backup: Option<PathBuf>,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let is_pier = |path: &&Path| {
        path.canonicalize().ok().is_some_and(|it| Some(it) == pier.canonicalize().ok())
    };
    let backup = args.backup.as_deref().filter(|backup| !is_pier(backup));
    let source = backup.unwrap_or(pier);
    let (restored, found) = match Access::to(source)? {
        Access::Running(_) => {
            bail!("a node is running on {}; stop it, and then restore it", source.display())
        }
        Access::Stopped(stopped) if backup.is_none() => (stopped, Vec::new()),
        stopped => pier::copy(stopped, pier)?,
    };
    restored.apply(|pier| pier.restore(entropy()?))?;
    output::line(format_args!(
        "The pier {} is ready for `mesa run`.\n{UNKNOWABLE}",
        pier.display()
    ))?;
    super::check::print(&found)?;
    if !found.is_empty() {
        bail!("the backup was damaged, and so is the pier; run `mesa check --repair` on the pier");
    }
    Ok(())
}
