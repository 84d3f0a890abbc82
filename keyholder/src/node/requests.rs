//! Passing each host request to the part of the node that it concerns.

use mesa_serf_proto::host::{self, Failure, Reply, Request};
use mesa_serf_proto::pipe::Order;

use super::{Asker, Node};
use crate::store::NewCase;

impl Node {
    pub(super) fn handle_request(&mut self, asker: Asker, request: Request) {
        self.hosts.connect(asker.host);
        match self.dispatch(asker.clone(), request) {
            Ok(None) => {}
            Ok(Some(reply)) => self.reply(&asker, reply),
            Err(failure) => self.reply(&asker, Reply::Fail(failure)),
        }
    }

    /// Returns the reply, unless the request's handler sends its own.
    fn dispatch(&mut self, asker: Asker, request: Request) -> Result<Option<Reply>, Failure> {
        match request {
            Request::Status => self.request_status(asker)?,
            Request::Watch => self.watch(asker)?,
            Request::Check => self.check_for_host(asker)?,
            Request::Snapshot { proof, file } => self.snapshot_for_host(asker, proof, file)?,

            Request::Read { source, progress } => self.read_for_host(asker, source, progress)?,
            Request::Save { source, form, label, pace, file } => {
                self.save_for_host(asker, source, Some(form), label, pace, file)?;
            }
            Request::Stream { source, form, bookmark, file } => {
                self.stream_for_host(asker, source, Some(form), bookmark, file)?;
            }
            Request::Discard { ship, path } => self.discard(asker, ship, &path),

            Request::Publish { audience, path, value } => {
                self.publish(asker, audience, path, value)?
            }
            Request::Unpublish { audience, path } => self.unpublish(asker, audience, path)?,
            Request::Values { after } => self.list_values(asker, after)?,
            Request::Bind { prefix } => self.bind(asker, prefix)?,
            Request::Give { ticket, value } => self.give(asker, ticket, value)?,

            Request::GroupCreate { group } => self.create_group(asker, group)?,
            Request::GroupAdd { ship, group, key } => self.add_group(asker, ship, group, *key)?,
            Request::GroupRemove { ship, group } => self.remove_group(asker, ship, group)?,
            Request::GroupGrant { group, ship } => self.grant_group(asker, group, ship)?,
            Request::GroupFetch { ship, group, via } => {
                self.fetch_group(asker, ship, group, via)?
            }

            Request::Meet(peer) => self.meet(asker, &peer)?,
            Request::PeerRemove { ship } => self.remove_peer(asker, ship)?,
            Request::Rekey { key_file } => self.rekey(asker, &key_file)?,
            Request::Snub { list, ships } => self.snub(asker, list, ships),
            Request::Pin { ship, protocol } => self.pin_protocol(asker, ship, protocol)?,

            Request::Plea { flow, token, vane, path, payload } => {
                self.send_plea(asker, flow, token, [vane.into(), path], payload);
            }
            Request::Resume { flow } => self.resume_flow(asker, &flow)?,
            Request::Took { flow, number } => self.confirm_boons(asker, &flow, number)?,
            Request::Cork { flow } => self.cork(asker, flow),
            Request::Abandon { flow } => self.abandon(asker, flow),
            Request::Ping { ship } => self.ping_for_host(asker, ship),
            Request::Sink => self.add_sink(asker)?,
            Request::Done { flow, number, error } => self.with_flows_of(flow.ship, move |node| {
                let answered = node.answer_plea(asker.clone(), flow, number, error);
                answered.unwrap_or_else(|failure| node.conclude(&asker, Err(failure)));
            }),
            Request::Boon { flow, token, payload } => {
                self.send_boon(asker, flow, token, payload)?
            }

            Request::Append { audience, path, number, value } => {
                self.append(asker, (audience, path), NewCase::Wave(number), value)?
            }
            Request::Rock { audience, path, number, value } => {
                self.append(asker, (audience, path), NewCase::Rock(number), value)?
            }
            Request::Series { audience, path, retention } => {
                self.review_series(asker, (audience, path), retention)?
            }
            Request::Pine { source } => self.pine_for_host(asker, source)?,
            Request::Follow { source, start } => self.follow(asker, source, start)?,
            Request::Place { source, label, place } => {
                self.save_place(asker, &source, label, place)?
            }

            Request::Export { audience, path, file } => {
                self.export(asker, (audience, path), file)?
            }
            Request::StreamExport { audience, path, bookmark, file } => {
                self.stream_own(asker, (audience, path), bookmark, file)?
            }
            Request::Bundle { source, label, file } => {
                self.save_for_host(asker, source, None, label, None, file)?
            }
            Request::StreamBundle { source, bookmark, file } => {
                self.stream_for_host(asker, source, None, bookmark, file)?
            }
            Request::Import { serve, file } => self.import(asker, serve, file)?,
            Request::Lend { name, file } => self.borrow_bundle(asker, name, file)?,
            Request::Evict { name } => self.evict(asker, &name)?,
            Request::Folder { ship, prefix, location } => {
                self.set_folder(asker, (ship, prefix), location)?
            }

            request => return self.answer_at_once(asker, request).map(Some),
        }
        Ok(None)
    }

    fn answer_at_once(&mut self, asker: Asker, request: Request) -> Result<Reply, Failure> {
        match request {
            Request::Hello { version } => {
                self.hosts.note_hello(asker.host);
                let identity = &self.keys.identity;
                let (ship, life, rift) = (identity.ship, identity.life, identity.rift);
                return Ok(Reply::Hello {
                    version: version.clamp(1, host::VERSION),
                    ship,
                    life,
                    rift,
                });
            }
            Request::Downloads => return Ok(Reply::Downloads(self.reads.list())),
            Request::Flows { ship } => return Ok(Reply::Flows(self.list_flows(ship))),
            Request::Way { ship } => return Ok(self.describe_way(ship)),
            Request::Groups => return Ok(Reply::Groups(self.keys.list_groups())),
            Request::Peers => return Ok(Reply::Peers(self.keys.list_peers())),
            Request::Protocols => return Ok(Reply::Protocols(self.list_protocols().collect())),

            Request::Replicas => return Ok(Reply::Replicas(self.list_replicas())),
            Request::Folders => return Ok(Reply::Folders(self.list_folders())),
            Request::Name { source } => {
                return self.locate_source(&source).map(|(name, held)| Reply::Name { name, held });
            }
            Request::Cancel { target } => self.cancel(&Asker { id: target, ..asker }),
            Request::Pace { target, bytes } => self.pace(&Asker { id: target, ..asker }, bytes),
            Request::Dear { ship, lane } => self.hint(ship, lane),
            Request::Tame { ship } => self.tame(ship),
            Request::Prod { ships } if ships.is_empty() => self.order(Order::Prod { ship: None }),
            Request::Prod { ships } => {
                ships.into_iter().for_each(|ship| self.order(Order::Prod { ship: Some(ship) }));
            }
            _ => {
                return Err(Failure::new(
                    "unknown",
                    "this node does not know that request; upgrade it",
                ));
            }
        }
        Ok(Reply::Okay)
    }
}
