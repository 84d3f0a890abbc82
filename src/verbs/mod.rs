//! One file a verb.

mod append;
mod backup;
mod cancel;
mod check;
mod completions;
mod cork;
mod decode;
mod demo;
mod doctor;
mod downloads;
mod export;
mod flows;
mod folder;
mod follow;
mod get;
mod group;
mod import;
mod list;
mod listen;
mod man;
mod mirror;
mod moon;
mod peer;
mod ping;
mod poke;
mod protocol;
mod publish;
mod rekey;
mod restore;
mod run;
mod series;
mod status;
mod sync;
mod unpublish;

use std::path::PathBuf;

use anyhow::Result;

use crate::azimuth::client;
use crate::supervisor::child;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Start two ships on loopback, move a file between them, and print the rate
    Demo(demo::Args),
    /// Run a node in the foreground, creating its pier if need be
    Run(run::Args),
    /// Show the state of the node; succeeds once it is serving
    Status(status::Args),
    /// Bind a file to a path, for ever
    Publish(publish::Args),
    /// Read a value from a ship; run again to resume
    Get(get::Args),
    /// Stop serving a value and free its space
    Unpublish(unpublish::Args),
    /// List the values that this ship publishes
    List(list::Args),
    /// List unfinished downloads
    Downloads(downloads::Args),
    /// End a download and free its space
    Cancel(cancel::Args),
    /// Add each line of standard input, or a file, to a series
    Append(append::Args),
    /// Print a ship's series as it grows; run again to go on
    Follow(follow::Args),
    /// Show or change what one of this ship's series keeps
    Series(series::Args),
    /// Write a value and its signature to one file, a bundle
    Export(export::Args),
    /// Verify bundles, and hold and serve their values
    Import(import::Args),
    /// Manage the values that this ship holds for other ships
    #[command(subcommand)]
    Mirror(mirror::Args),
    /// Manage folders of bundles to read from
    #[command(subcommand)]
    Folder(folder::Args),
    /// Send a plea, and wait for its ack
    Poke(poke::Args),
    /// Print the pleas that come in, and ack them
    Listen(listen::Args),
    /// List the open flows, and what each is waiting for
    Flows(flows::Args),
    /// Close a flow that this ship opened
    Cork(cork::Args),
    /// Show how a ship is reached and how fast, or which step fails
    Ping(ping::Args),
    /// Check the way to the network step by step, and say what to do about each fault
    Doctor(doctor::Args),
    /// Manage group keys
    #[command(subcommand)]
    Group(group::Args),
    /// Manage other ships' keys and lanes
    #[command(subcommand)]
    Peer(peer::Args),
    /// Make moons of this ship, and new keys for them
    #[command(subcommand)]
    Moon(moon::Args),
    /// Move this ship to the newest keys in a key file
    Rekey(rekey::Args),
    /// Read the whole pier and list what is damaged, or repair it
    Check(check::Args),
    /// Copy the pier as it is at one moment, while its node runs or not
    Backup(backup::Args),
    /// Make a backup, or any other copy of a pier, safe to run from
    Restore(restore::Args),
    /// Explain a packet, or each one in a capture
    Decode(decode::Args),
    /// Write a shell's completions to standard output
    Completions(completions::Args),
    /// Write the man pages to a directory
    Man(man::Args),
    #[command(hide = true)]
    Keyholder(child::KeyholderArgs),
    #[command(hide = true)]
    IoDriver(child::DriverArgs),
    #[command(hide = true)]
    RollerClient(client::Args),
}

impl Verb {
    /// Having no pier is an error only for the verbs that need one.
    pub(crate) fn run(self, pier: Result<PathBuf>) -> Result<()> {
        match self {
            Self::Demo(args) => demo::run(&args),
            Self::Run(args) => run::run(args, &pier?),
            Self::Status(args) => status::run(&args, &pier?),
            Self::Publish(args) => publish::run(args, &pier?),
            Self::Get(args) => get::run(args, &pier?),
            Self::Unpublish(args) => unpublish::run(args, &pier?),
            Self::List(args) => list::run(&args, &pier?),
            Self::Downloads(args) => downloads::run(&args, &pier?),
            Self::Cancel(args) => cancel::run(args, &pier?),
            Self::Append(args) => append::run(args, &pier?),
            Self::Follow(args) => follow::run(args, &pier?),
            Self::Series(args) => series::run(args, &pier?),
            Self::Export(args) => export::run(args, &pier?),
            Self::Import(args) => import::run(&args, &pier?),
            Self::Mirror(args) => mirror::run(args, &pier?),
            Self::Folder(args) => folder::run(args, &pier?),
            Self::Poke(args) => poke::run(args, &pier?),
            Self::Listen(args) => listen::run(args, &pier?),
            Self::Flows(args) => flows::run(&args, &pier?),
            Self::Cork(args) => cork::run(args, &pier?),
            Self::Ping(args) => ping::run(&args, &pier?),
            Self::Doctor(args) => doctor::run(&args, &pier?),
            Self::Group(args) => group::run(args, &pier?),
            Self::Peer(args) => peer::run(args, &pier?),
            Self::Moon(args) => moon::run(args, &pier?),
            Self::Rekey(args) => rekey::run(&args, &pier?),
            Self::Check(args) => check::run(&args, &pier?),
            Self::Backup(args) => backup::run(&args, &pier?),
            Self::Restore(args) => restore::run(&args, &pier?),
            Self::Decode(args) => decode::run(&args),
            Self::Completions(args) => completions::run(&args),
            Self::Man(args) => man::run(&args),
            Self::Keyholder(args) => child::keyholder(&args, pier?),
            Self::IoDriver(args) => child::driver(&args),
            Self::RollerClient(args) => client::run(&args),
        }
    }
}
