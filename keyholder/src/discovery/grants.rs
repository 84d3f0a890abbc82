//! Handing out group keys, and fetching them, as one-reader values.

use std::net::SocketAddr;

use mesa_serf_proto::host::{Audience, Content, Source, Space};
use mesa_wire::{Atom, Noun, Path, Ship};
use zeroize::Zeroizing;

use super::DiscoveryCx;
use crate::error::Result;
use crate::keys::GRANT_PREFIX;
use crate::read::{Fetched, Plan};
use crate::runtime::{Asker, Context};

const GRANT_MARK: &str = "group-key";
const MAX_GRANT_BYTES: u64 = 1024;

impl DiscoveryCx<'_> {
    pub(crate) fn grant_group(&mut self, asker: Asker, group: u64, reader: Ship) -> Result<()> {
        let key = Atom::from_bytes(self.keys.group(self.keys.ship(), group)?.expose());
        let path = grant_path(self.keys.ship(), group, reader);
        self.store().publish(
            asker,
            Audience::Ship(reader),
            path,
            Content::Noun(Noun::cell(GRANT_MARK, key)),
        )
    }

    pub(crate) fn fetch_group(
        &mut self,
        asker: Asker,
        ship: Ship,
        group: u64,
        via: Vec<SocketAddr>,
    ) -> Result<()> {
        let source = Source {
            ship,
            path: grant_path(ship, group, self.keys.ship()),
            space: Space::Private,
            via,
        };
        let plan = Plan::to_memory(source, MAX_GRANT_BYTES).for_host(asker.clone(), true);
        let add = Self::then(move |cx, fetched: Result<Fetched, _>| {
            let added = fetched.and_then(|fetched| {
                let key = granted_key(&Zeroizing::new(fetched.jam));
                let key = key.ok_or_else(|| {
                    failure!(Value, "what {ship} granted is not a group key; ask it to grant again")
                })?;
                cx.keys.add_group(cx.runtime, ship, group, *key)
            });
            match added {
                Ok(()) => cx.runtime.okay_when_durable(asker),
                Err(failure) => cx.runtime.conclude(&asker, Err(failure)),
            }
        });
        self.reads().start_read(plan, add).map(drop)
    }
}

/// Two ships share one secret, so the path says which way the grant goes. Otherwise two grants of
/// one number in opposite directions would share a keystream.
fn grant_path(publisher: Ship, group: u64, reader: Ship) -> Path {
    let direction = if publisher < reader { "up" } else { "down" };
    format!("{GRANT_PREFIX}{group}/{direction}").parse().expect("it is a well-formed path")
}

fn granted_key(jam: &[u8]) -> Option<Zeroizing<[u8; 32]>> {
    let value = Noun::cue(jam).ok()?;
    let bytes = value.as_cell().filter(|(mark, _)| mark.is(GRANT_MARK))?.1.as_atom()?.bytes();
    let mut key = Zeroizing::new([0; 32]);
    key.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(key)
}
