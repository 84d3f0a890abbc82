//! One direction of the pipe between a driver and its keyholder.

use std::time::Duration;

use mesa_arena::Arena;
use mesa_serf_proto::pipe::{Message, Parcel};

use super::{Agenda, Time, micros};

const LATENCY: Duration = micros(30);
const BULK_BYTES_A_MICROSECOND: u64 = 5000;

/// When the receiver has no room for a parcel's bulk, it is tried again after this long.
const STARVED_RETRY: Duration = micros(200);

/// Stands in the pipe, and says what to send in place of each parcel.
pub(crate) type Tap<M> = Box<dyn FnMut(Parcel<M>) -> Vec<Parcel<M>>>;

pub(crate) struct Pipe<M> {
    pub(crate) tap: Option<Tap<M>>,
    parcels: Agenda<Parcel<M>>,
    bulk_done_at: Time,
    starved_until: Time,
}

impl<M: Message> Pipe<M> {
    pub(super) fn new() -> Self {
        let parcels = Agenda::default();
        Self { tap: None, parcels, bulk_done_at: Time::ZERO, starved_until: Time::ZERO }
    }

    pub(crate) fn send(&mut self, now: Time, parcel: Parcel<M>) {
        match &mut self.tap {
            Some(tap) => tap(parcel).into_iter().for_each(|parcel| self.queue(now, parcel)),
            None => self.queue(now, parcel),
        }
    }

    pub(super) fn next_at(&self) -> Option<Time> {
        self.parcels.next_at().map(|at| at.max(self.starved_until))
    }

    /// The next parcel, with its bulk copied into the receiver's own memory.
    pub(super) fn receive<E>(
        &mut self,
        now: Time,
        arena_for: impl FnOnce([usize; 2]) -> Result<Option<Arena>, E>,
    ) -> Result<Option<Parcel<M>>, E> {
        let Some(parcel) = self.parcels.peek_due(now) else { return Ok(None) };
        let Some(lengths) = parcel.message.bulk_lengths() else {
            return Ok(self.parcels.pop_due(now));
        };
        let Some(mut arena) = arena_for(lengths)? else {
            self.starved_until = now + STARVED_RETRY;
            return Ok(None);
        };
        let sent = parcel.bulk.as_ref().expect("a message that announces bulk has some");
        let regions = arena.regions_mut::<2>().into_iter().zip(sent.regions::<2>());
        for ((to, from), length) in regions.zip(lengths) {
            to[..length].copy_from_slice(&from[..length]);
        }
        Ok(self.parcels.pop_due(now).map(|parcel| Parcel { bulk: Some(arena), ..parcel }))
    }

    pub(super) fn clear(&mut self) {
        self.parcels = Agenda::default();
    }

    /// Bulk takes its turn and its time, so messages without any overtake it.
    fn queue(&mut self, now: Time, parcel: Parcel<M>) {
        let mut sent_at = now;
        if let Some([bytes, more_bytes]) = parcel.message.bulk_lengths() {
            let copying = micros((bytes + more_bytes) as u64 / BULK_BYTES_A_MICROSECOND);
            sent_at = self.bulk_done_at.max(now) + copying;
            self.bulk_done_at = sent_at;
        }
        self.parcels.push(sent_at + LATENCY, parcel);
    }
}
