//! Answering the driver's wants. Every want gets one answer, if only that there is nothing.

mod dated;
mod load;
mod wants;

use std::io;
use std::time::{Duration, Instant};

use mesa_serf_proto::pipe::{Head, Order, Piece, Topic, Verdict};
use mesa_wire::Rank;

use crate::error::Offence;
use crate::flow::carrier::Carrier;
use crate::flow::{FlowCx, Flows};
use crate::keys::Keys;
use crate::read::Reads;
use crate::records::Database;
use crate::routes::Routes;
use crate::runtime::{Signal, context, lend};
use crate::store::{Store, StoreCx};

/// Blocks return to their pool from the pipe, unannounced.
const MEMORY_RETRY: Duration = Duration::from_millis(1);

pub(crate) struct Server {
    wants: wants::Wants,
    dates: dated::Dates,
}

context!(ServeCx of Server {
    server: Server, flows: Flows, carrier: dyn Carrier, reads: Reads,
    store: Store, routes: Routes, keys: Keys
});

impl Server {
    pub(crate) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self { wants: wants::Wants::default(), dates: dated::Dates::load(database)? })
    }

    /// The last tick for which a dated answer may have been given.
    pub(crate) fn spent_tick(&self) -> u64 {
        self.dates.spent()
    }

    pub(crate) fn forget_wants(&mut self) {
        self.wants.forget_waiting();
    }
}

impl ServeCx<'_> {
    lend! { fn store() -> StoreCx { store, keys } }

    fn flows(&mut self) -> FlowCx<'_> {
        let Self { now, flows, carrier, reads, store, routes, keys, runtime, .. } = self;
        FlowCx { now: *now, flows, carrier: *carrier, reads, store, routes, keys, runtime }
    }

    pub(crate) fn handle_want(&mut self, topic: Topic, piece: Piece) {
        if self.server.wants.is_full() {
            return self.runtime.order(Order::Absent { topic, piece });
        }
        self.server.wants.push(topic, piece);
    }

    /// Starts as many loads as may run, and returns when to try again if memory is what stops it.
    pub(crate) fn poll_wants(&mut self) -> Option<Instant> {
        while let Some((load, topic, wanted)) = self.server.wants.start() {
            self.load(topic, wanted, move |cx, answers| {
                let due = cx.server.wants.finish(load, answers);
                due.into_iter().for_each(|answer| cx.runtime.order(answer));
            });
        }
        self.server.wants.awaits_memory().then(|| self.now + MEMORY_RETRY)
    }

    /// Says whether a first page that we relay is its publisher's.
    pub(crate) fn handle_check(
        &mut self,
        check: u64,
        topic: &Topic,
        head: &Head,
    ) -> Result<(), Offence> {
        let root = head.root().ok_or("a first page of an impossible length")?;
        let verdict = self.keys.judge(topic, head, &root).unwrap_or(Verdict::Unknown);
        self.runtime.order(Order::Checked { check, verdict });
        if !self.keys.identity().fake
            && topic.ship.rank() != Rank::Comet
            && self.keys.peer(topic.ship).is_none()
        {
            self.runtime.raise(Signal::KeysWanted(topic.ship, Vec::new()));
        }
        Ok(())
    }
}
