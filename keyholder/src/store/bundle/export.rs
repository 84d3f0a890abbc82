//! Writing one of our own values as a bundle.

use std::fs::File;

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::host::{Audience, Reply};
use mesa_wire::Path;

use super::Body;
use crate::error::{Doing, Result};
use crate::keys::Outbound;
use crate::runtime::{Asker, Context, Done};
use crate::store::binding::{Bound, absent, unreadable};
use crate::store::{BindingKey, Message, StoreCx, Stored};

impl StoreCx<'_> {
    pub(crate) fn export(
        &mut self,
        asker: Asker,
        (audience, path): (Audience, Path),
        file: File,
    ) -> Result<()> {
        let out = Body(self.runtime.disk().adopt(file).doing("write to the file")?);
        let write = Self::then(move |cx, opened: Result<(Message, Outbound), _>| {
            let (message, outbound) = match opened {
                Ok(opened) => opened,
                Err(failure) => return cx.runtime.conclude(&asker, Err(failure)),
            };
            let (total_bytes, root) = (message.total_bytes, message.root);
            let authenticator = outbound.vouch(&root);
            let header = Header { topic: outbound.topic, total_bytes, root, authenticator };
            let finish = move |cx: &mut StoreCx, written: std::io::Result<u64>| {
                let written = written.doing("write the bundle");
                cx.runtime.conclude(&asker, written.map(|bytes| Reply::Saved { bytes }));
            };
            cx.write_bundle(out, header, message, 0, Self::then(finish));
        });
        self.open_for_export((audience, path), write)
    }

    /// Gives `then` one of our values as it would go on the wire.
    pub(crate) fn open_for_export(
        &mut self,
        (audience, path): (Audience, Path),
        then: Done<(Message, Outbound)>,
    ) -> Result<()> {
        let outbound = self.keys.outbound(audience, &path)?;
        let key = BindingKey::new(self.keys, audience, path.clone())?;
        let (rifts, database) = (key.rifts(self.keys), self.runtime.database());
        let find = move || match key.find(&database, rifts).map_err(|it| unreadable(&it))? {
            Bound::To(stored) => Ok(stored),
            Bound::Never | Bound::Once => Err(absent(&path)),
        };
        let cipher = outbound.cipher.clone();
        let open = move |cx: &mut StoreCx, stored: Result<Stored>, is_temporary: bool| {
            let stored = match stored {
                Ok(stored) => stored,
                Err(failure) => return cx.runtime.answer(then, Err(failure)),
            };
            let (disk, cipher) = (cx.runtime.disk(), outbound.cipher.clone());
            let temporary = is_temporary.then(|| stored.clone());
            cx.work(
                move || stored.open(&*disk, cipher.as_ref()),
                move |cx, opened| {
                    // Its file is open, and so outlasts its name.
                    temporary.into_iter().for_each(|stored| cx.discard_stored(stored));
                    let opened = opened.doing("read the value");
                    cx.runtime.answer(then, opened.map(|message| (message, outbound)));
                },
            );
        };
        self.work(find, move |cx, stored: Result<Stored>| match stored {
            // Its reader's keys or ours have changed since it was stored.
            Ok(stored) if !stored.suits(cipher.as_ref()) => {
                cx.reseal(stored, cipher, Self::then(|cx, stored| open(cx, stored, true)));
            }
            stored => open(cx, stored, false),
        });
        Ok(())
    }
}
