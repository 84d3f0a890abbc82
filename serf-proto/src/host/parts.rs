//! The records and choices inside requests and replies.

use std::fs::File;
use std::net::SocketAddr;

use mesa_wire::{Atom, Noun, Path, Ship};

use super::WireName;

/// A value to read, and where to look for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// Its publisher.
    pub ship: Ship,
    /// Its path.
    pub path: Path,
    /// How it was published.
    pub space: Space,
    /// Lanes to try, besides the ship's route.
    pub via: Vec<SocketAddr>,
}

/// The part of a publisher's namespace that a read looks in.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Space {
    /// Values for anyone.
    Public,
    /// Values for this ship alone.
    Private,
    /// Values for the holders of the publisher's group key with this number.
    Group(u64),
}

/// Who may read a value that we publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    /// Anyone.
    Public,
    /// One ship.
    Ship(Ship),
    /// The holders of our group key with this number.
    Group(u64),
}

/// A value or a payload. A file must be a regular one, and is read from its start.
#[derive(Debug)]
#[non_exhaustive]
pub enum Content {
    /// The noun itself. A published value must be `[mark noun]`.
    Noun(Noun),
    /// `[%mime type length data]`, with the file's bytes as `data`.
    Mime {
        /// A path such as `/application/octet-stream`.
        media_type: Path,
        /// The bytes.
        file: File,
    },
    /// A file that holds a jam, sent as it is: of `[mark noun]` for a value, and of the whole
    /// `[%message ...]` for a plea or a boon.
    Jam(File),
}

/// What a save writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveForm {
    /// The bytes of a `%mime`, an `%octs` or an atom.
    Bytes,
    /// The whole jam.
    Jam,
}

/// Why a request is held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// The peer does not answer.
    Silence,
    /// The peer's keys are unknown.
    Keys,
    /// The pier cannot be written to.
    Disk,
    /// The publisher says that the path has no value yet.
    Unbound,
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct Failure {
    /// A short name for programs to match on.
    pub tag: String,
    /// One line for people: the cause and the next step.
    pub text: String,
}

/// Something wrong with one of the pier's files.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Finding {
    /// Its name in the pier, or nothing for a remark on the rest.
    pub file: String,
    /// What is wrong, and what that costs.
    pub text: String,
    /// Whether it has been put right, with nothing lost.
    pub mended: bool,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let colon = if self.file.is_empty() { "" } else { ": " };
        let outcome = if self.mended { "; it has been mended" } else { "" };
        write!(formatter, "{}{colon}{}{outcome}", self.file, self.text)
    }
}

/// An unfinished download.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Download {
    /// Its publisher.
    pub ship: Ship,
    /// Its path.
    pub path: Path,
    /// How it was published.
    pub space: Space,
    /// The label of its save; empty for a read that is not into a file.
    pub label: String,
    /// Bytes of the message that are in.
    pub done: u64,
    /// Bytes of the whole message; zero until the first page comes.
    pub total: u64,
    /// Whether a host is waiting on it now.
    pub active: bool,
}

/// A value that we publish.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Published {
    /// Who may read it.
    pub audience: Audience,
    /// Its path.
    pub path: Path,
    /// Bytes of its message.
    pub bytes: u64,
}

/// A ship's public identity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The ship.
    pub ship: Ship,
    /// The number of its current keys, from 1.
    pub life: u32,
    /// The number of its breaches.
    pub rift: u32,
    /// Its public keys.
    pub pass: Atom,
    /// Its sponsor, if not the default one.
    pub sponsor: Option<Ship>,
}

/// What carries the messages between two ships.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// Directed Messaging.
    Mesa,
    /// Legacy Ames for flows, and Fine for public reads.
    Legacy,
}

/// Which protocol is spoken with a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct PeerProtocol {
    /// The peer.
    pub ship: Ship,
    /// What its flows were first heard in, or last switched to.
    pub agreed: Option<Protocol>,
    /// What it is held to.
    pub pin: Option<Protocol>,
}

/// Whether a list of ships names those to take or those to refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnubList {
    /// Only these ships are heard.
    Allow,
    /// Every ship but these is heard.
    Deny,
}

/// A flow that this ship opened, under the host's name for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowName {
    /// The ship at its other end.
    pub ship: Ship,
    /// The host's name for it.
    pub name: Atom,
}

/// A flow that a peer opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerFlow {
    /// The peer.
    pub ship: Ship,
    /// The peer's rift when it opened the flow.
    pub rift: u32,
    /// The peer's number for the flow.
    pub bone: u64,
}

/// A flow, as it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenFlow {
    /// The ship at its other end.
    pub ship: Ship,
    /// Its opener's number for it.
    pub bone: u64,
    /// Whether this ship opened it.
    pub ours: bool,
    /// The name that a host gave it, if a host opened it.
    pub name: Option<Atom>,
    /// Our messages that await their acks.
    pub queued: u64,
    /// The peer's that await a host, or are still coming.
    pub arrived: u64,
    /// A tag for what it is waiting for.
    pub awaits: String,
}

/// Something that a host may want to act on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Notice {
    /// A peer has stopped answering.
    Quiet { ship: Ship },
    /// A quiet peer answers again.
    Heard { ship: Ship },
    /// Boons are backing up on a flow.
    Clog(PeerFlow),
    /// A peer closed a flow.
    Corked(PeerFlow),
    /// A peer opened this flow with its first contact, which the node has acked.
    Greeted(PeerFlow),
    /// A ship was reset, which voided every flow with it.
    Breach { ship: Ship, rift: u32 },
    /// The node needs a ship's keys; answer with [`Request::Meet`].
    Stranger { ship: Ship },
    /// A published value no longer matches its hash, and is not being served.
    Damaged { path: Path },
    /// A publisher has vouched for two values under one name. The pier keeps both as evidence.
    TwoValues { name: WireName },
}
