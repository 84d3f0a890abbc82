//! Flows against the traffic of real ships.
//!
//! Two nodes take the captured ships' keys, and their hosts act out the captured messages. The link
//! between them checks each packet against the captured one of that name, and delivers the captured
//! one in its place. So each node both hears a real ship and must answer like one.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use mesa_serf_proto::host::{Content, FlowName, PeerFlow, Reply, Request, RequestId};
use mesa_wire::packet::{Body, Data, Name, Packet};
use mesa_wire::{Noun, Rank, Ship, lockstep};

use crate::support::*;

const BONE_STEP: u64 = 4;

#[test]
fn pleas_and_their_acks() {
    Capture::all(&["poke-", "watch"]).iter().for_each(replay);
}

#[test]
fn boons() {
    Capture::all(&["boon-"]).iter().for_each(replay);
}

#[test]
fn corks() {
    Capture::all(&["cork-"]).iter().for_each(replay);
}

#[test]
fn comets_attest_and_then_poke() {
    Capture::all(&["comet-poke", "comet-attestation", "comet-to-comet"]).iter().for_each(replay);
}

fn replay(capture: &Capture) {
    let first = capture.messages.iter().find_map(Poke::of).unwrap();
    // The link learns one end from the first packet, which the flow's opener sends.
    let ships = if first.is_plea { [first.from, first.to] } else { [first.to, first.from] };
    let is_between = |message: &&Message| {
        let names = |ship: Ship| message.inner_path.split('/').any(|part| part == ship.to_string());
        ships.contains(&message.publisher) && ships.into_iter().any(names)
    };
    let messages: Vec<_> = capture.messages.iter().filter(is_between).collect();
    let nodes = ships.map(|ship| Node::start(capture.keys(ship)));
    for (node, other) in [(&nodes[0], ships[1]), (&nodes[1], ships[0])] {
        let attests = |message: &&Message| {
            message.publisher == other && message.inner_path.contains("/pawn/")
        };
        if other.rank() != Rank::Comet || !messages.iter().any(attests) {
            node.meet(capture.identity(other));
        }
    }

    let script = Arc::new(Mutex::new(Script::new(capture, &messages)));
    let checker = script.clone();
    let link = Proxy::with_hook(nodes[1].address, Faults::default(), move |_, datagram| {
        checker.lock().unwrap().check(datagram)
    });
    nodes[0].route(ships[1], link.address);
    nodes[1].route(ships[0], link.address);

    let mut cast = Cast::new(&nodes);
    for poke in messages.iter().copied().filter_map(Poke::of) {
        let explains = format!("/flow/{}/naxp/bak/{}/{}", poke.bone, poke.from, poke.number);
        let explanation = messages.iter().find(|message| message.inner_path.ends_with(&explains));
        cast.act(
            &poke,
            explanation.map(|message| message.value.as_tuple::<3>().unwrap()[2].clone()),
        );
    }
    wait_until(&format!("every packet of {}", capture.name), || {
        let script = script.lock().unwrap();
        assert!(script.mismatches.is_empty(), "{}: {:#?}", capture.name, script.mismatches);
        script.lines.values().all(|line| line.was_sent)
    });
}

/// The captured packets, by their kind and name.
struct Script {
    lines: HashMap<String, Line>,
    mismatches: Vec<String>,
}

struct Line {
    datagram: Vec<u8>,
    was_sent: bool,
}

impl Script {
    fn new(capture: &Capture, messages: &[&Message]) -> Self {
        let mut lines = HashMap::new();
        for datagram in &capture.datagrams {
            let (key, name) = identify(datagram);
            if messages.iter().any(|message| message.is_named_by(&name)) {
                // Later copies are retries, or have passed a relay.
                lines.entry(key).or_insert(Line { datagram: datagram.clone(), was_sent: false });
            }
        }
        Self { lines, mismatches: Vec::new() }
    }

    fn check(&mut self, datagram: &[u8]) -> Verdict {
        // A ship also sends STUN to its galaxy, and tries legacy Ames if a peer is slow.
        if Packet::decode(datagram).is_err() {
            return Verdict::Drop;
        }
        let Some(line) = self.lines.get_mut(&identify(datagram).0) else { return Verdict::Pass };
        line.was_sent = true;
        let (ours, theirs) = (hex::encode(datagram), hex::encode(without_quirks(&line.datagram)));
        if ours != theirs {
            self.mismatches.push(format!("we sent {ours} in place of {theirs}"));
        }
        Verdict::Replace(vec![line.datagram.clone()])
    }
}

fn identify(datagram: &[u8]) -> (String, Name<'_>) {
    let (kind, name) = match Packet::decode(datagram).unwrap().body {
        Body::Peek(name) => ("peek", name),
        Body::Page { name, .. } => ("page", name),
        Body::Poke { payload, .. } => ("poke", payload),
    };
    (format!("{kind} {name:?}"), name)
}

/// Real ships put noise in a peek's header, and leave the trailing zeros off a poke's proof.
fn without_quirks(datagram: &[u8]) -> Vec<u8> {
    match Packet::decode(datagram).unwrap().body {
        Body::Poke { ack, payload, data } if data.total_bytes > KIB => {
            let mut proof = data.body.to_vec();
            proof.resize(lockstep::first_page_len(data.total_bytes).unwrap(), 0);
            Packet::new(Body::Poke { ack, payload, data: Data { body: &proof, ..data } }).encode()
        }
        body => Packet::new(body).encode(),
    }
}

/// A plea or a boon.
#[derive(Clone)]
struct Poke {
    from: Ship,
    to: Ship,
    bone: u64,
    number: u64,
    is_plea: bool,
    /// What follows `%plea` or `%boon`.
    body: Noun,
}

impl Poke {
    fn of(message: &Message) -> Option<Self> {
        let parts: Vec<_> = message.inner_path.strip_prefix("/a/x/1//flow/")?.split('/').collect();
        let [bone, "poke", direction, to, number] = parts[..] else { return None };
        Some(Self {
            from: message.publisher,
            to: to.parse().unwrap(),
            bone: bone.parse().unwrap(),
            number: number.parse().unwrap(),
            is_plea: direction == "for",
            body: message.value.as_tuple::<3>().unwrap()[2].clone(),
        })
    }

    /// A plea that only serves to open a flow, or to use up a number.
    fn filler(from: Ship, to: Ship, bone: u64, number: u64) -> Self {
        Self { from, to, bone, number, is_plea: true, body: noun("[%g /filler 0]") }
    }
}

/// The two hosts.
struct Cast {
    hosts: BTreeMap<Ship, Host>,
    /// The last number used, by sender, bone, and whether it counts pleas.
    sent: BTreeMap<(Ship, u64, bool), u64>,
}

impl Cast {
    fn new(nodes: &[Node]) -> Self {
        let mut hosts: BTreeMap<_, _> = nodes.iter().map(|node| (node.ship, node.host())).collect();
        hosts.values_mut().for_each(|host| host.perform(Request::Sink));
        Self { hosts, sent: BTreeMap::new() }
    }

    /// Sends whatever must come before `poke`, and then `poke`.
    fn act(&mut self, poke: &Poke, error: Option<Noun>) {
        let Poke { from, to, bone, number, is_plea, .. } = *poke;
        let (opener, other) = if is_plea { (from, to) } else { (to, from) };
        let flows_needed = bone / BONE_STEP + u64::from(!is_plea);
        for earlier in (0..flows_needed).map(|flow| flow * BONE_STEP) {
            if !self.sent.contains_key(&(opener, earlier, true)) {
                self.act(&Poke::filler(opener, other, earlier, 1), None);
            }
        }
        if self.sent.get(&(from, bone, is_plea)).unwrap_or(&0) + 1 < number {
            self.act(&Poke { is_plea, ..Poke::filler(from, to, bone, number - 1) }, None);
        }
        self.sent.insert((from, bone, is_plea), number);
        if is_plea { self.plea(poke, error) } else { self.boon(poke) }
    }

    fn plea(&mut self, poke: &Poke, error: Option<Noun>) {
        let [vane, path, payload] = poke.body.as_tuple().unwrap().map(Noun::clone);
        let flow = FlowName { ship: poke.to, name: poke.bone.into() };
        let is_cork = path == noun("/flow");
        let needs_host = !is_cork && path != noun("/gf") && path != noun("/ge/ping");
        let (token, vane) = (poke.number.into(), vane.as_atom().unwrap().clone());
        let sent: RequestId = self.host(poke.from).send(match is_cork {
            true => Request::Cork { flow },
            false => {
                Request::Plea { flow, token, vane, path, payload: Content::Noun(payload.clone()) }
            }
        });
        if needs_host {
            let (receiver, flow) =
                (self.host(poke.to), PeerFlow { ship: poke.from, rift: 0, bone: poke.bone });
            assert_eq!(receiver.next_plea(), Plea { flow, number: poke.number, payload });
            receiver.perform(Request::Done { flow, number: poke.number, error: error.clone() });
        }
        assert_eq!(self.host(poke.from).done(&sent), error);
    }

    fn boon(&mut self, poke: &Poke) {
        let flow = PeerFlow { ship: poke.to, rift: 0, bone: poke.bone };
        let (token, payload) = (poke.number.into(), Content::Noun(poke.body.clone()));
        self.host(poke.from).perform(Request::Boon { flow, token, payload });
        let receiver = self.host(poke.to);
        let (_, boon) = receiver.find(|_, reply| matches!(reply, Reply::Boon { .. }));
        let Reply::Boon { number, payload } = boon else { unreachable!() };
        assert_eq!((number, payload), (poke.number, poke.body.clone()));
        let flow = FlowName { ship: poke.from, name: poke.bone.into() };
        receiver.perform(Request::Took { flow, number });
    }

    fn host(&mut self, ship: Ship) -> &mut Host {
        self.hosts.get_mut(&ship).unwrap()
    }
}
