//! Copying a pier as it is at one moment.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use mesa_keyholder::{StoppedPier, pier_disk};
use mesa_serf_proto::host::{Finding, Request};

use super::{Access, LOCK_NAME, Stopped, entropy, explain, try_lock};
use crate::files::partial;
use crate::terminal::interrupt;
use crate::terminal::progress::Progress;

const RECORDS_NAME: &str = "records.redb";
const SETTINGS_NAME: &str = "mesa.toml";
const FOLDERS: [&str; 3] = ["values", "inbox", "evidence"];
/// What may be in a directory that is about to take a copy, and is left there if that fails.
const HARMLESS_NAMES: [&str; 3] = ["lost+found", SETTINGS_NAME, LOCK_NAME];
const STEP_BYTES: u64 = 16 << 20;

/// Makes a whole pier in a new or empty directory, reads that back, and gives any damage in it.
pub(crate) fn copy(mut from: Access, to: &Path) -> Result<(Stopped, Vec<Finding>)> {
    let shown = to.display();
    let cannot = |error| anyhow!("cannot use {shown}: {error}; choose another directory");
    let is_new = !to.exists();
    let absolute = std::path::absolute(to).map_err(cannot)?;
    let nearest = absolute.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
    let source = from.path().canonicalize()?;
    ensure!(
        nearest.is_none_or(|nearest| !nearest.starts_with(source)),
        "{shown} is inside the pier; choose another directory"
    );
    DirBuilder::new().recursive(true).mode(0o700).create(to).map_err(cannot)?;
    ensure!(
        strangers(to).map_err(cannot)?.is_empty(),
        "{shown} is not empty, and nothing is ever copied over; move it aside, or choose another"
    );
    fs::set_permissions(to, Permissions::from_mode(0o700)).map_err(cannot)?;
    let lock = try_lock(to).map_err(cannot)?.with_context(|| format!("{shown} is in use"))?;
    let copy = Stopped { path: to.to_owned(), _lock: Some(lock) };
    interrupt::catch()?;
    match fill(&mut from, to) {
        Ok(found) => Ok((copy, found)),
        Err(error) => {
            // What cannot be removed lacks a `format` file, and so is not taken for a whole pier.
            for path in strangers(to).unwrap_or_default().into_iter().chain([to.join(LOCK_NAME)]) {
                _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
            }
            _ = is_new.then(|| fs::remove_dir(to));
            Err(error)
        }
    }
}

fn fill(from: &mut Access, to: &Path) -> Result<Vec<Finding>> {
    let cannot = |error| anyhow!("cannot copy into {}: {error}; check its disk", to.display());
    let source = from.path().to_owned();
    match from {
        Access::Stopped(stopped) => {
            stopped.apply(|pier| pier.snapshot(RECORDS_NAME, &*pier_disk(to.to_owned())))?;
        }
        // The node deletes no file for as long as this connection lasts.
        Access::Running(node) => {
            let proof = u128::from_le_bytes(*entropy()?.first_chunk().context("too few bytes")?);
            let proof_file = partial::spool_directory(&source)?.join(format!("proof-{proof:x}"));
            File::create(&proof_file).context("cannot make a file in the pier")?;
            let file = create(&to.join(RECORDS_NAME)).map_err(cannot)?;
            let taken = node.perform(Request::Snapshot { proof, file });
            _ = fs::remove_file(proof_file);
            taken?;
        }
    }
    copy_files(&source, to).map_err(|error| match error.downcast::<io::Error>() {
        Ok(error) => cannot(error),
        Err(error) => error,
    })?;
    let mut bar = Progress::default();
    let copy = StoppedPier::complete(pier_disk(to.to_owned()));
    let found = copy.and_then(|copy| copy.check(&mut |done, total| bar.advance(done, total)));
    let found = found.map_err(|error| explain(to, &error))?;
    if let (Access::Running(node), false) = (from, found.is_empty()) {
        // If the node has restarted, it has deleted files that the snapshot names.
        node.try_receive()?;
    }
    sync_parent(to).map_err(cannot)?;
    Ok(found)
}

/// A file that no record names is copied too, and deleted when the copy first runs.
fn copy_files(from: &Path, to: &Path) -> Result<()> {
    let mut names = Vec::new();
    for folder in FOLDERS.into_iter().filter(|folder| from.join(folder).is_dir()) {
        DirBuilder::new().mode(0o700).create(to.join(folder))?;
        for entry in fs::read_dir(from.join(folder))? {
            names.push(Path::new(folder).join(entry?.file_name()));
        }
    }
    names.extend((!to.join(SETTINGS_NAME).exists()).then(|| SETTINGS_NAME.into()));
    let size = |name: &PathBuf| from.join(name).metadata().map_or(0, |metadata| metadata.len());
    let (mut done, total, mut bar) = (0, names.iter().map(size).sum(), Progress::default());
    for name in names.into_iter().filter(|name| from.join(name).is_file()) {
        let original = match File::open(from.join(&name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            original => original?,
        };
        let mut copy = create(&to.join(&name))?;
        while let step @ 1.. = io::copy(&mut (&original).take(STEP_BYTES), &mut copy)? {
            interrupt::check()?;
            done += step;
            bar.advance(done.min(total), total);
        }
        copy.sync_all()?;
    }
    let mut folders = FOLDERS.into_iter().map(|folder| to.join(folder)).filter(|it| it.is_dir());
    Ok(folders.try_for_each(|folder| File::open(folder)?.sync_all())?)
}

fn create(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

/// A directory that can be written to but not read cannot be opened to be synced.
fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
}

fn strangers(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths =
        fs::read_dir(directory)?.map(|it| Ok(it?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| !HARMLESS_NAMES.iter().any(|name| path.ends_with(name)));
    Ok(paths)
}
