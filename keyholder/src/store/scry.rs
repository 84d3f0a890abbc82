//! Namespaces that hosts serve on demand. Nothing here touches the disk.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::{Ruling, Shares};
use mesa_serf_proto::host::{Audience, Reply};
use mesa_serf_proto::pipe::Topic;
use mesa_wire::lockstep::Hash;
use mesa_wire::{Noun, Path, Ship};
use smart_default::SmartDefault;

use super::binding::taken;
use super::writer::Writer;
use super::{BindingKey, JamSource, Message, Store, StoreCx};
use crate::disk::MemoryFile;
use crate::error::{Doing, Result};
use crate::keys::Outbound;
use crate::runtime::{Asker, Context, Quota, Signal, Timer};

/// The [`Quota`] of tickets, for each host and reader. Public readers count as one.
const MAX_OPEN_SCRIES: usize = 1024;
const ANYONE: Ship = Ship::new(u128::MAX);
/// After this long unanswered, a ticket lapses and the next peek causes a new one.
const TICKET_LIFETIME: Duration = Duration::from_secs(30);

/// Answers are kept for the rest of their pages, up to this much among all hosts. The newest is
/// always kept.
const MAX_GIVEN_BYTES: u64 = 32 << 20;
/// A host that has given no answer for this long is the first to lose its old ones.
const GIVEN_PATIENCE: Duration = Duration::from_secs(2);
/// What an answer's name and table entry count for.
const GIVEN_OVERHEAD_BYTES: u64 = 1024;

/// How many paths' hashes are remembered, to catch a host that changes its answer.
const REMEMBERED_ANSWERS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

#[derive(SmartDefault)]
pub(super) struct Scries {
    binds: Vec<(Asker, Path)>,
    tickets: BTreeMap<u64, Scry>,
    by_key: BTreeMap<BindingKey, u64>,
    next_ticket: u64,
    expiry: Timer,
    #[default(Quota::new(MAX_OPEN_SCRIES))]
    quota: Quota,
    /// Each answer, with its host.
    #[default(LruCache::unbounded())]
    given: LruCache<Topic, (u64, Message)>,
    #[default(Shares::new(MAX_GIVEN_BYTES, GIVEN_PATIENCE))]
    given_shares: Shares<u64>,
    #[default(LruCache::new(REMEMBERED_ANSWERS))]
    digests: LruCache<Hash, Hash>,
}

struct Scry {
    bind: Asker,
    audience: Audience,
    key: BindingKey,
    asked_at: Instant,
}

impl Scries {
    pub(super) fn new(next_ticket: u64) -> Self {
        Self { next_ticket, ..Self::default() }
    }

    pub(super) fn given_digest(&mut self, key: &BindingKey) -> Option<Hash> {
        self.digests.get(&fingerprint(key)).copied()
    }

    /// Voids the ticket for a path, if one is open.
    pub(super) fn close(&mut self, key: &BindingKey) {
        self.by_key.get(key).copied().and_then(|ticket| self.take(ticket));
    }

    pub(super) fn unbind(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        self.binds.retain(|(asker, _)| !is_gone(asker));
        self.close_if(|scry| is_gone(&scry.bind));
    }

    pub(super) fn open_count(&self) -> usize {
        self.tickets.len()
    }

    pub(super) fn given_bytes(&self) -> usize {
        self.given_shares.used() as usize
    }

    fn take(&mut self, ticket: u64) -> Option<Scry> {
        let scry = self.tickets.remove(&ticket)?;
        self.by_key.remove(&scry.key);
        self.quota.remove(pair(&scry.bind, scry.audience));
        Some(scry)
    }

    fn close_if(&mut self, condition: impl Fn(&Scry) -> bool) {
        let tickets = self.tickets.iter().filter(|(_, scry)| condition(scry));
        for ticket in tickets.map(|(&ticket, _)| ticket).collect::<Vec<_>>() {
            self.take(ticket);
        }
    }

    fn keep(&mut self, now: Instant, host: u64, topic: Topic, message: Message) {
        self.drop_given(&topic);
        self.given_shares.progress(now, host);
        loop {
            let giver = match self.given_shares.claim(now, host, cost(&message)) {
                Ruling::Granted => break,
                Ruling::TakeFrom(giver) => giver,
                Ruling::Wait => host,
            };
            let mut stalest = self.given.iter().rev();
            let own = stalest.find(|(_, (host, _))| *host == giver);
            let Some((topic, _)) = own.or(self.given.peek_lru()) else { break };
            self.drop_given(&topic.clone());
        }
        self.given_shares.add(now, host, cost(&message));
        self.given.put(topic, (host, message));
    }

    fn drop_given(&mut self, topic: &Topic) {
        if let Some((host, message)) = self.given.pop(topic) {
            self.given_shares.remove(host, cost(&message));
        }
    }
}

impl Store {
    /// What a host has answered for one of our names, if that is still kept.
    pub(crate) fn given(&mut self, topic: &Topic) -> Option<Message> {
        self.scries.given.get(topic).map(|(_, message)| message.clone())
    }
}

impl StoreCx<'_> {
    pub(crate) fn bind(&mut self, asker: Asker, prefix: Path) -> Result<()> {
        self.runtime
            .check_standing(self.store.scries.binds.iter().map(|(bind, _)| bind), &asker)?;
        self.runtime.reply(&asker, Reply::Okay);
        self.store.scries.binds.push((asker, prefix));
        Ok(())
    }

    pub(crate) fn give(&mut self, asker: Asker, ticket: u64, value: Option<Noun>) -> Result<()> {
        let scries = &mut self.store.scries;
        let lapsed = || failure!(Ticket, "that ticket is not open; it was answered, or it lapsed");
        let Scry { audience, key, .. } = scries.take(ticket).ok_or_else(lapsed)?;
        let Some(value) = value else {
            self.runtime.reply(&asker, Reply::Okay);
            return Ok(());
        };
        let jam = value.jam();
        let digest = *blake3::hash(&jam).as_bytes();
        if *scries.digests.get_or_insert(fingerprint(&key), || digest) != digest {
            return Err(taken(&key.path));
        }
        let outbound = self.keys.outbound(audience, &key.path)?;
        self.serve_given(asker, outbound, jam);
        Ok(())
    }

    /// Asks a host for a path that nothing is bound to, unless one has been asked already.
    pub(crate) fn scry(&mut self, audience: Audience, key: BindingKey) {
        // A host could not tell a group's read from a public one, so it is asked about neither's.
        let reader = match audience {
            Audience::Public => None,
            Audience::Ship(reader) => Some(reader),
            Audience::Group(_) => return,
        };
        let is_being_bound = self.runtime.is_taken(&key.turnstile());
        let scries = &mut self.store.scries;
        let binds = scries.binds.iter().filter(|(_, prefix)| key.path.starts_with(prefix));
        let Some((bind, _)) = binds.max_by_key(|(_, prefix)| prefix.as_str().len()).cloned() else {
            return;
        };
        let pair = pair(&bind, audience);
        let has_room = scries.quota.admits(self.now, pair) && self.runtime.has_room(bind.host);
        if is_being_bound || !has_room || scries.by_key.contains_key(&key) {
            return;
        }
        let (ticket, path) = (scries.next_ticket, key.path.clone());
        scries.next_ticket += 1;
        scries.quota.add(self.now, pair, 1);
        scries.by_key.insert(key.clone(), ticket);
        scries
            .tickets
            .insert(ticket, Scry { bind: bind.clone(), audience, key, asked_at: self.now });
        self.runtime.reply(&bind, Reply::Scry { ticket, path, reader });
        self.expire_tickets_later();
    }

    fn expire_tickets_later(&mut self) {
        let Scries { tickets, expiry, .. } = &mut self.store.scries;
        let Some((_, oldest)) = tickets.first_key_value() else { return };
        let expire = Self::later(|cx| {
            cx.store.scries.close_if(|scry| cx.now - scry.asked_at >= TICKET_LIFETIME);
            cx.expire_tickets_later();
        });
        expiry.set(self.runtime, oldest.asked_at + TICKET_LIFETIME - self.now, expire);
    }

    fn serve_given(&mut self, asker: Asker, outbound: Outbound, jam: Vec<u8>) {
        let Outbound { topic, cipher, .. } = outbound;
        let finish = move |cx: &mut StoreCx, message: std::io::Result<Message>| {
            let message = message.doing("prepare the value");
            let reply = message.map(|message| {
                cx.store.scries.keep(cx.now, asker.host, topic.clone(), message);
                cx.runtime.raise(Signal::Bound(topic));
                Reply::Okay
            });
            cx.runtime.conclude(&asker, reply);
        };
        if jam.len() <= super::INLINE_BYTES {
            return finish(self, Ok(Message::of_jam(jam, cipher.as_ref())));
        }
        let (scratch, held) = (self.runtime.scratch(), self.runtime.hold(jam.len()));
        let mut writer =
            Writer::new(JamSource::of_bytes(jam), cipher, Arc::new(MemoryFile::default()));
        let write = move || loop {
            if let Some(written) = writer.step(&scratch)? {
                return Ok(written.message);
            }
        };

        self.work(write, move |cx, message| {
            drop(held);
            finish(cx, message);
        });
    }
}

fn pair(bind: &Asker, audience: Audience) -> (u64, Ship) {
    (bind.host, if let Audience::Ship(reader) = audience { reader } else { ANYONE })
}

fn cost(message: &Message) -> u64 {
    message.total_bytes + GIVEN_OVERHEAD_BYTES
}

fn fingerprint(key: &BindingKey) -> Hash {
    blake3::hash(&postcard::to_stdvec(key).expect("every key has a postcard form")).into()
}
