//! Publishing values and reading them.

use std::fmt;
use std::net::SocketAddr;

use mesa_serf_proto::host::{Audience, Content, Reply, Request, SaveForm, Source, Space};
use mesa_wire::{Atom, Noun, Path, Ship};

use super::unexpected;
use crate::model::{Check, HostFile, Image, Session, Spec, Task, Violation};

/// A checkpoint counts bytes of the message, which has at most this many before the file's own.
const MAX_OPENING_BYTES: u64 = 128;

/// A file, and where it is published.
#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) audience: Audience,
    publisher: Ship,
    lane: Option<SocketAddr>,
    path: Path,
    bytes: Image,
}

/// Publishes a value once. From then on the node must keep it.
#[derive(Debug)]
pub(crate) struct Publish {
    value: Value,
    is_done: bool,
}

/// Withdraws a value.
#[derive(Debug)]
pub(crate) struct Unpublish(Publish);

/// Reads a value into a noun.
#[derive(Debug)]
pub(crate) struct Read {
    value: Value,
    is_done: bool,
}

/// Reads a value into a file. Before each attempt it holds any checkpoint against that file.
pub(crate) struct Save {
    value: Value,
    file: Option<HostFile>,
    is_done: bool,
}

impl Value {
    pub(crate) fn public(publisher: &Spec, path: &str, bytes: Image) -> Self {
        let (path, audience) = (path.parse().unwrap(), Audience::Public);
        Self { audience, publisher: publisher.ship, lane: Some(publisher.address), path, bytes }
    }

    /// The same value, to be sought at another lane, or with none given.
    pub(crate) fn via(self, lane: Option<SocketAddr>) -> Self {
        Self { lane, ..self }
    }

    pub(crate) fn path(&self) -> &str {
        self.path.as_str()
    }

    fn source(&self) -> Source {
        let space = match self.audience {
            Audience::Public => Space::Public,
            Audience::Ship(_) => Space::Private,
            Audience::Group(group) => Space::Group(group),
        };
        Source {
            ship: self.publisher,
            path: self.path.clone(),
            space,
            via: self.lane.into_iter().collect(),
        }
    }

    fn to_noun(&self) -> Noun {
        let data = Atom::from_bytes(&self.bytes.to_vec());
        Noun::tuple(["mime".into(), media_type().to_noun(), self.bytes.size().into(), data.into()])
    }
}

impl Publish {
    pub(crate) fn new(value: &Value) -> Self {
        Self { value: value.clone(), is_done: false }
    }
}

impl Task for Publish {
    fn connect(&mut self, session: &mut Session<'_>) {
        if self.is_done {
            return;
        }
        let Value { audience, path, bytes, .. } = self.value.clone();
        let file = session.disk.descriptor(session.disk.create_host_file(bytes));
        let value = Content::Mime { media_type: media_type(), file };
        session.send(1, Request::Publish { audience, path, value });
    }

    fn hear(&mut self, _id: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        match reply {
            Reply::Progress { .. } | Reply::Waiting { .. } => {}
            Reply::Okay => self.is_done = true,
            reply => unexpected(&reply)?,
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Unpublish {
    pub(crate) fn new(value: &Value) -> Self {
        Self(Publish::new(value))
    }
}

impl Task for Unpublish {
    fn connect(&mut self, session: &mut Session<'_>) {
        let Value { audience, path, .. } = self.0.value.clone();
        if !self.is_done() {
            session.send(1, Request::Unpublish { audience, path });
        }
    }

    fn hear(&mut self, id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        self.0.hear(id, reply, session)
    }

    fn is_done(&self) -> bool {
        self.0.is_done
    }
}

impl Read {
    pub(crate) fn new(value: &Value) -> Self {
        Self { value: value.clone(), is_done: false }
    }
}

impl Task for Read {
    fn connect(&mut self, session: &mut Session<'_>) {
        if !self.is_done {
            session.send(1, Request::Read { source: self.value.source(), progress: false });
        }
    }

    fn hear(&mut self, _id: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        let Reply::Sage { value } = reply else { return unexpected(&reply) };
        self.is_done = true;
        Check::PublishedBytes
            .require(value == self.value.to_noun(), || format!("{self:?} got another value"))
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Save {
    pub(crate) fn new(value: &Value) -> Self {
        Self { value: value.clone(), file: None, is_done: false }
    }

    fn file(&mut self, session: &Session<'_>) -> HostFile {
        *self.file.get_or_insert_with(|| session.disk.create_host_file(Image::default()))
    }

    fn label(&mut self, session: &Session<'_>) -> String {
        format!("{:?}", self.file(session))
    }
}

impl Task for Save {
    fn connect(&mut self, session: &mut Session<'_>) {
        if !self.is_done {
            session.send(1, Request::Downloads);
        }
    }

    fn hear(&mut self, _id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        let file = self.file(session);
        match reply {
            Reply::Progress { .. } | Reply::Waiting { .. } => Ok(()),
            Reply::Downloads(downloads) => {
                let label = self.label(session);
                let record = downloads.iter().find(|it| it.label == label && !it.active);
                let claimed = record.map_or(0, |download| download.done);
                let held = session.disk.durable(file).common_prefix(&self.value.bytes);
                let (source, file) = (self.value.source(), session.disk.descriptor(file));
                let form = SaveForm::Bytes;
                session.send(2, Request::Save { source, form, label, pace: None, file });
                Check::HonestRecord.require(claimed <= held + MAX_OPENING_BYTES, || {
                    format!("{self:?} has a checkpoint at {claimed}, but {held} bytes on disk")
                })
            }
            Reply::Saved { bytes } => {
                self.is_done = true;
                let saved = session.disk.durable(file);
                let right = saved.common_prefix(&self.value.bytes);
                Check::PublishedBytes.require(saved == self.value.bytes && bytes == right, || {
                    format!("{self:?} saved {bytes} bytes, of which {right} are right and durable")
                })
            }
            reply => unexpected(&reply),
        }
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { publisher, path, audience, bytes, .. } = self;
        write!(formatter, "{publisher}{path} ({audience:?}, {} bytes)", bytes.size())
    }
}

impl fmt::Debug for Save {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the save of {:?}", self.value)
    }
}

fn media_type() -> Path {
    "/application/octet-stream".parse().unwrap()
}
