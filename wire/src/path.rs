//! The paths that users bind values to.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Noun;

/// A list of text segments, written `/a/b`. A segment may be empty, and `/` is the empty list.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Path(String);

/// Why some text or noun is not a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PathError {
    /// The text does not start with `/`.
    #[error("a path starts with a slash, as in /docs/readme")]
    NoLeadingSlash,
    /// The text is longer than [`Path::MAX_BYTES`].
    #[error("the path is over {} bytes; choose a shorter one", Path::MAX_BYTES)]
    TooLong,
    /// A segment is not printable text.
    #[error("a path must be printable UTF-8, with no control characters")]
    NotPrintable,
    /// The noun is not a list of atoms.
    #[error("a path must be a list of text atoms that ends in ~")]
    NotAList,
    /// A segment contains `/`, so it would read back as two.
    #[error("a segment of a path cannot contain a slash; split it in two")]
    SlashInSegment,
    /// The list is one empty segment, which would read back as no segments.
    #[error("a path cannot be one empty segment; use ~ for the path /")]
    LoneEmptySegment,
}

impl Path {
    /// The longest text of a path. A path that goes in a packet has a lower limit.
    pub const MAX_BYTES: usize = 1024;

    /// Reads a list of text atoms, unless its text would read back as another list.
    pub fn from_noun(noun: &Noun) -> Result<Self, PathError> {
        let mut text = String::new();
        let mut rest = noun;
        while !rest.is("") {
            let (head, tail) = rest.as_cell().ok_or(PathError::NotAList)?;
            let atom = head.as_atom().ok_or(PathError::NotAList)?;
            if text.len() + atom.bytes().len() >= Self::MAX_BYTES {
                return Err(PathError::TooLong);
            }
            let segment = atom.as_str().ok_or(PathError::NotPrintable)?;
            if segment.contains('/') {
                return Err(PathError::SlashInSegment);
            }
            text.extend(["/", segment]);
            rest = tail;
        }
        match text.as_str() {
            "" => "/".parse(),
            "/" => Err(PathError::LoneEmptySegment),
            _ => text.try_into(),
        }
    }

    /// The path as a list of text atoms.
    pub fn to_noun(&self) -> Noun {
        Noun::list(self.segments())
    }

    /// The text, with its leading slash.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The segments, in order.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> + Clone {
        let is_root = self.0 == "/";
        self.0[1..].split('/').filter(move |_| !is_root)
    }

    /// Whether the first segments are those of `prefix`. `/ab` does not start with `/a`.
    pub fn starts_with(&self, prefix: &Self) -> bool {
        let mut segments = self.segments();
        prefix.segments().all(|segment| segments.next() == Some(segment))
    }

    /// Whether real ships accept it as a private or group path: only `a-z 0-9 - . _ ~`.
    pub fn is_sealable(&self) -> bool {
        self.0.bytes().all(
            |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'_' | b'~' | b'/'),
        )
    }
}

impl TryFrom<String> for Path {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        if !text.starts_with('/') {
            Err(PathError::NoLeadingSlash)
        } else if text.len() > Self::MAX_BYTES {
            Err(PathError::TooLong)
        } else if text.contains(char::is_control) {
            Err(PathError::NotPrintable)
        } else {
            Ok(Self(text))
        }
    }
}

impl FromStr for Path {
    type Err = PathError;

    fn from_str(text: &str) -> Result<Self, PathError> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
