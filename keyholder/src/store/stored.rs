//! A jam that the pier keeps: in a record if it is small, and otherwise in a message file.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use mesa_serf_proto::host::Reply;
use mesa_wire::lockstep::Hash;
use serde::{Deserialize, Serialize};

use super::StoreCx;
use super::intake::{Errand, Intake, Value};
use super::jam_source::{Jam, JamSource};
use super::message::Message;
use super::writer::{Writer, Written};
use crate::crypto::Cipher;
use crate::disk::{Bytes, Disk};
use crate::error::{Cause, Doing, Result, damaged, disk_failure};
use crate::records::{Database, Kind, Record, Records};
use crate::runtime::{Context, Done};

pub(crate) const VALUES_FOLDER: &str = "values";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Stored {
    /// The jam itself, encrypted afresh whenever it is sent.
    Inline(Vec<u8>),
    File(Box<MessageFile>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MessageFile {
    number: u64,
    total_bytes: u64,
    root: Hash,
    /// The hash of the jam.
    digest: Hash,
    /// What it is encrypted with. If keys change, it is written again under the new ones.
    cipher: Option<Cipher>,
}

/// Says that a file is in use. A crash can leave a file with no such record, but never the reverse.
#[derive(Serialize, Deserialize)]
struct InUse;

impl Record for InUse {
    const KIND: Kind = Kind::StoredFile;
    type Key = u64;
}

/// The host that a long copy is for. It hears of progress, and the copy stops if it goes.
struct Copying {
    errand: Option<Errand>,
    number: u64,
    cipher: Option<Cipher>,
    then: Done<Stored>,
}

impl Stored {
    pub(crate) fn digest(&self) -> Hash {
        match self {
            Self::Inline(jam) => blake3::hash(jam).into(),
            Self::File(file) => file.digest,
        }
    }

    /// The length of the jam.
    pub(crate) fn jam_bytes(&self) -> u64 {
        match self {
            Self::Inline(jam) => jam.len() as u64,
            Self::File(file) => file.total_bytes - u64::from(file.cipher.is_some()),
        }
    }

    /// Whether it can be sent under `cipher` without being written again.
    pub(crate) fn suits(&self, cipher: Option<&Cipher>) -> bool {
        !matches!(self, Self::File(file) if file.cipher.as_ref() != cipher)
    }

    /// Where it is in the pier, unless it is in its record.
    pub(crate) fn file_name(&self) -> Option<String> {
        if let Self::File(file) = self { Some(file_name(file.number)) } else { None }
    }

    /// The jam, each read of which is checked.
    pub(crate) fn jam(self, disk: &dyn Disk) -> io::Result<Bytes> {
        let cipher = if let Self::File(file) = &self { file.cipher.clone() } else { None };
        Ok(self.open(disk, None)?.into_jam(cipher))
    }

    /// The message under a `cipher` that it [suits](Self::suits).
    pub(crate) fn open(self, disk: &dyn Disk, cipher: Option<&Cipher>) -> io::Result<Message> {
        match self {
            Self::Inline(jam) => Ok(Message::of_jam(jam, cipher)),
            Self::File(stored) => {
                let MessageFile { number, total_bytes, root, .. } = *stored;
                Ok(Message { file: disk.open(&file_name(number))?, total_bytes, root })
            }
        }
    }
}

pub(super) fn mark_in_use(records: &mut Records, stored: &Stored) {
    if let Stored::File(file) = stored {
        records.put(&file.number, &InUse);
    }
}

/// Deletes the files that a crash left behind, and returns a number that no file has.
pub(super) fn sweep(disk: &dyn Disk, database: &Database) -> io::Result<u64> {
    let in_use: BTreeSet<u64> = database.all::<InUse>()?.into_keys().collect();
    for number in disk.list(VALUES_FOLDER)?.iter().filter_map(|name| name.parse().ok()) {
        if !in_use.contains(&number) {
            disk.remove(&file_name(number))?;
        }
    }
    Ok(in_use.last().map_or(0, |last| last + 1))
}

impl StoreCx<'_> {
    /// Stores a host's value under `cipher`. If it is small, that takes no job.
    /// `then` must either record the value and [keep](Self::keep) it, or [discard](Self::discard_stored) it.
    pub(crate) fn store_value(
        &mut self,
        intake: Intake,
        cipher: Option<Cipher>,
        then: Done<Stored>,
    ) {
        if self.check_space().is_ok() {
            return self.store_now(intake, cipher, then);
        }
        // Some may have been freed since the last look.
        let database = self.runtime.database();
        self.work(move || database.tend(), |cx, ()| cx.store_now(intake, cipher, then));
    }

    fn store_now(
        &mut self,
        Intake { value, errand, is_filed, .. }: Intake,
        cipher: Option<Cipher>,
        then: Done<Stored>,
    ) {
        if let Err(failure) = errand.check().and(self.check_space()) {
            return self.runtime.answer(then, Err(failure));
        }
        let wanted = errand.clone();
        let then = Self::then(move |cx, stored| {
            let stored = cx.unless_cancelled(&wanted, stored);
            cx.runtime.answer(then, stored);
        });
        let shape = move |jam| match jam {
            Jam::Inline(jam) if is_filed => Jam::Large(JamSource::of_bytes(jam)),
            jam => jam,
        };
        match value {
            Value::Jam(jam) => self.store_jam(None, shape(jam), cipher, then),
            Value::File { items, content } => {
                let (disk, scratch) = (self.runtime.disk(), self.runtime.scratch());
                self.work(
                    move || Jam::of_file(&*disk, &scratch, &items, content),
                    move |cx, jam| match jam {
                        Ok(jam) => cx.store_jam(Some(errand), shape(jam), cipher, then),
                        Err(failure) => cx.runtime.answer(then, Err(failure)),
                    },
                );
            }
        }
    }

    /// The last of the disk is kept for the changes that free some.
    pub(super) fn check_space(&self) -> Result<()> {
        self.runtime.shortage().map_or(Ok(()), |text| Err(Cause::Disk.says(text)))
    }

    /// Discards a value whose request has been cancelled.
    pub(super) fn unless_cancelled(
        &mut self,
        errand: &Errand,
        stored: Result<Stored>,
    ) -> Result<Stored> {
        let Err(cancelled) = errand.check() else { return stored };
        stored.into_iter().for_each(|stored| self.discard_stored(stored));
        Err(cancelled)
    }

    /// Writes a copy of a stored value under another cipher.
    pub(crate) fn reseal(&mut self, stored: Stored, cipher: Option<Cipher>, then: Done<Stored>) {
        let Stored::File(old) = stored else { return self.runtime.answer(then, Ok(stored)) };
        let (disk, digest) = (self.runtime.disk(), old.digest);
        let open = move || {
            disk.open(&file_name(old.number))
                .map(|file| JamSource::of_message(file, old.total_bytes, old.cipher))
        };
        let unreadable = |error: &io::Error| Err(disk_failure("read a stored value", error));
        self.work(open, move |cx, source| match source {
            Err(error) => cx.runtime.answer(then, unreadable(&error)),
            Ok(source) => {
                let check = Self::then(move |cx, copy: Result<Stored, _>| match copy {
                    Ok(copy) if copy.digest() != digest => {
                        cx.discard_stored(copy);
                        cx.runtime.answer(then, unreadable(&damaged("it")));
                    }
                    copy => cx.runtime.answer(then, copy),
                });
                cx.store_jam(None, Jam::Large(source), cipher, check);
            }
        });
    }

    /// Marks a value's file as in use, in the same commit as the record that names it.
    pub(crate) fn keep(&mut self, stored: &Stored) {
        mark_in_use(self.runtime.records(), stored);
    }

    /// Deletes a value's file once no durable record names it.
    pub(crate) fn discard_stored(&mut self, stored: Stored) {
        if let Stored::File(file) = stored {
            self.runtime.remove::<InUse>(&file.number);
            self.when_durable(move |cx| cx.delete_file(file_name(file.number)));
        }
    }

    /// Deletes a file that a host wants gone, even if the disk is too full to record that. A crash
    /// then leaves a record whose file is missing, which costs no more than the host asked for.
    pub(super) fn free_if_stuck(&mut self, stored: &Stored) {
        let Some(name) = stored.file_name() else { return };
        self.when_durable_or_stuck(move |cx| {
            if cx.runtime.is_stuck() {
                cx.delete_file(name);
            }
        });
    }

    pub(super) fn store_jam(
        &mut self,
        errand: Option<Errand>,
        jam: Jam,
        cipher: Option<Cipher>,
        then: Done<Stored>,
    ) {
        let source = match jam {
            Jam::Inline(jam) => return self.runtime.answer(then, Ok(Stored::Inline(jam))),
            Jam::Large(source) => source,
        };
        let (disk, number) = (self.runtime.disk(), self.store.next_file_number);
        self.store.next_file_number += 1;
        let copying = Copying { errand, number, cipher: cipher.clone(), then };
        self.work(
            move || disk.create(&file_name(number)).map(|file| Writer::new(source, cipher, file)),
            |cx, writer| match writer {
                Ok(writer) => cx.copy(writer, copying),
                Err(error) => cx.end_copy(copying, Err(error)),
            },
        );
    }

    fn copy(&mut self, mut writer: Writer, copying: Copying) {
        if let Some(errand @ Errand { asker, .. }) = &copying.errand {
            if !self.runtime.is_connected(asker.host) || errand.check().is_err() {
                return self.end_copy(copying, Err(io::ErrorKind::ConnectionAborted.into()));
            }
            self.runtime.reply(
                asker,
                Reply::Progress { done: writer.written_bytes, total: writer.total_bytes, ready: 0 },
            );
        }
        let (disk, scratch): (Arc<dyn Disk>, _) = (self.runtime.disk(), self.runtime.scratch());
        let step = move || {
            let written = writer.step(&scratch)?;
            if written.is_some() {
                disk.sync_names(VALUES_FOLDER)?;
            }
            Ok((writer, written))
        };
        self.work(step, |cx, stepped| match stepped {
            Ok((writer, None)) => cx.copy(writer, copying),
            Ok((_, Some(written))) => cx.end_copy(copying, Ok(written)),
            Err(error) => cx.end_copy(copying, Err(error)),
        });
    }

    fn end_copy(&mut self, copying: Copying, written: io::Result<Written>) {
        let Copying { number, cipher, then, .. } = copying;
        let stored =
            written.map(|Written { message: Message { total_bytes, root, .. }, digest }| {
                Stored::File(Box::new(MessageFile { number, total_bytes, root, digest, cipher }))
            });
        if stored.is_err() {
            self.delete_file(file_name(number));
        }
        self.runtime.answer(then, stored.doing("store the file"));
    }
}

fn file_name(number: u64) -> String {
    format!("{VALUES_FOLDER}/{number}")
}
