//! The two ends of a flow. Every plea is answered by one boon, and every seventh is nacked.

use std::collections::BTreeMap;

use mesa_serf_proto::host::{Content, FlowName, PeerFlow, Reply, Request};
use mesa_wire::{Atom, Noun, Ship};

use super::unexpected;
use crate::model::{Check, Session, Task, Violation};

/// Pleas that a host keeps unanswered.
const PIPELINE: u64 = 4;

/// A request's id is one of these, plus the number of the message that it is about.
const PLEA: u64 = 1 << 32;
const TOOK: u64 = 2 << 32;
const RESUME: u64 = 3 << 32;
const NUMBER_MASK: u64 = (1 << 32) - 1;

/// A flow's script, from which both ends know every message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub(crate) to: Ship,
    /// No other flow in the world has this name.
    pub(crate) name: u64,
    pub(crate) pleas: u64,
    pub(crate) max_payload_bytes: usize,
}

/// Opens a flow, sends its pleas and takes its boons.
#[derive(Debug)]
pub(crate) struct Pleader {
    flow: Flow,
    answered: u64,
    sent: u64,
    boons: Sequence,
}

/// Takes the pleas of every flow to its ship.
#[derive(Debug)]
pub(crate) struct Sink {
    flows: Vec<Flow>,
    opened: BTreeMap<u64, (PeerFlow, Sequence)>,
    /// The flow's name and plea's number that each `Done` on this connection is for.
    answers: Vec<(u64, u64)>,
    ignores_others: bool,
}

/// The numbers that one direction has delivered. After a reconnect the node offers again those that
/// it was never told to forget, so a host must know them by number; nothing else may repeat.
#[derive(Debug, Default)]
struct Sequence {
    highest: u64,
    confirmed: u64,
    on_this_connection: Option<u64>,
}

impl Flow {
    /// Most messages fit in a poke, some only just do or do not, and some are long.
    fn payload(&self, kind: u64, number: u64) -> Noun {
        let mut rng = fastrand::Rng::with_seed(self.name << 40 ^ kind << 32 ^ number);
        let length = match rng.u8(..8) {
            0 => rng.usize(..=self.max_payload_bytes),
            1 | 2 => rng.usize(800..1100),
            _ => rng.usize(..100),
        };
        let mut bytes = vec![0; length.min(self.max_payload_bytes)];
        rng.fill(&mut bytes);
        Noun::tuple([self.name.into(), number.into(), Atom::from_bytes(&bytes).into()])
    }

    fn plea(&self, number: u64) -> Noun {
        self.payload(0, number)
    }

    fn boon(&self, number: u64) -> Noun {
        self.payload(1, number)
    }

    fn error(number: u64) -> Option<Noun> {
        number.is_multiple_of(7).then(|| Noun::cell("refused", Noun::list([number])))
    }

    fn host_name(&self) -> FlowName {
        FlowName { ship: self.to, name: self.name.into() }
    }
}

impl Pleader {
    pub(crate) fn new(flow: Flow) -> Self {
        Self { flow, answered: 0, sent: 0, boons: Sequence::default() }
    }

    fn fill_pipeline(&mut self, session: &mut Session<'_>) {
        while self.sent < self.flow.pleas.min(self.answered + PIPELINE) {
            self.sent += 1;
            let (flow, token) = (self.flow.host_name(), self.sent.into());
            let payload = Content::Noun(self.flow.plea(self.sent));
            let plea = Request::Plea { flow, token, vane: "g".into(), path: Noun::NULL, payload };
            session.send(PLEA + self.sent, plea);
        }
    }
}

impl Task for Pleader {
    fn connect(&mut self, session: &mut Session<'_>) {
        self.boons.on_this_connection = None;
        self.sent = self.answered;
        if self.answered > 0 {
            session.send(RESUME, Request::Resume { flow: self.flow.host_name() });
        }
        self.fill_pipeline(session);
    }

    fn hear(&mut self, id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        match (id & !NUMBER_MASK, id & NUMBER_MASK, reply) {
            (RESUME, _, Reply::Okay) => Ok(()),
            (TOOK, number, Reply::Okay) => self.boons.confirm(number),
            (PLEA, number, Reply::Done { error }) => {
                let is_right = number == self.answered + 1 && error == Flow::error(number);
                Check::OnceInOrder
                    .require(is_right, || format!("{self:?} heard {error:?} for plea {number}"))?;
                self.answered = number;
                self.fill_pipeline(session);
                Ok(())
            }
            (_, _, Reply::Boon { number, payload }) => {
                session.send(TOOK + number, Request::Took { flow: self.flow.host_name(), number });
                self.boons.take("boon", number, payload == self.flow.boon(number))
            }
            (_, _, reply) => unexpected(&reply),
        }
    }

    fn is_done(&self) -> bool {
        self.answered == self.flow.pleas && self.boons.highest == self.flow.pleas
    }
}

impl Sink {
    pub(crate) fn new(flows: Vec<Flow>) -> Self {
        Self { flows, opened: BTreeMap::new(), answers: Vec::new(), ignores_others: false }
    }

    /// Leaves the pleas of other flows unanswered.
    pub(crate) fn ignoring_others(self) -> Self {
        Self { ignores_others: true, ..self }
    }

    fn take_plea(
        &mut self,
        from: PeerFlow,
        number: u64,
        payload: &Noun,
        session: &mut Session<'_>,
    ) -> Result<(), Violation> {
        let name = payload.as_cell().and_then(|(name, _)| name.as_atom()?.to_u64());
        let Some(flow) = self.flows.iter().find(|flow| Some(flow.name) == name) else {
            return Check::OnceInOrder.require(self.ignores_others, || {
                format!("plea {number} of {from:?} was never sent")
            });
        };
        let (first, pleas) = self.opened.entry(flow.name).or_insert((from, Sequence::default()));
        pleas.take("plea", number, *first == from && *payload == flow.plea(number))?;
        // The ack waits for the boon, or a crash could leave a plea that is acked and has none.
        self.answers.push((flow.name, number));
        let (token, payload) = (number.into(), Content::Noun(flow.boon(number)));
        session.send(self.answers.len() as u64, Request::Boon { flow: from, token, payload });
        Ok(())
    }
}

impl Task for Sink {
    fn connect(&mut self, session: &mut Session<'_>) {
        self.opened.values_mut().for_each(|(_, pleas)| pleas.on_this_connection = None);
        self.answers.clear();
        session.send(RESUME, Request::Sink);
    }

    fn hear(&mut self, id: u64, reply: Reply, session: &mut Session<'_>) -> Result<(), Violation> {
        match reply {
            Reply::Plea { flow, number, payload, .. } => {
                self.take_plea(flow, number, &payload, session)
            }
            Reply::Okay if id == RESUME => Ok(()),
            Reply::Okay => {
                let (name, number) = self.answers[(id & NUMBER_MASK) as usize - 1];
                let (flow, pleas) = self.opened.get_mut(&name).expect("its plea opened it");
                if id > TOOK {
                    return pleas.confirm(number);
                }
                let error = Flow::error(number);
                session.send(TOOK + id, Request::Done { flow: *flow, number, error });
                Ok(())
            }
            reply => unexpected(&reply),
        }
    }

    fn is_done(&self) -> bool {
        let taken = |flow: &Flow| self.opened.get(&flow.name).map_or(0, |(_, it)| it.highest);
        self.flows.iter().all(|flow| taken(flow) == flow.pleas)
    }
}

impl Sequence {
    fn take(&mut self, what: &str, number: u64, is_as_sent: bool) -> Result<(), Violation> {
        let is_next = match self.on_this_connection {
            Some(last) => number == last + 1,
            None => (self.confirmed + 1..=self.highest + 1).contains(&number),
        };
        Check::OnceInOrder.require(is_next, || format!("{what} {number} came after {self:?}"))?;
        (self.highest, self.on_this_connection) = (self.highest.max(number), Some(number));
        Check::OnceInOrder.require(is_as_sent, || format!("{what} {number} is not what was sent"))
    }

    fn confirm(&mut self, number: u64) -> Result<(), Violation> {
        self.confirmed = self.confirmed.max(number);
        Ok(())
    }
}
