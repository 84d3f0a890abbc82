//! Finding the message that a name of ours stands for, and reading what is wanted of it.

use std::io;

use mesa_serf_proto::host::Audience;
use mesa_serf_proto::pipe::{Order, Parcel, Piece, Topic};
use mesa_wire::{Path, Rank};

use super::ServeCx;
use super::wants::{Answers, Wanted};
use crate::crypto::attestation;
use crate::disk::Disk;
use crate::error::{is_damage, is_lack_of_means};
use crate::extension::Word;
use crate::keys::Outbound;
use crate::records::Database;
use crate::runtime::{Context, Signal};
use crate::store::{BindingKey, Bound, Message, Replica, Stored, is_reserved};

/// Where a message of ours is.
pub(super) enum Whereabouts {
    Ready(Message),
    Stored(Stored),
    /// In the records, if anywhere. It must have been bound under these rifts.
    Binding(BindingKey, [u32; 2]),
    /// The constant for a reason, if that is why such a binding has no value.
    Reason(Word, BindingKey, [u32; 2]),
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

impl ServeCx<'_> {
    /// Gives `then` the driver's answers, or none if the wants have gone back in line.
    pub(super) fn load(
        &mut self,
        topic: Topic,
        wanted: Wanted,
        then: impl FnOnce(&mut ServeCx, Answers) + Send + 'static,
    ) {
        let pieces = wanted.pieces();
        let absent = |topic: &Topic, pieces: Vec<Piece>| {
            let absent = |piece| Order::Absent { topic: topic.clone(), piece }.into();
            pieces.into_iter().map(absent).collect()
        };
        let Some((audience, path, outbound, whereabouts)) = self.locate(&topic) else {
            return then(self, absent(&topic, pieces));
        };
        let (disk, database) = (self.runtime.disk(), self.runtime.database());
        let (generation, cipher) = (self.store.generation(), outbound.cipher.clone());
        let bindings_made = self.store.bindings_made();
        // A flow deletes its payload the moment that it is acked, and a series its old waves.
        let is_fleeting = is_reserved(&path) || Word::of(&path).is_some();
        self.work(
            move || load(&*disk, &database, &outbound, whereabouts, wanted),
            move |cx, loaded| {
                let may_be_withdrawn = generation != cx.store.generation();
                let may_be_bound = matches!(loaded, Ok(Loaded::Unbound(_)))
                    && !is_fleeting
                    && (bindings_made != cx.store.bindings_made()
                        || cx.store.given(&topic).is_some());
                if may_be_withdrawn || may_be_bound {
                    cx.server.wants.put_back(&topic, &pieces);
                    return then(cx, Vec::new());
                }
                match loaded {
                    Ok(Loaded::Answers(answers)) => return then(cx, answers),
                    Ok(Loaded::Unbound(_)) if is_fleeting => {}
                    Ok(Loaded::Unbound(key)) => cx.store().scry(audience, key),
                    Ok(Loaded::Outdated(key)) => cx.store().reseal_binding(audience, key, cipher),
                    Ok(Loaded::Nothing) => {}
                    Err(error) if is_reserved(&path) && is_damage(&error) => {
                        cx.flows().suspect_part(audience, &path)
                    }
                    Err(error)
                        if is_fleeting
                            && error.kind() == io::ErrorKind::NotFound
                            && cx.locate(&topic).is_none() => {}
                    Err(error) if is_lack_of_means(&error) => {
                        tracing::warn!("cannot load a value to serve it: {error}");
                    }
                    Err(error) => cx.store().report_damage(&path, &error),
                }
                then(cx, absent(&topic, pieces));
            },
        );
    }

    fn locate(&mut self, topic: &Topic) -> Option<(Audience, Path, Outbound, Whereabouts)> {
        if let Some((path, outbound, stored)) =
            self.store.replica(topic).and_then(Replica::into_served)
        {
            return Some((Audience::Public, path, outbound, Whereabouts::Stored(stored)));
        }
        let (audience, path) = match self.keys.open_own(topic) {
            Ok(opened) => opened,
            Err(stranger) => {
                let wanted = stranger.map(|ship| Signal::KeysWanted(ship, Vec::new()));
                // The name may be made with a life of ours that we have yet to hear of.
                self.runtime.raise(wanted.unwrap_or(Signal::Suspect(self.keys.ship())));
                return None;
            }
        };
        let outbound = self.keys.outbound(audience, &path).ok()?;
        let whereabouts = if is_reserved(&path) {
            Whereabouts::Stored(
                self.own_value(audience, &path)
                    .filter(|value| value.suits(outbound.cipher.as_ref()))?,
            )
        } else if self.keys.is_void_grant(&path) {
            return None;
        } else if Word::of(&path).is_some() {
            self.locate_extension(topic, audience, &path)?
        } else if let Some(message) = self.store.given(topic) {
            Whereabouts::Ready(message)
        } else {
            let key = BindingKey::new(self.keys, audience, path.clone()).ok()?;
            let rifts = key.rifts(self.keys);
            Whereabouts::Binding(key, rifts)
        };
        Some((audience, path, outbound, whereabouts))
    }

    /// What the node itself has bound: the parts of flows, and a comet's attestations.
    fn own_value(&mut self, audience: Audience, path: &Path) -> Option<Stored> {
        match audience {
            Audience::Ship(reader) => self.flows().serve_part(reader, path),
            Audience::Public if self.keys.ship().rank() == Rank::Comet => {
                let identity = self.keys.identity();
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
    whereabouts: Whereabouts,
    wanted: Wanted,
) -> io::Result<Loaded> {
    let cipher = outbound.cipher.as_ref();
    let message = match whereabouts {
        Whereabouts::Ready(message) => message,
        Whereabouts::Stored(stored) => stored.open(disk, cipher)?,
        Whereabouts::Reason(reason, key, rifts) => {
            let found = match key.find(database, rifts)? {
                Bound::Never => Word::Nigh,
                Bound::Once => Word::Yore,
                Bound::To(_) => return Ok(Loaded::Nothing),
            };
            if found != reason {
                return Ok(Loaded::Nothing);
            }
            Message::of_jam(reason.constant(), cipher)
        }
        Whereabouts::Binding(key, rifts) => match key.find(database, rifts)? {
            Bound::To(stored) if stored.suits(cipher) => stored.open(disk, cipher)?,
            Bound::To(_) => return Ok(Loaded::Outdated(key)),
            Bound::Never => return Ok(Loaded::Unbound(key)),
            Bound::Once => return Ok(Loaded::Nothing),
        },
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
