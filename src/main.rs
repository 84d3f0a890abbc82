//! The `mesa` command: it runs a node, and is an ordinary host to one that is running.

mod azimuth;
mod files;
mod host;
mod nouns;
mod pier;
mod sandbox;
mod supervisor;
mod terminal;
mod verbs;

use std::env;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use crate::supervisor::settings;
use crate::terminal::{interrupt, logging, output};

const USAGE_EXIT_CODE: u8 = 2;

/// A node for Urbit's Directed Messaging protocol.
#[derive(Parser)]
#[command(name = "mesa", version, after_help = "New here? Try `mesa demo`.")]
struct Command {
    /// The node's state directory [default: $XDG_STATE_HOME/mesa]
    #[arg(long, global = true, env = "MESA_PIER", value_name = "DIR", display_order = 100)]
    pier: Option<PathBuf>,
    #[command(subcommand)]
    verb: verbs::Verb,
}

/// Ends the command with this code, when there is nothing more to say.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
struct Exit(u8);

impl Command {
    /// Adds, to `mesa run`, the flags that its pier's settings give.
    fn with_settings(self) -> Result<Self> {
        let command = Self::command();
        let given = command.clone().try_get_matches()?;
        let Some((run, given)) =
            command.find_subcommand("run").zip(given.subcommand_matches("run"))
        else {
            return Ok(self);
        };
        let flags = settings::flags(&self.pier.map_or_else(default_pier, Ok)?, run, given)?;
        Self::try_parse_from(env::args_os().chain(flags))
            .map_err(|error| anyhow::anyhow!(one_line(&error)))
    }

    fn run(self) -> Result<()> {
        self.verb.run(self.pier.map_or_else(default_pier, Ok))
    }
}

fn main() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) => return usage_error(&error),
    };
    logging::start();
    let Err(error) = command.with_settings().and_then(Command::run) else {
        return ExitCode::SUCCESS;
    };
    if let Some(Exit(code)) = error.downcast_ref() {
        return ExitCode::from(*code);
    }
    note(format_args!("{error:#}"));
    interrupt::exit_code().map_or(ExitCode::FAILURE, ExitCode::from)
}

/// Writes one line to standard error, whoever wrote the text.
fn note(text: impl std::fmt::Display) {
    let line = format!("mesa: {}\n", output::printable(&text.to_string()));
    // There is nowhere left to report a failure to report.
    let _ = io::stderr().write_all(line.as_bytes());
}

fn usage_error(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    note(format_args!("{} (see --help)", one_line(error)));
    ExitCode::from(USAGE_EXIT_CODE)
}

fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines: Vec<_> = (text.trim_start_matches("error: ").lines().map(str::trim))
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .filter(|line| !line.is_empty())
        .collect();
    lines.join(" ").replace(" tip: ", "; ")
}

fn default_pier() -> Result<PathBuf> {
    let directory = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    directory("XDG_STATE_HOME")
        .or_else(|| Some(env::home_dir()?.join(".local/state")))
        .map(|state| state.join("mesa"))
        .context("there is no home directory to keep a pier in; pass --pier DIR")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_are_consistent() {
        super::Command::command().debug_assert();
    }
}
