//! Reading a value from the pier's own replica of it, which takes the place of the driver.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use mesa_serf_proto::pipe::{Origin, ReadId, Topic};
use mesa_wire::lockstep::Hash;

use super::checker::{Frame, FrameBytes};
use super::download::Download;
use super::plan::Purpose;
use super::{Asked, Read, ReadCx, ReadKey};
use crate::disk::Disk;
use crate::error::{Failure, disk_failure};
use crate::keys::Outbound;
use crate::runtime::Context;
use crate::store::Message;

/// A frame's bytes, and the frontier after it.
type StoredFrame = (Vec<u8>, Vec<Hash>);

impl ReadCx<'_> {
    /// The pier has just got a message that reads may be waiting for.
    pub(crate) fn restart_reads_of(&mut self, topic: &Topic) {
        let keys = self.reads.keys_from(Some(topic.ship));
        // One that the driver does not have may be waiting on the fallback.
        let may_want = |&key: &ReadKey| {
            self.reads.table[key].asked.as_ref().is_none_or(|it| it.topic == *topic)
        };
        for key in keys.filter(may_want).collect::<Vec<_>>() {
            self.restart_read(key);
        }
    }

    /// The driver is never asked for this read, and so ignores the other orders about it.
    pub(super) fn read_from_pier(
        &mut self,
        key: ReadKey,
        id: ReadId,
        open: impl FnOnce(&dyn Disk) -> io::Result<(Message, Outbound)> + Send + 'static,
    ) {
        let disk = self.runtime.disk();
        let open = move || {
            let (message, outbound) = open(&*disk)?;
            Ok((message.head(&outbound)?, message))
        };
        self.work(open, move |cx, opened: io::Result<_>| {
            let asked = cx.reads.table.get_mut(&key).and_then(|read| read.asked.as_mut());
            let Some(asked) = asked.filter(|asked| asked.id == id) else { return };
            let (topic, is_own) = (asked.topic.clone(), asked.inbound.is_none());
            let accepted =
                opened.map_err(|error| unreadable(&error, is_own)).and_then(|(head, message)| {
                    asked.replica = Some(Box::new(message));
                    let root = head.root();
                    let inbound = asked.inbound.as_ref().zip(root);
                    // The keys may have been replaced since it was imported.
                    let holds =
                        inbound.is_some_and(|(it, root)| it.holds(&root, &head.authenticator));
                    root.filter(|_| holds || is_own).map(|root| (root, head)).ok_or_else(|| {
                        unusable(&"the publisher's present keys do not vouch for it")
                    })
                });
            match accepted {
                Ok((root, head)) => {
                    let lane = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into();
                    let message = super::sink::Claimed { root, total_bytes: head.total_bytes };
                    cx.accept(key, message, head, Origin { lane, relayed: true, next_hop: None });
                }
                // It was dropped before it could be opened.
                Err(_) if !is_own && cx.store.replica(&topic).is_none() => cx.restart_read(key),
                Err(failure) => cx.fail(key, failure),
            }
        });
    }

    /// Brings a download its next frame, if its message is being read from the pier.
    pub(super) fn feed_from_replica(&mut self, key: ReadKey) {
        let read = &self.reads.table[key];
        if let Some(Asked { id, replica: Some(message), .. }) =
            read.fetching().filter(|_| !read.is_busy)
            && let Some(offset) = read.download().and_then(Download::due_offset)
        {
            let (id, message) = (*id, message.clone());
            let load = move || (id, message.read_frame(offset));
            self.step(key, load, |cx, key, it| cx.take_replica_frame(key, it));
        }
    }

    fn take_replica_frame(&mut self, key: ReadKey, (id, frame): (ReadId, io::Result<StoredFrame>)) {
        if !self.reads.by_id.contains_key(&id) {
            return;
        }
        let Read { plan, progress, .. } = &mut *self.reads.table[key];
        let (download, is_own) = (progress.download(), matches!(plan.purpose, Purpose::Own(_)));
        match frame {
            Ok((bytes, frontier)) => {
                let length = bytes.len() as u64;
                download.receive(Frame { bytes: FrameBytes::Whole(bytes), frontier }, length);
            }
            Err(error) => self.fail(key, unreadable(&error, is_own)),
        }
    }
}

fn unreadable(error: &io::Error, is_own: bool) -> Failure {
    if is_own { disk_failure("read the value", error) } else { unusable(error) }
}

fn unusable(cause: &dyn std::fmt::Display) -> Failure {
    failure!(
        Disk,
        "this node's copy of the value cannot be used ({cause}); drop it with `mesa mirror remove`"
    )
}
