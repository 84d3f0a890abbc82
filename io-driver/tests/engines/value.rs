//! A published message, cut up as a keyholder would, under a toy signature.

use mesa_serf_proto::pipe::{Authenticator, Head, Topic};
use mesa_wire::Ship;
use mesa_wire::lockstep::{self, Hash, LEAF_BYTES, Pair, Subtree};
use mesa_wire::packet::{Auth, Body, Data, Packet, Part};

#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) topic: Topic,
    pub(crate) head: Head,
    pub(crate) bytes: Vec<u8>,
    pub(crate) pairs: Vec<Pair>,
}

impl Value {
    pub(crate) fn new(ship: Ship, path: &str, length: usize) -> Self {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        let (tree, leaves) = (Subtree::new(0, &bytes), length.div_ceil(LEAF_BYTES) as u64);
        let pairs = (0..leaves).map(|leaf| tree.pair(leaf, &[], leaves).unwrap_or([0; 64]));
        let proof = tree.edge(0).into_iter().flat_map(|node| node.hash);
        let head = Head {
            total_bytes: length as u64,
            authenticator: signature(blake3::hash(&bytes).into()),
            body: if leaves == 1 { bytes.clone() } else { proof.collect() },
        };
        Self { topic: topic(ship, path), head, pairs: pairs.collect(), bytes }
    }

    /// The same value under a MAC, which no relay can check.
    pub(crate) fn private(mut self) -> Self {
        self.topic.path[..4].copy_from_slice(b"chum");
        self.head.authenticator = Authenticator::Mac([7; 16]);
        self
    }

    pub(crate) fn peek(&self, part: Part) -> Vec<u8> {
        peek(&self.topic, part)
    }

    /// A page as its publisher sends it.
    pub(crate) fn page(&self, part: Part) -> Packet<'_> {
        let data = match part {
            Part::Fragment(leaf) => {
                let auth = match leaf {
                    0 => self.head.authenticator.auth(),
                    _ if lockstep::carries_pair(leaf, self.pairs.len() as u64) => {
                        Auth::Pair(&self.pairs[leaf as usize])
                    }
                    _ => Auth::None,
                };
                let body = self.bytes.chunks(LEAF_BYTES).nth(leaf as usize).unwrap();
                Data { total_bytes: self.head.total_bytes, auth, body }
            }
            _ => self.head.data(),
        };
        Packet::new(Body::Page { name: self.topic.name(part), data, next_hop: None })
    }
}

pub(crate) fn topic(ship: Ship, path: &str) -> Topic {
    Topic { ship, rift: 0, path: format!("publ/1/{path}").into() }
}

pub(crate) fn peek(topic: &Topic, part: Part) -> Vec<u8> {
    Packet::new(Body::Peek(topic.name(part))).encode()
}

pub(crate) fn is_authentic(head: &Head) -> bool {
    matches!(head.authenticator, Authenticator::Mac(_)) || is_signed(head)
}

pub(crate) fn is_signed(head: &Head) -> bool {
    head.root().map(signature) == Some(head.authenticator)
}

fn signature(root: Hash) -> Authenticator {
    Authenticator::Signature([root, [1; 32]])
}
