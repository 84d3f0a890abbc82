//! Moons' keys, which no registry holds. A ship subscribes to them at the moon's parent.
//!
//! `seeking` decides which moons to ask about, `parents` asks, and `subscribers` answers.

mod parents;
mod seeking;
mod subscribers;

use std::io;

use mesa_wire::{Rank, Ship};

use crate::flow::carrier::Carrier;
use crate::flow::{FlowCx, FlowId, Flows, Opener};
use crate::keys::Keys;
use crate::read::Reads;
use crate::records::Database;
use crate::routes::Routes;
use crate::runtime::context;
use crate::store::Store;

pub(crate) struct Moons {
    sought: seeking::Sought,
    parents: parents::Parents,
    subscribers: subscribers::Subscribers,
}

context!(MoonCx of Moons {
    moons: Moons, flows: Flows, carrier: dyn Carrier, reads: Reads, store: Store, routes: Routes,
    keys: Keys
});

impl Moons {
    pub(crate) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self {
            sought: seeking::Sought::default(),
            parents: parents::Parents::load(database)?,
            subscribers: subscribers::Subscribers::load(database)?,
        })
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 2] {
        [("watched_moons", self.parents.moons()), ("moon_subscriptions", self.subscribers.len())]
    }
}

impl MoonCx<'_> {
    fn flows(&mut self) -> FlowCx<'_> {
        let Self { now, runtime, flows, carrier, reads, store, routes, keys, .. } = self;
        FlowCx { now: *now, runtime, flows, carrier: *carrier, reads, store, routes, keys }
    }

    /// Takes up, after a start, whatever a stop cut short.
    pub(crate) fn resume(&mut self) {
        self.resume_watches();
        self.update_subscribers(None);
    }

    pub(crate) fn note_peer_changed(&mut self, ship: Ship, had_keys: bool) {
        if self.keys.is_our_moon(ship) {
            self.update_subscribers(Some(ship));
        } else if ship.rank() == Rank::Moon {
            self.stop_seeking_if_known(ship);
        } else if !had_keys {
            self.ask_new_parent(ship);
        }
    }

    pub(crate) fn note_flow_ended(&mut self, id: FlowId) {
        match id.opener {
            Opener::Us => self.renew_watch(id.ship),
            Opener::Them => self.drop_subscriptions_on(id),
        }
    }
}
