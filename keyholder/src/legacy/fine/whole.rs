//! Checking the signature of a whole Fine message, and handing its value to the read.

use mesa_wire::lockstep::Hash;

use super::encrypted::Secret;
use crate::crypto::Pass;
use crate::disk::Bytes;
use crate::error::{Failure, disk_failure};
use crate::legacy::fine::{Name, SIGNATURE_BYTES};
use crate::legacy::{FALLBACK_AFTER, LegacyCx, RESHAPING, Refused, Unshaped};
use crate::read::ReadKey;
use crate::read::fallback::Supplied;
use crate::runtime::Context;

impl LegacyCx<'_> {
    pub(super) fn check_whole(&mut self, key: ReadKey, message: Bytes) {
        let fine = &self.legacy.reads.table[key];
        let (serial, name, ship, round_trip) =
            (fine.serial, fine.name.clone(), fine.ship, fine.pump.round_trip);
        let secret = fine.secret.clone();
        self.contact(ship).round_trip = round_trip;
        if message.length <= SIGNATURE_BYTES {
            return self.await_value(key);
        }
        let Some(peer) = self.keys.peer(ship) else { return self.restart_fine(key) };
        let check = move || authentic_jam(&name, &peer.pass, secret, message);
        self.work_in_turn(RESHAPING, check, move |cx, jam| match jam {
            _ if cx.legacy.reads.find(key, serial).is_none() => {}
            Ok(Some((jam, _))) if jam.length == 0 => cx.await_value(key),
            Ok(Some((jam, hash))) => match cx.reads().supply(key, jam, hash) {
                Supplied::Done => cx.stop_fine(key),
                Supplied::Writing => {}
                Supplied::Streaming => _ = cx.legacy.reads.long_reads.remove(&key),
                Supplied::Refused => cx.restart_fine(key),
            },
            Ok(None) | Err(Unshaped::Malformed) => {
                *cx.legacy.drops.entry(Refused::Forged).or_default() += 1;
                cx.restart_fine(key);
            }
            Err(cause) => cx.reads().fail(key, unusable(cause)),
        });
    }

    /// An empty jam says that the path has no value. Mesa never says so, and nor do we.
    fn await_value(&mut self, key: ReadKey) {
        self.stop_fine(key);
        self.start_fine_after(FALLBACK_AFTER, key);
    }
}

/// The jam in a message and its hash, if its signature holds.
fn authentic_jam(
    name: &Name,
    pass: &Pass,
    secret: Option<Secret>,
    message: Bytes,
) -> Result<Option<(Bytes, Hash)>, Unshaped> {
    let signature = message.get(0, SIGNATURE_BYTES)?.try_into().map_err(|_| Unshaped::Malformed)?;
    let jam = message.skip(SIGNATURE_BYTES);
    let statement = name.message_statement(jam.clone())?;
    if !pass.verify_pieces(statement.pieces().map(|piece| Ok(piece?.1)), &signature)? {
        return Ok(None);
    }
    let jam = secret.map(|secret| secret.decrypt(&jam)).transpose()?.unwrap_or(jam);
    let hash = jam.hash()?;
    Ok(Some((jam, hash)))
}

pub(super) fn unusable(cause: Unshaped) -> Failure {
    match cause {
        Unshaped::Disk(error) => disk_failure("gather the download in the pier", &error),
        cause => failure!(TooLarge, "{cause}; have the publisher speak Mesa"),
    }
}
