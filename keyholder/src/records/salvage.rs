//! Making one sound tree out of what is left, when damage has reached both of a pair of files.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use mesa_serf_proto::host::Finding;
use zeroize::Zeroizing;

use super::journal::{Journal, Tail};
use super::tree::{DRAFT_FILE, Edit, LAST_BATCH_KEY};
use super::wreck::Wreck;
use super::{Batch, Kind, Record, checksum, encode_key, twins, verified_body};
use crate::disk::Disk;
use crate::error::{finding, is_damage};

/// What stands in for a record that fails its checksum.
pub(crate) struct Remains {
    /// The postcard form of a record for the same key.
    pub(crate) body: Vec<u8>,
    /// What was lost, for people.
    pub(crate) loss: String,
    /// Whether the damage was seen to lie in what was lost, so that the rest can be believed.
    pub(crate) is_certain: bool,
}

/// Gives the remains of a damaged record, from its key and its body, if it must leave any.
pub(crate) type Mourn = fn(&[u8], &[u8]) -> Option<Remains>;

/// Says that records were lost, and that the repair has yet to make the rest agree.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Unrepaired;

impl Record for Unrepaired {
    const KIND: Kind = Kind::Unrepaired;
    type Key = ();
}

#[derive(Default)]
pub(crate) struct Salvaged {
    pub(crate) losses: Vec<Finding>,
    /// Whether anything is lost that the node needs in order to go on as it was.
    has_forgotten: bool,
}

/// Replaces the trees and the journal. If the pier would forget something and may not, this gives
/// nothing and leaves them as they are.
pub(crate) fn salvage(
    disk: &dyn Disk,
    mourn: Mourn,
    may_forget: bool,
) -> io::Result<Option<Salvaged>> {
    let mut wrecks = Vec::new();
    for name in twins::FILES {
        match disk.open(name) {
            Err(error) if is_damage(&error) => {}
            file => wrecks.extend(Wreck::open(file?)),
        }
    }
    let mut salvage = Salvage { mourn, outcome: Salvaged::default() };
    let last = salvage.choose(&mut wrecks, Tail::lap(disk)?);
    let tail = Tail::read(disk, last)?;

    let mut is_refused = false;
    // The twin's file is replaced first, so that there is always one from which to start again.
    let drafted = twins::draft(disk, twins::FILES[1], |tree| {
        tree.edit(tail.last() + 1, |edit| {
            salvage.take_trees(&wrecks, edit)?;
            salvage.take_journal(&tail, edit)?;
            if salvage.outcome.has_forgotten {
                let key = encode_key::<Unrepaired>(&());
                edit.put(&key, &checksum(&key, &[]))?;
            }
            // A pier without its keys is no pier, and the damaged files may yet give them up.
            let has_identity = edit.has(&[Kind::Identity as u8])?;
            is_refused = !has_identity || salvage.outcome.has_forgotten && !may_forget;
            if is_refused { Err(ErrorKind::InvalidData.into()) } else { Ok(()) }
        })
    });
    if is_refused {
        return twins::remove(disk, DRAFT_FILE).map(|()| None);
    }
    drafted?;
    twins::remove(disk, twins::FILES[0])?;
    Journal::create(disk)?;
    Ok(Some(salvage.outcome))
}

struct Salvage {
    mourn: Mourn,
    outcome: Salvaged,
}

impl Salvage {
    /// Keeps the wrecks of the latest checkpoint, and gives its number. That number has no checksum,
    /// so something else must bear it out: the journal, a twin, or damage that is found elsewhere.
    fn choose(&mut self, wrecks: &mut Vec<Wreck>, lap: Option<u64>) -> u64 {
        let claims = Vec::from_iter(wrecks.iter().filter_map(|wreck| wreck.last));
        let last = lap.filter(|lap| claims.contains(lap)).or(claims.iter().copied().max());
        wrecks.retain(|wreck| wreck.last.is_none() || wreck.last == last);
        let has_broken_record = |wreck: &Wreck| {
            let mut refuse_broken = |key: &[u8], value: &[u8]| match verified_body(key, value) {
                None if key != LAST_BATCH_KEY => Err(ErrorKind::InvalidData.into()),
                _ => Ok(()),
            };
            wreck.walk(&mut refuse_broken).is_err()
        };
        let is_twinned = claims.len() == 2 && claims[0] == claims[1];
        match (last, lap) {
            (Some(last), None) => last,
            (Some(last), Some(lap))
                if last == lap || is_twinned || wrecks.iter().any(has_broken_record) =>
            {
                last
            }
            (_, lap) => {
                self.forget(
                    twins::FILES[0],
                    "it cannot show which changes it holds, so the latest may be lost",
                );
                lap.unwrap_or(0)
            }
        }
    }

    fn take_trees(&mut self, wrecks: &[Wreck], edit: &mut Edit<'_>) -> io::Result<()> {
        let mut broken = BTreeMap::new();
        for wreck in wrecks {
            wreck.walk(&mut |key, value| match verified_body(key, value) {
                Some(_) => edit.put(key, value),
                None if key == LAST_BATCH_KEY => Ok(()),
                None => {
                    broken.insert(key.to_vec(), Zeroizing::new(value.to_vec()));
                    Ok(())
                }
            })?;
        }
        let found = edit.entries()?;
        // One copy's damaged key is no loss if the other copy has the record.
        if wrecks.iter().any(|wreck| wreck.entries == found && wreck.last.is_some()) {
            return Ok(());
        }
        let mut named = 0;
        for (key, value) in broken {
            if !edit.has(&key)? {
                self.lose(twins::FILES[0], &key, &value, edit)?;
                named += 1;
            }
        }
        let expected = wrecks.iter().filter(|it| it.last.is_some()).map(|it| it.entries).min();
        match expected.and_then(|expected| expected.checked_sub(found + named)) {
            Some(0) => {}
            Some(count) => self.forget(twins::FILES[0], &format!("{count} records are lost")),
            None => self.forget(twins::FILES[0], "an unknown number of records are lost"),
        }
        Ok(())
    }

    fn take_journal(&mut self, tail: &Tail, edit: &mut Edit<'_>) -> io::Result<()> {
        let file = super::journal::FILES[0];
        for (batch, is_whole) in tail.batches() {
            let is_broken = |(key, value): &(&Vec<u8>, &Option<Zeroizing<Vec<u8>>>)| {
                value.as_ref().is_some_and(|value| verified_body(key, value).is_none())
            };
            let (broken, sound): (Vec<_>, Vec<_>) = batch.iter().partition(is_broken);
            // A deletion has no checksum, so it is believed only if the damage is found elsewhere.
            let is_explained = is_whole || !broken.is_empty();
            let believed = sound.into_iter().filter(|(_, value)| is_explained || value.is_some());
            edit.apply(&believed.map(|(k, v)| (k.clone(), v.clone())).collect::<Batch>())?;
            for (key, value) in broken {
                self.lose(file, key, value.as_deref().map_or(&[], Vec::as_slice), edit)?;
            }
            if !is_explained {
                self.forget(file, "one of the latest changes may be only partly kept");
            }
        }
        if tail.missing_batches() > 0 {
            self.forget(file, "some of the latest changes are lost");
        }
        Ok(())
    }

    fn lose(
        &mut self,
        file: &str,
        key: &[u8],
        value: &[u8],
        edit: &mut Edit<'_>,
    ) -> io::Result<()> {
        let Some(Remains { mut body, loss, is_certain }) = (self.mourn)(key, value) else {
            self.forget(file, &format!("a record of kind {} is lost", key.first().unwrap_or(&0)));
            return Ok(());
        };
        self.outcome.has_forgotten |= !is_certain;
        self.outcome.losses.push(finding(file, loss));
        body.extend(checksum(key, &body));
        edit.put(key, &body)
    }

    fn forget(&mut self, file: &str, text: &str) {
        self.outcome.has_forgotten = true;
        self.outcome.losses.push(finding(file, text));
    }
}
