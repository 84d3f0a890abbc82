//! The pier as a whole: opening it, and checking or copying it while the node runs.

pub(crate) mod format;
pub(crate) mod mark;
mod requests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use format::Format;
use mesa_serf_proto::host::Finding;
pub(crate) use requests::{Inspections, PierCx};

use crate::disk::{Disk, RealDisk};
use crate::error::{Error, is_lack_of_space, mended};
use crate::records::{Database, Records, TWIN_FILES, Unrepaired, salvage};
use crate::store::{self, Holding, mourn_binding};

/// A pier whose records have been read and found whole. Nothing has been committed.
pub(crate) struct Opened {
    pub(crate) database: Database,
    pub(crate) damage: Vec<Finding>,
    pub(crate) finish: Finish,
}

/// The last step of opening, once the pier has its keys and its twins.
pub(crate) struct Finish(Format);

/// Checks, without changing it, that `directory` is a pier that this version opens or can become
/// one.
pub fn check_pier(directory: &Path) -> Result<(), Error> {
    let shown = directory.display();
    let unreadable =
        |error| Error::Pier(format!("cannot read the pier {shown}: {error}; check --pier"));
    let format = Format::read(&RealDisk::new(directory.to_owned())).map_err(unreadable)?;
    format.refusal().map_or(Ok(()), |refusal| Err(Error::Pier(format!("{shown} {refusal}"))))
}

/// The real directory, as a disk.
pub fn pier_disk(directory: PathBuf) -> Arc<dyn Disk> {
    Arc::new(RealDisk::new(directory))
}

/// Every file that the records name, and the evidence.
pub(crate) fn holdings(disk: &dyn Disk, database: &Database) -> std::io::Result<Vec<Holding>> {
    let named = store::holdings(database)?.into_iter().chain(crate::flow::holdings(database)?);
    Ok(named.chain(store::evidence(disk)?).collect())
}

/// Makes the pier if it is new. If it is refused, nothing in it has changed.
pub(crate) fn open(disk: &Arc<dyn Disk>) -> Result<Opened, Error> {
    let format = Format::read(&**disk)?;
    if let Some(refusal) = format.refusal() {
        return Err(Error::Pier(format!("the directory {refusal}")));
    }
    if format == Format::New {
        format::begin(&**disk)?;
        Database::create(&**disk)?;
    }
    let finish = Finish(format);
    let found = match inspect(disk, format)? {
        Ok((database, _)) if database.get::<Unrepaired>(&())?.is_some() => {
            let text = "the pier's last repair did not finish; run `mesa check --repair` again";
            return Err(Error::Pier(text.into()));
        }
        Ok((database, damage)) => {
            let damage = damage.into_iter().map(mended).collect();
            return Ok(Opened { database, damage, finish });
        }
        Err(found) => found,
    };
    let refusal = || {
        let files = Vec::from_iter(found.iter().map(Finding::to_string)).join(", and ");
        Error::Pier(format!(
            "the pier's records are not whole ({files}); run `mesa check --repair`, or restore a backup"
        ))
    };
    let salvaged = salvage(&**disk, mourn_binding, false)?.ok_or_else(refusal)?;
    let (database, _) = inspect(disk, format)?.map_err(|_| refusal())?;
    let damage = found.into_iter().map(mended).chain(salvaged.losses).collect();
    Ok(Opened { database, damage, finish })
}

impl Finish {
    /// Returns whether the pier is a copy. On a full disk, one of format 1 stays so for this run.
    pub(crate) fn run(self, disk: &dyn Disk, records: &mut Records) -> std::io::Result<bool> {
        let is_optional = self.0 == Format::First;
        if is_optional && !records.database().is_twinned() {
            return Ok(false);
        }
        match format::finish(disk, self.0) {
            Err(error) if is_optional && is_lack_of_space(&error) => Ok(false),
            finished => finished.and_then(|()| mark::is_copy(disk, records)),
        }
    }
}

pub(crate) type Inspected = Result<(Database, Vec<Finding>), Vec<Finding>>;

/// The records if they are whole, and in any case the damage to their files.
pub(crate) fn inspect(disk: &Arc<dyn Disk>, format: Format) -> std::io::Result<Inspected> {
    let real = |mut damage: Vec<Finding>| {
        damage.retain(|it| format != Format::First || !TWIN_FILES.contains(&it.file.as_str()));
        damage
    };
    Ok(match Database::inspect(disk.clone())? {
        Ok(database) => {
            let mut damage = real(database.take_damage());
            // The first release could copy a damaged record into a page that redb vouches for.
            match if format == Format::First { database.find_bad_record()? } else { None } {
                Some(bad) => {
                    damage.push(bad);
                    Err(damage)
                }
                None => Ok((database, damage)),
            }
        }
        Err(damage) => Err(real(damage)),
    })
}
