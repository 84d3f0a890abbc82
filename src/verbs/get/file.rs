//! Downloading into a regular file, by way of a partial one.

use anyhow::Result;
use mesa_serf_proto::host::{Reply, Request, Source, Space};

use super::{Wanted, stream};
use crate::files::destination::Target;
use crate::files::partial::Partial;
use crate::host::folders;
use crate::host::node::{Node, unexpected};
use crate::note;
use crate::terminal::output;
use crate::verbs::downloads;

enum Outcome {
    Saved,
    /// The value fits where it is going, but not where its partial file is.
    Cramped,
}

pub(super) fn download(node: &mut Node, wanted: Wanted<'_>, target: &Target) -> Result<()> {
    let is_secret = wanted.form.is_some() && wanted.source.space != Space::Public;
    loop {
        let partial = target.partial(if is_secret { 0o600 } else { 0o666 }, Some(node.pier()))?;
        match node.across_restarts(|node| save(node, wanted, target, &partial))? {
            Outcome::Saved if partial.is_in_place() => return target.finish(partial),
            Outcome::Saved => note("the partial file was deleted; fetching the value again"),
            Outcome::Cramped => {
                let shown = partial.path().display();
                note(format_args!("there is no room for {shown}; writing over the file itself"));
                partial.remove();
                let out = target.emptied()?;
                stream::download(node, wanted, out.try_clone()?)?;
                return out.sync_all().map_err(output::write_error);
            }
        }
    }
}

fn save(
    node: &mut Node,
    wanted: Wanted<'_>,
    target: &Target,
    partial: &Partial,
) -> Result<Outcome> {
    folders::lend(node, wanted.source)?;
    let (source, label, file) =
        (wanted.source.clone(), partial.label(), partial.file().try_clone()?);
    let request = node.send(match wanted.form {
        Some(form) => Request::Save { source, form, label, pace: None, file },
        None => Request::Bundle { source, label, file },
    })?;
    let mut is_sized = false;
    loop {
        match node.receive()? {
            (id, _) if id != request => {}
            (_, Reply::Progress { total, .. }) if !is_sized => {
                is_sized = true;
                if target.alone_has_room(partial, total)? {
                    forget(node, wanted.source, &partial.label())?;
                    node.perform(Request::Cancel { target: request })?;
                    return Ok(Outcome::Cramped);
                }
            }
            (_, Reply::Progress { .. } | Reply::Waiting { .. }) => {}
            (_, Reply::Saved { .. }) => return Ok(Outcome::Saved),
            (_, Reply::Fail(failure)) => return Err(failure.into()),
            _ => return Err(unexpected()),
        }
    }
}

/// Drops the node's record of a download, unless that would end other reads of the value.
fn forget(node: &mut Node, source: &Source, label: &str) -> Result<()> {
    let is_shared = downloads::fetch(node)?.iter().any(|download| {
        (download.ship, &download.path) == (source.ship, &source.path) && download.label != label
    });
    if !is_shared {
        node.call(Request::Discard { ship: source.ship, path: source.path.clone() })?;
    }
    Ok(())
}
