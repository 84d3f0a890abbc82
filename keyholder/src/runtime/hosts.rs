//! The connected hosts, and replies to them.

use std::collections::BTreeMap;

use mesa_serf_proto::host::{self, Notice, Reply, RequestId};
use mesa_wire::Ship;

use super::{Action, Quota, Runtime};
use crate::error::{Cause, Failure, Result};

/// The [`Quota`] of each kind of request that stands, such as binds, watches or follows.
const MAX_STANDING: usize = 1024;

/// A request's place: its host, and the host's name for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Asker {
    pub(crate) host: u64,
    pub(crate) id: RequestId,
}

#[derive(Default)]
pub(super) struct Hosts {
    table: BTreeMap<u64, Habits>,
    watchers: Vec<Asker>,
}

#[derive(Default)]
struct Habits {
    /// Whether the host is behind in reading its replies.
    is_full: bool,
    /// Whether it has said hello, and so expects to be told when any request is held up.
    has_greeted: bool,
}

impl Runtime {
    pub(crate) fn connect(&mut self, host: u64) {
        self.hosts.table.entry(host).or_default();
    }

    /// Returns whether it was connected.
    pub(crate) fn disconnect(&mut self, host: u64) -> bool {
        self.hosts.table.remove(&host).is_some()
    }

    pub(crate) fn note_hello(&mut self, host: u64) {
        self.hosts.table.entry(host).or_default().has_greeted = true;
    }

    /// Returns whether the host has just caught up.
    pub(crate) fn note_backlog(&mut self, host: u64, is_full: bool) -> bool {
        let habits = self.hosts.table.get_mut(&host);
        habits.is_some_and(|it| std::mem::replace(&mut it.is_full, is_full)) && !is_full
    }

    pub(crate) fn host_count(&self) -> usize {
        self.hosts.table.len()
    }

    pub(crate) fn is_connected(&self, host: u64) -> bool {
        self.hosts.table.contains_key(&host)
    }

    /// Whether it is a good time to give a host something that could wait.
    pub(crate) fn has_room(&self, host: u64) -> bool {
        self.hosts.table.get(&host).is_some_and(|it| !it.is_full)
    }

    pub(crate) fn has_greeted(&self, host: u64) -> bool {
        self.hosts.table.get(&host).is_some_and(|it| it.has_greeted)
    }

    pub(crate) fn reply(&mut self, asker: &Asker, reply: Reply) {
        if self.is_connected(asker.host) {
            self.actions.push_back(Action::Reply { host: asker.host, id: asker.id.clone(), reply });
        }
    }

    pub(crate) fn conclude(&mut self, asker: &Asker, result: Result<Reply>) {
        match result {
            Ok(reply) => self.reply(asker, reply),
            Err(Failure { cause: Cause::Withdrawn, .. }) => {}
            Err(Failure { cause, text }) => {
                self.reply(asker, Reply::Fail(host::Failure { tag: cause.to_string(), text }))
            }
        }
    }

    /// Checks that a request may join the `standing` ones of its kind.
    pub(crate) fn check_standing<'a>(
        &self,
        standing: impl ExactSizeIterator<Item = &'a Asker>,
        asker: &Asker,
    ) -> Result<()> {
        let pair = |asker: &Asker| (asker.host, Ship::new(0));
        self.check_standing_with(standing.map(pair), pair(asker))
    }

    /// The same, for a kind that names a ship. Each is given as its host and that ship.
    pub(crate) fn check_standing_with(
        &self,
        standing: impl ExactSizeIterator<Item = (u64, Ship)>,
        pair: (u64, Ship),
    ) -> Result<()> {
        let has_room = Quota::admits_beside(self.now, MAX_STANDING, standing, pair);
        if has_room { Ok(()) } else { Err(too_many_stand()) }
    }

    /// Tells the hosts that watch. One that is behind misses the notice.
    pub(crate) fn notify(&mut self, notice: &Notice) {
        for watcher in self.hosts.watchers.clone() {
            if self.has_room(watcher.host) {
                self.reply(&watcher, Reply::Notice(notice.clone()));
            }
        }
    }

    /// `strangers` are the ships whose keys are awaited already.
    pub(crate) fn watch(&mut self, asker: Asker, strangers: Vec<Ship>) -> Result<()> {
        self.check_standing(self.hosts.watchers.iter(), &asker)?;
        self.reply(&asker, Reply::Okay);
        for ship in strangers {
            self.reply(&asker, Reply::Notice(Notice::Stranger { ship }));
        }
        self.hosts.watchers.push(asker);
        Ok(())
    }

    pub(crate) fn dismiss_watchers(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.hosts.watchers.retain(|watcher| !is_gone(watcher));
    }
}

fn too_many_stand() -> Failure {
    failure!(Limit, "{MAX_STANDING} requests of this kind already stand; cancel some")
}
