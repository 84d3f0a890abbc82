//! Half-received messages. Their fragments are records, since a fragment's ack is a promise that
//! it need never be sent again.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use mesa_arena::Shares;
use mesa_wire::Ship;
use mesa_wire::legacy::FRAGMENT_BYTES;
use serde::{Deserialize, Serialize};

use super::Fragment;
use crate::disk::Bytes;
use crate::error::damaged;
use crate::flow::carrier::{Class, PATIENCE};
use crate::flow::{FlowId, Opener};
use crate::legacy::{LegacyCx, Pump, Refused};
use crate::records::{Database, Kind, Record};
use crate::runtime::{Table, Timer};

/// The longest message that is taken.
pub(super) const MAX_MESSAGE_BYTES: u64 = 128 << 20;
pub(super) const MAX_FRAGMENTS: u64 = MAX_MESSAGE_BYTES / FRAGMENT_BYTES as u64;

/// What may be half received from one ship, and from all of its class. A message counts for all
/// that it claims.
const ONE_SHIP_MESSAGES: u64 = 256;
const ONE_SHIP_BYTES: u64 = 256 << 20;
const ONE_CLASS_MESSAGES: u64 = 4096;
const ONE_CLASS_BYTES: u64 = 2 << 30;

/// When a ship has no room, a plea of its own that has made no progress for this long is nacked to
/// make some. Another ship waits for less.
const STALLED_AFTER: Duration = Duration::from_secs(600);

type MessageId = (FlowId, u64);

#[derive(Default)]
pub(super) struct Partials {
    table: Table<MessageId, Partial>,
    ships: BTreeMap<Ship, Claims>,
    /// Messages, and the bytes that they claim.
    classes: BTreeMap<Class, [Shares<Ship>; 2]>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Partial {
    count: u64,
    /// Every fragment below this is held, and so are those in `early`.
    gapless: u64,
    early: BTreeSet<u64>,
    #[serde(skip)]
    progress_at: Option<Instant>,
    #[serde(skip)]
    pub(super) assembly: Assembly,
}

/// Whether a job is making a whole one into a message, or will try that again.
#[derive(Default)]
pub(super) enum Assembly {
    #[default]
    Idle,
    Running,
    Resting {
        _timer: Timer,
    },
}

#[derive(Serialize, Deserialize)]
struct HeldFragment(Vec<u8>);

#[derive(Clone, Copy, Default)]
struct Claims {
    messages: u64,
    bytes: u64,
}

impl Record for Partial {
    const KIND: Kind = Kind::Partial;
    type Key = MessageId;
}

impl Record for HeldFragment {
    const KIND: Kind = Kind::Fragment;
    type Key = (MessageId, u64);
}

impl Partial {
    pub(super) fn max_bytes(&self) -> u64 {
        self.count * FRAGMENT_BYTES as u64
    }
}

impl Partials {
    pub(super) fn load(database: &Database, now: Instant) -> io::Result<Self> {
        let mut partials = Self::default();
        for (key, partial) in database.all::<Partial>()? {
            partials.insert(now, key, partial);
        }
        Ok(partials)
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    /// The message, if all of its fragments are here.
    pub(super) fn whole(&mut self, key: MessageId) -> Option<&mut Partial> {
        self.table.get_mut(&key).filter(|partial| partial.gapless == partial.count)
    }

    fn insert(&mut self, now: Instant, key: MessageId, partial: Partial) {
        let (ship, bytes) = (key.0.ship, partial.max_bytes());
        let usage = self.ships.entry(ship).or_default();
        (usage.messages, usage.bytes) = (usage.messages + 1, usage.bytes + bytes);
        let class = || [ONE_CLASS_MESSAGES, ONE_CLASS_BYTES].map(|it| Shares::new(it, PATIENCE));
        let shares = self.classes.entry(Class::of(ship)).or_insert_with(class);
        shares.iter_mut().zip([1, bytes]).for_each(|(it, amount)| it.add(now, ship, amount));
        self.table.insert(key, partial);
    }

    /// Messages that are not next on their flows get half, so that they cannot shut out those that
    /// are.
    fn ship_has_room(&self, ship: Ship, bytes: u64, is_next: bool) -> bool {
        let usage = self.ships.get(&ship).copied().unwrap_or_default();
        let parts = if is_next { 1 } else { 2 };
        usage.messages < ONE_SHIP_MESSAGES / parts && usage.bytes + bytes <= ONE_SHIP_BYTES / parts
    }

    fn class_has_room(&self, now: Instant, ship: Ship, bytes: u64) -> bool {
        let shares = self.classes.get(&Class::of(ship)).into_iter().flatten();
        shares.zip([1, bytes]).all(|(it, amount)| it.admits_first(now, ship, amount))
    }
}

impl LegacyCx<'_> {
    /// Records a fragment of at most [`MAX_FRAGMENTS`], and returns whether it is new.
    pub(super) fn keep_fragment(
        &mut self,
        id: FlowId,
        &Fragment { number, count, index, data, .. }: &Fragment<'_>,
        is_next: bool,
    ) -> Result<bool, Refused> {
        let key = (id, number);
        let gapless = self.legacy.ames.partials.table.get(&key).map(|partial| partial.gapless);
        if index >= gapless.unwrap_or(0) + 2 * Pump::SPAN {
            return Err(Refused::OutOfOrder);
        }
        if gapless.is_none() {
            self.make_room(id.ship, count, is_next)?;
            self.legacy.ames.partials.insert(
                self.now,
                key,
                Partial { count, ..Partial::default() },
            );
        }
        let partial = &mut self.legacy.ames.partials.table[key];
        if partial.count != count {
            return Err(Refused::Malformed);
        }
        if index < partial.gapless || !partial.early.insert(index) {
            return Ok(false);
        }
        partial.progress_at = Some(self.now);
        while partial.early.remove(&partial.gapless) {
            partial.gapless += 1;
        }
        self.runtime.put(&key, partial);
        self.runtime.put(&(key, index), &HeldFragment(data.to_vec()));
        Ok(true)
    }

    pub(super) fn drop_partials(&mut self, keys: RangeInclusive<MessageId>) {
        let Partials { table, ships, classes } = &mut self.legacy.ames.partials;
        for (key, partial) in table.extract_if(keys, |_, _| true) {
            self.runtime.remove::<Partial>(&key);
            for index in (0..partial.gapless).chain(partial.early.iter().copied()) {
                self.runtime.remove::<HeldFragment>(&(key, index));
            }
            let (ship, claimed) = (key.0.ship, partial.max_bytes());
            if let Some(Claims { messages: messages @ 2.., bytes }) = ships.remove(&ship) {
                ships.insert(ship, Claims { messages: messages - 1, bytes: bytes - claimed });
            }
            let shares = classes.get_mut(&Class::of(ship)).into_iter().flatten();
            shares.zip([1, claimed]).for_each(|(it, amount)| it.finish(self.now, ship, amount));
        }
    }

    fn make_room(&mut self, ship: Ship, count: u64, is_next: bool) -> Result<(), Refused> {
        let bytes = count * FRAGMENT_BYTES as u64;
        let is_fellow = |other| Class::of(other) == Class::of(ship) && other != ship;
        loop {
            let partials = &self.legacy.ames.partials;
            let stalled = match partials.ship_has_room(ship, bytes, is_next) {
                true if partials.class_has_room(self.now, ship, bytes) => return Ok(()),
                _ if !is_next => None,
                true => self.find_stalled(is_fellow, PATIENCE),
                false => self.find_stalled(|other| other == ship, STALLED_AFTER),
            };
            let key @ (id, _) = stalled.ok_or(Refused::OverLimit)?;
            self.flows().open_peers_flow(id).map_err(|_| Refused::OverLimit)?;
            // One commit does both. The sender hears of it when it repeats its last fragment.
            self.drop_partials(key..=key);
            self.flows().refuse(
                id,
                "stalled",
                "the plea stalled and its room was needed; send it again",
            );
        }
    }

    /// A message that may give way. Its sender will never repeat what was acked, so it must be one
    /// that can be nacked now: a plea that is next on its flow.
    fn find_stalled(
        &mut self,
        may_give: impl Fn(Ship) -> bool,
        after: Duration,
    ) -> Option<MessageId> {
        let now = self.now;
        let partials = self.legacy.ames.partials.table.iter_mut();
        let stalled =
            partials.filter(|(key, _)| may_give(key.0.ship)).filter_map(|(&key, partial)| {
                let idle = now - *partial.progress_at.get_or_insert(now);
                (idle >= after && partial.gapless < partial.count).then_some(key)
            });
        stalled.collect::<Vec<_>>().into_iter().find(|&key| self.can_nack(key))
    }

    fn can_nack(&self, (id, number): MessageId) -> bool {
        match self.flows.glance(id) {
            _ if id.opener == Opener::Us => false,
            None => number == 1 && self.flows.can_open_peers_flow(id),
            Some(flow) => {
                number == flow.heard + 1 && !flow.is_closing && !flow.arrived.contains_key(&number)
            }
        }
    }
}

/// The jam of a whole message whose fragments are durable.
pub(super) fn read(
    database: std::sync::Arc<Database>,
    key: MessageId,
    max_bytes: u64,
) -> io::Result<Bytes> {
    let fragment = move |index: u64| {
        let piece = database.get::<HeldFragment>(&(key, index))?;
        piece.map(|piece| piece.0).ok_or_else(|| damaged("a half-received message"))
    };
    let size = FRAGMENT_BYTES as u64;
    let length = max_bytes - size + fragment(max_bytes / size - 1)?.len() as u64;
    Ok(Bytes::new(length, move |mut offset, mut out| {
        while !out.is_empty() {
            let (mut bytes, start) = (fragment(offset / size)?, (offset % size) as usize);
            bytes.resize(FRAGMENT_BYTES, 0);
            let (part, rest) = out.split_at_mut(out.len().min(FRAGMENT_BYTES - start));
            part.copy_from_slice(&bytes[start..][..part.len()]);
            (offset, out) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }))
}
