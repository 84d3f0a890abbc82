//! Noticing that a pier's files are not those that it last ran from.

use std::io;

use serde::{Deserialize, Serialize};

use super::format;
use crate::disk::Disk;
use crate::records::{Kind, Record, Records};

/// What the file system said of the `format` file, which a node never writes again. No copy can
/// keep that, so the original may have run on since.
#[derive(PartialEq, Serialize, Deserialize)]
struct Mark(u128);

impl Record for Mark {
    const KIND: Kind = Kind::Mark;
    type Key = ();
}

/// Says whether the pier is a copy, and marks these files as its own in the next commit.
pub(super) fn is_copy(disk: &dyn Disk, records: &mut Records) -> io::Result<bool> {
    let (now, before) = (Mark(disk.birthmark(format::FILE)?), records.database().get::<Mark>(&())?);
    if before.as_ref() != Some(&now) {
        records.put(&(), &now);
    }
    Ok(before.is_some_and(|before| before != now))
}

/// Has the next start take the pier for a copy.
pub(crate) fn disown(records: &mut Records) {
    records.put(&(), &Mark(0));
}
