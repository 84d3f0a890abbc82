//! Asking for the fragments of a Fine read, checking each, and gathering them.

use std::io;
use std::time::{Duration, Instant};

use mesa_arena::Shares;
use mesa_serf_proto::host::{Reply, Wait};
use mesa_serf_proto::pipe::{Origin, Reach, Way};
use mesa_wire::Ship;
use mesa_wire::legacy::{FRAGMENT_BYTES, Kind, Request, Response};

use super::encrypted::{MAX_ENCRYPTED_BYTES, OVERHEAD_BYTES};
use super::reader::FineRead;
use super::whole::unusable;
use crate::disk::{Bytes, scratch_file};
use crate::error::Cause;
use crate::legacy::fine::SIGNATURE_BYTES;
use crate::legacy::{LegacyCx, Refused, way_back};
use crate::read::ReadKey;
use crate::runtime::Context;

/// Reads of more than one fragment that may be under way, shared out. Each holds under 2 MiB.
const MAX_LONG_READS: u64 = 16;
/// After this many in a row, one of those gives its place to a read that would be refused.
const TIMEOUTS_OF_A_STALL: u32 = 3;

/// After this many in a row, the count may have been false or the publisher has gone, so a read
/// gives up its place and starts again.
const TIMEOUTS_OF_A_RESTART: u32 = 12;
/// Gathered bytes go to the scratch file in pieces of this size.
const SPILL_BYTES: usize = 256 << 10;

/// How long a read waits when its peer has had all the probes that it may.
const HELD_BACK: Duration = Duration::from_secs(4);

impl LegacyCx<'_> {
    pub(in crate::legacy) fn hear_fine_response(
        &mut self,
        ship: Ship,
        response: &Response<'_>,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let Request { number, path } = response.request;
        let (reads, index) = (&self.legacy.reads, u64::from(number) - 1);
        let mut keys = reads.by_path.get(path).cloned().unwrap_or_default();
        keys.retain(|key| reads.table[*key].ship == ship && reads.table[*key].pump.awaits(index));
        let name = &reads.table[*keys.first().ok_or(Refused::Unasked)?].name;
        let pass = self.keys.peer(ship).ok_or(Refused::FromStranger)?.pass;
        if !pass.verify(&name.fragment_statement(number, response.data), &response.signature) {
            return Err(Refused::Forged);
        }
        // Anyone can pass on a signed fragment, so it teaches no route.
        self.note_alive(ship);
        // One that is refused must not keep the fragment from the rest.
        let taken: Vec<_> =
            keys.iter().map(|&key| self.take_fragment(key, response, origin)).collect();
        taken.into_iter().collect()
    }

    pub(super) fn ask_for_fragments(&mut self, key: ReadKey) {
        let Some(via) = self.reads.unanswered(key).map(|read| read.source.via.clone()) else {
            return self.stop_fine(key);
        };
        let Some(fine) = self.legacy.reads.table.get(&key) else { return };
        let (ship, path, is_retry) = (fine.ship, fine.name.text.clone(), fine.pump.timeouts > 0);
        if fine.taken == fine.pump.count {
            return;
        }
        let is_probe = fine.pump.is_probing() && fine.pump.due().is_some();
        let way = match fine.source.filter(|_| !is_retry) {
            Some(source) => Way { reach: Reach::Named, ..way_back(&source) },
            None => self.way_to(ship, &via, is_retry),
        };
        if is_probe && !self.may_probe(ship, is_retry) {
            return self.watch_fine(key, self.now + HELD_BACK);
        }
        if self.keys.peer(ship).is_none() {
            self.ask_for_keys(ship, &way);
            self.reads().tell_of_missing_keys(key, ship);
            return self.watch_fine(key, self.now + HELD_BACK);
        }
        while let Some(fine) = self.legacy.reads.table.get_mut(&key) {
            let Some(index) = fine.pump.due().filter(|_| fine.gathered.len() < 2 * SPILL_BYTES)
            else {
                let deadline = fine.pump.deadline();
                return self.watch_fine(key, deadline);
            };
            fine.pump.sent(self.now, index);
            let request = Request { number: index as u32 + 1, path: &path };
            self.send_legacy(ship, &way, Kind::Request, &request.encode());
        }
    }

    fn watch_fine(&mut self, key: ReadKey, at: Instant) {
        let expire = Self::later(move |cx| {
            let FineRead { ship, pump, source, .. } = &mut cx.legacy.reads.table[key];
            let (ship, has_expired) = (*ship, pump.expire(cx.now));
            let is_stuck = source.is_some() && pump.timeouts >= TIMEOUTS_OF_A_RESTART;
            let is_alone = cx.reads.unanswered(key).is_some_and(|it| !it.is_asked_in_mesa);
            if has_expired && pump.timeouts == 2 && is_alone {
                let text = format!("waiting for {ship} to answer over Fine, to which it is pinned");
                cx.reads().tell_of_wait(key, Wait::Silence, text);
                cx.routes().doubt(ship);
            }
            if is_stuck { cx.restart_fine(key) } else { cx.ask_for_fragments(key) }
        });
        self.legacy.reads.table[key].timeout.set(self.runtime, at - self.now, expire);
    }

    fn take_fragment(
        &mut self,
        key: ReadKey,
        response: &Response<'_>,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let (index, count) = (u64::from(response.request.number) - 1, u64::from(response.count));
        let is_first = self.legacy.reads.table.get(&key).is_some_and(|fine| fine.source.is_none());
        if is_first && count > 1 && self.reads.unanswered(key).is_none() {
            // Mesa has answered first.
            return Ok(());
        }
        if is_first && count > 1 && !self.admit_long_read(key) {
            return Err(Refused::OverLimit);
        }
        let Some(fine) = self.legacy.reads.table.get_mut(&key) else { return Ok(()) };
        if is_first && count > 1 {
            fine.pump.count = count;
        }
        if count != fine.pump.count {
            // No signature covers the count, so either may be the false one.
            self.restart_fine(key);
            return Err(Refused::Forged);
        }
        fine.pump.answer(self.now, index);
        if !origin.relayed || fine.source.is_none_or(|source| source.relayed) {
            fine.source = Some(*origin);
        }
        fine.early.insert(index, response.data.to_vec());
        while let Some(mut data) = fine.early.remove(&fine.taken) {
            fine.taken += 1;
            if fine.taken < count {
                data.resize(FRAGMENT_BYTES, 0);
            }
            fine.gathered.extend(data);
        }
        self.advance_fine(key);
        Ok(())
    }

    fn admit_long_read(&mut self, key: ReadKey) -> bool {
        let Some(holder) = self.reads.unanswered(key).map(|read| read.holder) else {
            return false;
        };
        while holder.0.is_none_or(|host| self.runtime.has_room(host)) {
            let (reads, mut shares) =
                (&mut self.legacy.reads, Shares::new(MAX_LONG_READS, Duration::ZERO));
            reads.long_reads.values().for_each(|&holder| shares.add(self.now, holder, 1));
            if shares.admits(self.now, holder, 1) {
                reads.long_reads.insert(key, holder);
                return true;
            }
            let has_stalled =
                |key: &ReadKey| reads.table[*key].pump.timeouts >= TIMEOUTS_OF_A_STALL;
            let Some(stalled) = reads.long_reads.keys().copied().find(has_stalled) else { break };
            self.restart_fine(stalled);
        }
        false
    }

    fn advance_fine(&mut self, key: ReadKey) {
        self.ask_for_fragments(key);
        let fine = self.legacy.reads.table.get_mut(&key).filter(|fine| !fine.is_busy);
        let (Some(fine), Some(read)) = (fine, self.reads.unanswered(key)) else { return };
        let is_whole = fine.taken == fine.pump.count;
        if !is_whole && fine.gathered.len() < SPILL_BYTES {
            return;
        }
        let offset = fine.spilled.as_ref().map_or(0, |(_, bytes)| *bytes);
        let done = offset + fine.gathered.len() as u64;
        let max_bytes = read.max_bytes;
        let overhead = SIGNATURE_BYTES + fine.secret.as_ref().map_or(0, |_| OVERHEAD_BYTES);
        if fine.secret.is_some() && done > overhead + MAX_ENCRYPTED_BYTES {
            let text = format!(
                "an encrypted value may be at most {MAX_ENCRYPTED_BYTES} bytes over Fine; have the publisher speak Mesa"
            );
            return self.reads().fail(key, Cause::TooLarge.says(text));
        }
        if done.saturating_sub(overhead) > max_bytes {
            return self.reads().fail(
                key,
                failure!(
                    TooLarge,
                    "the value is over the {max_bytes} bytes allowed; save it to a file"
                ),
            );
        }
        let (serial, gathered) = (fine.serial, std::mem::take(&mut fine.gathered));
        let (file, disk) = (fine.spilled.take().map(|(file, _)| file), self.runtime.disk());
        fine.is_busy = true;
        if is_whole && file.is_none() {
            return self.check_whole(key, Bytes::held(gathered));
        }
        let total = fine.pump.count * FRAGMENT_BYTES as u64;
        if let Some(asker) = read.watcher {
            self.runtime.reply(asker, Reply::Progress { done, total, ready: 0 });
        }
        let spill = move || {
            let file = file.map_or_else(|| scratch_file(&*disk, serial), Ok)?;
            file.write_at(offset, &gathered).map(|()| file)
        };
        self.work(spill, move |cx, file: io::Result<_>| {
            let Some(fine) = cx.legacy.reads.find(key, serial) else { return };
            match file {
                Ok(file) if is_whole => cx.check_whole(key, Bytes::of_file(file, done)),
                Ok(file) => {
                    (fine.spilled, fine.is_busy) = (Some((file, done)), false);
                    cx.advance_fine(key);
                }
                Err(error) => cx.reads().fail(key, unusable(error.into())),
            }
        });
    }
}
