//! Keeping the proof that a publisher has vouched for two values at one path.

use std::io;

use mesa_serf_proto::bundle::{EXTENSION, Header, file_stem, wire_name};
use mesa_serf_proto::host::Notice;

use super::Body;
use crate::error::{Cause, Failure};
use crate::runtime::{Context, Then};
use crate::store::{StoreCx, Stored};

pub(crate) const EVIDENCE_FOLDER: &str = "evidence";
const MAX_FILES: usize = 256;

/// A signed claim, and its message if we have all of that.
type Exhibit = (Header, Option<Stored>);

impl StoreCx<'_> {
    /// Writes each as a bundle in the pier, and gives `then` the failure to report.
    pub(crate) fn keep_evidence(&mut self, [first, second]: [Exhibit; 2], then: Then<Failure>) {
        let name = wire_name(&first.0.topic).expect("a name that was vouched for is text");
        let stem = format!("{EVIDENCE_FOLDER}/{}", file_stem(&name));
        let (ship, files) = (name.ship, stem.clone());
        self.runtime.notify(&Notice::TwoValues { name });
        let report = move |cx: &mut StoreCx, kept: io::Result<u64>| {
            let evidence = match kept {
                Ok(_) => format!("both are kept in the pier as {files}-*"),
                Err(error) => format!("they could not be kept as evidence ({error})"),
            };
            let text = format!(
                "{ship} has vouched for two values at one path, which is the publisher's fault; {evidence}; tell the publisher"
            );
            tracing::warn!("{text}");
            cx.runtime.answer(then, Cause::TwoValues.says(text));
        };
        let next = stem.clone();
        self.write_exhibit(
            &stem,
            first,
            Self::then(move |cx, kept| match kept {
                Ok(_) => cx.write_exhibit(&next, second, Self::then(report)),
                failed => report(cx, failed),
            }),
        );
    }

    fn write_exhibit(
        &mut self,
        stem: &str,
        (header, stored): Exhibit,
        then: Then<io::Result<u64>>,
    ) {
        let root = blake3::Hash::from(header.root).to_hex();
        // A header alone proves the fault, but must not replace a whole bundle.
        let extension = if stored.is_some() { EXTENSION } else { "header" };
        let (disk, name) = (self.runtime.disk(), format!("{stem}-{}.{extension}", &root[..16]));
        let create = move || {
            if disk.list(EVIDENCE_FOLDER)?.len() >= MAX_FILES {
                return Err(io::Error::other(format!(
                    "the pier's {EVIDENCE_FOLDER} folder is full"
                )));
            }
            let message = stored.map(|stored| stored.open(&*disk, None)).transpose()?;
            let out = Body(disk.create(&name)?);
            disk.sync_names(EVIDENCE_FOLDER)?;
            Ok((out, message))
        };
        self.work(create, move |cx, created| match created {
            Ok((out, Some(message))) => cx.write_bundle(out, header, message, 0, then),
            Ok((out, None)) => cx.runtime.start_job(move || out.seal(&header), then),
            Err(error) => cx.runtime.answer(then, Err(error)),
        });
    }
}
