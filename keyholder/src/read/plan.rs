//! What to read, where to put it, and whom it is for.

use std::sync::Arc;

use mesa_serf_proto::host::{SaveForm, Source};
use mesa_serf_proto::pipe::{Head, Topic};

use super::Label;
use super::room::Holder;
use super::stream::Stream;
use crate::disk::DiskFile;
use crate::keys::Outbound;
use crate::runtime::Asker;
use crate::store::{BundleBody, Message};

pub(crate) struct Plan {
    pub(super) source: Source,
    pub(super) max_bytes: u64,
    /// `None` for a read into memory.
    pub(super) destination: Option<Box<Destination>>,
    pub(super) purpose: Purpose,
    pub(super) client: Client,
    /// Whether it stops asking once its publisher has long been absent, until that is heard.
    pub(super) is_patient: bool,
}

pub(super) struct Destination {
    pub(super) file: Arc<dyn DiskFile>,
    pub(super) form: SaveForm,
    /// Whether the message is wanted as it was sent, still encrypted.
    pub(super) is_sealed: bool,
    pub(super) label: Label,
    /// How much of the file its host has used, if the host sets the pace.
    pub(super) pace: Option<u64>,
    pub(super) stream: Option<Stream>,
}

pub(super) enum Purpose {
    Value,
    /// Silence is an answer that it expects, as when it asks why another read has none.
    Question,
    /// A comet's attestation, which brings the keys that check it.
    Attestation,
    /// The ack of this command, which goes with each peek.
    Ack(Box<(Topic, Head)>),
    /// This message of our own.
    Own(Box<(Message, Outbound)>),
}

pub(super) enum Client {
    Node,
    Request {
        asker: Asker,
        hears_progress: bool,
    },
    /// The value is for this host, which did not ask for this very read.
    Host(u64),
    /// It is one step of this request, which hears if it is held up.
    StepOf(Asker),
}

impl Destination {
    /// With no `form`, the file becomes a bundle.
    pub(super) fn new(file: Arc<dyn DiskFile>, form: Option<SaveForm>, label: Label) -> Self {
        let (file, is_sealed) =
            (if form.is_some() { file } else { Arc::new(BundleBody(file)) }, form.is_none());
        Self {
            file,
            form: form.unwrap_or(SaveForm::Jam),
            is_sealed,
            label,
            pace: None,
            stream: None,
        }
    }
}

impl Plan {
    pub(crate) fn to_memory(source: Source, max_bytes: u64) -> Self {
        let (purpose, client) = (Purpose::Value, Client::Node);
        Self { source, max_bytes, destination: None, purpose, client, is_patient: false }
    }

    /// Has the jam go to the file that has this name in the pier.
    pub(crate) fn into_pier(self, file: Arc<dyn DiskFile>, name: String) -> Self {
        self.into_file(Destination::new(file, Some(SaveForm::Jam), Label::Pier(name)))
    }

    pub(crate) fn attestation(source: Source) -> Self {
        Self { purpose: Purpose::Attestation, ..Self::to_memory(source, 0) }
    }

    pub(crate) fn question(self) -> Self {
        Self { purpose: Purpose::Question, ..self }
    }

    pub(crate) fn with_poke(self, payload: Topic, head: Head) -> Self {
        Self { purpose: Purpose::Ack(Box::new((payload, head))), ..self }
    }

    pub(crate) fn for_host(self, asker: Asker, hears_progress: bool) -> Self {
        Self { client: Client::Request { asker, hears_progress }, ..self }
    }

    pub(crate) fn owned_by(self, host: u64) -> Self {
        Self { client: Client::Host(host), ..self }
    }

    pub(crate) fn telling(self, asker: Asker) -> Self {
        Self { client: Client::StepOf(asker), ..self }
    }

    pub(crate) fn patient(self, is_patient: bool) -> Self {
        Self { is_patient, ..self }
    }

    pub(super) fn into_file(self, destination: Destination) -> Self {
        Self { destination: Some(Box::new(destination)), ..self }
    }

    pub(super) fn label(&self) -> Option<&Label> {
        Some(&self.destination.as_ref()?.label)
    }

    pub(super) fn stream(&self) -> Option<&Stream> {
        self.destination.as_ref()?.stream.as_ref()
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.destination.as_ref().is_some_and(|it| it.is_sealed)
    }

    pub(super) fn asker(&self) -> Option<&Asker> {
        if let Client::Request { asker, .. } = &self.client { Some(asker) } else { None }
    }

    pub(super) fn owner(&self) -> Option<u64> {
        if let Client::Host(host) = self.client { Some(host) } else { Some(self.asker()?.host) }
    }

    pub(super) fn holder(&self) -> Holder {
        (self.owner(), self.source.ship)
    }

    /// Who hears of its progress.
    pub(super) fn watcher(&self) -> Option<&Asker> {
        self.asker().filter(|_| matches!(self.client, Client::Request { hears_progress: true, .. }))
    }

    /// Who hears that it is held up.
    pub(super) fn listener(&self) -> Option<&Asker> {
        if let Client::StepOf(asker) = &self.client { Some(asker) } else { self.watcher() }
    }
}
