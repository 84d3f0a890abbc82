//! A ship's disk, which keeps only the promises of `Disk` and `DiskFile`, and can be made to fail.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::Hasher;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use mesa_keyholder::{Disk, DiskFile};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::file::{Image, Inode};
use super::history::History;
use super::memory;

#[derive(Clone)]
pub(crate) struct SimDisk(Arc<Mutex<State>>);

pub(crate) type Files = BTreeMap<String, Image>;

/// A file outside the pier.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HostFile(usize);

/// What happens to a change: a write, a resize, a sync, or a change of name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DiskFault {
    /// This one fails. A write is torn, and a sync loses some of what it should have kept.
    Error,
    /// From this one on, nothing can be written until the disk is repaired.
    Full,
    /// The power fails just before it, and each unsynced page and name survives by this chance.
    PowerCut { survival_percent: u8 },
}

/// A broken promise, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defect {
    IgnoresSyncs,
    IgnoresSyncsOfHostFiles,
    GarblesHostFiles,
}

struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Each is atomic, and within one folder.
    unsynced_names: Vec<Vec<(String, Option<usize>)>>,
    /// Rises when the keyholder dies, so that its destructors cannot tidy up.
    mount: u64,
    changes: u64,
    history: History,
    planned: Option<(u64, DiskFault)>,
    is_full: bool,
    capacity_bytes: Option<u64>,
    failing_reads: u32,
    syncs_until_failure: Option<u64>,
    has_lost_power: bool,
    defect: Option<Defect>,
    rng: Rng,
}

/// The disk as one run of the keyholder sees it.
#[derive(Clone)]
struct Mount {
    disk: SimDisk,
    number: u64,
}

struct Handle {
    mount: Mount,
    inode: usize,
    is_hosts: bool,
}

impl SimDisk {
    pub(crate) fn create_host_file(&self, image: Image) -> HostFile {
        self.with(|state| HostFile(state.add(Inode::synced(image))))
    }

    /// A real descriptor that stands for the file, and holds only its number.
    pub(crate) fn descriptor(&self, file: HostFile) -> File {
        memory_file(&file.0.to_le_bytes()).expect("the process may make a memfd")
    }

    /// What a power cut could not take from the file.
    pub(crate) fn durable(&self, file: HostFile) -> Image {
        self.with(|state| state.inodes[file.0].durable.clone())
    }

    /// How many changes have been tried.
    pub(crate) fn changes(&self) -> u64 {
        self.with(|state| state.changes)
    }

    /// Lets `after` more changes through, and makes the next one fail.
    pub(crate) fn plan(&self, after: u64, fault: DiskFault) {
        self.with(|state| state.planned = Some((state.changes + after, fault)));
    }

    pub(crate) fn has_plan(&self) -> bool {
        self.with(|state| state.planned.is_some())
    }

    /// Frees space, and calls off any planned fault.
    pub(crate) fn repair(&self) {
        self.with(|state| {
            (state.planned, state.is_full, state.syncs_until_failure) = (None, false, None)
        });
    }

    /// Lets the pier take up this much more than it does, however it frees and uses space.
    pub(crate) fn leave_free(&self, bytes: u64) {
        self.with(|state| state.capacity_bytes = Some(state.used_bytes() + bytes));
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.with(|state| state.used_bytes())
    }

    /// Lets this many syncs through, and fails the next.
    pub(crate) fn fail_next_sync_after(&self, syncs: u64) {
        self.with(|state| state.syncs_until_failure = Some(syncs));
    }

    /// Fails the next few reads of the pier.
    pub(crate) fn fail_reads(&self, count: u32) {
        self.with(|state| state.failing_reads = count);
    }

    /// The pier's files as they are.
    pub(crate) fn files(&self) -> Files {
        self.with(|state| {
            let file = |(name, &inode): (&String, &usize)| {
                (name.clone(), state.inodes[inode].live.clone())
            };
            state.names.iter().map(file).collect()
        })
    }

    /// Gives a file other content behind the node's back, or deletes it. It stays the same file.
    pub(crate) fn replace(&self, name: &str, image: Option<Image>) {
        self.with(|state| {
            let inode = image.map(|image| {
                let inode = state.find(name).unwrap_or_else(|_| state.add(Inode::default()));
                state.inodes[inode] = Inode::synced(image);
                inode
            });
            let edit = [(name.to_owned(), inode)];
            state.unsynced_names.retain(|edits| edits.iter().all(|(other, _)| other != name));
            apply(&mut state.names, &edit);
            apply(&mut state.durable_names, &edit);
        });
    }

    /// Puts the pier back as it was: as a copy of it, or in place as a snapshot of the disk would.
    pub(crate) fn put_back(&self, files: &Files, is_copy: bool) {
        let now = self.files();
        let gone = now.keys().filter(|name| is_copy || !files.contains_key(*name));
        gone.for_each(|name| self.replace(name, None));
        files.iter().for_each(|(name, image)| self.replace(name, Some(image.clone())));
    }

    pub(crate) fn plant(&self, defect: Defect) {
        self.with(|state| state.defect = Some(defect));
    }

    pub(super) fn new(rng: Rng) -> Self {
        Self(Arc::new(Mutex::new(State {
            inodes: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_names: Vec::new(),
            mount: 0,
            changes: 0,
            history: History::default(),
            planned: None,
            is_full: false,
            capacity_bytes: None,
            failing_reads: 0,
            syncs_until_failure: None,
            has_lost_power: false,
            defect: None,
            rng,
        })))
    }

    pub(crate) fn mount(&self) -> Arc<dyn Disk> {
        Arc::new(Mount { disk: self.clone(), number: self.with(|state| state.mount) })
    }

    pub(super) fn fingerprint(&self) -> u64 {
        self.with(|state| state.history.finish())
    }

    pub(super) fn unmount(&self) {
        self.with(|state| state.mount += 1);
    }

    pub(super) fn cut_power(&self, survival_percent: u8) {
        self.with(|state| state.cut_power(survival_percent));
    }

    /// Whether the power has failed since this was last called.
    pub(super) fn take_power_loss(&self) -> bool {
        self.with(|state| std::mem::take(&mut state.has_lost_power))
    }

    fn with<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        memory::uncounted(|| act(&mut self.0.lock().unwrap()))
    }
}

impl State {
    fn add(&mut self, inode: Inode) -> usize {
        self.inodes.push(inode);
        self.inodes.len() - 1
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn used_bytes(&self) -> u64 {
        self.names.values().map(|&inode| self.inodes[inode].used_bytes()).sum()
    }

    /// Counts a change, and fails it if that is the plan.
    fn admit(&mut self, needs_space: bool) -> io::Result<()> {
        let fault = self.planned.take_if(|(at, _)| *at == self.changes).map(|(_, fault)| fault);
        self.changes += 1;
        self.is_full |= fault == Some(DiskFault::Full);
        if let Some(DiskFault::PowerCut { survival_percent }) = fault {
            self.cut_power(survival_percent);
        }
        match fault {
            None | Some(DiskFault::Full) if !(self.is_full && needs_space) => Ok(()),
            None | Some(DiskFault::Full) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
            Some(_) => Err(io::Error::from_raw_os_error(libc::EIO)),
        }
    }

    fn change_names(&mut self, edits: &[(&str, Option<usize>)]) {
        let edits: Vec<_> = edits.iter().map(|&(name, inode)| (name.to_owned(), inode)).collect();
        self.history.note(&edits);
        apply(&mut self.names, &edits);
        let by_folder = edits.chunk_by(|one, other| folder_of(&one.0) == folder_of(&other.0));
        self.unsynced_names.extend(by_folder.map(<[_]>::to_vec));
    }

    fn cut_power(&mut self, survival_percent: u8) {
        let mut survives = || self.rng.u8(..100) < survival_percent;
        for inode in &mut self.inodes {
            inode.write_back(&mut survives);
            inode.revert();
        }
        for edits in self.unsynced_names.drain(..).filter(|_| survives()) {
            apply(&mut self.durable_names, &edits);
        }
        self.names = self.durable_names.clone();
        self.mount += 1;
        self.has_lost_power = true;
    }
}

impl Mount {
    fn with<T>(&self, act: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let gone = || Err(io::Error::other("the process is dead"));
        self.disk.with(|state| if state.mount == self.number { act(state) } else { gone() })
    }

    fn handle(&self, inode: usize, is_hosts: bool) -> Arc<dyn DiskFile> {
        Arc::new(Handle { mount: self.clone(), inode, is_hosts })
    }
}

impl Disk for Mount {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.with(|state| Ok(self.handle(state.find(name)?, false)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.with(|state| {
            state.admit(true)?;
            let inode = state.add(Inode::default());
            state.change_names(&[(name, Some(inode))]);
            Ok(self.handle(inode, false))
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.with(|state| {
            let inode = state.find(from)?;
            state.admit(true).map(|()| state.change_names(&[(from, None), (to, Some(inode))]))
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.with(|state| {
            state.find(name)?;
            state.admit(false).map(|()| state.change_names(&[(name, None)]))
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.with(|state| {
            let names = state.names.keys().filter(|name| folder_of(name) == folder);
            Ok(names.map(|name| name[folder.len()..].trim_start_matches('/').to_owned()).collect())
        })
    }

    fn sync_names(&self, folder: &str) -> io::Result<()> {
        self.with(|state| {
            state.admit(false)?;
            let is_here = |edits: &mut Vec<(String, _)>| folder_of(&edits[0].0) == folder;
            for edits in state.unsynced_names.extract_if(.., is_here) {
                apply(&mut state.durable_names, &edits);
            }
            Ok(())
        })
    }

    fn adopt(&self, file: File) -> io::Result<Arc<dyn DiskFile>> {
        let mut number = [0; size_of::<usize>()];
        file.read_exact_at(&mut number, 0)?;
        Ok(self.handle(usize::from_le_bytes(number), true))
    }

    fn birthmark(&self, name: &str) -> io::Result<u128> {
        self.with(|state| Ok(state.find(name)? as u128))
    }

    fn lend(&self, name: &str) -> io::Result<File> {
        self.with(|state| memory_file(&state.inodes[state.find(name)?].live.to_vec()))
    }
}

impl DiskFile for Handle {
    fn size(&self) -> io::Result<u64> {
        self.mount.with(|state| Ok(state.inodes[self.inode].live.size()))
    }

    fn generation(&self) -> io::Result<u128> {
        self.mount.with(|state| Ok(state.inodes[self.inode].generation))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if offset + buffer.len() as u64 > self.size()? && !buffer.is_empty() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.mount.disk.with(|state| {
            if !self.is_hosts && state.failing_reads > 0 {
                state.failing_reads -= 1;
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            state.inodes[self.inode].live.read(offset, buffer);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.mount.with(|state| {
            let added = state.inodes[self.inode].bytes_added_by(offset, bytes.len());
            if !self.is_hosts
                && state
                    .capacity_bytes
                    .is_some_and(|it| added > 0 && state.used_bytes() + added > it)
            {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            state.history.note((self.inode, offset, bytes));
            let outcome = state.admit(true);
            let written = match outcome {
                Ok(()) => bytes.len(),
                Err(_) if state.has_lost_power => 0,
                // A real write stops short at a sector's edge.
                Err(_) => state.rng.usize(..=bytes.len()) / 512 * 512,
            };
            state.inodes[self.inode].write(offset, &bytes[..written]);
            if self.is_hosts && state.defect == Some(Defect::GarblesHostFiles) && written > 0 {
                state.inodes[self.inode].write(offset, &[!bytes[0]]);
            }
            outcome
        })
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let grows = size > self.size()?;
        self.mount.with(|state| {
            state.history.note((self.inode, size));
            state.admit(grows).map(|()| state.inodes[self.inode].resize(size))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.mount.with(|state| {
            state.history.note(self.inode);
            if state.syncs_until_failure == Some(0) {
                state.planned = Some((state.changes, DiskFault::Error));
            }
            state.syncs_until_failure = state.syncs_until_failure.and_then(|it| it.checked_sub(1));
            let outcome = state.admit(false);
            let inode = &mut state.inodes[self.inode];
            match (&outcome, state.defect) {
                (Ok(()), Some(Defect::IgnoresSyncs)) => {}
                (Ok(()), Some(Defect::IgnoresSyncsOfHostFiles)) if self.is_hosts => {}
                (Ok(()), _) => inode.write_back(|| true),
                // Linux marks the pages that it failed to write as clean, so a second sync proves
                // nothing. They read as written for as long as they stay in its cache.
                (Err(_), _) => {
                    inode.write_back(|| state.rng.bool());
                    if state.rng.bool() {
                        inode.evict();
                    }
                }
            }
            outcome
        })
    }

    fn forget_cache(&self) -> io::Result<()> {
        self.mount.with(|state| {
            let inode = &mut state.inodes[self.inode];
            if !matches!(state.defect, Some(Defect::IgnoresSyncs | Defect::IgnoresSyncsOfHostFiles))
            {
                inode.write_back(|| true);
                inode.evict();
            }
            Ok(())
        })
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "inode {}", self.inode)
    }
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn apply(names: &mut BTreeMap<String, usize>, edits: &[(String, Option<usize>)]) {
    for (name, inode) in edits {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

fn memory_file(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("simulated", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(bytes)?;
    file.rewind()?;
    Ok(file)
}
