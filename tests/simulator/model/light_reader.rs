//! A reader that is only a socket and a verifier, so that a world has room for a thousand.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mesa_serf_proto::pipe::{Head, Topic};
use mesa_wire::lockstep::{self, Pair, Verifier};
use mesa_wire::packet::{Auth, Body, Packet, Part};
use mesa_wire::stun::Stun;

use super::{Check, Datagram, Time, Violation, millis};

const WINDOW: u64 = 32;
/// After this long with no page, it asks again for all that it lacks.
const PATIENCE: Duration = millis(250);

/// Reads one message of several fragments from one lane, verifies each, and keeps none.
pub(crate) struct LightReader {
    address: SocketAddr,
    source: SocketAddr,
    topic: Topic,
    /// The first page that the publisher made. It stands in for the publisher's key.
    head: Head,
    verifier: Option<Verifier>,
    early: BTreeMap<u64, (Vec<u8>, Pair)>,
    next_leaf: u64,
    retry_at: Time,
}

impl LightReader {
    pub(crate) fn new(address: SocketAddr, source: SocketAddr, topic: Topic, head: Head) -> Self {
        let (verifier, early, next_leaf, retry_at) = Default::default();
        Self { address, source, topic, head, verifier, early, next_leaf, retry_at }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn is_done(&self) -> bool {
        self.verifier.as_ref().is_some_and(|verifier| verifier.position() == self.leaves())
    }

    pub(super) fn next_at(&self) -> Option<Time> {
        (!self.is_done()).then_some(self.retry_at)
    }

    pub(super) fn wake(&mut self, now: Time, mut send: impl FnMut(Datagram)) {
        if now < self.retry_at {
            return;
        }
        self.retry_at = now + PATIENCE;
        let Some(verifier) = &self.verifier else { return send(self.peek(Part::First)) };
        (verifier.position()..self.next_leaf)
            .filter(|leaf| !self.early.contains_key(leaf))
            .for_each(|leaf| send(self.peek(Part::Fragment(leaf))));
    }

    pub(super) fn receive(
        &mut self,
        now: Time,
        bytes: &[u8],
        mut send: impl FnMut(Datagram),
    ) -> Result<(), Violation> {
        let Ok(Packet { body: Body::Page { name, data, .. }, .. }) = Packet::decode(bytes) else {
            if let Some(Stun::Request { id }) = Stun::decode(bytes) {
                send(self.datagram(Stun::Response { id, address: self.source }.encode().to_vec()));
            }
            return Ok(());
        };
        self.retry_at = now + PATIENCE;
        match (name.part, &self.verifier) {
            (Part::First, None) => {
                let is_true = Head::of(&data).is_some_and(|head| head.padded() == self.head);
                Check::PublishedBytes.require(is_true, || "a false first page".to_owned())?;
                self.verifier =
                    Verifier::resume(data.total_bytes, 0, 0, self.head.body.as_chunks().0);
            }
            (Part::Fragment(leaf), Some(verifier)) if leaf >= verifier.position() => {
                let pair = if let Auth::Pair(pair) = data.auth { *pair } else { [0; 64] };
                self.early.insert(leaf, (data.body.to_vec(), pair));
            }
            _ => {}
        }
        let Some(verifier) = &mut self.verifier else { return Ok(()) };
        while let Some((body, pair)) = self.early.remove(&verifier.position()) {
            let holds = verifier.verify(&body, &[pair]) == 1;
            Check::PublishedBytes.require(holds, || format!("leaf {}", verifier.position()))?;
        }
        let end = (verifier.position() + WINDOW).min(self.leaves());
        (self.next_leaf..end).for_each(|leaf| send(self.peek(Part::Fragment(leaf))));
        self.next_leaf = end;
        Ok(())
    }

    fn leaves(&self) -> u64 {
        lockstep::fragment_count(self.head.total_bytes, 0)
    }

    fn peek(&self, part: Part) -> Datagram {
        self.datagram(Packet::new(Body::Peek(self.topic.name(part))).encode())
    }

    fn datagram(&self, bytes: Vec<u8>) -> Datagram {
        Datagram { from: self.address, to: self.source, bytes }
    }
}
