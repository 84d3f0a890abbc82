//! For the same messages, we must send the very packets that real ships did.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use mesa_serf_proto::host::{Audience, Content, FlowName, Protocol, Reply, Request, Source, Space};
use mesa_wire::legacy::{self, FRAGMENT_BYTES, Kind, Meaning, Packet, Plaintext};
use mesa_wire::{Noun, Ship, packet};

use super::{Captured, await_agreed, captured, expect, pin};
use crate::support::{
    Capture, Faults, Host, NEC, Node, Plea, Proxy, Socket, Verdict, ZOD, noun, path, wait_until,
};

const COMET: &str = "~ransyn-dignec-ramryl-hilder--mogpur-hobrev-salrem-marzod";
const OTHER_COMET: &str = "~laglet-pocwyx-mistev-fipnes--fogryd-midnym-latfun-marzod";

/// Two nodes that play the two ships of a capture. Each packet that the real ships exchanged must
/// pass between them, so each node both makes its own ship's packets and takes the other's.
struct Stage {
    packets: Vec<Captured>,
    capture: Capture,
    nodes: [Node; 2],
    hosts: [Host; 2],
    /// How many pleas the first has sent on each of its bones.
    sent: BTreeMap<u64, u64>,
    seen: Arc<Mutex<BTreeSet<Vec<u8>>>>,
    _proxy: Proxy,
}

impl Stage {
    fn new(name: &str, ships: [Ship; 2], protocol: Option<Protocol>) -> Self {
        let capture = Capture::load(name);
        let nodes = ships.map(|ship| Node::start(capture.keys(ship)));
        for (node, other) in nodes.iter().zip([ships[1], ships[0]]) {
            if other.number() >> 64 == 0 {
                node.meet(capture.identity(other));
            }
            pin(node, other, protocol);
        }
        let seen = Arc::new(Mutex::new(BTreeSet::new()));
        let theirs = seen.clone();
        let proxy = Proxy::with_hook(nodes[1].address, Faults::default(), move |_, datagram| {
            theirs.lock().unwrap().insert(datagram.to_vec());
            Verdict::Pass
        });
        nodes[0].route(ships[1], proxy.address);
        let mut hosts = nodes.each_ref().map(Node::host);
        hosts[1].perform(Request::Sink);
        let (packets, sent) = (captured(name), BTreeMap::new());
        Self { packets, capture, nodes, hosts, sent, seen, _proxy: proxy }
    }

    fn legacy(name: &str, ships: [Ship; 2]) -> Self {
        Self::new(name, ships, Some(Protocol::Legacy))
    }

    /// The noun that one of the two sent as this message.
    fn message(&self, sender: usize, bone: u64, number: u64) -> Noun {
        let ship = self.nodes[sender].ship;
        let mut jam = Vec::new();
        for Captured { datagram, plaintext, .. } in &self.packets {
            if let Some(found @ Plaintext { meaning: Meaning::Fragment { index, data, .. }, .. }) =
                plaintext
                && (Packet::decode(datagram).unwrap().sender, found.bone, found.number)
                    == (ship, bone, number)
            {
                jam.resize(*index as usize * FRAGMENT_BYTES, 0);
                jam.extend(data.bytes());
            }
        }
        Noun::cue(&jam).unwrap()
    }

    /// Opens every flow below `bone`, and sends the pleas before `number` on that one.
    fn lead_up_to(&mut self, bone: u64, number: u64) {
        for other in (0..=bone).step_by(4) {
            let wanted = if other == bone { number - 1 } else { 1 };
            while self.sent.get(&other).copied().unwrap_or(0) < wanted {
                self.exchange(other, &noun("[%g ~ %filler]"), None);
            }
        }
    }

    fn send(&mut self, sender: usize, bone: u64, token: u64, plea: &Noun) -> mesa_wire::Atom {
        let [vane, path, payload] = plea.as_tuple().unwrap().map(Noun::clone);
        self.hosts[sender].send(Request::Plea {
            flow: FlowName { ship: self.nodes[1 - sender].ship, name: bone.into() },
            token: token.into(),
            vane: vane.as_atom().unwrap().clone(),
            path,
            payload: Content::Noun(payload),
        })
    }

    fn exchange(&mut self, bone: u64, plea: &Noun, error: Option<Noun>) -> Plea {
        let number = *self.sent.entry(bone).and_modify(|sent| *sent += 1).or_insert(1);
        let id = self.send(0, bone, number, plea);
        let heard = self.hosts[1].next_plea();
        assert_eq!((heard.flow.bone, heard.number), (bone, number));
        assert_eq!(heard.payload, *plea.as_tuple::<3>().unwrap()[2]);
        self.hosts[1].perform(Request::Done { flow: heard.flow, number, error: error.clone() });
        assert_eq!(self.hosts[0].done(&id), error);
        heard
    }

    fn replay(&mut self, bone: u64, number: u64, error: Option<Noun>) -> Plea {
        self.lead_up_to(bone, number);
        self.exchange(bone, &self.message(0, bone + 1, number), error)
    }

    /// Each greets the other, which its node acks, and the first sends a plea.
    fn first_contact(mut self) -> Self {
        for sender in [0, 1] {
            let id = self.send(sender, 0, 1, &self.message(sender, 1, 1));
            assert_eq!(self.hosts[sender].done(&id), None);
        }
        self.sent.insert(0, 1);
        self.replay(4, 1, None);
        self
    }

    /// Checks every packet of a flow between the two, and that there are this many.
    #[track_caller]
    fn finish(self, count: usize) {
        let is_ours = |ship| self.nodes.iter().any(|node| node.ship == ship);
        let is_wanted = |datagram: &&Vec<u8>| match packet::Packet::decode(datagram) {
            Ok(packet) => match packet.body {
                packet::Body::Peek(_) => false,
                packet::Body::Page { name, .. } | packet::Body::Poke { ack: name, .. } => {
                    is_ours(name.ship)
                }
            },
            Err(_) => Packet::decode(datagram).is_ok_and(|packet| {
                matches!(packet.kind, Kind::Fragment | Kind::Ack)
                    && packet.origin.is_none()
                    && is_ours(packet.sender)
                    && is_ours(packet.receiver)
            }),
        };
        let wanted: BTreeSet<_> =
            self.packets.iter().map(|it| &it.datagram).filter(is_wanted).collect();
        assert_eq!(wanted.len(), count);
        for datagram in wanted {
            let what = format!("{} of {}", hex::encode(datagram), self.capture.name);
            wait_until(&what, || self.seen.lock().unwrap().contains(datagram));
        }
    }
}

#[test]
fn first_contact() {
    Stage::legacy("legacy-first-contact", [NEC, ZOD]).first_contact().finish(6);
}

#[test]
fn a_comet_attests_to_a_stranger() {
    Stage::legacy("legacy-comet", [COMET.parse().unwrap(), NEC]).first_contact().finish(7);
}

#[test]
fn two_comets_ask_for_each_others_keys() {
    let comets = [COMET, OTHER_COMET].map(|name| name.parse().unwrap());
    Stage::legacy("legacy-relay", comets).first_contact().finish(9);
}

#[test]
fn a_plea_of_five_fragments() {
    let mut stage = Stage::legacy("legacy-plea-5frag", [NEC, ZOD]);
    stage.replay(4, 2, None);
    stage.finish(10);
}

#[test]
fn a_nack_and_its_naxplanation() {
    let mut stage = Stage::legacy("legacy-nack", [NEC, ZOD]);
    let error = stage.message(1, 10, 1).as_cell().unwrap().1.clone();
    stage.replay(8, 1, Some(error));
    stage.finish(4);
}

#[test]
fn a_boon_and_a_cork() {
    let mut stage = Stage::legacy("legacy-boon-cork", [NEC, ZOD]);
    let (flow, boon) = (stage.replay(12, 1, None).flow, stage.message(1, 12, 1));
    stage.hosts[1].perform(Request::Boon { flow, token: 1, payload: Content::Noun(boon.clone()) });
    stage.hosts[0]
        .find(|_, reply| matches!(reply, Reply::Boon { payload, .. } if *payload == boon));
    stage.replay(12, 2, None);
    let cork =
        stage.hosts[0].send(Request::Cork { flow: FlowName { ship: ZOD, name: 12u32.into() } });
    assert_eq!(stage.hosts[0].done(&cork), None);
    wait_until("the flow to go", || stage.nodes.iter().all(|it| it.count("tables", "flows") == 3));
    stage.finish(8);
}

#[test]
fn an_upgrade_carries_the_flows_over() {
    let mut stage = Stage::legacy("legacy-upgrade", [NEC, ZOD]);
    stage.lead_up_to(4, 3);
    stage.lead_up_to(16, 1);
    // ~zod's own offer is refused first, so that the switch is ~nec's doing.
    pin(&stage.nodes[1], NEC, None);
    wait_until("a refusal", || stage.nodes[1].count("tables", "flows") == 4);
    pin(&stage.nodes[0], ZOD, None);
    await_agreed(&stage.nodes[0], ZOD, Protocol::Mesa);
    let [_, _, plea] = stage.capture.messages[0].value.as_tuple().unwrap().map(Noun::clone);
    stage.exchange(4, &plea, None);
    stage.finish(4);
}

#[test]
fn a_downgrade_carries_the_flows_over() {
    let mut stage = Stage::new("legacy-downgrade", [NEC, ZOD], None);
    stage.lead_up_to(4, 4);
    stage.lead_up_to(20, 1);
    pin(&stage.nodes[0], ZOD, Some(Protocol::Legacy));
    await_agreed(&stage.nodes[0], ZOD, Protocol::Legacy);
    stage.replay(4, 4, None);
    // The real ~zod also explained an old nack again, which no message asked of it.
    let is_old = |it: &mut Captured| it.plaintext.as_ref().is_some_and(|it| it.bone / 2 == 5);
    let old: Vec<_> = stage.packets.extract_if(.., is_old).collect();
    let socket = Socket::new();
    socket.send(stage.nodes[0].address, &old[0].datagram);
    expect(&socket, &old.last().unwrap().datagram);
    stage.finish(4);
}

#[test]
fn a_node_with_no_settings_answers_a_real_ship_that_speaks_first() {
    let (capture, packets) =
        (Capture::load("legacy-first-contact"), captured("legacy-first-contact"));
    let (zod, nec) = (Node::start(capture.keys(ZOD)), Socket::new());
    zod.meet(capture.identity(NEC));
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    nec.send(zod.address, &packets[0].datagram);
    expect(&nec, &packets[7].datagram);
    nec.send(zod.address, &packets[1].datagram);
    assert_eq!(sink.ack_next().payload, noun("[0 %m %noun 'hello']"));
    expect(&nec, &packets[5].datagram);
    nec.send(zod.address, &packets[1].datagram);
    expect(&nec, &packets[5].datagram);
    await_agreed(&zod, NEC, Protocol::Legacy);
}

#[test]
fn acked_fragments_survive_a_crash() {
    let mut stage = Stage::legacy("legacy-plea-5frag", [NEC, ZOD]);
    stage.lead_up_to(4, 2);
    let flow = stage.packets.iter().filter(|packet| packet.plaintext.is_some());
    let (fragments, acks): (Vec<_>, Vec<_>) = flow.partition(|packet| packet.to_port == 31337);
    let (zod, nec) = (&mut stage.nodes[1], Socket::new());
    for index in [3, 0, 2, 1] {
        nec.send(zod.address, &fragments[index].datagram);
        expect(&nec, &acks[index].datagram);
    }
    zod.crash_and_resume();
    let mut sink = zod.host();
    sink.perform(Request::Sink);
    nec.send(zod.address, &fragments[4].datagram);
    assert_eq!(sink.ack_next().number, 2);
    expect(&nec, &acks[4].datagram);
    assert_eq!(zod.count("tables", "legacy_partial"), 0);
}

#[test]
fn a_galaxy_adds_the_origin_and_changes_nothing_else() {
    let galaxy = Node::start(Capture::load("legacy-relay").keys(ZOD));
    let sockets = BTreeMap::from([(41999, Socket::new()), (41998, Socket::new())]);
    galaxy.route(COMET.parse().unwrap(), sockets[&41999].address());
    galaxy.route(OTHER_COMET.parse().unwrap(), sockets[&41998].address());
    let (packets, mut relayed) = (captured("legacy-relay"), 0);
    for out in packets.iter().filter(|packet| packet.from_port == 31337) {
        let source = &sockets[&u16::from_le_bytes([out.datagram[8], out.datagram[9]]).into()];
        let sent =
            packets.iter().find(|packet| packet.datagram[4..] == out.datagram[10..]).unwrap();
        source.send(galaxy.address, &sent.datagram);
        let mut expected = out.datagram.clone();
        expected[8..10].copy_from_slice(&source.address().port().to_le_bytes());
        assert_eq!(sockets[&out.to_port].receive().0, expected);
        relayed += 1;
    }
    assert!(relayed > 10 && galaxy.count("counters", "legacy_forwarded") == relayed);
}

/// The user's path in a Fine capture, its value, and each request with its response.
pub(super) fn fine_read(name: &str) -> (String, Noun, Vec<[Vec<u8>; 2]>) {
    let datagrams = captured(name).into_iter().map(|packet| packet.datagram);
    let (requests, responses): (Vec<_>, Vec<_>) =
        datagrams.partition(|datagram| Packet::decode(datagram).unwrap().kind == Kind::Request);
    let decode = |datagram| legacy::Response::decode(Packet::decode(datagram).unwrap().content);
    let decoded: Vec<_> = responses.iter().map(|datagram| decode(datagram).unwrap()).collect();
    let message: Vec<u8> = decoded.iter().flat_map(|response| response.data).copied().collect();
    let at = decoded[0].request.path.strip_prefix("/~zod/0/1").unwrap().to_owned();
    let exchanges = requests.into_iter().zip(responses).map(Into::into);
    (at, Noun::cue(&message[64..]).unwrap(), exchanges.collect())
}

#[test]
fn fine_in_both_roles() {
    for name in ["fine-1frag", "fine-5frag"] {
        let (capture, (at, value, exchanges)) = (Capture::load(name), fine_read(name));
        let ([zod, nec], socket) =
            ([ZOD, NEC].map(|it| Node::start(capture.keys(it))), Socket::new());
        zod.host().publish(Audience::Public, &at, &value);
        for [request, response] in &exchanges {
            socket.send(zod.address, request);
            assert_eq!(socket.receive().0, *response);
        }

        nec.meet(capture.identity(ZOD));
        pin(&nec, ZOD, Some(Protocol::Legacy));
        let (mut host, via) = (nec.host(), vec![socket.address()]);
        let read =
            host.start_read(Source { ship: ZOD, path: path(&at), space: Space::Public, via });
        for [request, response] in &exchanges {
            expect(&socket, request);
            socket.send(nec.address, response);
        }
        assert_eq!(host.value(&read), value);
    }
}
