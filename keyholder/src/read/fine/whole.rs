//! Checking the signature of a whole Fine message, and handing its value to the host.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mesa_serf_proto::host::{Failure, SaveForm};
use mesa_serf_proto::pipe::BLOCK_BYTES;
use mesa_wire::lockstep::{Hash, LEAF_BYTES};

use crate::crypto::Pass;
use crate::disk::DiskFile;
use crate::error::disk_failure;
use crate::legacy::fine::{Name, SIGNATURE_BYTES};
use crate::legacy::{Bytes, FALLBACK_AFTER, Refused, Unshaped};
use crate::node::{Node, Scratch, Turn};
use crate::read::file_output::FileOutput;
use crate::read::layout::Layout;
use crate::read::shelf::Shelved;
use crate::read::{Fetched, ReadKey};

impl Node {
    pub(super) fn check_whole(&mut self, key: ReadKey, message: Bytes) {
        let Some(fine) = self.legacy.reads.table.get(&key) else { return };
        let (serial, name, ship, round_trip) =
            (fine.serial, fine.name.clone(), fine.ship, fine.pump.round_trip);
        self.contact(ship).round_trip = round_trip;
        // A bare signature says that the path has no value. Mesa never says so, and nor do we.
        if message.length <= SIGNATURE_BYTES {
            self.stop_fine(key);
            return self.start_fine_after(FALLBACK_AFTER, key);
        }
        let Some(peer) = self.keys.peer(ship) else { return self.restart_fine(key) };
        self.in_turn(Turn::Reshaping, move |node| {
            node.work(
                move || authentic_jam(&name, &peer.pass, message),
                move |node, jam| {
                    node.end_turn(&Turn::Reshaping);
                    match jam {
                        _ if node.legacy.reads.find(key, serial).is_none() => {}
                        Ok(Some((jam, hash))) => node.hand_over(key, jam, hash),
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
    fn hand_over(&mut self, key: ReadKey, jam: Bytes, hash: Hash) {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return self.stop_fine(key);
        };
        let destination = read.plan.destination();
        let label = destination.map(|destination| destination.label.clone());
        let output = destination.map(|destination| (destination.file.clone(), destination.form));
        if let Some((file, form)) = output.clone().filter(|_| read.plan.stream.is_some()) {
            return self.stream_whole(key, new_output(file, form, &jam), jam);
        }
        if let Some(host) =
            read.plan.owner.filter(|_| output.is_none() && jam.length > LEAF_BYTES as u64)
        {
            // It needs memory like any other value, so it starts out on the shelf.
            let fits = self.reads.shelf.admits(self.now, read.plan.holder(), jam.length);
            if !fits && !self.hosts.has_room(host) {
                return self.restart_fine(key);
            }
            self.stop_fine(key);
            self.stop_inquiry(key);
            self.withdraw(key, None);
            self.put_on_shelf(key, Shelved::whole(jam, hash));
            self.reads.table.entry(key).and_modify(|read| read.is_whole = true);
            return self.advance(key);
        }
        if let Some(label) = &label {
            // A read that is over may still be writing to the file.
            if *self.reads.labels.entry(label.clone()).or_insert(key) != key {
                return self
                    .after(Duration::from_millis(100), move |node| node.hand_over(key, jam, hash));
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

    fn stream_whole(&mut self, key: ReadKey, output: FileOutput, jam: Bytes) {
        let Some(start) = self.start_stream(key) else { return };
        self.legacy.reads.long_reads.remove(&key);
        self.withdraw(key, None);
        self.step(
            key,
            move || start(&[]).map(|()| (output, jam)),
            |node, key, started| match started {
                Ok((output, jam)) => node.stream_block(key, output, jam, 0),
                Err(failure) => node.end_read(key, Err(failure), None),
            },
        );
    }

    /// Streams a jam from `offset`, as fast as the host takes it.
    fn stream_block(&mut self, key: ReadKey, mut output: FileOutput, jam: Bytes, offset: u64) {
        if !self.reads.table.get(&key).is_some_and(|read| read.suits_fine()) {
            return self.stop_fine(key);
        }
        let (scratch, end) = (self.scratch.clone(), jam.length.min(offset + BLOCK_BYTES as u64));
        let write = move || {
            let block = jam.get(offset, end - offset).map_err(|error| unusable(error.into()))?;
            let mut staging = output.stage(scratch.take());
            staging.push(offset, &block).and_then(|()| staging.flush())?;
            let file_bytes = match end == jam.length {
                true => Some(output.finish(end)?),
                false => output.sync().map(|_| None)?,
            };
            Ok((output, jam, end, file_bytes))
        };
        self.step(key, write, |node, key, written| {
            let (output, jam, end, file_bytes) = match written {
                Ok(written) => written,
                Err(failure) => return node.end_read(key, Err(failure), None),
            };
            node.give_piece(key, output.filled_bytes(), None);
            if let Some(file_bytes) = file_bytes {
                return node.end_read(key, Ok(Fetched { file_bytes, ..Fetched::default() }), None);
            }
            let next = move |node: &mut Node| node.stream_block(key, output, jam, end);
            node.when_ring_has_room(key, Box::new(next));
        });
    }
}

/// The jam in a message and its hash, if its signature holds.
fn authentic_jam(
    name: &Name,
    pass: &Pass,
    message: Bytes,
) -> Result<Option<(Bytes, Hash)>, Unshaped> {
    let signature = message.get(0, SIGNATURE_BYTES)?.try_into().map_err(|_| Unshaped::Malformed)?;
    let jam = message.skip(SIGNATURE_BYTES);
    let statement = name.message_statement(jam.clone())?;
    let holds = pass.verify_pieces(statement.pieces().map(|piece| Ok(piece?.1)), &signature)?;
    let mut hasher = blake3::Hasher::new();
    jam.pieces().try_for_each(|piece| piece.map(|(_, bytes)| _ = hasher.update(&bytes)))?;
    Ok(holds.then(|| (jam, hasher.finalize().into())))
}

fn new_output(file: Arc<dyn DiskFile>, form: SaveForm, jam: &Bytes) -> FileOutput {
    FileOutput::new(file, (form == SaveForm::Jam).then(|| Layout::whole(jam.length)))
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
    let mut output = new_output(file, form, jam);
    let mut staging = output.stage(scratch.take());
    for piece in jam.pieces() {
        let (offset, bytes) = piece.map_err(unreadable)?;
        staging.push(offset, &bytes)?;
    }
    staging.flush()?;
    Ok(Fetched { file_bytes: output.finish(jam.length)?, ..Fetched::default() })
}

pub(super) fn unusable(cause: Unshaped) -> Failure {
    match cause {
        Unshaped::Disk(error) => disk_failure("gather the download in the pier", &error),
        cause => Failure::new("too-large", format!("{cause}; have the publisher speak Mesa")),
    }
}
