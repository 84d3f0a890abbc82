//! Writing one of our own values as a bundle.

use std::fs::File;

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::{Audience, Failure, Reply};
use mesa_wire::Path;

use super::Body;
use crate::error::disk_failure;
use crate::node::{Asker, Node};
use crate::store::binding::{Binding, absent};
use crate::store::{BindingKey, Stored};

impl Node {
    pub(crate) fn export(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        file: File,
    ) -> Result<(), Failure> {
        let out =
            Body(self.disk.adopt(file).map_err(|error| disk_failure("write to the file", &error))?);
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
        let write = move |node: &mut Node, stored: Result<Stored, Failure>, is_temporary: bool| {
            let stored = match stored {
                Ok(stored) => stored,
                Err(failure) => return node.conclude(&asker, Err(failure)),
            };
            let (disk, cipher) = (node.disk.clone(), outbound.cipher.clone());
            let temporary = is_temporary.then(|| stored.clone());
            let finish = move |node: &mut Node, written: std::io::Result<u64>| {
                temporary.into_iter().for_each(|stored| node.discard_stored(stored));
                let written = written.map_err(|error| disk_failure("write the bundle", &error));
                node.conclude(&asker, written.map(|bytes| Reply::Saved { bytes }));
            };
            node.work(
                move || stored.open(&*disk, cipher.as_ref()),
                move |node, opened| match opened {
                    Ok(message) => {
                        let (total_bytes, root) = (message.total_bytes, message.root);
                        let authenticator = outbound.vouch(&root);
                        let header =
                            Header { topic: outbound.topic, total_bytes, root, authenticator };
                        node.write_bundle(out, header, message, 0, Box::new(finish));
                    }
                    Err(error) => finish(node, Err(error)),
                },
            );
        };
        self.work(find, move |node, stored: Result<Stored, Failure>| match stored {
            // Its reader's keys or ours have changed since it was stored.
            Ok(stored) if !stored.suits(cipher.as_ref()) => {
                node.reseal(stored, cipher, move |node, stored| write(node, stored, true));
            }
            stored => write(node, stored, false),
        });
        Ok(())
    }
}
