//! Publishing and unpublishing. A path takes one value, for ever: for a private path, a second
//! value would reuse the keystream and give both away.

use std::io;

use mesa_serf_proto::host::{Audience, Content, Published, Reply};
use mesa_serf_proto::pipe::Order;
use mesa_wire::lockstep::Hash;
use mesa_wire::{Atom, Path, Ship};
use serde::{Deserialize, Serialize};

use super::{StoreCx, Stored};
use crate::crypto::Cipher;
use crate::error::{Failure, Result, disk_failure};
use crate::extension;
use crate::keys::Keys;
use crate::records::{Database, Kind, Record, Remains};
use crate::runtime::{Asker, Context, Signal, Turn, Turnstile};

/// The node itself publishes under these.
const RESERVED_PREFIXES: [&str; 2] = ["/a/x/1//flow/", "/a/x/1//pawn/"];

const VALUES_A_PAGE: usize = 256;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct BindingKey {
    scope: Scope,
    pub(super) path: Path,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Scope {
    Public,
    Ship(Ship),
    /// By its key's fingerprint, since the same key may come back under another number.
    Group([u8; 16]),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Binding {
    /// The hash of the jam. It outlives the value, so that the path stays taken.
    digest: Hash,
    pub(super) value: Option<Stored>,
    /// Our rift and the one reader's when it was published. A breach of either voids it.
    pub(super) rifts: [u32; 2],
    /// The number that its group had, if it has one.
    pub(super) group: u64,
}

/// What the records say of a path.
pub(crate) enum Bound {
    Never,
    /// It was, and the value has been deleted, lost or voided by a breach.
    Once,
    To(Stored),
}

/// The right to change what a path is bound to, which one piece of work has at a time.
struct Rebinding {
    key: BindingKey,
    _turn: Turn,
}

impl Record for Binding {
    const KIND: Kind = Kind::Binding;
    type Key = BindingKey;
}

impl Binding {
    pub(super) fn new(value: Stored, rifts: [u32; 2], audience: Audience) -> Self {
        let group = if let Audience::Group(group) = audience { group } else { 0 };
        Self { digest: value.digest(), value: Some(value), rifts, group }
    }
}

impl BindingKey {
    pub(crate) fn new(keys: &Keys, audience: Audience, path: Path) -> Result<Self> {
        let scope = match audience {
            Audience::Public => Scope::Public,
            Audience::Ship(ship) => Scope::Ship(ship),
            Audience::Group(group) => Scope::Group(keys.group(keys.ship(), group)?.fingerprint()),
        };
        Ok(Self { scope, path })
    }

    /// Looks it up, for a value that was bound under these rifts.
    pub(crate) fn find(&self, database: &Database, rifts: [u32; 2]) -> io::Result<Bound> {
        Ok(database.get::<Binding>(self)?.map_or(Bound::Never, |binding| {
            binding.value.filter(|_| binding.rifts == rifts).map_or(Bound::Once, Bound::To)
        }))
    }

    pub(super) fn turnstile(&self) -> Turnstile {
        Turnstile::of("binding", self)
    }

    /// Another path for the same readers.
    pub(crate) fn with_path(&self, path: Path) -> Self {
        Self { scope: self.scope, path }
    }

    /// Its readers, given the number of their group if they are one.
    pub(super) fn audience(&self, group: u64) -> Audience {
        match self.scope {
            Scope::Public => Audience::Public,
            Scope::Ship(ship) => Audience::Ship(ship),
            Scope::Group(_) => Audience::Group(group),
        }
    }

    pub(crate) fn rifts(&self, keys: &Keys) -> [u32; 2] {
        [
            keys.identity().rift,
            if let Scope::Ship(reader) = self.scope { keys.rift(reader) } else { 0 },
        ]
    }
}

/// A damaged binding must leave its path taken. The hash comes first in it, so that is likely whole.
pub(crate) fn mourn_binding(key: &[u8], value: &[u8]) -> Option<Remains> {
    let key: BindingKey = postcard::from_bytes(key.strip_prefix(&[Kind::Binding as u8])?).ok()?;
    let digest = value.first_chunk().copied().unwrap_or_default();
    let read = postcard::from_bytes::<Binding>(value).ok();
    let is_certain = matches!(&read, Some(Binding { value: Some(jam @ Stored::Inline(_)), .. }) if jam.digest() != digest);
    let (rifts, group) = read.map_or(([0; 2], 0), |binding| (binding.rifts, binding.group));
    Some(Remains {
        body: postcard::to_stdvec(&Binding { digest, value: None, rifts, group }).ok()?,
        loss: format!(
            "{} is lost; its path stays taken, so publish the same value again",
            key.describe(group)
        ),
        is_certain,
    })
}

pub(crate) fn is_reserved(path: &Path) -> bool {
    RESERVED_PREFIXES.iter().any(|prefix| path.as_str().starts_with(prefix))
}

fn check_unreserved(path: &Path) -> Result<()> {
    if is_reserved(path) || extension::Word::of(path).is_some() {
        bail!(Path, "the node itself publishes under that prefix; pick another path");
    }
    Ok(())
}

pub(super) fn absent(path: &Path) -> Failure {
    failure!(Absent, "nothing is published at {path} for those readers; see `mesa list`")
}

pub(super) fn taken(path: &Path) -> Failure {
    failure!(
        Taken,
        "{path} is already bound to another value, and a path never changes; pick a new path"
    )
}

impl StoreCx<'_> {
    pub(crate) fn publish(
        &mut self,
        asker: Asker,
        audience: Audience,
        path: Path,
        value: Content,
    ) -> Result<()> {
        check_unreserved(&path)?;
        let cipher = self.keys.outbound(audience, &path)?.cipher;
        let key = BindingKey::new(self.keys, audience, path)?;
        let rifts = key.rifts(self.keys);
        let intake = self.store.intake(&asker, Vec::new(), value);
        let errand = intake.errand.clone();
        self.runtime.warn_of_disk(&asker);
        let held = self.runtime.hold(intake.held_bytes);
        let bind = Self::then(move |cx, stored: Result<Stored>| {
            drop(held);
            match stored {
                Err(failure) => cx.runtime.conclude(&asker, Err(failure)),
                Ok(stored) => cx.with_binding(key, move |cx, path, old| {
                    let binding = Binding::new(stored, rifts, audience);
                    cx.bind_value(asker, audience, path, errand.check().and(old), binding);
                }),
            }
        });
        self.store_value(intake, cipher, bind);
        Ok(())
    }

    pub(crate) fn unpublish(&mut self, asker: Asker, audience: Audience, path: Path) -> Result<()> {
        check_unreserved(&path)?;
        let key = BindingKey::new(self.keys, audience, path)?;
        self.runtime.warn_of_disk(&asker);
        self.with_binding(key, move |cx, path, binding| match binding {
            Ok(Some(mut binding)) => {
                let value = binding.value.take();
                cx.runtime.put(&path.key, &binding);
                cx.runtime.warn_of_disk(&asker);
                value.iter().for_each(|value| cx.free_if_stuck(value));
                value.into_iter().for_each(|value| cx.discard_stored(value));
                cx.end_binding_when_durable(path, move |cx, path| {
                    cx.store.invalidate();
                    if let Ok(outbound) = cx.keys.outbound(audience, path) {
                        cx.runtime.order(Order::Forget { topic: Some(outbound.topic) });
                    }
                    cx.runtime.reply(&asker, Reply::Okay);
                });
            }
            missing => cx.runtime.conclude(&asker, missing.and(Err(absent(&path.key.path)))),
        });
        Ok(())
    }

    pub(crate) fn list_values(&mut self, asker: Asker, after: Option<Atom>) -> Result<()> {
        let after =
            after.map(|cursor| postcard::from_bytes::<BindingKey>(cursor.bytes())).transpose();
        let after = after.map_err(|_| {
            failure!(Cursor, "that cursor did not come from this node; start again")
        })?;
        let database = self.runtime.database();
        self.work(
            move || database.page::<Binding>(after.as_ref(), VALUES_A_PAGE),
            move |cx, page| {
                let reply = page.map_err(|error| unreadable(&error)).map(|page| {
                    // A key ends in its path's text, so as an atom it loses no trailing zeros.
                    let last = page.last().filter(|_| page.len() == VALUES_A_PAGE);
                    let next =
                        last.and_then(|(key, _)| postcard::to_stdvec(key).ok()).map(Atom::from);
                    let values =
                        page.into_iter().filter_map(|(key, binding)| cx.describe(key, binding));
                    Reply::Values { values: values.collect(), next }
                });
                cx.runtime.conclude(&asker, reply);
            },
        );
        Ok(())
    }

    /// Drops a value whose file is damaged. The path stays taken, and takes that value again.
    pub(super) fn lose_value(&mut self, key: BindingKey) {
        self.with_binding(key, move |cx, path, binding| {
            if let Ok(Some(mut binding)) = binding {
                binding.value.take().into_iter().for_each(|value| cx.discard_stored(value));
                cx.runtime.put(&path.key, &binding);
            }
            cx.end_binding_when_durable(path, |_, _| {});
        });
    }

    /// Writes a value again under the keys that its reader has now, then serves it.
    pub(crate) fn reseal_binding(
        &mut self,
        audience: Audience,
        key: BindingKey,
        cipher: Option<Cipher>,
    ) {
        if self.runtime.is_taken(&key.turnstile()) {
            return;
        }
        self.with_binding(key, move |cx, path, binding| {
            let Ok(Some(mut binding)) = binding else { return };
            let Some(old) = binding.value.clone().filter(|old| !old.suits(cipher.as_ref())) else {
                return;
            };
            let replace = Self::then(move |cx, new| match new {
                Ok(new) => {
                    let old = binding.value.replace(new);
                    cx.replace_binding(audience, path, old, binding);
                }
                Err(failure) => cx.report_damage(&path.key.path, &failure),
            });
            cx.reseal(old, cipher, replace);
        });
    }

    fn describe(&self, key: BindingKey, binding: Binding) -> Option<Published> {
        let is_listed =
            binding.rifts == key.rifts(self.keys) && extension::Word::of(&key.path).is_none();
        let bytes = binding.value.filter(|_| is_listed)?.jam_bytes();
        Some(Published { audience: key.audience(binding.group), path: key.path, bytes })
    }

    /// Gives `then` the right to change what is on record for `key`, and what that is.
    fn with_binding(
        &mut self,
        key: BindingKey,
        then: impl FnOnce(&mut StoreCx, Rebinding, Result<Option<Binding>>) + Send + 'static,
    ) {
        self.in_turn(key.turnstile(), move |cx, _turn| {
            let database = cx.runtime.database();
            let find = move || (database.get::<Binding>(&key).map_err(|it| unreadable(&it)), key);
            cx.work(find, |cx, (found, key)| then(cx, Rebinding { key, _turn }, found));
        });
    }

    fn bind_value(
        &mut self,
        asker: Asker,
        audience: Audience,
        path: Rebinding,
        old: Result<Option<Binding>>,
        new: Binding,
    ) {
        let key = &path.key;
        let old = old.and_then(|old| {
            let mut digests =
                old.iter().map(|old| old.digest).chain(self.store.scries.given_digest(key));
            if digests.all(|digest| digest == new.digest) { Ok(old) } else { Err(taken(&key.path)) }
        });
        match old {
            // The same value replaces its old copy, which mends any damage to that.
            Ok(old) => {
                self.store.scries.close(key);
                self.replace_binding(audience, path, old.and_then(|old| old.value), new);
                self.runtime.okay_when_durable(asker);
            }
            Err(failure) => {
                new.value.into_iter().for_each(|value| self.discard_stored(value));
                self.runtime.conclude(&asker, Err(failure));
            }
        }
    }

    fn replace_binding(
        &mut self,
        audience: Audience,
        path: Rebinding,
        old: Option<Stored>,
        new: Binding,
    ) {
        new.value.iter().for_each(|value| self.keep(value));
        self.runtime.put(&path.key, &new);
        let replaces = old.is_some();
        self.end_binding_when_durable(path, move |cx, path| {
            cx.store.bindings_made += 1;
            if replaces {
                cx.store.invalidate();
            }
            // Someone may be waiting for it already.
            if let Ok(outbound) = cx.keys.outbound(audience, path) {
                cx.runtime.raise(Signal::Bound(outbound.topic));
            }
        });
        old.into_iter().for_each(|old| self.discard_stored(old));
    }

    fn end_binding_when_durable(
        &mut self,
        path: Rebinding,
        then: impl FnOnce(&mut StoreCx, &Path) + Send + 'static,
    ) {
        self.when_durable(move |cx| {
            let Rebinding { key, _turn } = path;
            cx.store.damaged.remove(&key.path);
            then(cx, &key.path);
        });
    }
}

pub(super) fn unreadable(error: &io::Error) -> Failure {
    disk_failure("read the pier's records", error)
}
