//! Serving values over Fine. Fragments are signed a run at a time, off the event loop.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use mesa_serf_proto::host::Audience;
use mesa_serf_proto::pipe::{Origin, Way};
use mesa_wire::legacy::{FRAGMENT_BYTES, Kind, Packet, Request, Response};
use mesa_wire::{Path, Ship};
use smart_default::SmartDefault;

use super::encrypted::MAX_ENCRYPTED_BYTES;
use crate::crypto::Ring;
use crate::disk::Bytes;
use crate::legacy::fine::{Name, SIGNATURE_BYTES};
use crate::legacy::{Legacy, LegacyCx, RESHAPING, Refused, Unshaped, way_back};
use crate::runtime::{Context, Sequel, Turnstile};
use crate::store::{BindingKey, Bound, is_reserved};

const RUN_FRAGMENTS: u32 = 128;
const RUN_BYTES: u64 = RUN_FRAGMENTS as u64 * FRAGMENT_BYTES as u64;
const CACHED_RUNS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A message's own signature takes two passes over it, so it outlives its runs.
const CACHED_SIGNATURES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// A long value is encrypted once for all its runs.
const CACHED_CIPHERTEXTS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// Runs that are being made or wait to be, and the requests that wait for each.
const MAX_OPEN_RUNS: usize = 64;
const MAX_WAITING: usize = 2 * RUN_FRAGMENTS as usize;

/// Strangers can ask for signatures, which must leave threads for Mesa.
const SIGNING: Turnstile = Turnstile::named("signing");

type RunKey = (Name, u32);

#[derive(SmartDefault)]
pub(crate) struct FineServer {
    /// The store's generation when the runs were made.
    generation: u64,
    #[default(LruCache::new(CACHED_RUNS))]
    runs: LruCache<RunKey, Arc<SignedRun>>,
    /// `None` for a value that Fine cannot carry.
    #[default(LruCache::new(CACHED_SIGNATURES))]
    signatures: LruCache<Name, Option<[u8; 64]>>,
    #[default(LruCache::new(CACHED_CIPHERTEXTS))]
    ciphertexts: LruCache<Name, Bytes>,
    open: BTreeMap<RunKey, Vec<Requester>>,
}

struct SignedRun {
    count: u32,
    /// The content of each response.
    contents: Vec<Vec<u8>>,
}

struct Requester {
    ship: Ship,
    life_tick: u8,
    way: Way,
    number: u32,
}

impl LegacyCx<'_> {
    pub(in crate::legacy) fn hear_fine_request(
        &mut self,
        packet: &Packet<'_>,
        Request { number, path }: Request<'_>,
        origin: &Origin,
    ) -> Result<(), Refused> {
        let own = self.keys.identity();
        let (name, path) =
            Name::parse(own.ship, own.rift, own.life, path).ok_or(Refused::WrongLife)?;
        let server = &mut self.legacy.server;
        if std::mem::replace(&mut server.generation, self.store.generation()) != server.generation {
            server.runs.clear();
            server.ciphertexts.clear();
        }
        let (ship, life_tick) = (packet.sender, packet.lives[0]);
        let waiter = Requester { ship, life_tick, way: way_back(origin), number };
        let key = (name, (number - 1) / RUN_FRAGMENTS);
        let Some(run) = server.runs.get(&key).cloned() else {
            let waiters = self.open_run(key, path).filter(|waiters| waiters.len() < MAX_WAITING);
            return waiters.map(|waiters| waiters.push(waiter)).ok_or(Refused::OverLimit);
        };
        self.answer_from(&run, &waiter);
        let next = (key.0, key.1 + 1);
        if next.1 < run.count.div_ceil(RUN_FRAGMENTS) && !self.legacy.server.runs.contains(&next) {
            self.open_run(next, path);
        }
        Ok(())
    }

    fn answer_from(&mut self, run: &SignedRun, waiter: &Requester) {
        if let Some(content) = run.contents.get(((waiter.number - 1) % RUN_FRAGMENTS) as usize) {
            self.send_at_life(waiter.ship, waiter.life_tick, &waiter.way, Kind::Response, content);
        }
    }

    /// Starts to make a run unless that is under way, and gives those who wait for it.
    fn open_run(&mut self, key: RunKey, path: Path) -> Option<&mut Vec<Requester>> {
        let open = &mut self.legacy.server.open;
        if !open.contains_key(&key) && open.len() < MAX_OPEN_RUNS {
            open.insert(key.clone(), Vec::new());
            let (key, generation) = (key.clone(), self.store.generation());
            self.defer(move |cx| {
                cx.open_value(key.0.clone(), path.clone(), move |cx, jam| match jam {
                    Some(jam) => cx.sign_message(key, path, jam, generation),
                    None => drop(cx.legacy.server.open.remove(&key)),
                })
            });
        }
        self.legacy.server.open.get_mut(&key)
    }

    /// Gives `then` the jam to serve under a name, encrypted if its path is.
    fn open_value(&mut self, name: Name, path: Path, then: impl Sequel<Legacy, Option<Bytes>>) {
        let Some((audience, path, secret)) = self.unlock(&path) else {
            return self.open_bound(Audience::Public, path, then);
        };
        if let Some(ciphertext) = self.legacy.server.ciphertexts.get(&name).cloned() {
            return then(self, Some(ciphertext));
        }
        let generation = self.store.generation();
        self.open_bound(audience, path.clone(), move |cx, jam| {
            let Some(jam) = jam.filter(|jam| jam.length <= MAX_ENCRYPTED_BYTES) else {
                return then(cx, None);
            };
            let encrypt = move || secret.encrypt(&jam);
            cx.work_in_turn(RESHAPING, encrypt, move |cx, ciphertext| {
                // The name leaves out its reader's rift, so it may have had another value.
                cx.legacy.server.signatures.pop(&name);
                match &ciphertext {
                    Ok(it) if generation == cx.store.generation() && is_long(it) => {
                        cx.legacy.server.ciphertexts.put(name, it.clone());
                    }
                    Ok(_) => {}
                    Err(error) => cx.store().report_damage(&path, error),
                }
                then(cx, ciphertext.ok());
            });
        });
    }

    /// Gives `then` the jam at a path. As in Mesa, a path with no value gets no answer.
    ///
    /// Each read of it is checked. Signing reads it twice, and would give the key away if the two
    /// readings differed.
    fn open_bound(
        &mut self,
        audience: Audience,
        path: Path,
        then: impl Sequel<Legacy, Option<Bytes>>,
    ) {
        let outbound = self.keys.outbound(audience, &path);
        let key = BindingKey::new(self.keys, audience, path.clone());
        let is_the_nodes = is_reserved(&path) || crate::extension::Word::of(&path).is_some();
        let is_withheld = is_the_nodes || self.keys.is_void_grant(&path);
        let (Ok(outbound), Ok(key), false) = (outbound, key, is_withheld) else {
            return then(self, None);
        };

        if let Some(message) = self.store.given(&outbound.topic) {
            return then(self, Some(message.into_jam(outbound.cipher)));
        }
        let (disk, database) = (self.runtime.disk(), self.runtime.database());
        let (rifts, wanted) = (key.rifts(self.keys), key.clone());
        let open = move || match wanted.find(&database, rifts)? {
            Bound::To(stored) => stored.jam(&*disk).map(|jam| Some(Some(jam))),
            Bound::Once => Ok(Some(None)),
            Bound::Never => Ok(None),
        };
        self.work(open, move |cx, opened: io::Result<_>| {
            match &opened {
                Ok(None) => cx.store().scry(audience, key),
                Err(error) => cx.store().report_damage(&path, error),
                Ok(Some(_)) => {}
            }
            then(cx, opened.ok().flatten().flatten());
        });
    }

    /// Finds or makes the signature of a whole message, and goes on to the run.
    fn sign_message(&mut self, key: RunKey, path: Path, jam: Bytes, generation: u64) {
        // Only the first run holds it, so a stranger cannot have it made by asking for others.
        if key.1 > 0 {
            return self.sign_run(key, path, jam, [0; 64], generation);
        }
        let go_on = move |cx: &mut LegacyCx, key: RunKey, path, jam, signature| match signature {
            Some(signature) => cx.sign_run(key, path, jam, signature, generation),
            None => drop(cx.legacy.server.open.remove(&key)),
        };
        if let Some(&signature) = self.legacy.server.signatures.get(&key.0) {
            return go_on(self, key, path, jam, signature);
        }
        let (ring, name, value) = (self.keys.identity().ring.clone(), key.0.clone(), jam.clone());
        let sign = move || {
            let statement = name.message_statement(value)?;
            Ok(ring.sign_pieces(|| statement.pieces().map(|piece| Ok(piece?.1)))?)
        };
        self.work_in_turn(RESHAPING, sign, move |cx, signature: Result<_, Unshaped>| {
            let signatures = &mut cx.legacy.server.signatures;
            match &signature {
                Ok(signature) => drop(signatures.put(key.0.clone(), Some(*signature))),
                Err(Unshaped::Disk(error)) => cx.store().report_damage(&path, error),
                Err(cause) => {
                    tracing::warn!("{path} is not served over Fine: {cause}");
                    signatures.put(key.0.clone(), None);
                }
            }
            go_on(cx, key, path, jam, signature.ok());
        });
    }

    fn sign_run(&mut self, key: RunKey, path: Path, jam: Bytes, head: [u8; 64], generation: u64) {
        let (ring, wanted) = (self.keys.identity().ring.clone(), key.clone());
        let make = move || make_run(&ring, &wanted, head, &jam);
        self.work_in_turn(SIGNING, make, move |cx, run| {
            let waiters = cx.legacy.server.open.remove(&key).unwrap_or_default();
            match run {
                // It may have been withdrawn since, or our keys have changed.
                _ if generation != cx.store.generation() => {
                    cx.legacy.server.signatures.pop(&key.0);
                }
                Ok(run) if run.contents.is_empty() => {}
                Ok(run) => {
                    waiters.iter().for_each(|waiter| cx.answer_from(&run, waiter));
                    cx.legacy.server.runs.put(key, Arc::new(run));
                }
                Err(error) => cx.store().report_damage(&path, &error),
            }
        });
    }
}

/// Whether a jam takes more than one run.
fn is_long(jam: &Bytes) -> bool {
    SIGNATURE_BYTES + jam.length > RUN_BYTES
}

fn make_run(
    ring: &Ring,
    (name, run): &RunKey,
    head: [u8; 64],
    jam: &Bytes,
) -> io::Result<SignedRun> {
    let count = (SIGNATURE_BYTES + jam.length).div_ceil(FRAGMENT_BYTES as u64);
    let count = u32::try_from(count).map_err(|_| io::ErrorKind::FileTooLarge)?;
    let bytes = match u64::from(*run) {
        0 => [head.to_vec(), jam.get(0, RUN_BYTES - SIGNATURE_BYTES)?].concat(),
        run => jam.get(run * RUN_BYTES - SIGNATURE_BYTES, RUN_BYTES)?,
    };
    let numbers = run * RUN_FRAGMENTS + 1..=count;
    let contents = numbers.zip(bytes.chunks(FRAGMENT_BYTES)).map(|(number, data)| {
        let signature = ring.sign(&name.fragment_statement(number, data));
        Response { request: Request { number, path: &name.text }, signature, count, data }.encode()
    });
    Ok(SignedRun { count, contents: contents.collect() })
}
