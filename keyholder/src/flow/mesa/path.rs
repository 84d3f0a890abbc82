//! The paths at which the parts of a flow are bound.

use mesa_wire::{Path, Ship, aura};

use crate::flow::bones::BONE_STEP;
use crate::flow::{FlowId, Opener};

const PREFIX: &str = "/a/x/1//flow/";

/// Something that one end of a flow publishes for the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FlowPart {
    /// Its own message with this number.
    Message(u64),
    /// Its answer to the other's message.
    Ack(u64),
    /// Why that answer was a nack.
    Explanation(u64),
    /// Word that the flow is closed.
    Gone,
}

/// Which end publishes a part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Us,
    /// The peer, for our own ship.
    Them(Ship),
}

impl FlowId {
    pub(super) fn path(self, part: FlowPart, by: By) -> Path {
        let direction = if (by == By::Us) == (self.opener == Opener::Us) { "for" } else { "bak" };
        let reader = if let By::Them(us) = by { us } else { self.ship };
        let (kind, number) = match part {
            FlowPart::Message(number) => ("poke", Some(number)),
            FlowPart::Ack(number) => ("ack", Some(number)),
            FlowPart::Explanation(number) => ("naxp", Some(number)),
            FlowPart::Gone => ("cork", None),
        };
        let number =
            number.map_or(String::new(), |number| format!("/{}", aura::decimal(number.into())));
        let path = format!(
            "{PREFIX}{}/{kind}/{direction}/{reader}{number}",
            aura::decimal(self.bone.into())
        );
        path.try_into().expect("it is a well-formed path")
    }

    /// The flow and the part that we would publish for `reader` at `path`.
    pub(super) fn parse_own(reader: Ship, path: &Path) -> Option<(Self, FlowPart)> {
        let decimal = |text| u64::try_from(aura::parse_decimal(text)?).ok();
        let mut segments = path.as_str().strip_prefix(PREFIX)?.split('/');
        let bone = decimal(segments.next()?).filter(|bone| bone.is_multiple_of(BONE_STEP))?;
        let (kind, direction) = (segments.next()?, segments.next()?);
        let number = segments.nth(1).and_then(decimal).filter(|&number| number > 0);
        let part = match kind {
            "poke" => FlowPart::Message(number?),
            "ack" => FlowPart::Ack(number?),
            "naxp" => FlowPart::Explanation(number?),
            _ => FlowPart::Gone,
        };
        let id = Self {
            ship: reader,
            opener: if direction == "for" { Opener::Us } else { Opener::Them },
            bone,
        };
        // Writing it back checks every segment at once.
        (id.path(part, By::Us) == *path).then_some((id, part))
    }
}
