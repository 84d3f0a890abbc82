//! What the keyholder is to be asked for, or has yet to answer, and on whose behalf.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mesa_arena::Shares;
use mesa_serf_proto::pipe::{MAX_OPEN_WANTS, Topic};

use super::Key;
use crate::gate::Source;

/// Loading ahead stops while this many blocks are on their way for it.
const MAX_BLOCKS_AHEAD_OF_ALL: u64 = 16;

/// Strangers reach the last of the open wants only slowly, since forged ones could take every share.
const RESERVED_WANTS: usize = 256;

pub(super) struct Wants {
    /// A block that is loaded ahead has no source.
    open: BTreeMap<Key, Option<Source>>,
    shares: Shares<Option<Source>>,
}

impl Wants {
    pub(super) fn new() -> Self {
        Self { open: BTreeMap::new(), shares: Shares::new(MAX_OPEN_WANTS as u64, Duration::ZERO) }
    }

    pub(super) fn contains(&self, key: &Key) -> bool {
        self.open.contains_key(key)
    }

    pub(super) fn len(&self) -> usize {
        self.open.len()
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.len() + RESERVED_WANTS >= MAX_OPEN_WANTS
    }

    pub(super) fn admits(&self, now: Instant, source: Source) -> bool {
        self.shares.admits(now, Some(source), 1)
    }

    pub(super) fn may_load_ahead(&self) -> bool {
        self.shares.held(None) < MAX_BLOCKS_AHEAD_OF_ALL && !self.is_crowded()
    }

    /// Notes a piece that is not yet wanted. It is for the caller to ask the keyholder.
    pub(super) fn open(&mut self, now: Instant, key: &Key, by: Option<Source>) {
        self.open.insert(key.clone(), by);
        self.shares.add(now, by, 1);
    }

    /// Returns whether it was open.
    pub(super) fn close(&mut self, key: &Key) -> bool {
        self.open.remove(key).map(|source| self.shares.remove(source, 1)).is_some()
    }

    /// Closes those for one message, or for all.
    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        let doomed = self.open.extract_if(.., |key, _| topic.is_none_or(|topic| key.0 == *topic));
        doomed.for_each(|(_, source)| self.shares.remove(source, 1));
    }
}
