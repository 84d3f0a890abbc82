//! Answering the driver's wants. Every want gets one answer, if only that there is nothing.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use mesa_arena::{Arena, Pool};
use mesa_serf_proto::host::{Audience, Notice, Protocol};
use mesa_serf_proto::pipe::{
    BLOCK_BYTES, BLOCK_SCALE, MAX_OPEN_WANTS, Order, Parcel, Piece, Topic,
};
use mesa_wire::lockstep::Pair;
use mesa_wire::{Path, Rank};

use super::binding::{Binding, is_reserved};
use super::{BindingKey, Message, Stored};
use crate::crypto::attestation;
use crate::disk::Disk;
use crate::extension::Kind;
use crate::keys::Outbound;
use crate::node::Node;
use crate::records::Database;

/// Loads at once of each kind. Few enough that they leave threads for other work.
const MAX_HEAD_LOADS: usize = 4;
const MAX_BLOCK_LOADS: u64 = 3;

/// Blocks that are being loaded or are in the pipe.
const MAX_BLOCKS_HELD: usize = 8;
pub(super) const BLOCK_REGIONS: [usize; 2] = [BLOCK_BYTES, size_of::<Pair>() << BLOCK_SCALE];

/// Blocks return to their pool from the pipe, unannounced.
const MEMORY_RETRY: Duration = Duration::from_millis(1);

const MAX_LISTED_DAMAGE: usize = 64;

pub(super) struct Wants {
    heads: VecDeque<Topic>,
    head_loads: usize,
    blocks: VecDeque<(Topic, u64)>,
    /// Blocks go out in the order that they were asked for, or a reader would see false loss.
    blocks_started: u64,
    blocks_sent: u64,
    blocks_loaded: BTreeMap<u64, Parcel<Order>>,
    pool: Pool,
}

/// What to do with the driver's answer once it is loaded.
type Answered = Box<dyn FnOnce(&mut Node, Parcel<Order>) + Send>;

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
#[allow(clippy::large_enum_variant, reason = "the large variants are the common ones")]
enum Loaded {
    Answer(Parcel<Order>),
    /// The path has never been bound.
    Unbound(BindingKey),
    /// The value is stored under old keys.
    Outdated(BindingKey),
    Nothing,
}

impl Wants {
    pub(super) fn new() -> Self {
        Self {
            heads: VecDeque::new(),
            head_loads: 0,
            blocks: VecDeque::new(),
            blocks_started: 0,
            blocks_sent: 0,
            blocks_loaded: BTreeMap::new(),
            pool: Pool::new(MAX_BLOCKS_HELD * Pool::cost(BLOCK_REGIONS)),
        }
    }

    pub(super) fn forget_waiting(&mut self) {
        self.heads.clear();
        self.blocks.clear();
    }
}

impl Node {
    pub(crate) fn handle_want(&mut self, topic: Topic, piece: Piece) {
        let wants = &mut self.store.wants;
        match piece {
            _ if wants.heads.len() + wants.blocks.len() >= 2 * MAX_OPEN_WANTS => {
                self.order(Order::Absent { topic, piece });
            }
            Piece::Head => wants.heads.push_back(topic),
            Piece::Block(block) => wants.blocks.push_back((topic, block)),
        }
    }

    /// Starts as many loads as may run, and returns when to try again if memory is what stops it.
    pub(crate) fn poll_wants(&mut self) -> Option<Instant> {
        while self.store.wants.head_loads < MAX_HEAD_LOADS
            && let Some(topic) = self.store.wants.heads.pop_front()
        {
            self.store.wants.head_loads += 1;
            self.load(
                topic,
                None,
                Box::new(|node, answer| {
                    node.store.wants.head_loads -= 1;
                    node.order(answer);
                }),
            );
        }
        loop {
            let wants = &mut self.store.wants;
            if wants.blocks.is_empty()
                || wants.blocks_started - wants.blocks_sent >= MAX_BLOCK_LOADS
            {
                return None;
            }
            let Some(arena) = wants.pool.take(BLOCK_REGIONS) else {
                return Some(self.now + MEMORY_RETRY);
            };
            let (topic, block) = wants.blocks.pop_front()?;
            let place_in_line = wants.blocks_started;
            wants.blocks_started += 1;
            self.load(
                topic,
                Some((block, arena)),
                Box::new(move |node, answer| node.send_in_order(place_in_line, answer)),
            );
        }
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

    fn send_in_order(&mut self, place_in_line: u64, answer: Parcel<Order>) {
        self.store.wants.blocks_loaded.insert(place_in_line, answer);
        while let Some(answer) =
            self.store.wants.blocks_loaded.remove(&self.store.wants.blocks_sent)
        {
            self.store.wants.blocks_sent += 1;
            self.order(answer);
        }
    }

    /// Loads a message's first page, or one block of it, and gives `then` the driver's answer.
    fn load(&mut self, topic: Topic, block: Option<(u64, Arena)>, then: Answered) {
        let piece = block.as_ref().map_or(Piece::Head, |&(block, _)| Piece::Block(block));
        let Some((audience, path, outbound, place)) = self.locate(&topic) else {
            return then(self, Order::Absent { topic, piece }.into());
        };
        let (disk, database) = (self.disk.clone(), self.records.database.clone());
        let (generation, cipher) = (self.store.generation, outbound.cipher.clone());
        let bindings_made = self.store.bindings_made;
        // A flow deletes its payload the moment that it is acked, and a series its old waves.
        let is_fleeting = is_reserved(&path) || Kind::of(&path).is_some();
        self.work(
            move || load(&*disk, &database, &outbound, place, block),
            move |node, loaded| {
                match loaded {
                    // What was loaded may have been withdrawn since, so look again.
                    _ if generation != node.store.generation => {
                        drop(loaded);
                        return node.load_again(topic, piece, then);
                    }
                    Ok(Loaded::Answer(answer)) => return then(node, answer),
                    Ok(Loaded::Unbound(_)) if is_fleeting => {}
                    Ok(Loaded::Unbound(_)) if bindings_made != node.store.bindings_made => {
                        return node.load_again(topic, piece, then);
                    }
                    Ok(Loaded::Unbound(key)) => node.scry(audience, key),
                    Ok(Loaded::Outdated(key)) => node.reseal_binding(audience, key, cipher),
                    Ok(Loaded::Nothing) => {}
                    Err(error) if is_fleeting && error.kind() == io::ErrorKind::NotFound => {}
                    Err(error) => node.report_damage(&path, &error),
                }
                then(node, Order::Absent { topic, piece }.into());
            },
        );
    }

    fn load_again(&mut self, topic: Topic, piece: Piece, then: Answered) {
        let block = match piece {
            Piece::Head => None,
            Piece::Block(block) => match self.store.wants.pool.take(BLOCK_REGIONS) {
                Some(arena) => Some((block, arena)),
                None => return then(self, Order::Absent { topic, piece }.into()),
            },
        };
        self.load(topic, block, then);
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
        let identity = &self.keys.identity;
        match audience {
            Audience::Ship(reader) => {
                self.flow_value(reader, path).inspect(|_| self.note_spoken(reader, Protocol::Mesa))
            }
            Audience::Public if identity.ship.rank() == Rank::Comet => {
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
    block: Option<(u64, Arena)>,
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
    let topic = outbound.topic.clone();
    let Some((block, mut arena)) = block else {
        return Ok(Loaded::Answer(Order::Head { topic, head: message.head(outbound)? }.into()));
    };
    let Some(bytes) = message.read_block(block, &mut arena)? else { return Ok(Loaded::Nothing) };
    let order = Order::Block { topic, head: message.bare_head(outbound), block, bytes };
    Ok(Loaded::Answer(Parcel { message: order, bulk: Some(arena) }))
}
