//! The pier's format version, which is checked before anything else in it is touched.

use std::io::ErrorKind;
use std::path::Path;

use crate::disk::{Disk, RealDisk};
use crate::error::Error;

const FORMAT_VERSION: u32 = 1;
const FORMAT_FILE: &str = "format";
const NEW_FORMAT_FILE: &str = "format.new";
const FORMAT_PREFIX: &str = "mesa pier ";
const MAX_FORMAT_BYTES: u64 = 256;

/// What may be in a directory before it is a pier.
const EARLY_NAMES: [&str; 6] =
    ["lock", "host.sock", "spool", "mesa.toml", "lost+found", NEW_FORMAT_FILE];

/// Checks, without changing it, that `directory` is a pier that this version opens or can become
/// one.
pub fn check_pier(directory: &Path) -> Result<(), Error> {
    exists(&RealDisk::new(directory.to_owned())).map(drop).map_err(|error| match error {
        Error::Io(error) => Error::Pier(format!(
            "cannot read the pier {}: {error}; check --pier",
            directory.display()
        )),
        error => Error::Pier(format!("{} {error}", directory.display())),
    })
}

/// Checks the pier's format, or writes it if the pier is new.
pub(crate) fn prepare(disk: &dyn Disk) -> Result<(), Error> {
    if exists(disk)? {
        // An earlier run may have stopped between giving a file its name and syncing that.
        return Ok(disk.sync_names("")?);
    }
    let file = disk.create(NEW_FORMAT_FILE)?;
    file.write_at(0, format!("{FORMAT_PREFIX}{FORMAT_VERSION}\n").as_bytes())?;
    file.sync()?;
    disk.rename(NEW_FORMAT_FILE, FORMAT_FILE)?;
    Ok(disk.sync_names("")?)
}

fn exists(disk: &dyn Disk) -> Result<bool, Error> {
    let file = match disk.open(FORMAT_FILE) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            if disk.list("")?.iter().all(|name| EARLY_NAMES.contains(&name.as_str())) {
                return Ok(false);
            }
            return Err(Error::Pier(
                "holds other files and is not a pier; give --pier a new or empty directory".into(),
            ));
        }
        file => file?,
    };
    let mut bytes = vec![0; file.size()?.min(MAX_FORMAT_BYTES) as usize];
    file.read_at(0, &mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let line = text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default();
    match line.trim().strip_prefix(FORMAT_PREFIX).and_then(|number| number.parse().ok()) {
        Some(FORMAT_VERSION) => Ok(true),
        Some(version) if version > FORMAT_VERSION => Err(Error::Pier(format!(
            "is a pier of format {version}, and this mesa knows only {FORMAT_VERSION}; use a newer mesa"
        ))),
        _ => Err(Error::Pier(format!(
            "has a `{FORMAT_FILE}` file that names no known format; restore it from a backup"
        ))),
    }
}
