//! The path in a packet's name, which wraps a user's path in one of the three spaces.

use mesa_wire::aura::{base32, decimal, parse_base32, parse_decimal};
use mesa_wire::{Path, Ship};

/// In each space, `life` is the publisher's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum WirePath {
    Public { life: u32, path: Path },
    Private { life: u32, reader: Ship, reader_life: u32, sealed: Vec<u8> },
    Group { group: u64, sealed: Vec<u8> },
}

impl WirePath {
    /// Reads a name's path, which has no leading slash. Only what [`Self::to_bytes`] writes is
    /// accepted, so that one value has one name.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (space, rest) = str::from_utf8(bytes).ok()?.split_once('/')?;
        let (first, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        match (space, rest) {
            ("publ", "") => Some(Self::Public { life: number(first)?, path: "/".parse().ok()? }),
            // One empty segment is not a path of ours.
            ("publ", "/") => None,
            ("publ", _) => Some(Self::Public { life: number(first)?, path: rest.parse().ok()? }),
            ("chum", _) => {
                let mut segments = rest.splitn(4, '/').skip(1);
                Some(Self::Private {
                    life: number(first)?,
                    reader: ship(segments.next()?)?,
                    reader_life: number(segments.next()?)?,
                    sealed: parse_base32(segments.next()?)?,
                })
            }
            ("shut", _) => {
                Some(Self::Group { group: number(first)?, sealed: parse_base32(rest.get(1..)?)? })
            }
            _ => None,
        }
    }

    /// The path as a name holds it, with no leading slash.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let dotted = |life: &u32| decimal((*life).into());
        let text = match self {
            Self::Public { life, path } if path.as_str() == "/" => format!("publ/{}", dotted(life)),
            Self::Public { life, path } => format!("publ/{}{path}", dotted(life)),
            Self::Private { life, reader, reader_life, sealed } => {
                format!("chum/{}/{reader}/{}/{}", dotted(life), dotted(reader_life), base32(sealed))
            }
            Self::Group { group, sealed } => {
                format!("shut/{}/{}", decimal((*group).into()), base32(sealed))
            }
        };
        text.into_bytes()
    }
}

/// What a signature or MAC covers. `wire_path` has no leading slash, and `root` is that of the
/// message as it is sent.
pub(crate) fn binding(publisher: Ship, wire_path: &[u8], root: &[u8; 32]) -> Vec<u8> {
    [format!("/{publisher}//1/").as_bytes(), wire_path, root].concat()
}

/// A segment that is a number in its one spelling.
pub(super) fn number<T: TryFrom<u128>>(segment: &str) -> Option<T> {
    parse_decimal(segment)?.try_into().ok()
}

/// A segment that is a ship in its one spelling, with the `~`.
pub(super) fn ship(segment: &str) -> Option<Ship> {
    segment.starts_with('~').then(|| segment.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn canonical_paths_read_back() {
        for text in [
            "publ/1",
            "publ/1//",
            "publ/1.000/a b/é/",
            "chum/4.294.967.295/~sampel-palnet/1.000/0v1.00000",
            "shut/18.446.744.073.709.551.615/0vv",
        ] {
            assert_eq!(WirePath::parse(text.as_bytes()).expect(text).to_bytes(), text.as_bytes());
        }
    }

    #[test]
    fn second_spellings_and_other_spaces_are_refused() {
        for text in [
            "",
            "publ",
            "/publ/1/a",
            "publ/1/",
            "publ/01/a",
            "publ/+1/a",
            "publ/1000/a",
            "publ/4.294.967.296/a",
            "publ/1/a\n",
            "chum/1/zod/1/0v1",
            "chum/1/~dozzod/1/0v1",
            "chum/1/~zod/1",
            "chum/1/~zod/1/0v1/",
            "shut/1",
            "shut/1/0v01",
            "shut/1/0v100000",
            "shut/1/0vw",
            "fine/1/a",
        ] {
            assert_eq!(WirePath::parse(text.as_bytes()), None, "{text}");
        }
    }
}
