//! The content of an Ames packet, sealed and opened.

use super::{FRAGMENT_BYTES, take_padded};
use crate::packet::MAX_PACKET_BYTES;
use crate::{Atom, Noun};

/// An encrypted [`Plaintext`], or a path or value of encrypted Fine, in the byte order of the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed {
    /// The synthetic IV, which also authenticates it.
    pub siv: [u8; 16],
    /// As long as the jam that it hides.
    pub ciphertext: Vec<u8>,
}

/// What an Ames packet says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plaintext {
    /// The flow's bone, with the stream and direction in its low two bits.
    pub bone: u64,
    /// The message's number, from 1.
    pub number: u64,
    /// What it says of that message.
    pub meaning: Meaning,
}

/// What a packet says of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum Meaning {
    /// Piece `index` of the `count` pieces of its jam, counting from 0.
    Fragment { count: u64, index: u64, data: Atom },
    /// That piece arrived.
    FragmentAck { index: u64 },
    /// It was processed.
    Ack { is_nack: bool },
}

impl Sealed {
    /// Reads a packet's content.
    pub fn decode(mut content: &[u8]) -> Option<Self> {
        let siv = take_padded(&mut content);
        let length = usize::from(u16::from_le_bytes(take_padded(&mut content)));
        (content.len()..=MAX_PACKET_BYTES).contains(&length).then(|| {
            let mut ciphertext = content.to_vec();
            ciphertext.resize(length, 0);
            Self { siv, ciphertext }
        })
    }

    /// A packet's content.
    pub fn encode(&self) -> Vec<u8> {
        [&self.siv[..], &(self.ciphertext.len() as u16).to_le_bytes(), &self.ciphertext].concat()
    }
}

impl Plaintext {
    /// Reads a jam. A fragment is within its count and its size.
    pub fn decode(jam: &[u8]) -> Option<Self> {
        let integer = |noun: &Noun| noun.as_atom()?.to_u64();
        let noun = Noun::cue(jam).ok()?;
        let [bone, number, is_ack, first, rest] = noun.as_tuple()?;
        let meaning = match (integer(is_ack)?, integer(first)?) {
            (0, count) => {
                let (index, data) = rest.as_cell()?;
                let data = data.as_atom().filter(|data| data.bytes().len() <= FRAGMENT_BYTES)?;
                let index = integer(index).filter(|&index| index < count)?;
                Meaning::Fragment { count, index, data: data.clone() }
            }
            (1, 0) => Meaning::FragmentAck { index: integer(rest)? },
            (1, 1) => Meaning::Ack { is_nack: integer(rest.as_cell()?.0)? != 0 },
            _ => return None,
        };
        Some(Self { bone: integer(bone)?, number: integer(number).filter(|&n| n > 0)?, meaning })
    }

    /// The jam.
    pub fn encode(&self) -> Vec<u8> {
        let rest = match self.meaning {
            Meaning::Fragment { count, index, ref data } => {
                Noun::tuple([Noun::NULL, count.into(), index.into(), data.clone().into()])
            }
            Meaning::FragmentAck { index } => Noun::tuple([1, 0, index].map(Noun::from)),
            Meaning::Ack { is_nack } => Noun::tuple([1, 1, u64::from(is_nack), 0].map(Noun::from)),
        };
        Noun::tuple([self.bone.into(), self.number.into(), rest]).jam()
    }
}
