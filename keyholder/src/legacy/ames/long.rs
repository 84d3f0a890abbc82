//! Readying a message that is in a file to be pushed, for which it needs a share of memory.

use std::time::Duration;

use mesa_arena::{Ruling, Shares};
use mesa_wire::Ship;
use mesa_wire::legacy::FRAGMENT_BYTES;
use smart_default::SmartDefault;

use super::Sequence;
use super::push::{RUN_BYTES, unwrap};
use crate::disk::{Bytes, Disk, scratch_file};
use crate::flow::FlowId;
use crate::flow::carrier::{DISK_RETRY, PATIENCE};
use crate::legacy::{LegacyCx, RESHAPING, Unshaped, reshape};
use crate::runtime::Context;
use crate::store::Stored;

/// Messages in files that may be under way, to one ship and to all. Each holds under 1 MiB.
const MAX_LONG_TO_ONE_SHIP: u64 = 8;
const MAX_LONG: u64 = 32;
/// How long one waits that has no room. Those to silent ships leave what comes free to others.
const RETRY: Duration = Duration::from_millis(500);
const RETRY_IF_SILENT: Duration = Duration::from_secs(5);

#[derive(SmartDefault)]
pub(super) struct LongPushes {
    #[default(Shares::new(MAX_LONG, PATIENCE))]
    shares: Shares<Ship>,
    /// Each flow and its push's serial number. Some may have ended.
    holders: Vec<(FlowId, u64)>,
}

impl LongPushes {
    pub(super) fn note_answered(&mut self, now: std::time::Instant, ship: Ship) {
        self.shares.progress(now, ship);
    }

    fn release(&mut self, is_over: impl Fn(FlowId, u64) -> bool) {
        for (id, _) in self.holders.extract_if(.., |&mut (id, serial)| is_over(id, serial)) {
            self.shares.remove(id.ship, 1);
        }
    }
}

impl LegacyCx<'_> {
    pub(super) fn prepare_long(&mut self, id: FlowId) {
        let (sequence, next) =
            (Sequence::Messages(id), self.flows.glance(id).and_then(|flow| flow.next));
        let Some(stored) = next.map(|queued| queued.message.clone()) else { return };
        let serial = self.legacy.ames.pushes[sequence].serial;
        if !self.claim_long(id, serial) {
            return self.prepare_long_later(id);
        }
        let disk = self.runtime.disk();
        let prepared = move |cx: &mut LegacyCx, source: Result<Bytes, Unshaped>| {
            let long = &mut cx.legacy.ames.long;
            if !long.holders.contains(&(id, serial)) {
                return;
            }
            long.release(|other, _| other == id && source.is_err());
            let push = cx.legacy.ames.pushes.get_mut(&sequence);
            let Some(push) = push.filter(|push| push.serial == serial) else { return };
            match source {
                Ok(source) => {
                    push.pump.count = source.length.div_ceil(FRAGMENT_BYTES as u64);
                    push.source = Some(source);
                    cx.pump(sequence);
                }
                Err(Unshaped::Disk(error)) => {
                    tracing::error!("cannot send a message to {}: {error}", id.ship);
                    push.retry =
                        cx.runtime.after(DISK_RETRY, Self::later(move |cx| cx.prepare_long(id)));
                    cx.flows().suspect_next(id);
                }
                Err(cause) => tracing::error!("a message to {} needs Mesa: {cause}", id.ship),
            }
        };
        self.work_in_turn(RESHAPING, move || open_long(&*disk, id, stored, serial), prepared);
    }

    fn prepare_long_later(&mut self, id: FlowId) {
        let is_silent = self.unanswered_for(id.ship) >= PATIENCE;
        let retry = if is_silent { RETRY_IF_SILENT } else { RETRY };
        let retry = self.after(retry, move |cx| cx.prepare_long(id));
        self.legacy.ames.pushes[Sequence::Messages(id)].retry = retry;
    }

    fn claim_long(&mut self, id: FlowId, serial: u64) -> bool {
        let ames = &mut self.legacy.ames;
        let pushes = &ames.pushes;
        ames.long.release(|id, serial| {
            pushes.get(&Sequence::Messages(id)).is_none_or(|push| push.serial != serial)
        });
        if ames.long.shares.held(id.ship) >= MAX_LONG_TO_ONE_SHIP {
            return false;
        }
        match ames.long.shares.claim(self.now, id.ship, 1) {
            Ruling::Granted => {}
            Ruling::Wait => return false,
            // It keeps count of what has been acked, and goes on from there.
            Ruling::TakeFrom(ship) => {
                let mut holders = ames.long.holders.iter().copied();
                let (other, _) = holders.rfind(|(it, _)| it.ship == ship).expect("it has a share");
                ames.long.release(|it, _| it == other);
                let push = &mut ames.pushes[Sequence::Messages(other)];
                push.source = None;
                push.runs.clear();
                self.prepare_long_later(other);
            }
        }
        let long = &mut self.legacy.ames.long;
        long.shares.add(self.now, id.ship, 1);
        long.holders.push((id, serial));
        true
    }
}

fn open_long(disk: &dyn Disk, id: FlowId, stored: Stored, serial: u64) -> Result<Bytes, Unshaped> {
    let body = reshape(stored.jam(disk)?, |message| unwrap(id, message))?;
    if !body.is_held() || body.length <= RUN_BYTES {
        return Ok(body);
    }
    let file = scratch_file(disk, serial)?;
    body.write_to(&*file)?;
    Ok(Bytes::of_file(file, body.length))
}
