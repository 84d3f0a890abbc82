//! The envelope that requests and replies share: a header, then the jam of `[id tag body]`.

use std::fmt::Display;
use std::fs::File;

use mesa_wire::{Atom, Noun};
use zeroize::{Zeroize, Zeroizing};

use super::form::{Form, Malformed, Name, Tag, parse};
use super::{Failure, MAX_FRAME_BYTES, RequestId};
use crate::newt::{self, HEADER_BYTES};

/// A message, ready for the socket.
#[derive(Debug)]
pub struct Frame {
    /// The header and the body.
    pub bytes: Vec<u8>,
    /// A file to attach (`SCM_RIGHTS`) to a write that holds bytes of this frame only.
    pub file: Option<File>,
}

impl Frame {
    pub(super) fn new(id: &RequestId, message: Noun, file: Option<File>) -> Self {
        let body = Zeroizing::new(Noun::cell(id.clone(), message.clone()).jam());
        wipe_key(message);
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body.len());
        // A length too long to state is still one that the other end refuses.
        bytes.extend(newt::header(u32::try_from(body.len()).unwrap_or(u32::MAX)));
        bytes.extend_from_slice(&body);
        Self { bytes, file }
    }
}

/// Opens the envelope, and has `parse_body` read what is in it.
pub(super) fn decode<T>(
    frame_body: &[u8],
    parse_body: impl FnOnce(&str, &Noun) -> Result<T, Malformed>,
) -> Result<(RequestId, T), (RequestId, Failure)> {
    let unreadable = |text| (Atom::from(0u64), Failure::new("malformed", text));
    let noun = Noun::cue(frame_body)
        .map_err(|error| unreadable(format!("cannot cue the frame ({error}); send one jam")))?;
    let (Name(id), message) = parse(&noun)
        .map_err(|fault| unreadable(format!("the frame is not [id tag body]: {fault}")))?;
    let parsed = match parse(&message) {
        Ok((Tag(tag), body)) => parse_body(&tag, &body).map_err(|fault| fault.within(&tag)),
        Err(fault) => {
            Err(Failure::new("malformed", format!("the frame is not [id tag body]: {fault}")))
        }
    };
    drop(noun);
    wipe_key(message);
    match parsed {
        Ok(message) => Ok((id, message)),
        Err(failure) => Err((id, failure)),
    }
}

/// `[tag body]`.
pub(super) fn tagged(tag: &str, body: impl Form) -> Noun {
    Noun::cell(Atom::from(tag), body.into_noun())
}

/// Drops a message, and wipes the key that ends it if it is one of those that carry a key.
fn wipe_key(message: Noun) {
    if !message.as_cell().is_some_and(|(tag, _)| tag.is("group-add") || tag.is("rekey")) {
        return;
    }
    let mut last = message;
    while let Some((_, tail)) = last.as_cell() {
        last = tail.clone();
    }
    let key = last.as_atom().cloned();
    drop(last);
    key.map(Atom::into_bytes).zeroize();
}

impl Malformed {
    fn within(self, tag: &str) -> Failure {
        let kind = if matches!(self, Self::Unknown(_)) { "unknown" } else { "malformed" };
        Failure::new(
            kind,
            format!("cannot read %{tag}: {self}; see docs/reference/host-protocol.md"),
        )
    }
}

impl Failure {
    /// A failure with a short `tag` for programs and one line of `text` for people.
    pub fn new(tag: &str, text: impl Display) -> Self {
        Self { tag: tag.to_owned(), text: text.to_string() }
    }

    /// Whether a message could not be decoded because it may be of a later version. A host skips
    /// such a reply.
    pub fn is_unknown(&self) -> bool {
        self.tag == "unknown"
    }

    pub(super) fn oversized(body_bytes: usize) -> Self {
        let text = format!(
            "a frame of {body_bytes} bytes is over the limit of {MAX_FRAME_BYTES}; send the value as a file"
        );
        Self::new("oversized", text)
    }
}
