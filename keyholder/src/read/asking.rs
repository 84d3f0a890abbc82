//! Having the driver seek a first page, and authenticating what it brings.

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::Source;
use mesa_serf_proto::pipe::{Ask, Head, Order, Origin, ReadId, Topic};

use super::checkpoint::Checkpoint;
use super::plan::Purpose;
use super::sink::Claimed;
use super::{AskStage, Asked, Fetched, Label, Progress, Read, ReadCx, ReadKey};
use crate::crypto::WirePath;
use crate::error::{Cause, Failure, Offence, Result};
use crate::keys::{Inbound, Unready};
use crate::runtime::{Context, Signal};

impl ReadCx<'_> {
    /// Gives the driver a read under a new number, or leaves it waiting for keys.
    pub(super) fn ask(&mut self, key: ReadKey) -> Result<()> {
        self.withdraw(key, None);
        if self.goes_to_fallback(key) { Ok(()) } else { self.ask_in_mesa(key) }
    }

    pub(super) fn ask_in_mesa(&mut self, key: ReadKey) -> Result<()> {
        let is_wanted =
            |read: &&Read| read.done.is_some() && !matches!(read.progress, Progress::Whole(_));
        let Some(Read { plan, .. }) = self.reads.table.get(&key).map(Box::as_ref).filter(is_wanted)
        else {
            return Ok(());
        };
        let (Source { ship, space, path, via }, is_patient) =
            (plan.source.clone(), plan.is_patient);
        let (topic, inbound) = match &plan.purpose {
            Purpose::Own(own) => {
                let own = own.clone();
                let id = self.assign_id(key, own.1.topic.clone(), None);
                self.read_from_pier(key, id, move |_| Ok(*own));
                return Ok(());
            }
            Purpose::Attestation => {
                (Topic { ship, rift: 0, path: WirePath::Public { life: 1, path }.to_bytes() }, None)
            }
            _ => match self.keys.inbound(ship, space, &path) {
                Ok(inbound) => (inbound.topic.clone(), Some(Box::new(inbound))),
                Err(Unready::Refused(failure)) => return Err(failure),
                Err(Unready::Stranger(_)) => {
                    self.runtime.raise(Signal::KeysWanted(ship, via));
                    self.tell_of_missing_keys(key, ship);
                    return Ok(());
                }
            },
        };
        let poke =
            if let Purpose::Ack(poke) = &plan.purpose { Some((**poke).clone()) } else { None };
        let relay = self.routes.galaxy_lane(self.keys, ship);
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
            self.reads.table.get_mut(&key).and_then(|it| it.asked.take())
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
        let Read { plan, asked, .. } = &*self.reads.table[key];
        if let Purpose::Own(_) = plan.purpose {
            return Ok(());
        }
        let asked = asked.as_ref().expect("only a read that is asked has a number");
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
        let read = &self.reads.table[key];
        let (max_bytes, Claimed { total_bytes, .. }) = (read.plan.max_bytes, message);
        // A total can be falsified, but the length of its proof holds it under a power of two.
        if total_bytes > max_bytes.next_power_of_two() {
            let text = format!(
                "the value is about {total_bytes} bytes, and the limit here is {max_bytes}; save it to a file"
            );
            return self.end_read(key, Err(Cause::TooLarge.says(text)), Some(origin));
        }
        let claim =
            message.header(&read.asked.as_ref().expect("a page answers an ask").topic, &head);
        // Another value may have been vouched for, in this read or the one that it resumes.
        let saved = self.saved_by_host(read);
        let mut earlier = read.vouched.as_deref().into_iter().chain(saved.map(|it| &it.vouched));
        if let Some(rival) = earlier.find(|it| it.topic == claim.topic && it.root != claim.root) {
            let is_resumable = saved.is_some_and(|checkpoint| !checkpoint.is_finished);
            return self.report_rivals(key, [rival.clone(), claim], is_resumable);
        }
        let claim = (!head.is_whole() || read.plan.is_sealed()).then(|| Box::new(claim));
        if read.fetching().is_some() {
            match read.download() {
                // The fetch has stalled and this page gives another total, so try that one.
                Some(download) if download.message != message => self.restart_read(key),
                _ => return,
            }
        }
        self.stop_inquiry(key);
        if let Some(read) = self.reads.table.get_mut(&key)
            && let Some(Asked { stage: stage @ AskStage::Seeking, .. }) = &mut read.asked
        {
            (*stage, read.vouched) = (AskStage::Accepted(Box::new((message, head, origin))), claim);
        }
        self.advance(key);
    }

    /// A flow's checkpoint does not count, as no one could cancel it and let the flow go on.
    fn saved_by_host(&self, read: &Read) -> Option<&Checkpoint> {
        let label = read.plan.label()?;
        self.reads.checkpoints.get(label).filter(|_| matches!(label, Label::Host(_)))
    }

    fn report_rivals(&mut self, key: ReadKey, both: [Header; 2], is_resumable: bool) {
        let done = self.close_read(key, None).expect("a read that is asked is not over");
        let report = Self::then(move |cx, mut failure: Failure| {
            if is_resumable {
                failure.text += ", and use `mesa cancel` to drop what was fetched of the first";
            }
            cx.runtime.answer(done, Err(failure));
        });
        self.store().keep_evidence(both.map(|header| (header, None)), report);
    }

    fn assign_id(&mut self, key: ReadKey, topic: Topic, inbound: Option<Box<Inbound>>) -> ReadId {
        let (id, stage) = (self.reads.next_number(), AskStage::Seeking);
        self.reads.by_id.insert(id, key);
        self.reads.table[key].asked = Some(Asked { id, topic, inbound, stage, replica: None });
        id
    }
}
