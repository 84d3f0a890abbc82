//! Having the driver seek a first page, and authenticating what it brings.

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::Source;
use mesa_serf_proto::pipe::{Ask, Head, Order, Origin, ReadId, Topic};

use super::checkpoint::Checkpoint;
use super::sink::Claimed;
use super::{Accepted, Asked, Fetched, Label, Read, ReadCx, ReadKey};
use crate::crypto::WirePath;
use crate::error::{Failure, Offence, Result};
use crate::keys::Unready;
use crate::runtime::{Context, ReadNews, Signal};

impl ReadCx<'_> {
    /// Gives the driver a read under a new number, or leaves it waiting for keys.
    pub(super) fn ask(&mut self, key: ReadKey) -> Result<()> {
        self.withdraw(key, None);
        if let Some(read) = self.reads.table.get(&key).filter(|read| read.may_fall_back()) {
            let Source { ship, .. } = read.plan.source;
            match self.reads.diverted.contains(&ship).then(|| read.plan.source.clone()) {
                None => self.tell_fallback(key, ReadNews::Asked),
                Some(source) if self.store().has_replica_of(&source) => {}
                Some(_) => {
                    self.tell_fallback(key, ReadNews::Diverted);
                    return Ok(());
                }
            }
        }
        self.ask_in_mesa(key)
    }

    pub(super) fn ask_in_mesa(&mut self, key: ReadKey) -> Result<()> {
        let Some(read) =
            self.reads.table.get(&key).filter(|read| read.done.is_some() && !read.is_whole)
        else {
            return Ok(());
        };
        if let Some(own) = read.plan.own.clone() {
            let id = self.assign_id(key, own.1.topic.clone(), None);
            self.read_from_pier(key, id, move |_| Ok(*own));
            return Ok(());
        }
        let Source { ship, space, ref path, ref via } = read.plan.source;
        let (topic, inbound) = if read.plan.is_attestation {
            (
                Topic {
                    ship,
                    rift: 0,
                    path: WirePath::Public { life: 1, path: path.clone() }.to_bytes(),
                },
                None,
            )
        } else {
            match self.keys.inbound(ship, space, path) {
                Ok(inbound) => (inbound.topic.clone(), Some(Box::new(inbound))),
                Err(Unready::Refused(failure)) => return Err(failure),
                Err(Unready::Stranger(_)) => {
                    self.runtime.raise(Signal::KeysWanted(ship, via.clone()));
                    self.tell_of_missing_keys(key, ship);
                    return Ok(());
                }
            }
        };
        let (via, poke, relay) = (
            via.clone(),
            read.plan.poke.as_deref().cloned(),
            self.routes.galaxy_lane(self.keys, ship),
        );
        let is_patient = read.plan.is_patient;
        let replica = self.store.replica(&topic).filter(|_| inbound.is_some() && poke.is_none());
        let id = self.assign_id(key, topic.clone(), inbound);
        if let Some(replica) = replica {
            self.read_from_pier(key, id, move |disk| replica.open(disk));
            return Ok(());
        }
        self.runtime.order(Order::Ask(Ask { read: id, topic, via, relay, poke }));
        if is_patient {
            self.runtime.order(Order::Patient { read: id });
        }
        Ok(())
    }

    /// Takes a read away from the driver.
    pub(super) fn withdraw(&mut self, key: ReadKey, origin: Option<Origin>) {
        if let Some(Asked { id, .. }) =
            self.reads.table.get_mut(&key).and_then(|read| read.asked.take())
        {
            self.reads.by_id.remove(&id);
            self.reads.leave_line(key);
            self.runtime.order(Order::Finish { read: id, origin });
        }
    }

    /// The read that the driver means, unless it is over. A number never given is an offence.
    pub(super) fn read_of(&self, id: ReadId) -> Result<Option<ReadKey>, Offence> {
        if id > self.reads.last_number {
            return Err("word of a read that it was never given");
        }
        Ok(self.reads.by_id.get(&id).copied())
    }

    pub(crate) fn handle_first_page(
        &mut self,
        id: ReadId,
        head: Head,
        origin: Origin,
    ) -> Result<(), Offence> {
        let Some(key) = self.read_of(id)? else { return Ok(()) };
        let root = head.root().ok_or("a first page of an impossible length")?;
        let read = self.reads.table.get(&key).filter(|read| read.plan.own.is_none());
        let Some(asked) = read.and_then(|read| read.asked.as_ref()) else {
            return Ok(());
        };
        let ship = asked.topic.ship;
        let (is_authentic, attested) = match &asked.inbound {
            Some(inbound) => (inbound.holds(&root, &head.authenticator), None),
            None => (false, self.keys.attested_pass(&asked.topic, &head).map(Box::new)),
        };
        if !is_authentic && attested.is_none() {
            self.runtime.order(Order::Refuse { read: id });
            return Ok(());
        }
        self.routes().note_heard(ship);
        self.runtime.raise(Signal::ReadAnswered(ship));
        if attested.is_some() {
            self.end_read(key, Ok(Fetched { attested, ..Fetched::default() }), Some(origin));
        } else {
            self.accept(key, Claimed { root, total_bytes: head.total_bytes }, head, origin);
        }
        Ok(())
    }

    pub(super) fn accept(&mut self, key: ReadKey, message: Claimed, head: Head, origin: Origin) {
        let Some(read) = self.reads.table.get(&key) else { return };
        let max_bytes = read.plan.max_bytes();
        // A total can be falsified, but the length of its proof holds it under a power of two.
        if message.total_bytes > max_bytes.next_power_of_two() {
            return self.end_read(key, Err(failure!(TooLarge, "the value is about {} bytes, and the limit here is {max_bytes}; save it to a file",
                message.total_bytes)), Some(origin));
        }
        let Some(asked) = &read.asked else { return };
        let claim = || message.header(&asked.topic, &head);
        if let Some(earlier) = self.rival_of(read, &asked.topic, message) {
            let both = [earlier.clone(), claim()];
            return self.report_rivals(key, both);
        }
        let claim = (!head.is_whole() || read.plan.is_sealed).then(|| Box::new(claim()));
        if asked.is_fetching {
            match read.download.as_ref().map(|download| download.message) {
                // The fetch has stalled and this page gives another total, so try that one.
                Some(current) if current != message => self.restart_read(key),
                _ => return,
            }
        }
        self.stop_inquiry(key);
        if let Some(Read {
            asked: Some(Asked { accepted: accepted @ None, .. }), vouched, ..
        }) = self.reads.table.get_mut(&key).map(Box::as_mut)
        {
            (*accepted, *vouched) = (Some(Box::new(Accepted { message, head, origin })), claim);
        }
        self.advance(key);
    }

    /// Another value that was vouched for under this name, in this read or the one that it resumes.
    fn rival_of<'a>(
        &'a self,
        read: &'a Read,
        topic: &Topic,
        message: Claimed,
    ) -> Option<&'a Header> {
        let saved = self.saved_by_host(read).map(|checkpoint| &checkpoint.vouched);
        let mut earlier = read.vouched.as_deref().into_iter().chain(saved);
        earlier.find(|earlier| earlier.topic == *topic && earlier.root != message.root)
    }

    /// A flow's checkpoint does not count, as no one could cancel it and let the flow go on.
    fn saved_by_host(&self, read: &Read) -> Option<&Checkpoint> {
        let label = &read.plan.destination()?.label;
        self.reads.checkpoints.get(label).filter(|_| matches!(label, Label::Host(_)))
    }

    fn report_rivals(&mut self, key: ReadKey, both: [Header; 2]) {
        let saved = self.reads.table.get(&key).and_then(|read| self.saved_by_host(read));
        let is_resumable = saved.is_some_and(|checkpoint| !checkpoint.is_finished);
        let Some(done) = self.close_read(key, None) else { return };
        let report = Self::then(move |cx, mut failure: Failure| {
            if is_resumable {
                failure.text += ", and use `mesa cancel` to drop what was fetched of the first";
            }
            cx.runtime.answer(done, Err(failure));
        });
        self.store().keep_evidence(both.map(|header| (header, None)), report);
    }

    fn assign_id(
        &mut self,
        key: ReadKey,
        topic: Topic,
        inbound: Option<Box<crate::keys::Inbound>>,
    ) -> ReadId {
        let id = self.reads.next_number();
        self.reads.by_id.insert(id, key);
        if let Some(read) = self.reads.table.get_mut(&key) {
            read.asked = Some(Asked {
                id,
                topic,
                inbound,
                accepted: None,
                is_fetching: false,
                replica: None,
            });
        }
        id
    }
}
