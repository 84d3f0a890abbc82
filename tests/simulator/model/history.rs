//! A running hash of what a world does, by which two runs are compared.

use std::hash::{Hash, Hasher};

use mesa_serf_proto::host::Reply;

#[derive(Default)]
pub(super) struct History(blake3::Hasher);

impl History {
    pub(super) fn note(&mut self, event: impl Hash) {
        event.hash(self);
    }

    /// Tasks check the values and messages that they are given, so the kind is enough for those.
    pub(super) fn note_reply(&mut self, reply: &Reply) {
        match reply {
            Reply::Sage { .. }
            | Reply::Case { .. }
            | Reply::Plea { .. }
            | Reply::PleaFile { .. }
            | Reply::Boon { .. }
            | Reply::BoonFile { .. } => self.note(std::mem::discriminant(reply)),
            // The one thing in it that a seed does not decide.
            Reply::Status { json } => {
                self.note(json.replace(&format!("\"keyholder_pid\":{}", std::process::id()), ""));
            }
            _ => self.note(format!("{reply:?}")),
        }
    }
}

impl Hasher for History {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(*self.0.finalize().as_bytes().first_chunk().unwrap())
    }
}
