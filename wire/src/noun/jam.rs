//! Writing a noun as bits, exactly as real ships do.

use super::bits::{Writer, width};
use super::distinct::{Distinct, Id, Part};
use super::{Noun, bit_length};

const UNWRITTEN: u64 = u64::MAX;

impl Noun {
    /// The noun's serial form. Equal nouns give equal bytes, and the last byte is never zero.
    pub fn jam(&self) -> Vec<u8> {
        let mut distinct = Distinct::new();
        let whole = distinct.add(self);
        let mut encoder = Encoder::new(distinct);
        encoder.write_noun(whole);
        encoder.out.finish()
    }
}

pub(super) struct Encoder<'a> {
    pub(super) out: Writer,
    parts: Vec<Part<'a>>,
    /// The bit at which each part was first written.
    offsets: Vec<u64>,
}

impl<'a> Encoder<'a> {
    pub(super) fn new(distinct: Distinct<'a>) -> Self {
        let parts = distinct.parts;
        Self { out: Writer::new(), offsets: vec![UNWRITTEN; parts.len()], parts }
    }

    pub(super) fn write_noun(&mut self, id: Id) {
        let mut pending = Vec::with_capacity(16);
        pending.push(id);
        while let Some(id) = pending.pop() {
            let offset = self.offsets[id as usize];
            let is_new = offset == UNWRITTEN;
            if is_new {
                self.offsets[id as usize] = self.out.position();
            }
            match self.parts[id as usize] {
                Part::Cell(head, tail) if is_new => {
                    self.start_cell();
                    pending.extend([tail, head]);
                }
                // A repeated atom is written again unless it has more bits than its offset.
                Part::Atom(bytes) if is_new || bit_length(bytes) <= width(offset).into() => {
                    self.start_atom(bit_length(bytes));
                    self.out.write_atom(bytes);
                }
                _ => {
                    self.out.write(0b11, 2);
                    self.out.write_length(width(offset).into());
                    self.out.write(offset, width(offset));
                }
            }
        }
    }

    pub(super) fn start_cell(&mut self) {
        self.out.write(0b01, 2);
    }

    pub(super) fn start_atom(&mut self, bits: u64) {
        self.out.write(0, 1);
        self.out.write_length(bits);
    }
}
