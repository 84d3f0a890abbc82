//! What the node reads on its own account: comets' keys, group keys, and signs of life.

mod grants;
mod sounding;
mod strangers;

use std::collections::BTreeSet;

use mesa_wire::Ship;

use crate::flow::Flows;
use crate::keys::Keys;
use crate::read::{ReadCx, Reads};
use crate::routes::Routes;
use crate::runtime::{context, lend};
use crate::store::{Store, StoreCx};

pub(crate) struct Discovery {
    strangers: strangers::Strangers,
    /// The ships that are being asked whether they are alive.
    sounded: BTreeSet<Ship>,
}

context!(DiscoveryCx of Discovery {
    discovery: Discovery, flows: Flows, reads: Reads, store: Store, routes: Routes, keys: Keys
});

impl Discovery {
    pub(crate) fn new() -> Self {
        Self { strangers: strangers::Strangers::new(), sounded: BTreeSet::new() }
    }
}

impl DiscoveryCx<'_> {
    lend! {
        fn reads() -> ReadCx { reads, store, routes, keys }
        fn store() -> StoreCx { store, keys }
    }
}
