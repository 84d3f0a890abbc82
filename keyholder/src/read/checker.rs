//! The keyholder's own verification of each frame. It runs beside the writing of earlier ones.

use mesa_arena::Arena;
use mesa_wire::lockstep::{Hash, Prefix, VerifiedFrame};

use super::sink::Claimed;
use super::{Progress, ReadCx, ReadKey};
use crate::crypto::Cipher;
use crate::error::{Failure, Result};
use crate::runtime::{Context, Scratch};
use crate::store::CIPHERTEXT_END;

/// Bytes that the driver says are the next of a message.
pub(super) struct Frame {
    pub(super) bytes: FrameBytes,
    pub(super) frontier: Vec<Hash>,
}

pub(super) enum FrameBytes {
    Fetched(Arena),
    /// A message of one leaf, which came in its first page, or a block from the pier.
    Whole(Vec<u8>),
}

/// A frame that is verified and decrypted. Only a [`Checker`] makes one, and a sink takes no other.
pub(super) struct Checked {
    frame: Frame,
    offset: u64,
    jam_bytes: usize,
    prefix: Prefix,
}

pub(super) struct Checker {
    pub(super) message: Claimed,
    pub(super) cipher: Option<Cipher>,
    pub(super) prefix: Prefix,
}

/// Whether a download can check frames now.
#[derive(Default)]
pub(super) enum Checking {
    /// Not before it fetches, nor after a forgery.
    #[default]
    Stopped,
    Ready(Checker),
    /// A job has its checker.
    Busy,
}

pub(super) enum Rejection {
    /// The driver passed on bytes that are not the message's.
    Forged,
    Unusable(Failure),
}

impl Checked {
    /// Its part of the jam, and where that starts.
    pub(super) fn jam(&self) -> (u64, &[u8]) {
        let bytes = match &self.frame.bytes {
            FrameBytes::Fetched(arena) => arena.bytes(),
            FrameBytes::Whole(bytes) => bytes,
        };
        (self.offset, &bytes[..self.jam_bytes])
    }

    /// The hashes before its end, and after.
    pub(super) fn into_hashes(self) -> (Prefix, Vec<Hash>) {
        (self.prefix, self.frame.frontier)
    }
}

impl Checker {
    pub(super) fn check(&mut self, mut frame: Frame) -> Result<Checked, Rejection> {
        let bytes = match &mut frame.bytes {
            FrameBytes::Fetched(arena) => arena.bytes_mut(),
            FrameBytes::Whole(bytes) => bytes,
        };
        let Claimed { root, total_bytes } = self.message;
        let verified = self
            .prefix
            .verify(&root, total_bytes, bytes, &frame.frontier)
            .ok_or(Rejection::Forged)?;
        let offset = verified.offset();
        let jam_bytes = self.decrypt(verified).map_err(Rejection::Unusable)?;
        Ok(Checked { frame, offset, jam_bytes, prefix: self.prefix.clone() })
    }

    /// Returns how much of the frame is jam.
    fn decrypt(&self, frame: VerifiedFrame<'_>) -> Result<usize> {
        let offset = frame.offset();
        let mut bytes = frame.into_bytes();
        if let Some(cipher) = &self.cipher {
            let is_last = offset + bytes.len() as u64 == self.message.total_bytes;
            if is_last && bytes.split_off_last_mut().is_none_or(|end| *end != CIPHERTEXT_END) {
                bail!(
                    Value,
                    "the publisher's ciphertext does not end as it must; tell the publisher"
                );
            }
            cipher.apply(offset, bytes);
        }
        Ok(bytes.len())
    }
}

impl ReadCx<'_> {
    /// Starts checking the frames that have come, unless that is under way.
    pub(super) fn check_frames(&mut self, key: ReadKey) {
        let Progress::Downloading(download) = &mut self.reads.table[key].progress else { return };
        if download.unchecked.is_empty() {
            return;
        }
        let mut checker = match std::mem::replace(&mut download.checking, Checking::Busy) {
            Checking::Ready(checker) => checker,
            other => return download.checking = other,
        };
        let count = (Scratch::BYTES / self.reads.frame_bytes).clamp(1, download.unchecked.len());
        let frames: Vec<Frame> = download.unchecked.drain(..count).collect();
        let check = move || (frames.into_iter().map(|it| checker.check(it)).collect(), checker);
        self.work(check, move |cx, (checked, checker)| {
            cx.reads.table[key].progress.download().checking = Checking::Ready(checker);
            cx.take_checked(key, checked);
        });
    }

    pub(super) fn take_checked(&mut self, key: ReadKey, checked: Result<Vec<Checked>, Rejection>) {
        let download = self.reads.table[key].progress.download();
        match checked {
            Ok(frames) => download.checked.extend(frames),
            Err(rejection) => {
                download.checking = Checking::Stopped;
                download.unchecked.clear();
                if let Rejection::Unusable(failure) = rejection {
                    self.fail(key, failure);
                } else {
                    self.runtime.condemn_driver("a forged frame");
                    // If that driver is gone already, its successor must go back for these frames.
                    self.restart_read(key);
                }
            }
        }
        self.advance(key);
    }
}
