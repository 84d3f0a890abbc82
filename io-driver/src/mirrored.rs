//! The messages of other ships that our keyholder holds, and that we serve like its own.

use std::collections::{BTreeMap, BTreeSet};

use mesa_serf_proto::pipe::Topic;
use mesa_wire::Ship;
use mesa_wire::packet::Name;

/// Wire paths by ship and rift, so that a name can be looked up as it lies in its packet.
#[derive(Default)]
pub(crate) struct Mirrored(BTreeMap<(Ship, u32), BTreeSet<Vec<u8>>>);

impl Mirrored {
    pub(crate) fn contains(&self, name: &Name<'_>) -> bool {
        self.0.get(&(name.ship, name.rift)).is_some_and(|paths| paths.contains(name.path))
    }

    pub(crate) fn set(&mut self, Topic { ship, rift, path }: Topic, is_served: bool) {
        let paths = self.0.entry((ship, rift)).or_default();
        if is_served {
            paths.insert(path);
        } else {
            paths.remove(&path);
        }
        if paths.is_empty() {
            self.0.remove(&(ship, rift));
        }
    }
}
