//! Passing each host request to the part of the node that it concerns.

use mesa_serf_proto::host::{self, Reply, Request};
use mesa_serf_proto::pipe::Order;

use super::Node;
use crate::error::Result;
use crate::keys::OwnShip;
use crate::runtime::Asker;
use crate::store::NewCase;

impl Node {
    pub(super) fn handle_request(&mut self, asker: Asker, request: Request) {
        self.runtime.connect(asker.host);
        if let Err(failure) = self.start(asker.clone(), request) {
            self.runtime.conclude(&asker, Err(failure));
        }
    }

    /// The requests whose part sends the replies.
    fn start(&mut self, asker: Asker, request: Request) -> Result<()> {
        match request {
            Request::Status => self.status().request(asker)?,
            Request::Check => self.pier().check_for_host(asker)?,
            Request::Snapshot { proof, file } => {
                self.pier().snapshot_for_host(asker, proof, file)?
            }

            Request::Read { source, progress } => {
                self.reads().read_for_host(asker, source, progress)?
            }
            Request::Save { source, form, label, pace, file } => {
                self.reads().save_for_host(asker, source, Some(form), label, pace, file)?;
            }
            Request::Stream { source, form, bookmark, file } => {
                self.reads().stream_for_host(asker, source, Some(form), bookmark, file)?;
            }
            Request::Discard { ship, path } => self.reads().discard(asker, ship, &path),

            Request::Publish { audience, path, value } => {
                self.store().publish(asker, audience, path, value)?
            }
            Request::Unpublish { audience, path } => {
                self.store().unpublish(asker, audience, path)?
            }
            Request::Values { after } => self.store().list_values(asker, after)?,
            Request::Bind { prefix } => self.store().bind(asker, prefix)?,
            Request::Give { ticket, value } => self.store().give(asker, ticket, value)?,

            Request::GroupGrant { group, ship } => {
                self.discovery().grant_group(asker, group, ship)?
            }
            Request::GroupFetch { ship, group, via } => {
                self.discovery().fetch_group(asker, ship, group, via)?
            }

            Request::Plea { flow, token, vane, path, payload } => {
                self.flows().send_plea(asker, flow, token, [vane.into(), path], payload);
            }
            Request::Resume { flow } => self.flows().resume_flow(asker, &flow)?,
            Request::Cork { flow } => self.flows().cork(asker, flow),
            Request::Abandon { flow } => self.flows().abandon(asker, flow),
            Request::Ping { ship } => self.flows().ping_for_host(asker, ship),
            Request::Sink => self.flows().add_sink(asker)?,
            Request::Boon { flow, token, payload } => {
                self.flows().send_boon(asker, flow, token, payload)?
            }

            Request::Append { audience, path, number, value } => {
                self.store().append(asker, (audience, path), NewCase::Wave(number), value)?
            }
            Request::Rock { audience, path, number, value } => {
                self.store().append(asker, (audience, path), NewCase::Rock(number), value)?
            }
            Request::Series { audience, path, retention } => {
                self.store().review_series(asker, (audience, path), retention)?
            }
            Request::Pine { source } => self.follows().pine_for_host(asker, source)?,
            Request::Follow { source, start } => self.follows().follow(asker, source, start)?,
            Request::Export { audience, path, file } => {
                self.store().export(asker, (audience, path), file)?
            }
            Request::StreamExport { audience, path, bookmark, file } => {
                self.reads().stream_own(asker, (audience, path), bookmark, file)?
            }
            Request::Bundle { source, label, file } => {
                self.reads().save_for_host(asker, source, None, label, None, file)?
            }
            Request::StreamBundle { source, bookmark, file } => {
                self.reads().stream_for_host(asker, source, None, bookmark, file)?
            }
            Request::Import { serve, file } => self.store().import(asker, serve, file)?,
            Request::Lend { name, file } => self.store().borrow_bundle(asker, name, file)?,

            Request::Done { flow, number, error } => {
                self.flows().answer_plea(asker, flow, number, error)
            }
            Request::LookUps => self.discovery().offer_lookups(asker)?,
            Request::Watch => {
                let strangers = self.discovery().awaited_strangers();
                self.runtime.watch(asker, strangers)?;
            }
            request => self.change(asker, request)?,
        }
        Ok(())
    }

    /// The requests that make a change at once, and are answered when that is durable.
    fn change(&mut self, asker: Asker, request: Request) -> Result<()> {
        let runtime = &mut self.runtime;
        match request {
            Request::GroupCreate { group } => self.keys.create_group(runtime, group)?,
            Request::GroupAdd { ship, group, key } => {
                self.keys.add_group(runtime, ship, group, *key)?
            }
            Request::GroupAddLong { ship, group, key } => {
                self.keys.add_long_group(runtime, ship, group, &key)?
            }
            Request::GroupRemove { ship, group } => {
                self.keys.remove_group(runtime, ship, group)?;
                if ship == self.keys.ship() {
                    self.withdraw_cached();
                }
            }
            Request::Meet(peer) => {
                self.keys.identity_at(&peer)?.into_iter().for_each(|it| self.move_to_identity(it));
                self.keys.meet(&mut self.runtime, &peer)?
            }
            Request::PeerRemove { ship } => self.keys.remove_peer(runtime, ship)?,
            Request::Rekey { key_file } if self.keys.is_led_by_azimuth() => {
                self.keys.keep_spares(runtime, &key_file)?;
                self.discovery().look_up_own_point();
            }
            Request::Rekey { key_file } => {
                self.keys.successor(&key_file)?.into_iter().for_each(|it| self.move_to_identity(it))
            }
            Request::Snub { list, ships } => {
                self.keys.snub(runtime, list, ships);
                self.withdraw_cached();
            }
            Request::Pin { ship, protocol } => self.legacy().pin_protocol(ship, protocol)?,
            Request::Took { flow, number } => self.flows().confirm_boons(&flow, number)?,
            Request::Place { source, label, place } => {
                self.follows().save_place(&source, label, place)?
            }
            Request::Evict { name } => self.store().evict(&name)?,
            Request::Folder { ship, prefix, location } => {
                self.store().set_folder((ship, prefix), location)?
            }
            request => {
                let reply = self.answer(&asker, request);
                self.follow_up();
                self.runtime.conclude(&asker, reply);
                return Ok(());
            }
        }
        self.follow_up();
        self.runtime.okay_when_durable(asker);
        Ok(())
    }

    /// The requests that are answered at once.
    fn answer(&mut self, asker: &Asker, request: Request) -> Result<Reply> {
        Ok(match request {
            Request::Hello { version } => {
                self.runtime.note_hello(asker.host);
                let &OwnShip { ship, life, rift, .. } = self.keys.identity();
                Reply::Hello { version: version.clamp(1, host::VERSION), ship, life, rift }
            }
            Request::Downloads => Reply::Downloads(self.reads.list()),
            Request::Flows { ship } => Reply::Flows(self.flows().list_flows(ship)),
            Request::Way { ship } => self.describe_way(ship),
            Request::Groups => Reply::Groups(self.keys.list_groups()),
            Request::Peers => Reply::Peers(self.keys.list_peers()),
            Request::Snubs => {
                let (list, ships) = self.keys.list_snubs();
                Reply::Snubs { list, ships }
            }
            Request::Protocols => Reply::Protocols(self.legacy.list_protocols().collect()),
            Request::Replicas => Reply::Replicas(self.store.list_replicas()),
            Request::Folders => Reply::Folders(self.store.list_folders()),
            Request::Name { source } => {
                let (name, held) = self.store().locate_source(&source)?;
                Reply::Name { name, held }
            }
            request => self.obey(asker.host, request).map(|()| Reply::Okay)?,
        })
    }

    /// The requests that change nothing in the pier, and have nothing to tell.
    fn obey(&mut self, host: u64, request: Request) -> Result<()> {
        match request {
            Request::Cancel { target } => self.cancel(&Asker { host, id: target }),
            Request::Pace { target, bytes } => {
                self.reads().pace(&Asker { host, id: target }, bytes)
            }
            Request::Dear { ship, lane } => self.routes().hint(ship, lane),
            Request::Tame { ship } => self.tame(ship),
            Request::Prod { ships } if ships.is_empty() => {
                self.runtime.order(Order::Prod { ship: None })
            }
            Request::Prod { ships } => {
                ships.into_iter().for_each(|it| self.runtime.order(Order::Prod { ship: Some(it) }));
            }
            _ => {
                bail!(Unknown, "this node does not know that request; upgrade it");
            }
        }
        Ok(())
    }
}
