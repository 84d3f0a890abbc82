//! Reading a public value over Fine, beside a read in Mesa that gets no answer or instead of one.
//!
//! Fragments are checked as they come and gathered in a scratch file. Nothing reaches the host
//! until the signature of the whole message holds too.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Failure, Protocol, Reply, SaveForm, Space, Wait};
use mesa_serf_proto::pipe::{Origin, Reach, Way};
use mesa_wire::legacy::{FRAGMENT_BYTES, Kind, Request, Response};
use mesa_wire::{Rank, Ship};

use super::file_output::FileOutput;
use super::layout::Layout;
use super::{Fetched, Read, ReadKey, Target};
use crate::crypto::Pass;
use crate::disk::DiskFile;
use crate::error::disk_failure;
use crate::legacy::fine::{Name, SIGNATURE_BYTES};
use crate::legacy::{Bytes, FALLBACK_AFTER, Pump, Refused, Unshaped, scratch_file, way_back};
use crate::node::{Node, Scratch, Turn};

/// Reads of more than one fragment that may be under way. Each holds under 2 MiB.
const MAX_LONG_READS: usize = 16;

/// After this many in a row, the count may have been false or the publisher has gone, so a read
/// gives up its place and starts again.
const TIMEOUTS_OF_A_RESTART: u32 = 12;
/// Gathered bytes go to the scratch file in pieces of this size.
const SPILL_BYTES: usize = 256 << 10;

/// How long a read waits when its peer has had all the probes that it may.
const HELD_BACK: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(crate) struct FineReads {
    table: BTreeMap<ReadKey, FineRead>,
    by_path: BTreeMap<String, Vec<ReadKey>>,
    long_reads: usize,
}

struct FineRead {
    serial: u64,
    ship: Ship,
    name: Name,
    pump: Pump,
    /// Where answers come from, once one has.
    source: Option<Origin>,
    timer_at: Option<Instant>,
    /// Fragments that came before their turn.
    early: BTreeMap<u64, Vec<u8>>,
    /// How many have been taken in order, and those of their bytes that are not in the file.
    taken: u64,
    gathered: Vec<u8>,
    spilled: Option<(Arc<dyn DiskFile>, u64)>,
    /// Whether a job is writing to the file, or checking the whole.
    is_busy: bool,
}

impl FineReads {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    fn find(&mut self, key: ReadKey, serial: u64) -> Option<&mut FineRead> {
        self.table.get_mut(&key).filter(|fine| fine.serial == serial)
    }
}

impl Read {
    fn suits_fine(&self) -> bool {
        let has_answer = self.download.is_some()
            || self.asked.as_ref().is_some_and(|asked| asked.accepted.is_some());
        let is_public = self.plan.source.space == Space::Public && !self.plan.is_attestation;
        // Fine has neither the extensions nor the signature that a bundle keeps.
        let needs_mesa = self.plan.is_question
            || self.plan.is_sealed
            || crate::extension::Kind::of(&self.plan.source.path).is_some();
        is_public && !needs_mesa && self.done.is_some() && !has_answer
    }
}

impl Node {
    /// Starts a read over Fine if its publisher is pinned to that and the pier lacks the value, and
    /// returns whether it did.
    pub(super) fn ask_by_fine_alone(&mut self, key: ReadKey) -> bool {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return false;
        };
        let ship = read.plan.source.ship;
        if self.agreement(ship).pin == Some(Protocol::Legacy) {
            let is_held = self.locate_source(&read.plan.source.clone()).is_ok_and(|(_, held)| held);
            return !is_held && self.start_fine(key);
        }
        // The keys may have changed or come, and with them the name.
        if self.legacy.reads.table.contains_key(&key) {
            if self.speaks_mesa(ship) || !self.start_fine(key) {
                self.stop_fine(key);
            }
        } else if ship.rank() == Rank::Comet && self.keys.peer(ship).is_none() {
            // A comet that is silent in Mesa never gives its keys, so this is never asked there.
            self.fall_back_to_fine(key);
        }
        false
    }

    /// A read has had no answer in Mesa for a moment.
    pub(super) fn fall_back_to_fine(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return;
        };
        let ship = read.plan.source.ship;
        let is_legacy = self.agreement(ship).agreed == Some(Protocol::Legacy);
        self.after(if is_legacy { Duration::ZERO } else { FALLBACK_AFTER }, move |node| {
            if !node.speaks_mesa(ship) {
                node.start_fine(key);
            }
        });
    }

    pub(super) fn stop_fine(&mut self, key: ReadKey) {
        let reads = &mut self.legacy.reads;
        let Some(fine) = reads.table.remove(&key) else { return };
        reads.long_reads -= usize::from(fine.pump.count > 1);
        let mut keys = reads.by_path.remove(&fine.name.text).unwrap_or_default();
        keys.retain(|&other| other != key);
        if !keys.is_empty() {
            reads.by_path.insert(fine.name.text, keys);
        }
    }

    pub(crate) fn hear_fine_response(
        &mut self,
        ship: Ship,
        response: &Response<'_>,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let Request { number, path } = response.request;
        let (reads, index) = (&self.legacy.reads, u64::from(number) - 1);
        let mut keys = reads.by_path.get(path).cloned().unwrap_or_default();
        keys.retain(|key| reads.table[key].ship == ship && reads.table[key].pump.awaits(index));
        let name = &reads.table[keys.first().ok_or(Refused::Unasked)?].name;
        let pass = self.keys.peer(ship).ok_or(Refused::FromStranger)?.pass;
        if !pass.verify(&name.fragment_statement(number, response.data), &response.signature) {
            return Err(Refused::Forged);
        }
        // Anyone can pass on a signed fragment, so it teaches no route.
        self.note_alive(ship);
        keys.into_iter().try_for_each(|key| self.take_fragment(key, response, origin))
    }

    /// Returns whether the read is now, or was already, being made over Fine.
    fn start_fine(&mut self, key: ReadKey) -> bool {
        let read = self.reads.table.get(&key).filter(|read| self.legacy.is_on && read.suits_fine());
        let Some(source) = read.map(|read| &read.plan.source) else { return false };
        let ship = source.ship;
        let (rift, life) = self.keys.peer(ship).map_or((0, 1), |peer| (peer.rift, peer.life));
        let Some(name) = Name::new(ship, rift, life, &source.path) else { return false };
        if self.legacy.reads.table.get(&key).is_none_or(|fine| fine.name != name) {
            self.stop_fine(key);
            self.legacy.reads.by_path.entry(name.text.clone()).or_default().push(key);
            let fine = FineRead {
                serial: self.legacy.next_serial(),
                ship,
                name,
                pump: Pump::new(self.now, 1, self.contact(ship).round_trip),
                source: None,
                timer_at: None,
                early: BTreeMap::new(),
                taken: 0,
                gathered: Vec::new(),
                spilled: None,
                is_busy: false,
            };
            self.legacy.reads.table.insert(key, fine);
        }
        self.ask_for_fragments(key);
        true
    }

    fn speaks_mesa(&mut self, ship: Ship) -> bool {
        let agreement = self.agreement(ship);
        let protocol = agreement.pin.or(agreement.agreed);
        protocol == Some(Protocol::Mesa) || self.contact(ship).answers_mesa
    }

    fn ask_for_fragments(&mut self, key: ReadKey) {
        let read = self.reads.table.get(&key).filter(|read| read.suits_fine());
        let Some(via) = read.map(|read| read.plan.source.via.clone()) else {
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
            self.tell_of_missing_keys(key, ship);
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
        let fine = self.legacy.reads.table.get_mut(&key);
        let Some(fine) = fine.filter(|fine| fine.timer_at.is_none_or(|set| at < set)) else {
            return;
        };
        let serial = fine.serial;
        fine.timer_at = Some(at);
        self.after(at.saturating_duration_since(self.now), move |node| {
            let fine = node.legacy.reads.find(key, serial);
            let Some(fine) = fine.filter(|fine| fine.timer_at == Some(at)) else { return };
            fine.timer_at = None;
            let is_asked_in_mesa = node.reads.table.get(&key).is_some_and(|r| r.asked.is_some());
            let has_expired = fine.pump.expire(node.now);
            let is_stuck = fine.source.is_some() && fine.pump.timeouts >= TIMEOUTS_OF_A_RESTART;
            if has_expired && fine.pump.timeouts == 2 && !is_asked_in_mesa {
                let ship = fine.ship;
                let text = format!("waiting for {ship} to answer over Fine, to which it is pinned");
                node.tell_of_wait(key, Wait::Silence, text);
                node.doubt(ship);
            }
            if is_stuck { node.restart_fine(key) } else { node.ask_for_fragments(key) }
        });
    }

    fn take_fragment(
        &mut self,
        key: ReadKey,
        response: &Response<'_>,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let FineReads { table, long_reads, .. } = &mut self.legacy.reads;
        let Some(fine) = table.get_mut(&key) else { return Ok(()) };
        let (index, count) = (u64::from(response.request.number) - 1, u64::from(response.count));
        if fine.source.is_none() && count > 1 {
            if *long_reads >= MAX_LONG_READS {
                return Err(Refused::OverLimit);
            }
            *long_reads += 1;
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

    /// Starts afresh, after a pause so that a forger cannot make us spin.
    fn restart_fine(&mut self, key: ReadKey) {
        self.stop_fine(key);
        self.after(Duration::from_secs(1), move |node| _ = node.start_fine(key));
    }

    fn advance_fine(&mut self, key: ReadKey) {
        self.ask_for_fragments(key);
        let fine = self.legacy.reads.table.get_mut(&key).filter(|fine| !fine.is_busy);
        let (Some(fine), Some(read)) = (fine, self.reads.table.get(&key)) else { return };
        let is_whole = fine.taken == fine.pump.count;
        if !is_whole && fine.gathered.len() < SPILL_BYTES {
            return;
        }
        let offset = fine.spilled.as_ref().map_or(0, |(_, bytes)| *bytes);
        let done = offset + fine.gathered.len() as u64;
        let (Target::Memory { max_bytes } | Target::File(super::Destination { max_bytes, .. })) =
            read.plan.target;
        if done.saturating_sub(SIGNATURE_BYTES) > max_bytes {
            let text =
                format!("the value is over the {max_bytes} bytes allowed; save it to a file");
            return self.end_read(key, Err(Failure::new("too-large", text)), None);
        }
        let (serial, gathered) = (fine.serial, std::mem::take(&mut fine.gathered));
        let (file, disk) = (fine.spilled.take().map(|(file, _)| file), self.disk.clone());
        fine.is_busy = true;
        if is_whole && file.is_none() {
            return self.check_whole(key, Bytes::held(gathered));
        }
        let total = fine.pump.count * FRAGMENT_BYTES as u64;
        if let Some(asker) = read.plan.watcher() {
            self.reply(&asker, Reply::Progress { done, total, ready: 0 });
        }
        let spill = move || {
            let file = file.map_or_else(|| scratch_file(&*disk, serial), Ok)?;
            file.write_at(offset, &gathered).map(|()| file)
        };
        self.work(spill, move |node, file: io::Result<_>| {
            let Some(fine) = node.legacy.reads.find(key, serial) else { return };
            match file {
                Ok(file) if is_whole => node.check_whole(key, Bytes::of_file(file, done)),
                Ok(file) => {
                    (fine.spilled, fine.is_busy) = (Some((file, done)), false);
                    node.advance_fine(key);
                }
                Err(error) => node.end_read(key, Err(unusable(error.into())), None),
            }
        });
    }

    fn check_whole(&mut self, key: ReadKey, message: Bytes) {
        let Some(fine) = self.legacy.reads.table.get(&key) else { return };
        let (serial, name, ship, round_trip) =
            (fine.serial, fine.name.clone(), fine.ship, fine.pump.round_trip);
        self.contact(ship).round_trip = round_trip;
        // A bare signature says that the path has no value. Mesa never says so, and nor do we.
        if message.length <= SIGNATURE_BYTES {
            self.stop_fine(key);
            return self.after(FALLBACK_AFTER, move |node| _ = node.start_fine(key));
        }
        let Some(peer) = self.keys.peer(ship) else { return self.restart_fine(key) };
        self.in_turn(Turn::Reshaping, move |node| {
            node.work(
                move || authentic_jam(&name, &peer.pass, message),
                move |node, jam| {
                    node.end_turn(&Turn::Reshaping);
                    match jam {
                        _ if node.legacy.reads.find(key, serial).is_none() => {}
                        Ok(Some(jam)) => node.hand_over(key, jam),
                        Ok(None) | Err(Unshaped::Malformed) => {
                            *node.legacy.drops.entry(Refused::Forged).or_default() += 1;
                            node.restart_fine(key);
                        }
                        Err(cause) => node.end_read(key, Err(unusable(cause)), None),
                    }
                },
            )
        });
    }

    /// Ends a read with an authentic jam, unless Mesa has answered meanwhile.
    fn hand_over(&mut self, key: ReadKey, jam: Bytes) {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return self.stop_fine(key);
        };
        let destination = read.plan.destination();
        let label = destination.map(|destination| destination.label.clone());
        let output = destination.map(|destination| (destination.file.clone(), destination.form));
        if let Some(label) = &label {
            // A read that is over may still be writing to the file.
            if *self.reads.labels.entry(label.clone()).or_insert(key) != key {
                return self
                    .after(Duration::from_millis(100), move |node| node.hand_over(key, jam));
            }
            self.remove_checkpoint(label);
        }
        self.withdraw(key, None);
        let scratch = self.scratch.clone();
        let write = move || (label, write_out(&jam, output, &scratch));
        self.step(key, write, |node, key, (label, fetched)| {
            label.inspect(|label| _ = node.reads.labels.remove(label));
            node.reads.note_room();
            node.end_read(key, fetched, None);
        });
    }
}

/// The jam in a message, if its signature holds.
fn authentic_jam(name: &Name, pass: &Pass, message: Bytes) -> Result<Option<Bytes>, Unshaped> {
    let signature = message.get(0, SIGNATURE_BYTES)?.try_into().map_err(|_| Unshaped::Malformed)?;
    let jam = message.skip(SIGNATURE_BYTES);
    let statement = name.message_statement(jam.clone())?;
    let holds = pass.verify_pieces(statement.pieces().map(|piece| Ok(piece?.1)), &signature)?;
    Ok(holds.then_some(jam))
}

fn write_out(
    jam: &Bytes,
    output: Option<(Arc<dyn DiskFile>, SaveForm)>,
    scratch: &Scratch,
) -> Result<Fetched, Failure> {
    let unreadable = |error: io::Error| unusable(error.into());
    let Some((file, form)) = output else {
        return Ok(Fetched {
            jam: jam.get(0, jam.length).map_err(unreadable)?,
            ..Fetched::default()
        });
    };
    let layout = (form == SaveForm::Jam).then(|| Layout::whole(jam.length));
    let mut output = FileOutput::new(file, layout);
    let mut staging = output.stage(scratch.take());
    for piece in jam.pieces() {
        let (offset, bytes) = piece.map_err(unreadable)?;
        staging.push(offset, &bytes)?;
    }
    staging.flush()?;
    Ok(Fetched { file_bytes: output.finish(jam.length)?, ..Fetched::default() })
}

fn unusable(cause: Unshaped) -> Failure {
    match cause {
        Unshaped::Disk(error) => disk_failure("gather the download in the pier", &error),
        cause => Failure::new("too-large", format!("{cause}; have the publisher speak Mesa")),
    }
}
