//! The pier's format version, which is checked before anything else in it is touched.

use std::io::{self, ErrorKind};

use crate::disk::{Disk, DiskFile};
use crate::error::is_damage;

pub(crate) const FILE: &str = "format";
const VERSION: u32 = 2;
const DRAFT_FILE: &str = "format.new";
/// Stands in a new pier until that has its keys, so that no other is ever made afresh.
const UNFINISHED_FILE: &str = "unfinished";
const PREFIX: &str = "mesa pier ";
const MAX_BYTES: u64 = 256;
/// What may be in a directory before it is a pier.
const EARLY_NAMES: [&str; 6] =
    ["lock", "host.sock", "spool", "mesa.toml", "lost+found", DRAFT_FILE];
/// What shows that a directory was one.
const PIER_NAMES: [&str; 2] = ["records.redb", "records-twin.redb"];

/// What a directory is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    /// It can become a pier.
    New,
    /// A pier that keeps its records once.
    First,
    Current,
    Newer(u32),
    /// A pier whose file is missing or wrong.
    Damaged(&'static str),
    /// It holds someone's other files.
    Foreign,
}

impl Format {
    pub(crate) fn read(disk: &dyn Disk) -> io::Result<Self> {
        let read = |file: std::sync::Arc<dyn DiskFile>| {
            let mut bytes = vec![0; file.size()?.min(MAX_BYTES) as usize];
            file.read_at(0, &mut bytes).map(|()| bytes)
        };
        match disk.open(FILE).and_then(read) {
            Ok(bytes) => Ok(Self::parse(&String::from_utf8_lossy(&bytes))),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let names = disk.list("")?;
                let has = |wanted: &str| names.iter().any(|name| name == wanted);
                let is_early = names.iter().all(|name| EARLY_NAMES.contains(&name.as_str()));
                Ok(
                    match is_early
                        || has(UNFINISHED_FILE) && disk.open(UNFINISHED_FILE)?.size()? == 0
                    {
                        true => Self::New,
                        false if PIER_NAMES.iter().any(|name| has(name)) => {
                            Self::Damaged("it is missing")
                        }
                        false => Self::Foreign,
                    },
                )
            }
            Err(error) if is_damage(&error) => Ok(Self::Damaged("it cannot be read")),
            Err(error) => Err(error),
        }
    }

    /// Why a node cannot run from it, if it cannot. This follows the pier's name.
    pub(crate) fn refusal(self) -> Option<String> {
        match self {
            Self::New | Self::First | Self::Current => None,
            Self::Newer(version) => Some(format!(
                "is a pier of format {version}, and this mesa knows only {VERSION}; use a newer mesa"
            )),
            Self::Damaged(cause) => Some(format!(
                "has a damaged `{FILE}` file: {cause}; unless a newer mesa wrote it, run `mesa check --repair`"
            )),
            Self::Foreign => Some(
                "holds other files and is not a pier; give --pier a new or empty directory".into(),
            ),
        }
    }

    fn parse(text: &str) -> Self {
        let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let version = lines.next().and_then(|line| line.strip_prefix(PREFIX)?.parse().ok());
        let is_vouched_current = lines.next() == Some(&checksum_line());
        match version {
            Some(VERSION) => Self::Current,
            Some(_) if is_vouched_current => Self::Damaged("its version does not fit its checksum"),
            Some(1) => Self::First,
            Some(version) if version > VERSION => Self::Newer(version),
            _ => Self::Damaged("it names no known format"),
        }
    }
}

/// Marks a directory as a pier in the making.
pub(crate) fn begin(disk: &dyn Disk) -> io::Result<()> {
    disk.create(UNFINISHED_FILE)?.sync()?;
    disk.sync_names("")
}

/// Marks it as a whole pier of this version, given what it was.
pub(crate) fn finish(disk: &dyn Disk, was: Format) -> io::Result<()> {
    if was != Format::Current {
        let file = disk.create(DRAFT_FILE)?;
        file.write_at(0, format!("{PREFIX}{VERSION}\n{}\n", checksum_line()).as_bytes())?;
        file.sync()?;
        disk.rename(DRAFT_FILE, FILE)?;
    }
    // An earlier run may have stopped between giving a file its name and syncing that.
    disk.sync_names("")?;
    match disk.remove(UNFINISHED_FILE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| disk.sync_names("")),
    }
}

/// One flipped bit can make a version look like a later one, which a repair must not touch.
fn checksum_line() -> String {
    format!("check {}", &blake3::hash(format!("{PREFIX}{VERSION}").as_bytes()).to_hex()[..16])
}
