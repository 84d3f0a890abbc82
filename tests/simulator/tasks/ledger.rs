//! Pleas whose fate is known at both ends, for piers that go back in time.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use mesa_serf_proto::host::{Content, FlowName, Reply, Request};
use mesa_wire::{Atom, Noun, Ship};

use super::unexpected;
use crate::model::{Check, Session, Task, Violation};

/// How often each plea has been delivered, by its serial number.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger(Rc<RefCell<BTreeMap<u64, u32>>>);

/// Sends one plea. It may fail, but only by saying that the pier is out of date.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) ledger: Ledger,
    pub(crate) to: Ship,
    pub(crate) flow: u64,
    pub(crate) token: u64,
    pub(crate) serial: u64,
    pub(crate) padding_bytes: usize,
    pub(crate) is_done: bool,
}

/// Acks every plea, and enters it.
#[derive(Debug)]
pub(crate) struct Clerk(pub(crate) Ledger);

impl Ledger {
    pub(crate) fn has(&self, serial: u64) -> bool {
        self.0.borrow().contains_key(&serial)
    }
}

impl Task for Entry {
    fn connect(&mut self, session: &mut Session<'_>) {
        if self.is_done {
            return;
        }
        let padding = Atom::from(vec![0xff; self.padding_bytes]);
        let payload = Content::Noun(Noun::cell(self.serial, padding));
        let (flow, token) = (FlowName { ship: self.to, name: self.flow.into() }, self.token.into());
        session.send(1, Request::Plea { flow, token, vane: "g".into(), path: Noun::NULL, payload });
    }

    fn hear(&mut self, _id: u64, reply: Reply, _: &mut Session<'_>) -> Result<(), Violation> {
        let Reply::Done { error } = reply else { return unexpected(&reply) };
        self.is_done = true;
        let is_true = match &error {
            None => self.ledger.has(self.serial),
            Some(error) => error.as_cell().is_some_and(|(tag, _)| tag.is("out-of-date")),
        };
        Check::OnceInOrder.require(is_true, || format!("{self:?} was falsely told {error:?}"))
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Task for Clerk {
    fn connect(&mut self, session: &mut Session<'_>) {
        session.send(1, Request::Sink);
    }

    fn hear(&mut self, _id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        let Reply::Plea { flow, number, payload, .. } = reply else { return Ok(()) };
        session.send(2, Request::Done { flow, number, error: None });
        let serial = payload.as_cell().and_then(|(serial, _)| serial.as_atom()?.to_u64());
        let mut entries = self.0.0.borrow_mut();
        let count = entries.entry(serial.expect("every plea has one")).or_default();
        *count += 1;
        Check::OnceInOrder.require(*count == 1, || format!("plea {serial:?} came twice"))
    }

    fn is_done(&self) -> bool {
        true
    }
}
