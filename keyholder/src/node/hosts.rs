//! The connected hosts, and replies to them.

use std::collections::{BTreeMap, BTreeSet};

use mesa_serf_proto::host::{Failure, Notice, Reply, RequestId, Wait};
use mesa_wire::Ship;

use super::{Action, Node};
use crate::read::Quota;
use crate::store::WITHDRAWN;

/// The [`Quota`] of each kind of request that stands, such as binds, watches or follows.
const MAX_STANDING: usize = 1024;

/// A request's place: its host, and the host's name for it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Asker {
    pub(crate) host: u64,
    pub(crate) id: RequestId,
}

#[derive(Default)]
pub(crate) struct Hosts {
    /// Each host, and whether it is behind in reading its replies.
    is_full: BTreeMap<u64, bool>,
    /// Hosts that have said hello, and so expect to be told when any request is held up.
    greeted: BTreeSet<u64>,
    watchers: Vec<Asker>,
}

impl Hosts {
    pub(crate) fn is_connected(&self, host: u64) -> bool {
        self.is_full.contains_key(&host)
    }

    /// Whether it is a good time to give a host something that could wait.
    pub(crate) fn has_room(&self, host: u64) -> bool {
        self.is_full.get(&host) == Some(&false)
    }

    pub(crate) fn has_greeted(&self, host: u64) -> bool {
        self.greeted.contains(&host)
    }

    pub(super) fn note_hello(&mut self, host: u64) {
        self.greeted.insert(host);
    }

    pub(super) fn connect(&mut self, host: u64) {
        self.is_full.entry(host).or_insert(false);
    }

    pub(super) fn count(&self) -> usize {
        self.is_full.len()
    }
}

impl Node {
    pub(crate) fn reply(&mut self, asker: &Asker, reply: Reply) {
        if self.hosts.is_connected(asker.host) {
            self.act(Action::Reply { host: asker.host, id: asker.id.clone(), reply });
        }
    }

    pub(crate) fn conclude(&mut self, asker: &Asker, result: Result<Reply, Failure>) {
        if !result.as_ref().is_err_and(|failure| failure.tag == WITHDRAWN) {
            self.reply(asker, result.unwrap_or_else(Reply::Fail));
        }
    }

    /// Checks that a request may join the `standing` ones of its kind.
    pub(crate) fn check_standing<'a>(
        &self,
        standing: impl ExactSizeIterator<Item = &'a Asker>,
        asker: &Asker,
    ) -> Result<(), Failure> {
        let pair = |asker: &Asker| (asker.host, self.ship());
        self.check_standing_with(standing.map(pair), pair(asker))
    }

    /// The same, for a kind that names a ship. Each is given as its host and that ship.
    pub(crate) fn check_standing_with(
        &self,
        standing: impl ExactSizeIterator<Item = (u64, Ship)>,
        pair: (u64, Ship),
    ) -> Result<(), Failure> {
        let has_room = Quota::admits_beside(self.now, MAX_STANDING, standing, pair);
        if has_room { Ok(()) } else { Err(too_many_stand()) }
    }

    pub(crate) fn okay_when_durable(&mut self, asker: Asker) {
        self.warn_of_disk(&asker);
        self.when_durable(move |node| node.reply(&asker, Reply::Okay));
    }

    /// Says why a request that needs a commit will have to wait, if it will.
    pub(crate) fn warn_of_disk(&mut self, asker: &Asker) {
        match self.records.failure.clone() {
            _ if !self.hosts.has_greeted(asker.host) => {}
            Some(text) => self.reply(asker, Reply::Waiting { reason: Wait::Disk, text }),
            None => self.records.askers.push(asker.clone()),
        }
    }

    /// Tells the hosts that watch. One that is behind misses the notice.
    pub(crate) fn notify(&mut self, notice: &Notice) {
        for watcher in self.hosts.watchers.clone() {
            if self.hosts.has_room(watcher.host) {
                self.reply(&watcher, Reply::Notice(notice.clone()));
            }
        }
    }

    pub(super) fn watch(&mut self, asker: Asker) -> Result<(), Failure> {
        self.check_standing(self.hosts.watchers.iter(), &asker)?;
        self.reply(&asker, Reply::Okay);
        for ship in self.awaited_strangers() {
            self.reply(&asker, Reply::Notice(Notice::Stranger { ship }));
        }
        self.hosts.watchers.push(asker);
        Ok(())
    }

    pub(super) fn cancel(&mut self, target: &Asker) {
        self.store.cancel_errand(target);
        if !self.cancel_reads_of(target.host, Some(&target.id)) {
            self.dismiss(&|asker| asker == target);
        }
    }

    pub(crate) fn host_gone(&mut self, host: u64) {
        if self.hosts.is_full.remove(&host).is_some() {
            self.hosts.greeted.remove(&host);
            self.cancel_reads_of(host, None);
            self.dismiss(&|asker| asker.host == host);
        }
    }

    pub(super) fn host_backlog(&mut self, host: u64, full: bool) {
        let was_full =
            self.hosts.is_full.get_mut(&host).map(|state| std::mem::replace(state, full));
        if was_full == Some(true) && !full {
            self.reads.note_room();
            self.offer_all();
            self.resume_follows(host);
        }
    }

    /// Ends the standing requests, other than reads, that `is_gone` picks.
    fn dismiss(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.hosts.watchers.retain(|watcher| !is_gone(watcher));
        self.store.unbind(is_gone);
        self.dismiss_from_flows(is_gone);
        self.dismiss_follows(is_gone);
        self.end_loans(is_gone);
        self.release_files(is_gone);
    }
}

fn too_many_stand() -> Failure {
    Failure::new(
        "limit",
        format!("{MAX_STANDING} requests of this kind already stand; cancel some"),
    )
}
