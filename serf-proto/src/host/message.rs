//! What a host and a node say to each other, as Rust types.

use std::fs::File;
use std::net::SocketAddr;

use mesa_wire::{Atom, Noun, Path, Ship};
use zeroize::Zeroizing;

use super::{
    Audience, Case, Content, Download, Failure, Finding, FlowName, Folder, Notice, OpenFlow, Peer,
    PeerFlow, PeerProtocol, Place, Protocol, Published, Replica, Retention, SaveForm, SnubList,
    Source, Span, Start, Wait, WireName,
};

/// A host's name for a request. Every reply that the request causes carries it.
pub type RequestId = Atom;

/// What a host asks of a node.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Request {
    /// Names the newest protocol version that the host knows. Answered by [`Reply::Hello`].
    Hello { version: u32 },
    /// Asks for [`Reply::Status`].
    Status,
    /// Ends the standing request `target` of this connection. A read into a file keeps its
    /// checkpoint. The target gets no further reply.
    Cancel { target: RequestId },
    /// Subscribes to [`Reply::Notice`].
    Watch,
    /// Reads the whole pier, with [`Reply::Progress`]. Answered by [`Reply::Checked`].
    Check,
    /// Writes the pier's records as they now are into a file. From its [`Reply::Okay`] until it is
    /// cancelled, no file that they name is deleted. The host must first make the file
    /// `spool/proof-HEX` in the pier, where `HEX` is `proof`.
    Snapshot { proof: u128, file: File },
    /// Reads a value into a [`Reply::Sage`]. With `progress`, also sends [`Reply::Progress`] and
    /// [`Reply::Waiting`].
    Read { source: Source, progress: bool },
    /// Reads a value into a regular file that is open for reading and writing, with progress, and
    /// ends in [`Reply::Saved`] once the file is synced. The checkpoint is kept under `label`. With
    /// `pace`, the node fetches only a little past that many bytes of the file.
    Save { source: Source, form: SaveForm, label: String, pace: Option<u64>, file: File },
    /// Reads a value through `file`, which the node makes a ring of: a [`Reply::Piece`] for each
    /// part, as far as [`Request::Pace`] allows, then [`Reply::Saved`]. It starts at `bookmark` if
    /// that is of the same value, and otherwise at the first byte.
    Stream { source: Source, form: SaveForm, bookmark: Option<Atom>, file: File },
    /// Moves the pace of the save or stream `target` up to `bytes`.
    Pace { target: RequestId, bytes: u64 },
    /// Asks for [`Reply::Downloads`].
    Downloads,
    /// Ends every read of a value and deletes its checkpoints, which [`Reply::Downloads`] lists.
    Discard { ship: Ship, path: Path },

    /// Binds a value for ever. A file's copying is reported by [`Reply::Progress`].
    Publish { audience: Audience, path: Path, value: Content },
    /// Stops serving a value and frees its space. The path stays taken.
    Unpublish { audience: Audience, path: Path },
    /// Asks for a [`Reply::Values`] page: the first, or the one after a cursor.
    Values { after: Option<Atom> },
    /// Offers to serve the paths under `prefix`, each asked for by a [`Reply::Scry`].
    Bind { prefix: Path },
    /// Answers a [`Reply::Scry`] with `[mark noun]`, or with nothing.
    Give { ticket: u64, value: Option<Noun> },

    /// Makes a random group key of our own.
    GroupCreate { group: u64 },
    /// Stores a publisher's group key.
    GroupAdd { ship: Ship, group: u64, key: Zeroizing<[u8; 32]> },
    /// The same, for a key of Arvo's 64 bytes. Mesa uses its first half, and Fine all of it.
    GroupAddLong { ship: Ship, group: u64, key: Zeroizing<[u8; 64]> },
    /// Forgets a group key.
    GroupRemove { ship: Ship, group: u64 },
    /// Asks for [`Reply::Groups`].
    Groups,
    /// Publishes one of our group keys for `ship` alone.
    GroupGrant { group: u64, ship: Ship },
    /// Reads and stores a group key that `ship` granted us. May send [`Reply::Waiting`].
    GroupFetch { ship: Ship, group: u64, via: Vec<SocketAddr> },

    /// Supplies a peer's public identity.
    Meet(Peer),
    /// Forgets a peer's keys. Its life and rift stay on record, so that neither can go back.
    PeerRemove { ship: Ship },
    /// Asks for [`Reply::Peers`].
    Peers,
    /// Offers to look ships up on Azimuth: [`Reply::Okay`], then a [`Reply::LookUp`] for each.
    LookUps,
    /// Moves this ship to the newest keys in the text of a key file.
    Rekey { key_file: Zeroizing<Vec<u8>> },
    /// Replaces the list of ships whose pokes and private reads are taken, or refused.
    Snub { list: SnubList, ships: Vec<Ship> },
    /// Asks for [`Reply::Snubs`].
    Snubs,
    /// Gives a lane to try for a ship.
    Dear { ship: Ship, lane: SocketAddr },
    /// Retries now whatever waits on these ships, or on any if there are none.
    Prod { ships: Vec<Ship> },
    /// Forgets the route to a ship.
    Tame { ship: Ship },
    /// Holds a peer to one protocol, or with `None` leaves the choice to the node.
    Pin { ship: Ship, protocol: Option<Protocol> },
    /// Asks for [`Reply::Protocols`].
    Protocols,

    /// Sends a plea. Answered by [`Reply::Done`], and by the flow's boons. May send
    /// [`Reply::Waiting`] if `payload` is a file.
    Plea { flow: FlowName, token: u128, vane: Atom, path: Noun, payload: Content },
    /// Picks up a flow again: [`Reply::Okay`], then every boon that is not yet confirmed.
    Resume { flow: FlowName },
    /// Confirms the boons of a flow up to `number`, so that the node can forget them.
    Took { flow: FlowName, number: u64 },
    /// Closes a flow after its pleas: [`Reply::Okay`] once that is durable, then [`Reply::Done`]
    /// once the peer has agreed.
    Cork { flow: FlowName },
    /// Ends a flow without its peer, which is not told. Its waiting pleas fail.
    Abandon { flow: FlowName },
    /// Asks for [`Reply::Flows`], with one ship or with all.
    Flows { ship: Option<Ship> },
    /// Sends a plea that any ship answers by itself. Answered by [`Reply::Done`].
    Ping { ship: Ship },
    /// Asks for [`Reply::Way`].
    Way { ship: Ship },
    /// Offers to receive pleas, each as a [`Reply::Plea`] or a [`Reply::PleaFile`].
    Sink,
    /// Acks a plea, or nacks it with `[tag tang]`.
    Done { flow: PeerFlow, number: u64, error: Option<Noun> },
    /// Sends a boon: [`Reply::Okay`] once it is durable. A token that does not rise sends nothing.
    Boon { flow: PeerFlow, token: u128, payload: Content },

    /// Binds the next wave of a series, unless `number` is given and is not the next. Answered by
    /// [`Reply::Span`] once that is durable.
    Append { audience: Audience, path: Path, number: Option<u64>, value: Content },
    /// Binds a snapshot that follows wave `number`, or the latest. Answered like an append.
    Rock { audience: Audience, path: Path, number: Option<u64>, value: Content },
    /// Asks for the [`Reply::Span`] of one of our series, after any change to what it keeps.
    Series { audience: Audience, path: Path, retention: Option<Retention> },
    /// Asks what a ship's series holds now. Answered by [`Reply::Latest`]; may send
    /// [`Reply::Waiting`].
    Pine { source: Source },
    /// Follows a series: a [`Reply::Case`] or a [`Reply::CaseAt`] for each value, until cancelled.
    /// May send [`Reply::Waiting`].
    Follow { source: Source, start: Start },
    /// Saves under `label` the last wave that a subscriber has dealt with, or forgets it.
    Place { source: Source, label: String, place: Option<Place> },

    /// Writes one of our values into a file as a bundle. Answered by [`Reply::Saved`].
    Export { audience: Audience, path: Path, file: File },
    /// As [`Request::Export`], but as a [`Request::Stream`].
    StreamExport { audience: Audience, path: Path, bookmark: Option<Atom>, file: File },
    /// As [`Request::Save`], but the file becomes a bundle.
    Bundle { source: Source, label: String, file: File },
    /// As [`Request::Stream`], but the pieces make a bundle.
    StreamBundle { source: Source, bookmark: Option<Atom>, file: File },
    /// Verifies a bundle, and holds its value for our own reads. With `serve`, also for other
    /// ships'. Answered by [`Reply::Replicas`].
    Import { serve: bool, file: File },
    /// Verifies a bundle, which must have this `name`, and answers our own reads from it until
    /// cancelled. Answered by [`Reply::Okay`].
    Lend { name: WireName, file: File },
    /// Asks for [`Reply::Replicas`].
    Replicas,
    /// Drops an imported value.
    Evict { name: WireName },
    /// Asks for [`Reply::Name`].
    Name { source: Source },
    /// Sets or removes the folder of bundles for a ship's paths under `prefix`.
    Folder { ship: Ship, prefix: Path, location: Option<String> },
    /// Asks for [`Reply::Folders`].
    Folders,
}

/// What a node tells a host.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Reply {
    /// The request took effect, durably if it changed anything.
    Okay,
    /// The request failed and is over.
    Fail(Failure),
    /// The protocol version in use, and who the node is.
    Hello { version: u32, ship: Ship, life: u32, rift: u32 },
    /// The node's state, as a JSON object.
    Status { json: String },
    /// News for a [`Request::Watch`].
    Notice(Notice),
    /// What a check found to be damaged.
    Checked(Vec<Finding>),

    /// A value that was read: `[mark noun]`.
    Sage { value: Noun },
    /// `done` of `total` bytes of the message are in. For a save, the first `ready` bytes of the
    /// file are verified and may be read.
    Progress { done: u64, total: u64, ready: u64 },
    /// The request is held up. It goes on by itself, and a [`Reply::Progress`] says when.
    Waiting { reason: Wait, text: String },
    /// A stream's bytes from `start` up to `end` are in its ring, each at its offset modulo the
    /// ring's length. With `bookmark`, another stream can start at `end`.
    Piece { start: u64, end: u64, bookmark: Option<Atom> },
    /// A save is complete, and the file is this long. A stream has zeros from its last piece to
    /// this length.
    Saved { bytes: u64 },
    /// Unfinished downloads.
    Downloads(Vec<Download>),
    /// Published values, and a cursor if more follow.
    Values { values: Vec<Published>, next: Option<Atom> },
    /// Someone wants `path` under a bound prefix. A private read names its `reader`.
    Scry { ticket: u64, path: Path, reader: Option<Ship> },
    /// The publisher and number of each group key that the node holds.
    Groups(Vec<(Ship, u64)>),
    /// The peers whose keys the node holds.
    Peers(Vec<Peer>),
    /// The list that [`Request::Snub`] last set.
    Snubs { list: SnubList, ships: Vec<Ship> },
    /// The node would like a [`Request::Meet`] of `ship`. It is `awaited` if a read or a flow of
    /// ours is held up, and not if a packet has only suggested it.
    LookUp { ship: Ship, awaited: bool },
    /// The peers whose protocol is known or pinned.
    Protocols(Vec<PeerProtocol>),

    /// The open flows.
    Flows(Vec<OpenFlow>),
    /// What the node knows of the way to a ship, as a JSON object.
    Way { json: String },
    /// A plea was acked, or nacked with `[tag tang]`.
    Done { error: Option<Noun> },
    /// A boon came on the flow.
    Boon { number: u64, payload: Noun },
    /// A boon too large for a frame came. The file holds the jam of `[%message %boon payload]`.
    BoonFile { number: u64, file: File },
    /// A plea came, and awaits a [`Request::Done`].
    Plea { flow: PeerFlow, number: u64, vane: Atom, path: Noun, payload: Noun },
    /// A plea too large for a frame came. The file holds the jam of
    /// `[%message %plea vane path payload]`.
    PleaFile { flow: PeerFlow, number: u64, file: File },

    /// What one of our series holds.
    Span(Span),
    /// What a ship's series holds, and the path of its latest wave, or of its next if it has none.
    Latest { span: Span, path: Path },
    /// The next value of a series that is being followed: `[mark noun]`. It belongs to this `rift`
    /// of the publisher.
    Case { rift: u32, case: Case, value: Noun },
    /// The next value of a series cannot go in a frame. Save it from this path.
    CaseAt { rift: u32, case: Case, path: Path },
    /// A subscriber has fallen behind what is kept, and will not get waves `first` to `last`.
    Missed { first: u64, last: u64 },
    /// Imported values.
    Replicas(Vec<Replica>),
    /// What a read would ask for, and whether that value has been imported.
    Name { name: WireName, held: bool },
    /// The folders of bundles that are set.
    Folders(Vec<Folder>),
}
