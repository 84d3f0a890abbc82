//! The captures of real ships, and a player that stands in for one of them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use mesa_serf_proto::host::Peer;
use mesa_wire::packet::{Body, Name, Packet};
use mesa_wire::{Noun, Ship};
use serde_json::Value;

use super::{Keys, Socket};

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/captures");
/// How soon a player's thread notices that the player has gone.
const TICK: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(crate) struct Capture {
    pub(crate) name: String,
    pub(crate) facts: Value,
    pub(crate) messages: Vec<Message>,
    /// Its Mesa packets, in order.
    pub(crate) datagrams: Vec<Vec<u8>>,
    ships: Vec<Value>,
}

#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) publisher: Ship,
    pub(crate) inner_path: String,
    pub(crate) value: Noun,
    wire_path: String,
}

/// A real ship's side of a read.
pub(crate) struct Player<'a> {
    pub(crate) socket: Arc<Socket>,
    capture: &'a Capture,
}

impl Capture {
    pub(crate) fn load(name: &str) -> Self {
        let file = fs::read(format!("{DIRECTORY}/{name}.json")).unwrap();
        let capture: Value = serde_json::from_slice(&file).unwrap();
        let list = |field: &str| capture[field].as_array().unwrap().iter();
        let datagrams = list("packets").map(|packet| bytes(&packet["hex"]));
        let messages = list("messages").map(|message| Message {
            publisher: text(&message["publisher"]).parse().unwrap(),
            inner_path: text(&message["inner_path"]).to_owned(),
            value: Noun::cue(&bytes(&message["jam"])).unwrap(),
            wire_path: text(&message["wire_path"]).to_owned(),
        });
        Self {
            name: name.to_owned(),
            facts: capture["facts"].clone(),
            messages: messages.collect(),
            datagrams: datagrams.filter(|datagram| Packet::decode(datagram).is_ok()).collect(),
            ships: list("ships").cloned().collect(),
        }
    }

    /// Those whose names start with any of `prefixes`, in order of name.
    pub(crate) fn all(prefixes: &[&str]) -> Vec<Self> {
        let files = super::files_under(DIRECTORY.as_ref());
        let names = files.iter().map(|file| file.file_stem().unwrap().to_str().unwrap());
        let wanted = names.filter(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)));
        let captures: Vec<_> = wanted.map(Self::load).collect();
        assert!(!captures.is_empty(), "no capture is named like {prefixes:?}");
        captures
    }

    /// The ship that `facts` gives a role such as `publisher`.
    pub(crate) fn ship(&self, role: &str) -> Ship {
        text(&self.facts[role]).parse().unwrap()
    }

    pub(crate) fn keys(&self, ship: Ship) -> Keys {
        let Peer { life, rift, .. } = self.identity(ship);
        Keys { ship, life, rift, ring: bytes(&self.record(ship)["ring"]) }
    }

    pub(crate) fn identity(&self, ship: Ship) -> Peer {
        let record = self.record(ship);
        let [life, rift] = ["life", "rift"].map(|field| record[field].as_u64().unwrap() as u32);
        Peer { ship, life, rift, pass: bytes(&record["pass"]).into(), sponsor: None }
    }

    /// The first page that answers `wanted`.
    pub(crate) fn page(&self, wanted: &Name<'_>) -> Option<&[u8]> {
        self.datagrams.iter().map(Vec::as_slice).find(|datagram| {
            matches!(Packet::decode(datagram).unwrap().body, Body::Page { name, .. } if name == *wanted)
        })
    }

    /// Sends the page that a datagram asks for, if it is a peek, and gives that page's name.
    fn answer<'a>(&self, socket: &Socket, datagram: &'a [u8], to: SocketAddr) -> Option<Name<'a>> {
        let Body::Peek(name) = Packet::decode(datagram).ok()?.body else { return None };
        let page = self.page(&name);
        socket.send(to, page.unwrap_or_else(|| panic!("{}: no ship asked {name:?}", self.name)));
        Some(name)
    }

    fn record(&self, ship: Ship) -> &Value {
        self.ships.iter().find(|record| record["patp"] == ship.to_string()).unwrap()
    }
}

impl Message {
    pub(crate) fn is_named_by(&self, name: &Name<'_>) -> bool {
        name.ship == self.publisher && name.path == &self.wire_path.as_bytes()[1..]
    }
}

impl<'a> Player<'a> {
    pub(crate) fn new(capture: &'a Capture) -> Self {
        Self { socket: Arc::new(Socket::new()), capture }
    }

    /// As the publisher, answers peeks until every page of `message` has been asked for. A
    /// reader that took a stall for a dead lane asks again, so a thread goes on answering.
    pub(crate) fn serve(&self, message: &Message) {
        let mut unasked: Vec<_> = self.peeks(message).map(|(name, _)| name).collect();
        while !unasked.is_empty() {
            let (datagram, from) = self.socket.receive();
            let answered = self.capture.answer(&self.socket, &datagram, from);
            unasked.retain(|name| Some(*name) != answered);
        }
        let (capture, socket) = (self.capture.clone(), Arc::downgrade(&self.socket));
        thread::spawn(move || {
            while let Some(socket) = socket.upgrade() {
                if let Some((datagram, from)) = socket.receive_within(TICK) {
                    capture.answer(&socket, &datagram, from);
                }
            }
        });
    }

    /// As the reader, sends each captured peek for `message`, and expects the captured page.
    pub(crate) fn read(&self, message: &Message, publisher: SocketAddr) {
        for (name, peek) in self.peeks(message) {
            let ours = hex::encode(self.socket.ask(publisher, peek).0);
            let theirs = hex::encode(self.capture.page(&name).unwrap());
            assert_eq!(ours, theirs, "{}: {:?}", self.capture.name, name.part);
        }
    }

    fn peeks(&self, message: &Message) -> impl Iterator<Item = (Name<'a>, &'a [u8])> {
        let peeks = self.capture.datagrams.iter().filter_map(|datagram| {
            match Packet::decode(datagram).unwrap().body {
                Body::Peek(name) if message.is_named_by(&name) => Some((name, &datagram[..])),
                _ => None,
            }
        });
        let peeks: Vec<_> = peeks.collect();
        assert!(!peeks.is_empty(), "{}: {} is not read", self.capture.name, message.inner_path);
        peeks.into_iter()
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}
