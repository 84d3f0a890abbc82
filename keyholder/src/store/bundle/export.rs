//! Writing one of our own values as a bundle.

use std::fs::File;

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::{Audience, Failure, Reply};
use mesa_wire::Path;

use super::Body;
use crate::error::disk_failure;
use crate::keys::Outbound;
use crate::node::{Asker, Node};
use crate::store::binding::{Binding, absent};
use crate::store::{BindingKey, Message, Stored};

impl Node {
    pub(crate) fn export(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        file: File,
    ) -> Result<(), Failure> {
        let out =
            Body(self.disk.adopt(file).map_err(|error| disk_failure("write to the file", &error))?);
        self.open_for_export((audience, path), move |node, opened| {
            let (message, outbound) = match opened {
                Ok(opened) => opened,
                Err(failure) => return node.conclude(&asker, Err(failure)),
            };
            let (total_bytes, root) = (message.total_bytes, message.root);
            let authenticator = outbound.vouch(&root);
            let header = Header { topic: outbound.topic, total_bytes, root, authenticator };
            let finish = move |node: &mut Node, written: std::io::Result<u64>| {
                let written = written.map_err(|error| disk_failure("write the bundle", &error));
                node.conclude(&asker, written.map(|bytes| Reply::Saved { bytes }));
            };
            node.write_bundle(out, header, message, 0, Box::new(finish));
        })
    }

    /// Gives `then` one of our values as it would go on the wire.
    pub(crate) fn open_for_export(
        &mut self,
        (audience, path): (Audience, Path),
        then: impl FnOnce(&mut Node, Result<(Message, Outbound), Failure>) + Send + 'static,
    ) -> Result<(), Failure> {
        let outbound = self.keys.outbound(audience, &path)?;
        let key = BindingKey::new(&self.keys, audience, path.clone())?;
        let (rifts, database) = (key.rifts(&self.keys), self.records.database.clone());
        let find = move || {
            let binding = database.get::<Binding>(&key);
            let binding =
                binding.map_err(|error| disk_failure("read the pier's records", &error))?;
            binding
                .filter(|it| it.rifts == rifts)
                .and_then(|it| it.value)
                .ok_or_else(|| absent(&path))
        };
        let cipher = outbound.cipher.clone();
        let open = move |node: &mut Node, stored: Result<Stored, Failure>, is_temporary: bool| {
            let stored = match stored {
                Ok(stored) => stored,
                Err(failure) => return then(node, Err(failure)),
            };
            let (disk, cipher) = (node.disk.clone(), outbound.cipher.clone());
            let temporary = is_temporary.then(|| stored.clone());
            node.work(
                move || stored.open(&*disk, cipher.as_ref()),
                move |node, opened| {
                    // Its file is open, and so outlasts its name.
                    temporary.into_iter().for_each(|stored| node.discard_stored(stored));
                    let opened = opened.map_err(|error| disk_failure("read the value", &error));
                    then(node, opened.map(|message| (message, outbound)));
                },
            );
        };
        self.work(find, move |node, stored: Result<Stored, Failure>| match stored {
            // Its reader's keys or ours have changed since it was stored.
            Ok(stored) if !stored.suits(cipher.as_ref()) => {
                node.reseal(stored, cipher, move |node, stored| open(node, stored, true));
            }
            stored => open(node, stored, false),
        });
        Ok(())
    }
}
