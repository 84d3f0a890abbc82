//! `mesa completions`

use std::io::{self, Write};

use anyhow::Result;
use clap::CommandFactory;

use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell to write them for
    shell: clap_complete::Shell,
}

pub(super) fn run(args: &Args) -> Result<()> {
    // The generator offers hidden verbs too, so it gets a command without them.
    let all = crate::Command::command();
    let verbs = all.get_subcommands().filter(|verb| !verb.is_hide_set());
    let mut shown =
        clap::Command::new("mesa").args(all.get_arguments().cloned()).subcommands(verbs.cloned());
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut shown, "mesa", &mut script);
    io::stdout().write_all(&script).map_err(output::write_error)
}
