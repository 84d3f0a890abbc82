//! Nouns, Urbit's one data type.
//!
//! A noun may come from anyone. It can be a million levels deep, and a few bytes of shared
//! structure can stand for 2^60 leaves. So nothing here recurses, and nothing walks a shared
//! part twice unless its output has a limit.

mod atom;
mod bits;
mod cue;
mod distinct;
mod jam;
mod parse;
mod print;
pub mod stream;

use std::mem;
use std::sync::Arc;

pub use atom::Atom;
pub(crate) use atom::{bit_length, trim_zeros};
pub use cue::CueError;
pub use parse::ParseNounError;

use distinct::Distinct;

/// An atom, or a cell of two nouns. It is immutable and cheap to clone.
///
/// ```
/// use mesa_wire::Noun;
///
/// let noun = Noun::tuple(["atom".into(), 1000u32.into(), Noun::NULL]);
/// assert_eq!(noun, "[%atom 1.000 ~]".parse()?);
/// assert_eq!(Noun::cue(&noun.jam())?, noun);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Noun(Kind);

#[derive(Clone)]
enum Kind {
    Atom(Atom),
    Cell(Arc<Cell>),
}

struct Cell {
    head: Noun,
    tail: Noun,
}

impl Noun {
    /// The atom 0, written `~`, which ends a list.
    pub const NULL: Self = Self(Kind::Atom(Atom::ZERO));

    /// The most atoms, cells and back-references that a jam or a text may hold.
    pub const MAX_NODES: usize = 1 << 22;

    /// `[head tail]`.
    pub fn cell(head: impl Into<Self>, tail: impl Into<Self>) -> Self {
        Self(Kind::Cell(Arc::new(Cell { head: head.into(), tail: tail.into() })))
    }

    /// `[a b c]`, which is `[a [b c]]`.
    pub fn tuple<const N: usize>(items: [Self; N]) -> Self {
        const { assert!(N > 0, "a tuple needs an item") };
        Self::nest(items.into_iter())
    }

    /// `[a b c ~]`.
    pub fn list(items: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        let items: Vec<Self> = items.into_iter().map(Into::into).collect();
        Self::nest(items.into_iter().chain([Self::NULL]))
    }

    /// The atom, if this is one.
    pub fn as_atom(&self) -> Option<&Atom> {
        match &self.0 {
            Kind::Atom(atom) => Some(atom),
            Kind::Cell(_) => None,
        }
    }

    /// The head and tail, if this is a cell.
    pub fn as_cell(&self) -> Option<(&Self, &Self)> {
        match &self.0 {
            Kind::Atom(_) => None,
            Kind::Cell(cell) => Some((&cell.head, &cell.tail)),
        }
    }

    /// The items of a tuple of at least `N`. The last holds all that remain.
    pub fn as_tuple<const N: usize>(&self) -> Option<[&Self; N]> {
        let mut items = [self; N];
        for next in 1..N {
            (items[next - 1], items[next]) = items[next - 1].as_cell()?;
        }
        Some(items)
    }

    /// The items, if this is a list that ends in `~`.
    pub fn as_list(&self) -> Option<Vec<&Self>> {
        let (items, last) = self.split_last();
        last.bytes().is_empty().then_some(items)
    }

    /// Whether this is the atom with that text. The empty text is 0.
    pub fn is(&self, text: &str) -> bool {
        self.as_atom().is_some_and(|atom| atom.bytes() == text.as_bytes())
    }

    /// Joins items into a tuple, from the right.
    fn nest(items: impl DoubleEndedIterator<Item = Self>) -> Self {
        items.rev().reduce(|tail, head| Self::cell(head, tail)).unwrap_or(Self::NULL)
    }

    /// Takes the noun as the longest tuple it can be, whose last item is always an atom.
    fn split_last(&self) -> (Vec<&Self>, &Atom) {
        let (mut heads, mut rest) = (Vec::new(), self);
        loop {
            match &rest.0 {
                Kind::Atom(last) => return (heads, last),
                Kind::Cell(cell) => {
                    heads.push(&cell.head);
                    rest = &cell.tail;
                }
            }
        }
    }

    /// The address of the contents, if a walk could come to them by more than one way.
    fn shared_address(&self) -> Option<usize> {
        match &self.0 {
            Kind::Atom(atom) => atom.shared_address(),
            Kind::Cell(cell) => shared_address(cell),
        }
    }

    /// Leaves `~` here, and gives the cell that was here if nothing else holds it.
    fn release(&mut self) -> Option<Cell> {
        match mem::replace(self, Self::NULL).0 {
            Kind::Atom(_) => None,
            Kind::Cell(cell) => Arc::into_inner(cell),
        }
    }
}

impl<T: Into<Atom>> From<T> for Noun {
    fn from(atom: T) -> Self {
        Self(Kind::Atom(atom.into()))
    }
}

impl PartialEq for Noun {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Kind::Atom(ours), Kind::Atom(theirs)) => ours == theirs,
            (Kind::Cell(ours), Kind::Cell(theirs)) => {
                Arc::ptr_eq(ours, theirs) || {
                    let mut distinct = Distinct::new();
                    distinct.add(self) == distinct.add(other)
                }
            }
            _ => false,
        }
    }
}

impl Eq for Noun {}

impl Drop for Cell {
    /// Empties each cell before it is dropped, so that dropping never nests.
    fn drop(&mut self) {
        if self.head.as_atom().is_some() && self.tail.as_atom().is_some() {
            return;
        }
        let mut later = Vec::new();
        let mut children = (self.head.release(), self.tail.release());
        loop {
            let next = match children {
                (Some(head), Some(tail)) => {
                    later.push(tail);
                    Some(head)
                }
                (head, tail) => head.or(tail).or_else(|| later.pop()),
            };
            let Some(mut cell) = next else { return };
            children = (cell.head.release(), cell.tail.release());
        }
    }
}

fn shared_address<T>(contents: &Arc<T>) -> Option<usize> {
    (Arc::strong_count(contents) > 1).then(|| Arc::as_ptr(contents).addr())
}
