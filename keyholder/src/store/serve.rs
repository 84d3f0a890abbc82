//! Answering the driver's wants. Every want gets one answer, if only that there is nothing.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Audience, Notice, Protocol};
use mesa_serf_proto::pipe::{Order, Parcel, Piece, Topic};
use mesa_wire::{Path, Rank};

use super::binding::{Binding, is_reserved};
use super::wants::{Answers, Wanted};
use super::{BindingKey, Message, Stored};
use crate::crypto::attestation;
use crate::disk::Disk;
use crate::error::{is_damage, is_lack_of_means};
use crate::extension::Kind;
use crate::keys::Outbound;
use crate::node::Node;
use crate::records::Database;

/// Blocks return to their pool from the pipe, unannounced.
const MEMORY_RETRY: Duration = Duration::from_millis(1);

const MAX_LISTED_DAMAGE: usize = 64;

/// Where a message of ours is.
pub(super) enum Place {
    Ready(Message),
    Stored(Stored),
    /// In the records, if anywhere. It must have been bound under these rifts.
    Binding(BindingKey, [u32; 2]),
    /// The constant for a reason, if that is why such a binding has no value.
    Reason(Kind, BindingKey, [u32; 2]),
}

/// What a load found.
enum Loaded {
    Answers(Answers),
    /// The path has never been bound.
    Unbound(BindingKey),
    /// The value is stored under old keys.
    Outdated(BindingKey),
    Nothing,
}

impl Node {
    pub(crate) fn handle_want(&mut self, topic: Topic, piece: Piece) {
        if self.store.wants.is_full() {
            return self.order(Order::Absent { topic, piece });
        }
        self.store.wants.push(topic, piece);
    }

    /// Starts as many loads as may run, and returns when to try again if memory is what stops it.
    pub(crate) fn poll_wants(&mut self) -> Option<Instant> {
        while let Some((load, topic, wanted)) = self.store.wants.start() {
            self.load(topic, wanted, move |node, answers| {
                let due = node.store.wants.finish(load, answers);
                due.into_iter().for_each(|answer| node.order(answer));
            });
        }
        self.store.wants.awaits_memory().then(|| self.now + MEMORY_RETRY)
    }

    pub(super) fn report_damage(&mut self, path: &Path, cause: &dyn Display) {
        let damaged = &mut self.store.damaged;
        if damaged.len() < MAX_LISTED_DAMAGE && damaged.insert(path.clone()) {
            tracing::error!(
                "a published value is not being served ({cause}); `mesa status` names it, and publishing it again mends it"
            );
            self.notify(&Notice::Damaged { path: path.clone() });
        }
    }

    /// Gives `then` the driver's answers, or none if the wants have gone back in line.
    fn load(
        &mut self,
        topic: Topic,
        wanted: Wanted,
        then: impl FnOnce(&mut Node, Answers) + Send + 'static,
    ) {
        let pieces = wanted.pieces();
        let absent = |topic: &Topic, pieces: Vec<Piece>| {
            let absent = |piece| Order::Absent { topic: topic.clone(), piece }.into();
            pieces.into_iter().map(absent).collect()
        };
        let Some((audience, path, outbound, place)) = self.locate(&topic) else {
            return then(self, absent(&topic, pieces));
        };
        let (disk, database) = (self.disk.clone(), self.records.database.clone());
        let (generation, cipher) = (self.store.generation, outbound.cipher.clone());
        let bindings_made = self.store.bindings_made;
        // A flow deletes its payload the moment that it is acked, and a series its old waves.
        let is_fleeting = is_reserved(&path) || Kind::of(&path).is_some();
        self.work(
            move || load(&*disk, &database, &outbound, place, wanted),
            move |node, loaded| {
                let may_be_withdrawn = generation != node.store.generation;
                let may_be_bound = matches!(loaded, Ok(Loaded::Unbound(_)))
                    && !is_fleeting
                    && (bindings_made != node.store.bindings_made
                        || node.store.scries.given(&topic).is_some());
                if may_be_withdrawn || may_be_bound {
                    node.store.wants.put_back(&topic, &pieces);
                    return then(node, Vec::new());
                }
                match loaded {
                    Ok(Loaded::Answers(answers)) => return then(node, answers),
                    Ok(Loaded::Unbound(_)) if is_fleeting => {}
                    Ok(Loaded::Unbound(key)) => node.scry(audience, key),
                    Ok(Loaded::Outdated(key)) => node.reseal_binding(audience, key, cipher),
                    Ok(Loaded::Nothing) => {}
                    Err(error) if is_reserved(&path) && is_damage(&error) => {
                        node.suspect_part(audience, &path)
                    }
                    Err(error)
                        if is_fleeting
                            && error.kind() == io::ErrorKind::NotFound
                            && node.locate(&topic).is_none() => {}
                    Err(error) if is_lack_of_means(&error) => {
                        tracing::warn!("cannot load a value to serve it: {error}");
                    }
                    Err(error) => node.report_damage(&path, &error),
                }
                then(node, absent(&topic, pieces));
            },
        );
    }

    fn locate(&mut self, topic: &Topic) -> Option<(Audience, Path, Outbound, Place)> {
        if let Some(replica) = self.replica(topic).filter(|replica| replica.is_served) {
            let (path, outbound) = (replica.describe()?.name.path, replica.outbound());
            return Some((Audience::Public, path, outbound, Place::Stored(replica.message)));
        }
        let (audience, path) = match self.keys.open_own(topic) {
            Ok(opened) => opened,
            Err(stranger) => {
                self.seek_keys(stranger?, &[]);
                return None;
            }
        };
        let outbound = self.keys.outbound(audience, &path).ok()?;
        let place = if is_reserved(&path) {
            Place::Stored(
                self.own_value(audience, &path)
                    .filter(|value| value.suits(outbound.cipher.as_ref()))?,
            )
        } else if self.keys.is_void_grant(&path) {
            return None;
        } else if Kind::of(&path).is_some() {
            self.place_extension(topic, audience, &path)?
        } else if let Some(message) = self.store.scries.given(topic) {
            Place::Ready(message)
        } else {
            let key = BindingKey::new(&self.keys, audience, path.clone()).ok()?;
            let rifts = key.rifts(&self.keys);
            Place::Binding(key, rifts)
        };
        Some((audience, path, outbound, place))
    }

    /// What the node itself has bound: the parts of flows, and a comet's attestations.
    fn own_value(&mut self, audience: Audience, path: &Path) -> Option<Stored> {
        match audience {
            Audience::Ship(reader) => {
                self.has_flows_of(reader).then_some(())?;
                self.flow_value(reader, path).inspect(|_| self.note_spoken(reader, Protocol::Mesa))
            }
            Audience::Public if self.ship().rank() == Rank::Comet => {
                let identity = &self.keys.identity;
                let (reader, reader_life) = attestation::parse_path(path)?;
                Some(Stored::Inline(
                    attestation::make(&identity.ring, identity.ship, reader, reader_life).jam(),
                ))
            }
            _ => None,
        }
    }
}

fn load(
    disk: &dyn Disk,
    database: &Database,
    outbound: &Outbound,
    place: Place,
    wanted: Wanted,
) -> io::Result<Loaded> {
    let cipher = outbound.cipher.as_ref();
    let message = match place {
        Place::Ready(message) => message,
        Place::Stored(stored) => stored.open(disk, cipher)?,
        Place::Reason(reason, key, rifts) => {
            let found = match database.get::<Binding>(&key)? {
                None => Kind::Nigh,
                Some(binding) if binding.value.is_none() || binding.rifts != rifts => Kind::Yore,
                Some(_) => return Ok(Loaded::Nothing),
            };
            if found != reason {
                return Ok(Loaded::Nothing);
            }
            Message::of_jam(reason.constant(), cipher)
        }
        Place::Binding(key, rifts) => {
            let Some(binding) = database.get::<Binding>(&key)? else {
                return Ok(Loaded::Unbound(key));
            };
            match binding.value.filter(|_| binding.rifts == rifts) {
                Some(stored) if stored.suits(cipher) => stored.open(disk, cipher)?,
                Some(_) => return Ok(Loaded::Outdated(key)),
                None => return Ok(Loaded::Nothing),
            }
        }
    };
    let topic = || outbound.topic.clone();
    let Wanted::Blocks(run) = wanted else {
        let order = Order::Head { topic: topic(), head: message.head(outbound)? };
        return Ok(Loaded::Answers(vec![order.into()]));
    };
    let head = message.bare_head(outbound);
    let answer = |(block, mut arena)| {
        Ok(match message.read_block(block, &mut arena)? {
            None => Order::Absent { topic: topic(), piece: Piece::Block(block) }.into(),
            Some(bytes) => {
                let message = Order::Block { topic: topic(), head: head.clone(), block, bytes };
                Parcel { message, bulk: Some(arena) }
            }
        })
    };
    run.into_iter().map(answer).collect::<io::Result<_>>().map(Loaded::Answers)
}
