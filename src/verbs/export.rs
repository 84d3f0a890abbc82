//! `mesa export`

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mesa_serf_proto::bundle::{self, EXTENSION};
use mesa_serf_proto::host::{Audience, Reply, Request, Source};
use mesa_wire::Ship;

use super::get::{self, Wanted, Whence};
use crate::files::destination::{Destination, Target};
use crate::files::partial::Partial;
use crate::host::folders;
use crate::host::node::{Node, unexpected};
use crate::terminal::{args, interrupt, output};

#[derive(clap::Args)]
#[command(override_usage = "mesa export [OPTIONS] [SHIP] <PATH>")]
pub(crate) struct Args {
    /// The value's path, after its publisher if that is another ship
    #[arg(required = true, num_args = 1..=2, value_name = "[SHIP] PATH")]
    value: Vec<String>,
    /// Write to this file, or into this folder, instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The value is one that we published for this ship alone
    #[arg(long, value_name = "SHIP", conflicts_with_all = ["private", "group"])]
    to: Option<Ship>,
    #[command(flatten)]
    whence: Whence,
    /// Give up after this long in all, keeping the progress
    #[arg(long, value_name = "SECS", value_parser = args::seconds)]
    timeout: Option<Duration>,
}

/// A value to export.
pub(super) enum Value {
    Own(Audience, mesa_wire::Path),
    Other(Source),
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let value = value(&args)?;
    let folder = args.output.as_deref().filter(|output| output.is_dir());
    let destination =
        folder.is_none().then(|| Destination::open(args.output.as_deref())).transpose()?;
    if let Some(Destination::Stream(out)) = &destination {
        ensure!(!out.is_terminal(), "a bundle is not text; name a file with -o");
    }
    node.set_timeout(args.timeout);
    interrupt::catch()?;
    match (destination, &value) {
        (None, _) => into_folder(&mut node, &value, &args.output.unwrap_or_default()),
        (Some(destination), Value::Other(source)) => {
            Wanted { source, form: None }.write_to(&mut node, destination)
        }
        (Some(Destination::File(target)), Value::Own(..)) => {
            let partial = target.partial(0o666, Some(pier))?;
            write(&mut node, &value, &partial)?;
            target.finish(partial)
        }
        (Some(Destination::Stream(out)), Value::Own(audience, path)) => {
            get::pass_on(&mut node, out, |_, bookmark, file| {
                Ok(Request::StreamExport {
                    audience: *audience,
                    path: path.clone(),
                    bookmark,
                    file,
                })
            })
        }
    }
}

fn into_folder(node: &mut Node, value: &Value, folder: &Path) -> Result<()> {
    let folder = folder.canonicalize()?;
    let partial = Partial::beside(&folder.join(bundle_label(value)), 0o666)?;
    write(node, value, &partial)?;
    let name = folders::name_of(partial.file())?;
    let path = folder.join(bundle::file_stem(&name)).with_extension(EXTENSION);
    Target::chosen(&path)?.finish(partial)?;
    output::line(output::printable(&path.to_string_lossy()))
}

/// Writes a bundle in the pier, for the caller to remove.
pub(super) fn spool(node: &mut Node, value: &Value) -> Result<Partial> {
    let partial = Partial::in_spool(node.pier(), &bundle_label(value))?;
    write(node, value, &partial).map(|()| partial)
}

fn write(node: &mut Node, value: &Value, partial: &Partial) -> Result<()> {
    let reply = node.across_restarts(|node| {
        let file = partial.file().try_clone()?;
        let request = match value {
            Value::Own(audience, path) => {
                Request::Export { audience: *audience, path: path.clone(), file }
            }
            Value::Other(source) => {
                folders::lend(node, source)?;
                Request::Bundle { source: source.clone(), label: partial.label(), file }
            }
        };
        node.call(request)
    });
    // Only a download can be resumed.
    match reply.inspect_err(|_| {
        if let Value::Own(..) = value {
            partial.remove()
        }
    })? {
        Reply::Saved { .. } => Ok(()),
        _ => Err(unexpected()),
    }
}

fn value(args: &Args) -> Result<Value> {
    let (path, ship) = args.value.split_last().context("name a path")?;
    let path: mesa_wire::Path = path.parse()?;
    let ship = ship
        .first()
        .map(|ship| ship.parse::<Ship>().map_err(|error| anyhow!("{error}")))
        .transpose()?;

    let Whence { private, group, via } = &args.whence;
    match ship {
        Some(_) if args.to.is_some() => {
            bail!("--to is for our own values; leave the ship out, or use --private")
        }
        Some(ship) => Ok(Value::Other(args.whence.source(ship, path))),
        None if *private || !via.is_empty() => {
            bail!("--private and --via are for another ship's value; name that ship, or use --to")
        }
        None => {
            let audience = args.to.map(Audience::Ship).or(group.map(Audience::Group));
            Ok(Value::Own(audience.unwrap_or(Audience::Public), path))
        }
    }
}

/// Names the partial file of a bundle that has no name of its own yet.
fn bundle_label(value: &Value) -> String {
    let text = match value {
        Value::Own(audience, path) => format!("{audience:?} {path}"),
        Value::Other(Source { ship, space, path, .. }) => format!("{ship} {space:?} {path}"),
    };
    format!("bundle-{}", &blake3::hash(text.as_bytes()).to_hex()[..16])
}
