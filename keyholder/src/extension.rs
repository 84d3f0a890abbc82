//! The paths that we add to the protocol: `/mesa/KIND/WAY/NUMBER`, then a user's path.
//! `docs/reference/extensions.md` specifies them.

use mesa_serf_proto::host::{Audience, Case, Source, Space, Span};
use mesa_wire::{Noun, Path, Ship};

use crate::error::{Cause, Result};

const PREFIX: &str = "/mesa/";

/// A path of ours, taken apart.
pub(crate) struct Extension {
    pub(crate) kind: Word,
    /// A case of a series, or a tick.
    pub(crate) number: u64,
    pub(crate) subject: Path,
}

/// Only waves, rocks and pines hold anything. The value of each other kind is a constant, so it
/// cannot differ between two answers; what it says lies in its being answered at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Word {
    Wave,
    Rock,
    /// What a series held when the tick began.
    Pine,
    /// The publisher's clock has reached the tick.
    Past,
    /// It has not. The subject only keeps a cached answer from serving.
    Soon,
    /// The subject has not been bound yet.
    Nigh,
    /// It has been deleted.
    Yore,
    /// The reader is refused.
    Deny,
}

/// Two ships share one secret, so without this in the path, what each publishes for the other would
/// share a keystream.
#[derive(Clone, Copy)]
pub(crate) struct Direction(&'static str);

impl Word {
    const ALL: [Self; 8] = {
        use Word::*;
        [Wave, Rock, Pine, Past, Soon, Nigh, Yore, Deny]
    };

    /// The kind of a path that only the node itself may bind.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let (word, _) = path.as_str().strip_prefix(PREFIX)?.split_once('/')?;
        Self::ALL.into_iter().find(|kind| kind.word() == word)
    }

    /// The jam of its value, if that is a constant.
    pub(crate) fn constant(self) -> Vec<u8> {
        Noun::cell(self.word(), Noun::NULL).jam()
    }

    fn word(self) -> &'static str {
        match self {
            Self::Wave => "wave",
            Self::Rock => "rock",
            Self::Pine => "pine",
            Self::Past => "past",
            Self::Soon => "soon",
            Self::Nigh => "nigh",
            Self::Yore => "yore",
            Self::Deny => "deny",
        }
    }
}

impl Direction {
    pub(crate) const ALL: [Self; 3] = [Self("up"), Self("down"), Self("all")];

    pub(crate) fn to(publisher: Ship, audience: Audience) -> Self {
        Self(match audience {
            Audience::Ship(reader) if publisher < reader => "up",
            Audience::Ship(_) => "down",
            Audience::Public | Audience::Group(_) => "all",
        })
    }
}

impl Extension {
    pub(crate) fn new(kind: Word, number: u64, subject: &Path) -> Self {
        Self { kind, number, subject: subject.clone() }
    }

    pub(crate) fn of_case(case: Case, series: &Path) -> Self {
        let kind = if let Case::Rock(_) = case { Word::Rock } else { Word::Wave };
        Self::new(kind, case.number(), series)
    }

    /// Only what [`Self::to_path`] writes is accepted, so that one answer has one name.
    pub(crate) fn parse(path: &Path, way: Direction) -> Option<Self> {
        let kind = Word::of(path)?;
        let mut parts = path.as_str()[PREFIX.len()..].splitn(4, '/').skip(2);
        let number = parts.next()?.parse().ok()?;
        let subject = format!("/{}", parts.next().unwrap_or("")).parse().ok()?;
        Some(Self { kind, number, subject }).filter(|it| it.to_path(way).as_ref() == Ok(path))
    }

    pub(crate) fn case(&self) -> Option<Case> {
        match self.kind {
            Word::Wave => Some(Case::Wave(self.number)),
            Word::Rock => Some(Case::Rock(self.number)),
            _ => None,
        }
    }

    pub(crate) fn to_path(&self, Direction(way): Direction) -> Result<Path> {
        let Self { kind, number, subject } = self;
        let subject = if subject.as_str() == "/" { "" } else { subject.as_str() };
        let text = format!("{PREFIX}{}/{way}/{number}{subject}", kind.word());
        text.parse().map_err(|error| Cause::Path.says(error))
    }

    /// Where `reader` finds it, given where that would find its subject.
    pub(crate) fn beside(&self, source: &Source, reader: Ship) -> Result<Source> {
        let is_private = source.space == Space::Private;
        let audience = if is_private { Audience::Ship(reader) } else { Audience::Public };
        Ok(Source { path: self.to_path(Direction::to(source.ship, audience))?, ..source.clone() })
    }
}

/// The jam of `[%pine oldest latest (unit rock)]`.
pub(crate) fn pine_value(Span { oldest, latest, rock }: Span) -> Vec<u8> {
    let rock = rock.map_or(Noun::NULL, |rock| Noun::cell(Noun::NULL, rock));
    Noun::tuple([Word::Pine.word().into(), oldest.into(), latest.into(), rock]).jam()
}

/// Reads a [`pine_value`], if it is one that a series could have.
pub(crate) fn parse_pine(jam: &[u8]) -> Option<Span> {
    let value = Noun::cue(jam).ok()?;
    let [_, oldest, latest, rock] = value.as_tuple()?;
    let number = |noun: &Noun| noun.as_atom()?.to_u64();
    let rock = rock.as_cell().and_then(|(_, rock)| number(rock));
    let span = Span { oldest: number(oldest)?, latest: number(latest)?, rock };
    let is_sound = (1..=span.latest.checked_add(1)?).contains(&span.oldest)
        && rock.is_none_or(|rock| (span.oldest - 1..=span.latest).contains(&rock));
    (is_sound && pine_value(span) == jam).then_some(span)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_has_one_name() {
        let way = Direction::to(Ship::new(0), Audience::Ship(Ship::new(1)));
        let subject = |text: &str| {
            Extension::parse(&text.parse().unwrap(), way).map(|it| it.subject.to_string())
        };
        assert_eq!(subject("/mesa/wave/up/7/a//b/").as_deref(), Some("/a//b/"));
        assert_eq!(subject("/mesa/pine/up/7").as_deref(), Some("/"));
        for other in ["/up/07/a", "/up/+7/a", "/down/7/a", "/all/7/a", "/up/7/", "/up", "/"] {
            assert_eq!(subject(&format!("/mesa/wave{other}")), None, "{other}");
        }
    }

    #[test]
    fn only_a_possible_span_is_believed() {
        let read = |oldest, latest, rock| parse_pine(&pine_value(Span { oldest, latest, rock }));
        assert_eq!(read(1, 0, None), Some(Span::EMPTY));
        assert_eq!(read(5, 9, Some(4)).and_then(|span| span.rock), Some(4));
        for span in [read(0, 9, None), read(5, 3, None), read(5, 9, Some(3)), read(1, !0, None)] {
            assert_eq!(span, None);
        }
    }
}
