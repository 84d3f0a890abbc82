//! Folders of bundles. The node cannot see outside its pier, so it only remembers where they are,
//! and the command finds a bundle and hands it over.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mesa_serf_proto::bundle::{self, EXTENSION, HEADER_BYTES, Header};
use mesa_serf_proto::host::{Failure, Folder, Reply, Request, Source, WireName};

use crate::host::node::{Node, unexpected};
use crate::note;

/// How many files of a folder are looked into, when none has the bundle's own name.
const MAX_SEARCHED_FILES: usize = 4096;

pub(crate) fn list(node: &mut Node) -> Result<Vec<Folder>> {
    match node.call(Request::Folders)? {
        Reply::Folders(folders) => Ok(folders),
        _ => Err(unexpected()),
    }
}

/// What a read would ask for, and whether that has been imported.
pub(crate) fn wire_name(node: &mut Node, source: &Source) -> Result<(WireName, bool)> {
    match node.call(Request::Name { source: source.clone() })? {
        Reply::Name { name, held } => Ok((name, held)),
        _ => Err(unexpected()),
    }
}

/// Lends the node a value for as long as this connection lasts, from the folder with the longest
/// prefix that has a sound bundle of it. A bad bundle is reported, and leaves the read to the network.
pub(crate) fn lend(node: &mut Node, source: &Source) -> Result<()> {
    let mut folders = list(node)?;
    folders.retain(|folder| folder.ship == source.ship && source.path.starts_with(&folder.prefix));
    if folders.is_empty() {
        return Ok(());
    }
    // If the value cannot be named, the read itself says why.
    let Ok((name, false)) = wire_name(node, source) else { return Ok(()) };
    for folder in folders.iter().rev() {
        for (path, file) in candidates(Path::new(&folder.location), &name) {
            match node.call(Request::Lend { name: name.clone(), file }) {
                Ok(_) => return Ok(()),
                Err(error) if error.is::<Failure>() => {
                    note(format_args!("{}: {error}", path.display()))
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

/// The name that a bundle claims.
pub(crate) fn name_of(file: &File) -> Result<WireName> {
    let mut start = vec![0; file.metadata()?.len().min(HEADER_BYTES as u64) as usize];
    file.read_exact_at(&mut start, 0)?;
    bundle::wire_name(&Header::parse(&start)?.topic).context("the bundle's path is not text")
}

/// Refuses a file that has the name which `mesa export` gives to some other bundle.
pub(crate) fn check_file_name(path: &Path, file: &File) -> Result<()> {
    let name = name_of(file)?;
    let (own, stem) =
        (bundle::file_stem(&name), path.file_stem().unwrap_or_default().to_string_lossy());
    let is_given = path.extension().is_some_and(|extension| extension == EXTENSION)
        && stem.len() == own.len()
        && stem.bytes().all(|byte| byte.is_ascii_hexdigit());
    ensure!(
        !is_given || stem.eq_ignore_ascii_case(&own),
        "the bundle is misnamed: it holds {} of {}; rename it to {own}.{EXTENSION}",
        name.path,
        name.ship
    );
    Ok(())
}

/// The file with the bundle's own name, then any others that claim to hold it.
fn candidates(folder: &Path, name: &WireName) -> impl Iterator<Item = (PathBuf, File)> {
    let own = folder.join(bundle::file_stem(name)).with_extension(EXTENSION);
    let entries = fs::read_dir(folder).inspect_err(|error| {
        note(format_args!("cannot look for bundles in {}: {error}", folder.display()));
    });
    let paths = entries.into_iter().flatten().flatten().map(|entry| entry.path());
    let first = open(own.clone());
    let others = paths.take(MAX_SEARCHED_FILES).filter(move |path| *path != own).filter_map(open);
    first
        .into_iter()
        .chain(others.filter(move |(_, file)| name_of(file).is_ok_and(|it| it == *name)))
}

/// Only a regular file, and without waiting on one that turns out to be a pipe.
fn open(path: PathBuf) -> Option<(PathBuf, File)> {
    path.metadata().ok().filter(fs::Metadata::is_file)?;
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path).ok()?;
    Some((path, file))
}
