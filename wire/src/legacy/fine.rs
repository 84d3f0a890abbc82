//! The content of a Fine packet.

use super::{FRAGMENT_BYTES, take_padded};
use crate::packet::cursor::Reader;

/// The name of a fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// Its number, from 1.
    pub number: u32,
    /// `/~ship/RIFT/LIFE/user/path`.
    pub path: &'a str,
}

/// A fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response<'a> {
    /// What it answers.
    pub request: Request<'a>,
    /// The publisher's, over the path, the number and the data.
    pub signature: [u8; 64],
    /// How many fragments the message has. This is not signed.
    pub count: u32,
    /// Its bytes, perhaps short of trailing zeros.
    pub data: &'a [u8],
}

impl<'a> Request<'a> {
    /// The longest path whose response fits in a relayed packet between two comets.
    pub const MAX_PATH_BYTES: usize = 331;

    /// Reads a packet's content.
    pub fn decode(content: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(content.strip_prefix(&[0])?);
        Self::read(&mut reader).filter(|_| reader.0.is_empty())
    }

    /// A packet's content.
    pub fn encode(&self) -> Vec<u8> {
        [vec![0], self.name()].concat()
    }

    fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let number = reader.number(4).ok().filter(|&number| number > 0)? as u32;
        let length =
            Some(reader.number(2).ok()? as usize).filter(|&n| n <= Self::MAX_PATH_BYTES)?;
        Some(Self { number, path: str::from_utf8(reader.bytes(length).ok()?).ok()? })
    }

    fn name(&self) -> Vec<u8> {
        let length = self.path.len() as u16;
        [&self.number.to_le_bytes()[..], &length.to_le_bytes(), self.path.as_bytes()].concat()
    }
}

impl<'a> Response<'a> {
    /// Reads a packet's content. Its number is within its count.
    pub fn decode(content: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(content);
        let request = Request::read(&mut reader)?;
        let signature = *reader.array().ok()?;
        let count = u32::from_le_bytes(take_padded(&mut reader.0));
        let is_possible = request.number <= count && reader.0.len() <= FRAGMENT_BYTES;
        is_possible.then_some(Self { request, signature, count, data: reader.0 })
    }

    /// A packet's content.
    pub fn encode(&self) -> Vec<u8> {
        [&self.request.name()[..], &self.signature, &self.count.to_le_bytes(), self.data].concat()
    }
}
