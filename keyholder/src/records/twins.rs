//! The two copies of the records. Each is read when the other fails, and is mended from it.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use mesa_serf_proto::host::Finding;

use super::Batch;
use super::tree::{DRAFT_FILE, Tree};
use crate::disk::Disk;
use crate::error::{finding, is_damage};

/// In the order in which they are written.
pub(super) const FILES: [&str; 2] = ["records.redb", "records-twin.redb"];

const LAGS: &str = "it lacks changes that its twin has";

pub(super) struct Twins {
    disk: Arc<dyn Disk>,
    /// Only a tree that has every checkpoint is here.
    trees: RwLock<[Option<Arc<Tree>>; 2]>,
    /// By file, until the node has been told.
    damage: Mutex<[Option<Finding>; 2]>,
}

impl Twins {
    /// Opens whichever are sound and newest, without writing. Gives their last batch's number.
    pub(super) fn open(disk: Arc<dyn Disk>) -> io::Result<(Self, Option<u64>)> {
        let twins = Self { disk, trees: RwLock::default(), damage: Mutex::default() };
        let trees = [twins.examine(0)?, twins.examine(1)?];
        let last = trees.iter().flatten().map(Tree::last).max();
        for (side, tree) in trees.into_iter().enumerate() {
            match tree {
                Some(tree) if Some(tree.last()) == last => twins.set(side, Some(tree)),
                // The second is behind after any crash between the two.
                Some(_) if side == 0 => twins.note(side, LAGS),
                _ => {}
            }
        }
        Ok((twins, last))
    }

    /// Reads from the first tree that can be read.
    pub(super) fn read<T>(&self, read: impl Fn(&Tree) -> io::Result<T>) -> io::Result<T> {
        let mut failure = None;
        for (side, tree) in self.open_trees() {
            match read(&tree) {
                Ok(found) => return Ok(found),
                Err(error) => {
                    self.close(side, &tree);
                    failure = Some(error);
                }
            }
        }
        Err(failure.unwrap_or_else(unreadable))
    }

    /// Names the second tree if it is sound but behind, when no crash can explain that.
    pub(super) fn note_lag(&self) {
        let is_named = self.damage.lock().unwrap_or_else(PoisonError::into_inner)[1].is_some();
        if !is_named && self.tree(1).is_none() {
            self.note(1, LAGS);
        }
    }

    pub(super) fn are_both_open(&self) -> bool {
        self.open_trees().count() == FILES.len()
    }

    /// Opens again any tree that has failed, and gives it what it lacks up to batch `checkpoint`.
    pub(super) fn mend(&self, checkpoint: u64) -> io::Result<()> {
        let mut lagging = Vec::new();
        for side in (0..FILES.len()).filter(|&side| self.tree(side).is_none()) {
            match self.examine(side)? {
                Some(tree) if tree.last() >= checkpoint => self.set(side, Some(tree)),
                tree => lagging.push((side, tree)),
            }
        }
        for (side, tree) in lagging {
            let (_, source) = self.open_trees().next().ok_or_else(unreadable)?;
            let view = source.view()?;
            let catch_up = |tree: Tree| match tree.edit(view.last, |it| it.become_like(&view)) {
                Ok(()) => Ok(tree),
                Err(error) => {
                    tree.cut_off();
                    Err(error)
                }
            };
            let tree = match tree {
                Some(tree) => catch_up(tree)?,
                None => {
                    // On a full disk, the damaged one's room is what the new one needs.
                    remove(&*self.disk, FILES[side])?;
                    draft(&*self.disk, FILES[side], catch_up)?
                }
            };
            self.set(side, Some(tree));
        }
        Ok(())
    }

    /// Has one tree read whole from the disk by the next [`mend`](Self::mend).
    pub(super) fn doubt(&self, side: usize) {
        self.tree(side).inspect(|tree| self.close(side, tree));
    }

    /// Gives both trees these changes, as the batch with this number.
    pub(super) fn write(&self, number: u64, batches: [&Batch; 2]) -> io::Result<()> {
        for side in 0..FILES.len() {
            let tree = self.tree(side).ok_or_else(unreadable)?;
            tree.edit(number, |edit| batches.into_iter().try_for_each(|batch| edit.apply(batch)))
                .inspect_err(|_| self.close(side, &tree))?;
        }
        Ok(())
    }

    pub(super) fn take_damage(&self) -> impl Iterator<Item = Finding> + use<> {
        let mut damage = self.damage.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut *damage).into_iter().flatten()
    }

    /// Gives nothing if the file is damaged.
    fn examine(&self, side: usize) -> io::Result<Option<Tree>> {
        match Tree::open(&*self.disk, FILES[side]) {
            Ok(tree) => return Ok(Some(tree)),
            Err(error) if error.kind() == ErrorKind::NotFound => self.note(side, "it is missing"),
            Err(error) if is_damage(&error) => self.note(side, &format!("it is damaged ({error})")),
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    fn note(&self, side: usize, text: &str) {
        let mut damage = self.damage.lock().unwrap_or_else(PoisonError::into_inner);
        damage[side] = Some(finding(FILES[side], text));
    }

    fn tree(&self, side: usize) -> Option<Arc<Tree>> {
        self.trees.read().unwrap_or_else(PoisonError::into_inner)[side].clone()
    }

    fn open_trees(&self) -> impl Iterator<Item = (usize, Arc<Tree>)> {
        (0..FILES.len()).filter_map(|side| Some((side, self.tree(side)?)))
    }

    fn set(&self, side: usize, tree: Option<Tree>) {
        self.trees.write().unwrap_or_else(PoisonError::into_inner)[side] = tree.map(Arc::new);
    }

    /// Another thread may have seen the same failure, and opened the file again since.
    fn close(&self, side: usize, failed: &Arc<Tree>) {
        failed.cut_off();
        let mut trees = self.trees.write().unwrap_or_else(PoisonError::into_inner);
        trees[side].take_if(|tree| Arc::ptr_eq(tree, failed));
    }
}

/// Makes a tree, which gets its `name` only once `fill` has made it whole.
pub(super) fn draft<T>(
    disk: &dyn Disk,
    name: &str,
    fill: impl FnOnce(Tree) -> io::Result<T>,
) -> io::Result<T> {
    let filled = disk.create(DRAFT_FILE).and_then(Tree::create).and_then(fill);
    let filled = filled.inspect_err(|_| drop(disk.remove(DRAFT_FILE)))?;
    disk.rename(DRAFT_FILE, name)?;
    disk.sync_names("").map(|()| filled)
}

pub(super) fn remove(disk: &dyn Disk, name: &str) -> io::Result<()> {
    match disk.remove(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

fn unreadable() -> io::Error {
    let text = "neither copy of the pier's records can be read; run `mesa check`";
    io::Error::new(ErrorKind::InvalidData, text)
}
