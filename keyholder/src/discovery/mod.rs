//! What the node reads on its own account: comets' keys, group keys, and signs of life.

mod grants;
mod lookups;
mod sounding;
mod strangers;

use std::collections::BTreeMap;
use std::time::Instant;

use lru::LruCache;
use mesa_wire::Ship;
use smart_default::SmartDefault;

use crate::flow::Flows;
use crate::keys::Keys;
use crate::read::{ReadCx, Reads};
use crate::routes::Routes;
use crate::runtime::{Timer, context, lend};
use crate::store::{Store, StoreCx};

#[derive(SmartDefault)]
pub(crate) struct Discovery {
    attesting: BTreeMap<Ship, strangers::Attesting>,
    /// Whether a comet has found no room among those.
    has_turned_away: bool,
    /// When hosts were last told of each stranger.
    #[default(LruCache::new(strangers::REMEMBERED_NOTICES))]
    noticed_at: LruCache<Ship, Instant>,
    /// The ships that are being asked whether they are alive.
    sounded: BTreeMap<Ship, Timer>,
    lookups: lookups::Lookups,
}

context!(DiscoveryCx of Discovery {
    discovery: Discovery, flows: Flows, reads: Reads, store: Store, routes: Routes, keys: Keys
});

impl DiscoveryCx<'_> {
    lend! {
        fn reads() -> ReadCx { reads, store, routes, keys }
        fn store() -> StoreCx { store, keys }
    }
}
