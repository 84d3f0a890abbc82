//! Taking a bundle in. Nothing of it is kept or served until all of it has been verified.

use std::fs::File;
use std::sync::Arc;

use mesa_serf_proto::bundle::{HEADER_BYTES, Header, wire_name};
use mesa_serf_proto::host::{Failure, Reply, WireName};
use mesa_serf_proto::pipe::Authenticator;

use super::Body;
use crate::disk::DiskFile;
use crate::error::disk_failure;
use crate::node::{Asker, Node};
use crate::store::jam_source::Jam;
use crate::store::{JamSource, Replica, Stored};

impl Node {
    pub(crate) fn import(&mut self, asker: Asker, serve: bool, file: File) -> Result<(), Failure> {
        self.verify_bundle(asker, None, file, move |node, asker, mut replica| {
            if let Err(failure) = node.store.replicas.check_room(&replica.topic) {
                node.discard_stored(replica.message);
                return node.conclude(&asker, Err(failure));
            }
            // A MAC convinces no one else, and our own names are served from what we publish.
            let is_for_others = matches!(replica.authenticator, Authenticator::Signature(_))
                && replica.topic.ship != node.ship();
            let was_served = node.replica(&replica.topic).is_some_and(|it| it.is_served);
            replica.is_served = is_for_others && serve || was_served;
            let reply = Reply::Replicas(replica.describe().into_iter().collect());
            node.hold_replica(replica);
            node.warn_of_disk(&asker);
            node.when_durable(move |node| node.reply(&asker, reply));
        })
    }

    /// Copies a bundle into the pier. If it is sound, `then` must keep or discard the copy.
    pub(super) fn verify_bundle(
        &mut self,
        asker: Asker,
        expected: Option<WireName>,
        file: File,
        then: impl FnOnce(&mut Node, Asker, Replica) + Send + 'static,
    ) -> Result<(), Failure> {
        let body =
            Body(self.disk.adopt(file).map_err(|error| disk_failure("read the bundle", &error))?);
        self.check_space()?;
        let errand = self.store.errand(&asker);
        let open = move || read_header(&body).map(|header| (header, body));
        self.work(open, move |node, opened| {
            let checked = opened.and_then(|(header, body)| {
                check_name(&header, expected)?;
                node.keys.check_bundle(&header)?;
                Ok((header, body))
            });
            let (header, body) = match checked {
                Ok(checked) => checked,
                Err(failure) => return node.conclude(&asker, Err(failure)),
            };
            // The copy is what is hashed, so a change to the file meanwhile gets nothing past.
            let source = JamSource::of_message(Arc::new(body), header.total_bytes, None);
            node.store_jam(Some(errand.clone()), Jam::Large(source), None, move |node, copy| {
                match node.unless_cancelled(&errand, copy) {
                    Ok(copy) => node.check_copy(asker, header, copy, then),
                    Err(failure) => node.conclude(&asker, Err(failure)),
                }
            });
        });
        Ok(())
    }

    fn check_copy(
        &mut self,
        asker: Asker,
        Header { topic, root, authenticator, .. }: Header,
        message: Stored,
        then: impl FnOnce(&mut Node, Asker, Replica),
    ) {
        if message.digest() != root {
            self.discard_stored(message);
            let text =
                "the bundle has been altered: its content is not what was signed; copy it again";
            return self.conclude(&asker, Err(refusal(text)));
        }
        let earlier = self.replica(&topic).filter(|earlier| earlier.message.digest() != root);
        let replica = Replica { topic, message, authenticator, is_served: false };
        let Some(earlier) = earlier else { return then(self, asker, replica) };
        let rival = replica.message.clone();
        let both = [earlier, replica].map(|it| (it.header(), Some(it.message)));
        self.keep_evidence(both, move |node, failure| {
            node.discard_stored(rival);
            node.conclude(&asker, Err(failure));
        });
    }
}

fn read_header(body: &Body) -> Result<Header, Failure> {
    let unreadable = |error| disk_failure("read the bundle", &error);
    let mut start = vec![0; body.0.size().map_err(unreadable)?.min(HEADER_BYTES as u64) as usize];
    body.0.read_at(0, &mut start).map_err(unreadable)?;
    let header = Header::parse(&start).map_err(refusal)?;
    let (found, total) = (body.size().map_err(unreadable)?, header.total_bytes);
    match found.cmp(&total) {
        std::cmp::Ordering::Equal => Ok(header),
        std::cmp::Ordering::Less => Err(refusal(format!(
            "the bundle is cut short: it has {found} of its message's {total} bytes; copy it again"
        ))),
        std::cmp::Ordering::Greater => Err(refusal(format!(
            "the bundle has been altered: it has {found} bytes for a message of {total}; copy it again"
        ))),
    }
}

fn check_name(header: &Header, expected: Option<WireName>) -> Result<(), Failure> {
    match (wire_name(&header.topic), expected) {
        (Some(found), Some(expected)) if found != expected => Err(refusal(format!(
            "the bundle is misnamed: it holds {} of {} at rift {}, not {} of {} at rift {}; export the value again",
            found.path, found.ship, found.rift, expected.path, expected.ship, expected.rift
        ))),
        _ => Ok(()),
    }
}

fn refusal(text: impl std::fmt::Display) -> Failure {
    Failure::new("bundle", text)
}
