//! Saving a subscriber's place without waiting for each commit.

use std::time::{Duration, Instant};

use anyhow::Result;
use mesa_serf_proto::host::{Place, Reply, Request, Source};

use crate::host::node::Node;

/// How long a command that is failing waits for its place to be saved.
const PARTING_PATIENCE: Duration = Duration::from_secs(5);

/// It has a connection of its own, as a node takes no requests on one whose waves are backed up.
pub(super) struct Bookmark {
    node: Node,
    source: Source,
    label: String,
    unconfirmed: u64,
}

impl Bookmark {
    pub(super) fn new(node: &Node, source: Source, label: String) -> Result<Self> {
        Ok(Self { node: node.connect_again()?, source, label, unconfirmed: 0 })
    }

    pub(super) fn save(&mut self, place: Place) -> Result<()> {
        let (source, label) = (self.source.clone(), self.label.clone());
        self.node.send(Request::Place { source, label, place: Some(place) })?;
        self.unconfirmed += 1;
        while let Some((_, reply)) = self.node.try_receive()? {
            self.hear(reply)?;
        }
        Ok(())
    }

    /// Waits until the last place is durable.
    pub(super) fn finish(mut self) -> Result<()> {
        while self.unconfirmed > 0 {
            let (_, reply) = self.node.receive()?;
            self.hear(reply)?;
        }
        Ok(())
    }

    /// The same for a short while, in spite of a signal or a timeout.
    pub(super) fn finish_if_prompt(mut self) {
        let deadline = Instant::now() + PARTING_PATIENCE;
        while self.unconfirmed > 0
            && let Ok(Some((_, reply))) = self.node.receive_until(deadline)
            && self.hear(reply).is_ok()
        {}
    }

    fn hear(&mut self, reply: Reply) -> Result<()> {
        match reply {
            Reply::Okay => self.unconfirmed -= 1,
            Reply::Fail(failure) => {
                self.unconfirmed -= 1;
                return Err(failure.into());
            }
            news => self.node.progress.show(&news),
        }
        Ok(())
    }
}
