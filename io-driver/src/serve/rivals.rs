//! Second pages for leaves that came out of order. Which of two is true shows only once the leaves
//! before them are in, so neither may displace the other.

use mesa_wire::lockstep::{LEAF_BYTES, Pair};
use mesa_wire::packet::{Auth, Data};

/// The most that one stream keeps. Past this, a true page is dropped and then asked for again.
const MAX_RIVALS: usize = 16;

#[derive(Default)]
pub(super) struct Rivals(Vec<Rival>);

#[derive(PartialEq)]
pub(super) struct Rival {
    leaf: u64,
    total_bytes: u64,
    pair: Option<Pair>,
    body: Vec<u8>,
}

impl Rivals {
    pub(super) fn add(&mut self, leaf: u64, data: &Data<'_>) {
        if self.0.len() < MAX_RIVALS && data.body.len() <= LEAF_BYTES {
            let pair = if let Auth::Pair(pair) = data.auth { Some(*pair) } else { None };
            let rival = Rival { leaf, total_bytes: data.total_bytes, pair, body: data.body.into() };
            if !self.0.contains(&rival) {
                self.0.push(rival);
            }
        }
    }

    /// Another page for a leaf that has proved false.
    pub(super) fn take(&mut self, leaf: u64) -> Option<Rival> {
        self.0.extract_if(.., |rival| rival.leaf == leaf).next()
    }

    /// Drops those of the first `verified` leaves, and says which leaves had one.
    pub(super) fn settle(&mut self, verified: u64) -> impl Iterator<Item = u64> {
        self.0.extract_if(.., move |rival| rival.leaf < verified).map(|rival| rival.leaf)
    }
}

impl Rival {
    pub(super) fn data(&self) -> Data<'_> {
        let auth = self.pair.as_ref().map_or(Auth::None, Auth::Pair);
        Data { total_bytes: self.total_bytes, auth, body: &self.body }
    }
}
