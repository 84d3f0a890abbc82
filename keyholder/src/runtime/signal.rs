//! News that a part has for those above it, which it cannot call.

use std::net::SocketAddr;

use mesa_serf_proto::pipe::Topic;
use mesa_wire::{Noun, Ship, jael};

/// The node passes each one on before the next commit, so one event's changes stay in one batch.
pub(crate) enum Signal {
    /// Commits have begun to fail, for this reason.
    DiskFailed(String),
    DriverGone,
    PeerChanged(PeerChange),
    /// A comet's keys have made way for another's.
    PeerForgotten(Ship),
    /// Something waits for a ship's keys, and may know lanes to it.
    KeysWanted(Ship, Vec<SocketAddr>),
    /// No one is seeking this comet's keys, so whatever waits for them should ask again.
    KeysUnsought(Ship),
    /// A ship's plea about our moons has been acked.
    MoonPlea {
        ship: Ship,
        bone: u64,
        plea: jael::Plea,
    },
    /// A ship's boon has come on a flow that no host opened.
    OwnBoon(Ship, Noun),
    FlowEnded {
        ship: Ship,
        is_ours: bool,
        bone: u64,
    },
    /// A packet suggests that this ship, which may be our own, has changed on Azimuth.
    Suspect(Ship),
    /// Something that was sent to a quiet ship has had no answer.
    Unanswered(Ship),
    /// A sponsor should be reminded where we are.
    PingDue(Ship),
    /// A ship that left a read unanswered has not been heard since.
    StillSilent(Ship),
    PeerQuiet(Ship),
    /// A name of ours may have a value now.
    Bound(Topic),
    /// The pier has got another ship's message.
    Imported(Topic),
    /// A host is ready for more values.
    HostCaughtUp(u64),
    /// A ship has answered a read in Mesa.
    ReadAnswered(Ship),
    /// News of the read with this key, which could be served in another protocol.
    Fallback(u64, ReadNews),
}

pub(crate) struct PeerChange {
    pub(crate) ship: Ship,
    pub(crate) had_keys: bool,
    pub(crate) new_sponsor: Option<Ship>,
    /// Its new rift, if it has breached.
    pub(crate) breach: Option<u32>,
}

pub(crate) enum ReadNews {
    /// It is being asked for in Mesa, perhaps under new keys.
    Asked,
    /// It is not, since its publisher's reads are diverted.
    Diverted,
    /// It has had no answer for a moment.
    Silent,
    /// It needs no other source now.
    Over,
}
