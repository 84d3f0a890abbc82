//! Taking a bundle in. Nothing of it is kept or served until all of it has been verified.

use std::fs::File;
use std::sync::Arc;

use mesa_serf_proto::bundle::{HEADER_BYTES, Header, wire_name};
use mesa_serf_proto::host::{Reply, WireName};
use mesa_serf_proto::pipe::Authenticator;

use super::Body;
use crate::disk::DiskFile;
use crate::error::{Cause, Doing, Failure, Result, disk_failure};
use crate::runtime::{Asker, Context};
use crate::store::jam_source::Jam;
use crate::store::{JamSource, Replica, StoreCx, Stored};

impl StoreCx<'_> {
    pub(crate) fn import(&mut self, asker: Asker, serve: bool, file: File) -> Result<()> {
        self.verify_bundle(asker, None, file, move |cx, asker, mut replica| {
            if let Err(failure) = cx.store.replicas.check_room(&replica.topic) {
                cx.discard_stored(replica.message);
                return cx.runtime.conclude(&asker, Err(failure));
            }
            // A MAC convinces no one else, and our own names are served from what we publish.
            let is_for_others = matches!(replica.authenticator, Authenticator::Signature(_))
                && replica.topic.ship != cx.keys.ship();
            let was_served = cx.store.replica(&replica.topic).is_some_and(|it| it.is_served);
            replica.is_served = is_for_others && serve || was_served;
            let reply = Reply::Replicas(replica.describe().into_iter().collect());
            cx.hold_replica(replica);
            cx.runtime.reply_when_durable(asker, reply);
        })
    }

    /// Copies a bundle into the pier. If it is sound, `then` must keep or discard the copy.
    pub(super) fn verify_bundle(
        &mut self,
        asker: Asker,
        expected: Option<WireName>,
        file: File,
        then: impl FnOnce(&mut StoreCx, Asker, Replica) + Send + 'static,
    ) -> Result<()> {
        let body = Body(self.runtime.disk().adopt(file).doing("read the bundle")?);
        self.check_space()?;
        let errand = self.store.errand(&asker);
        let open = move || read_header(&body).map(|header| (header, body));
        self.work(open, move |cx, opened| {
            let checked = opened.and_then(|(header, body)| {
                check_name(&header, expected)?;
                cx.keys.check_bundle(&header)?;
                Ok((header, body))
            });
            let (header, body) = match checked {
                Ok(checked) => checked,
                Err(failure) => return cx.runtime.conclude(&asker, Err(failure)),
            };
            // The copy is what is hashed, so a change to the file meanwhile gets nothing past.
            let source = JamSource::of_message(Arc::new(body), header.total_bytes, None);
            let wanted = errand.clone();
            let check = Self::then(move |cx, copy| match cx.unless_cancelled(&wanted, copy) {
                Ok(copy) => cx.check_copy(asker, header, copy, then),
                Err(failure) => cx.runtime.conclude(&asker, Err(failure)),
            });
            cx.store_jam(Some(errand), Jam::Large(source), None, check);
        });
        Ok(())
    }

    fn check_copy(
        &mut self,
        asker: Asker,
        Header { topic, root, authenticator, .. }: Header,
        message: Stored,
        then: impl FnOnce(&mut StoreCx, Asker, Replica),
    ) {
        if message.digest() != root {
            self.discard_stored(message);
            let text =
                "the bundle has been altered: its content is not what was signed; copy it again";
            return self.runtime.conclude(&asker, Err(refusal(text)));
        }
        let earlier = self.store.replica(&topic).filter(|earlier| earlier.message.digest() != root);
        let replica = Replica { topic, message, authenticator, is_served: false };
        let Some(earlier) = earlier else { return then(self, asker, replica) };
        let rival = replica.message.clone();
        let both = [earlier, replica].map(|it| (it.header(), Some(it.message)));
        let report = Self::then(move |cx, failure| {
            cx.discard_stored(rival);
            cx.runtime.conclude(&asker, Err(failure));
        });
        self.keep_evidence(both, report);
    }
}

fn read_header(body: &Body) -> Result<Header> {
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

fn check_name(header: &Header, expected: Option<WireName>) -> Result<()> {
    match (wire_name(&header.topic), expected) {
        (Some(found), Some(expected)) if found != expected => Err(refusal(format!(
            "the bundle is misnamed: it holds {} of {} at rift {}, not {} of {} at rift {}; export the value again",
            found.path, found.ship, found.rift, expected.path, expected.ship, expected.rift
        ))),
        _ => Ok(()),
    }
}

fn refusal(text: impl std::fmt::Display) -> Failure {
    Cause::Bundle.says(text)
}
