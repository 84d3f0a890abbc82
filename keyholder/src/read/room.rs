//! What a download must have to itself before it starts: its file's label, or a share of memory.

use super::sink::Claimed;
use super::{Read, ReadKey};
use crate::node::Node;

/// The memory that downloads into memory share. Small ones have more besides, so that they do not
/// wait for large ones.
const MEMORY_BUDGET_BYTES: u64 = 64 << 20;
const SMALL_MEMORY_BUDGET_BYTES: u64 = MEMORY_BUDGET_BYTES + (16 << 20);
const SMALL_BYTES: u64 = 1 << 20;

impl Node {
    pub(crate) fn unpark_reads(&mut self) {
        if std::mem::take(&mut self.reads.has_room_changed) {
            std::mem::take(&mut self.reads.parked).into_iter().for_each(|key| self.advance(key));
        }
    }

    /// Takes the label or the memory that a download needs, and returns whether it could.
    pub(super) fn claim_room(&mut self, key: ReadKey, message: Claimed) -> bool {
        let reads = &mut self.reads;
        let Some(Read { plan, .. }) = reads.table.get(&key) else { return false };
        if let Some(destination) = plan.destination() {
            return *reads.labels.entry(destination.label.clone()).or_insert(key) == key;
        }
        let bytes = message.total_bytes;
        let budget =
            if bytes <= SMALL_BYTES { SMALL_MEMORY_BUDGET_BYTES } else { MEMORY_BUDGET_BYTES };
        let host_has_room =
            plan.host.as_ref().is_none_or(|(asker, _)| self.hosts.has_room(asker.host));
        let is_leaf = bytes <= mesa_wire::lockstep::LEAF_BYTES as u64;
        let has_room = is_leaf || host_has_room && reads.reserved_bytes + bytes <= budget;
        reads.reserved_bytes += if has_room { bytes } else { 0 };
        has_room
    }

    pub(super) fn drop_download(&mut self, key: ReadKey) {
        let reads = &mut self.reads;
        let Some(read) = reads.table.get_mut(&key) else { return };
        let Some(download) = read.download.take() else { return };
        match read.plan.destination() {
            Some(destination) => drop(reads.labels.remove(&destination.label)),
            None => reads.reserved_bytes -= download.message.total_bytes,
        }
        reads.note_room();
    }
}
