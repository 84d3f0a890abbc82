//! Giving hosts the values that are read into memory, no faster than they take them.
//!
//! A value stays with its read, where its memory can be taken back, until its host is ready.

use std::collections::{BTreeMap, BTreeSet};

use mesa_wire::Noun;

use super::{Fetched, Progress, ReadCx, ReadKey, Reads};
use crate::runtime::{Context, DECODING, Done, Runtime, Signal, Turn};
use crate::store::INLINE_BYTES;

/// With this much on its way to a host, the next value waits to see whether the host reads it.
const MAX_LEAVING_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Deliveries {
    /// The reads whose values wait for each host.
    ready: BTreeMap<u64, BTreeSet<ReadKey>>,
    leaving_bytes: BTreeMap<u64, u64>,
}

impl Reads {
    /// Whether it is a good time to give a host a value.
    pub(crate) fn takes_value(&self, runtime: &Runtime, host: u64) -> bool {
        let leaving_bytes = self.deliveries.leaving_bytes.get(&host);
        runtime.has_room(host) && leaving_bytes.is_none_or(|&bytes| bytes < MAX_LEAVING_BYTES)
    }
}

impl ReadCx<'_> {
    /// Gives `then` the `[mark noun]` in a jam, which it is to pass to `host`.
    pub(crate) fn decode_value(&mut self, host: u64, jam: Vec<u8>, then: Done<Noun>) {
        let bytes = jam.len() as u64;
        let decode = move || {
            let unusable = |cause: &dyn std::fmt::Display| {
                failure!(Value, "the value cannot be decoded: {cause}; save it as a jam")
            };
            let value = Noun::cue(&jam).map_err(|error| unusable(&error))?;
            if value.as_cell().is_some() { Ok(value) } else { Err(unusable(&"it has no mark")) }
        };
        if bytes <= INLINE_BYTES as u64 {
            return self.runtime.answer(then, decode());
        }
        *self.reads.rooms.leaving_bytes(bytes) += bytes;
        *self.reads.deliveries.leaving_bytes.entry(host).or_default() += bytes;
        self.in_turn(DECODING, move |cx, turn| {
            cx.work(decode, move |cx, value| {
                cx.runtime.answer(then, value);
                // By the time that any job is back, the reply is in the host's backlog.
                cx.next(move |cx| {
                    cx.work(|| (), move |cx, ()| cx.note_delivered(host, bytes, turn))
                });
            })
        });
    }

    /// Takes the next step for a read that has all of its value.
    pub(super) fn offer_value(&mut self, key: ReadKey) {
        let read = &self.reads.table[key];
        match &read.shelved {
            Some(shelved) if !read.seat.holds(shelved.bytes()) => {
                self.reads.wait_for_memory(key, shelved.bytes())
            }
            Some(_) => self.take_off_shelf(key).into_iter().for_each(|it| self.unshelve(key, it)),
            None => {
                let ready = read.plan.owner().map(|host| self.reads.deliveries.ready.entry(host));
                ready.map(|ready| ready.or_default().insert(key));
                self.reads.note_room();
            }
        }
    }

    /// Ends one read for each host that is ready for its value. Returns whether there was any.
    pub(super) fn hand_over_values(&mut self) -> bool {
        let hosts = self.reads.deliveries.ready.keys().copied();
        let mut has_any = false;
        for host in
            hosts.filter(|&host| self.reads.takes_value(self.runtime, host)).collect::<Vec<_>>()
        {
            // One that has been shelved since it was offered will be offered again.
            while let Some(key) = self.reads.deliveries.next_ready(host) {
                if let Progress::Whole(value) = &mut self.reads.table[key].progress
                    && let Some(jam) = value.take()
                {
                    self.reads.note_movement(self.now, key, true);
                    self.end_read(key, Ok(Fetched { jam, ..Fetched::default() }), None);
                    has_any = true;
                    break;
                }
            }
        }
        has_any
    }

    fn note_delivered(&mut self, host: u64, bytes: u64, turn: Turn) {
        let was_taking = self.reads.takes_value(self.runtime, host);
        drop(turn);
        *self.reads.rooms.leaving_bytes(bytes) -= bytes;
        let leaving_bytes = &mut self.reads.deliveries.leaving_bytes;
        if *leaving_bytes.entry(host).and_modify(|left| *left -= bytes).or_default() == 0 {
            leaving_bytes.remove(&host);
        }
        self.reads.note_room();
        if !was_taking {
            self.runtime.raise(Signal::HostCaughtUp(host));
        }
    }
}

impl Deliveries {
    pub(super) fn forget(&mut self, host: u64, key: ReadKey) {
        if self.ready.get_mut(&host).is_some_and(|keys| keys.remove(&key) && keys.is_empty()) {
            self.ready.remove(&host);
        }
    }

    fn next_ready(&mut self, host: u64) -> Option<ReadKey> {
        let key = *self.ready.get(&host)?.first()?;
        self.forget(host, key);
        Some(key)
    }
}
