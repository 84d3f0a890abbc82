//! Plain Rust values as nouns. Each size is checked before anything is copied, since a small jam
//! can name one large atom many times.

use mesa_wire::{Atom, Noun, Path, PathError, Ship};

const MAX_NAME_BYTES: usize = 64;
const MAX_TAG_BYTES: usize = 32;
const MAX_CURSOR_BYTES: usize = 4096;
const MAX_LIST_ITEMS: usize = 1 << 18;

/// A type with one form as a noun. A Rust tuple is a tuple, `()` is `~`, and `Option` is a unit.
pub(super) trait Form: Sized {
    fn into_noun(self) -> Noun;
    fn from_noun(noun: &Noun) -> Result<Self, Malformed>;
}

/// Why a noun is not of the form it should be.
#[derive(Debug, thiserror::Error)]
pub(super) enum Malformed {
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("an atom is over its limit of {0} bytes")]
    LongAtom(usize),
    #[error("a list is over its limit of {0} items")]
    LongList(usize),
    #[error(transparent)]
    Path(#[from] PathError),
    #[error("this version knows no such {0}")]
    Unknown(&'static str),
}

/// An atom of at most that many bytes.
pub(super) struct Bounded<const MAX_BYTES: usize>(pub(super) Atom);
/// A host's name for a request or a flow.
pub(super) struct Name(pub(super) Atom);
pub(super) type Cursor = Bounded<MAX_CURSOR_BYTES>;
/// A term, and so safe to quote in an error.
pub(super) struct Tag(pub(super) String);
/// A noun that must not be an atom.
pub(super) struct Cell(pub(super) Noun);

pub(super) fn parse<T: Form>(noun: &Noun) -> Result<T, Malformed> {
    T::from_noun(noun)
}

pub(super) fn parse_list<T: Form>(mut rest: &Noun, max_items: usize) -> Result<Vec<T>, Malformed> {
    let mut items = Vec::new();
    while let Some((head, tail)) = rest.as_cell() {
        if items.len() == max_items {
            return Err(Malformed::LongList(max_items));
        }
        items.push(parse(head)?);
        rest = tail;
    }
    parse(rest).map(|()| items)
}

pub(super) fn atom_bytes(noun: &Noun, max_bytes: usize) -> Result<&[u8], Malformed> {
    let bytes = noun.as_atom().ok_or(Malformed::Expected("an atom, not a cell"))?.bytes();
    if bytes.len() > max_bytes { Err(Malformed::LongAtom(max_bytes)) } else { Ok(bytes) }
}

impl Form for Noun {
    fn into_noun(self) -> Noun {
        self
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        Ok(noun.clone())
    }
}

impl Form for Atom {
    fn into_noun(self) -> Noun {
        self.into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        noun.as_atom().cloned().ok_or(Malformed::Expected("an atom, not a cell"))
    }
}

impl<const MAX_BYTES: usize> Form for Bounded<MAX_BYTES> {
    fn into_noun(self) -> Noun {
        self.0.into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        atom_bytes(noun, MAX_BYTES).map(|bytes| Self(Atom::from_bytes(bytes)))
    }
}

impl Form for Name {
    fn into_noun(self) -> Noun {
        self.0.into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse(noun).map(|Bounded::<MAX_NAME_BYTES>(name)| Self(name))
    }
}

impl Form for Tag {
    fn into_noun(self) -> Noun {
        self.0.into_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        match atom_bytes(noun, MAX_TAG_BYTES) {
            Ok(bytes) if bytes.iter().all(u8::is_ascii_graphic) => parse(noun).map(Self),
            _ => Err(Malformed::Expected("a tag")),
        }
    }
}

impl Form for Cell {
    fn into_noun(self) -> Noun {
        self.0
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let cell = noun.as_cell().map(|_| Self(noun.clone()));
        cell.ok_or(Malformed::Expected("a cell, as in [mark noun] or [tag tang]"))
    }
}

impl Form for String {
    fn into_noun(self) -> Noun {
        self.into_bytes().into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        let text = noun.as_atom().and_then(Atom::as_str);
        text.map(str::to_owned).ok_or(Malformed::Expected("UTF-8 text"))
    }
}

impl Form for Path {
    fn into_noun(self) -> Noun {
        self.to_noun()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        Ok(Self::from_noun(noun)?)
    }
}

impl Form for () {
    fn into_noun(self) -> Noun {
        Noun::NULL
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        if noun.is("") { Ok(()) } else { Err(Malformed::Expected("~")) }
    }
}

/// Zero is yes.
impl Form for bool {
    fn into_noun(self) -> Noun {
        u32::from(!self).into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        match noun.as_atom().and_then(Atom::to_u32) {
            Some(flag @ (0 | 1)) => Ok(flag == 0),
            _ => Err(Malformed::Expected("0 for yes or 1 for no")),
        }
    }
}

impl<T: Form> Form for Option<T> {
    fn into_noun(self) -> Noun {
        self.map_or(Noun::NULL, |value| ((), value).into_noun())
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        match noun.as_cell() {
            None if noun.is("") => Ok(None),
            Some((head, value)) if head.is("") => parse(value).map(Some),
            _ => Err(Malformed::Expected("a unit, which is ~ or [~ value]")),
        }
    }
}

impl<T: Form> Form for Vec<T> {
    fn into_noun(self) -> Noun {
        Noun::list(self.into_iter().map(Form::into_noun))
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse_list(noun, MAX_LIST_ITEMS)
    }
}

macro_rules! numbers {
    ($($type:ty: $what:literal),+) => {$(
        impl Form for $type {
            fn into_noun(self) -> Noun {
                u128::from(self).into()
            }

            fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
                let number = noun.as_atom().and_then(Atom::to_u128);
                number.and_then(|number| number.try_into().ok()).ok_or(Malformed::Expected($what))
            }
        }
    )+};
}

numbers!(u16: "a 16-bit number", u32: "a 32-bit number", u64: "a 64-bit number", u128: "a 128-bit number");

impl Form for Ship {
    fn into_noun(self) -> Noun {
        self.into()
    }

    fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
        parse::<u128>(noun).map(Self::new).map_err(|_| Malformed::Expected("a ship's number"))
    }
}

macro_rules! tuples {
    ($last:ident: $Last:ident) => {};
    ($head:ident: $Head:ident, $($tail:ident: $Tail:ident),+) => {
        impl<$Head: Form, $($Tail: Form),+> Form for ($Head, $($Tail),+) {
            fn into_noun(self) -> Noun {
                let ($head, $($tail),+) = self;
                Noun::tuple([$head.into_noun(), $($tail.into_noun()),+])
            }

            fn from_noun(noun: &Noun) -> Result<Self, Malformed> {
                let [$head, $($tail),+] = noun.as_tuple().ok_or(Malformed::Expected("more fields"))?;
                Ok((parse($head)?, $(parse($tail)?),+))
            }
        }
        tuples!($($tail: $Tail),+);
    };
}

tuples!(a: A, b: B, c: C, d: D, e: E, f: F, g: G);
