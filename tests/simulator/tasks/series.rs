//! Appending to a series, and following it. Each value holds its own case.

use std::cell::Cell;
use std::rc::Rc;

use mesa_serf_proto::host::{
    Audience, Case, Content, Place, Reply, Request, Retention, Source, Space, Start,
};
use mesa_wire::{Noun, Path, Ship};

use super::unexpected;
use crate::model::{Check, Session, Task, Violation};

/// Binds one case exactly once, and keeps the series to this many waves.
#[derive(Debug)]
pub(crate) struct Append {
    case: Case,
    waves_kept: u64,
    is_done: bool,
}

/// Follows the series up to a wave, with no lane given.
#[derive(Debug)]
pub(crate) struct Subscribe {
    publisher: Ship,
    until: u64,
    place: Option<u64>,
    pub(crate) rocks_taken: Rc<Cell<u32>>,
}

/// Asks for the latest wave, which must be no older than this.
#[derive(Debug)]
pub(crate) struct Latest {
    publisher: Ship,
    at_least: u64,
    is_done: bool,
}

fn path() -> Path {
    "/log".parse().unwrap()
}

fn source(ship: Ship) -> Source {
    Source { ship, path: path(), space: Space::Public, via: Vec::new() }
}

/// A rock takes several pages.
fn value(case: Case) -> Noun {
    let repeats = if let Case::Rock(_) = case { 300 } else { 1 };
    Noun::cell("txt", format!("{case:?}").repeat(repeats).as_str())
}

impl Append {
    pub(crate) fn new(case: Case, waves_kept: u64) -> Self {
        Self { case, waves_kept, is_done: false }
    }
}

impl Task for Append {
    fn connect(&mut self, session: &mut Session<'_>) {
        if !self.is_done {
            let retention = Some(Retention::Keep(self.waves_kept));
            session
                .send(1, Request::Series { audience: Audience::Public, path: path(), retention });
        }
    }

    fn hear(&mut self, _: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        let Reply::Span(span) = reply else { return unexpected(&reply) };
        let (audience, path, number) = (Audience::Public, path(), Some(self.case.number()));
        let value = Content::Noun(value(self.case));
        match self.case {
            Case::Wave(wave) if span.latest < wave => {
                session.send(2, Request::Append { audience, path, number, value })
            }
            Case::Rock(_) if span.rock < number => {
                session.send(2, Request::Rock { audience, path, number, value })
            }
            _ => self.is_done = true,
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Subscribe {
    pub(crate) fn new(publisher: Ship, until: u64) -> Self {
        Self { publisher, until, place: None, rocks_taken: Rc::default() }
    }
}

impl Task for Subscribe {
    fn connect(&mut self, session: &mut Session<'_>) {
        let start =
            self.place.map_or(Start::Afresh, |number| Start::After(Place { number, rift: None }));
        session.send(1, Request::Follow { source: source(self.publisher), start });
    }

    fn hear(&mut self, _: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        let (case, found) = match reply {
            Reply::Waiting { .. } | Reply::Missed { .. } => return Ok(()),
            Reply::Case { case, value, .. } => (case, value),
            reply => return unexpected(&reply),
        };
        let place = self.place.replace(case.number()).unwrap_or(0);
        let is_in_order = match case {
            Case::Wave(number) => number == place + 1,
            Case::Rock(number) => {
                self.rocks_taken.update(|count| count + 1);
                number > place
            }
        };
        Check::OnceInOrder.require(is_in_order, || format!("{case:?} came after wave {place}"))?;
        Check::PublishedBytes
            .require(found == value(case), || format!("{case:?} is not as appended"))
    }

    fn is_done(&self) -> bool {
        self.place >= Some(self.until)
    }
}

impl Latest {
    pub(crate) fn new(publisher: Ship, at_least: u64) -> Self {
        Self { publisher, at_least, is_done: false }
    }
}

impl Task for Latest {
    fn connect(&mut self, session: &mut Session<'_>) {
        if !self.is_done {
            session.send(1, Request::Pine { source: source(self.publisher) });
        }
    }

    fn hear(&mut self, _: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        match reply {
            Reply::Waiting { .. } => Ok(()),
            Reply::Latest { span, .. } => {
                self.is_done = true;
                let text = || format!("{span:?} is older than wave {}", self.at_least);
                Check::PublishedBytes.require(span.latest >= self.at_least, text)
            }
            reply => unexpected(&reply),
        }
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}
