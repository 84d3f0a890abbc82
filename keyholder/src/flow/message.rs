//! The nouns that a flow carries.

use mesa_wire::{Atom, Noun};

const MARK: &str = "message";

/// The longest jam of a nack's explanation that is kept, in either direction.
pub(crate) const MAX_EXPLANATION_BYTES: usize = 64 << 10;

/// A message from a peer.
pub(crate) enum PeerMessage {
    Plea { vane: Atom, path: Noun, payload: Noun },
    Boon(Noun),
}

/// A plea that the node answers by itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Routine {
    Ping,
    /// What Gall sends at first contact.
    Greeting,
    Cork,
}

/// The items of a plea before its payload.
pub(super) fn plea_items([vane, path]: [Noun; 2]) -> Vec<Noun> {
    vec![MARK.into(), "plea".into(), vane, path]
}

/// The items of a boon before its payload.
pub(super) fn boon_items() -> Vec<Noun> {
    vec![MARK.into(), "boon".into()]
}

pub(super) fn cork() -> Vec<u8> {
    jam("plea", Noun::tuple([Noun::NULL, Noun::list(["flow"]), "cork".into(), Noun::NULL]))
}

pub(super) fn ping() -> Vec<u8> {
    jam("plea", Noun::tuple(["g".into(), Noun::list(["ge", "ping"]), ping_payload()]))
}

/// On the wire the flag says whether there was an error, and 0 is yes.
pub(super) fn ack(is_nack: bool) -> Vec<u8> {
    jam("ack", u32::from(!is_nack).into())
}

/// Whether an ack's jam is a nack. `None` if it is no ack at all.
pub(super) fn parse_ack(jam: &[u8]) -> Option<bool> {
    parse(&Noun::cue(jam).ok()?, "ack")?
        .as_atom()?
        .to_u32()
        .filter(|&flag| flag <= 1)
        .map(|flag| flag == 0)
}

pub(super) fn explanation(error: Noun) -> Vec<u8> {
    jam("nax", error)
}

/// The `[tag tang]` in an explanation.
pub(crate) fn parse_explanation(jam: &[u8]) -> Option<Noun> {
    parse(&Noun::cue(jam).ok()?, "nax").filter(|error| error.as_cell().is_some()).cloned()
}

pub(super) fn gone() -> Vec<u8> {
    jam("gone", Noun::NULL)
}

/// A `[tag tang]` of the node's own.
pub(crate) fn error(tag: &str, text: &str) -> Noun {
    let leaf = Noun::cell("leaf", Noun::list(text.bytes().map(u32::from)));
    Noun::cell(tag, Noun::list([leaf]))
}

impl PeerMessage {
    pub(crate) fn parse(message: &Noun) -> Option<Self> {
        if let Some(payload) = parse(message, "boon") {
            return Some(Self::Boon(payload.clone()));
        }
        let [vane, path, payload] = parse(message, "plea")?.as_tuple()?;
        Some(Self::Plea {
            vane: vane.as_atom()?.clone(),
            path: path.clone(),
            payload: payload.clone(),
        })
    }

    pub(super) fn routine(&self) -> Option<Routine> {
        let Self::Plea { vane, path, payload } = self else { return None };
        let is = |segments: &[&str]| *path == Noun::list(segments.iter().copied());
        let is_ping = || *payload == ping_payload();
        match vane.bytes() {
            b"" if is(&["flow"]) && *payload == Noun::cell("cork", Noun::NULL) => {
                Some(Routine::Cork)
            }
            b"g" if is(&["gf"]) => Some(Routine::Greeting),
            b"g" if is(&["ge", "ping"]) && is_ping() => Some(Routine::Ping),
            _ => None,
        }
    }
}

fn ping_payload() -> Noun {
    Noun::tuple([Noun::NULL, "m".into(), "noun".into(), Noun::NULL])
}

pub(crate) fn wrap(kind: &str, body: Noun) -> Noun {
    Noun::tuple([MARK.into(), kind.into(), body])
}

pub(crate) fn jam(kind: &str, body: Noun) -> Vec<u8> {
    wrap(kind, body).jam()
}

pub(crate) fn parse<'a>(message: &'a Noun, kind: &str) -> Option<&'a Noun> {
    let [mark, found, body] = message.as_tuple()?;
    (mark.is(MARK) && found.is(kind)).then_some(body)
}
