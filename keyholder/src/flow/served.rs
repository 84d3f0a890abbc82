//! What hosts ask of the flows that peers open: taking pleas, answering them, and sending boons.

use mesa_serf_proto::host::{Content, PeerFlow, Reply};
use mesa_wire::Noun;

use super::message::{self, MAX_EXPLANATION_BYTES};
use super::outgoing::closed;
use super::records::Arrived;
use super::{FlowCx, FlowId, Flows, Lineup, Opener};
use crate::error::Result;
use crate::runtime::Asker;

impl Flows {
    /// Whether a flow has ended and been forgotten.
    pub(crate) fn is_closed(&self, id: FlowId) -> bool {
        let bones = self.bones.get(&id.ship).filter(|_| !self.table.contains_key(&id));
        bones.is_some_and(|bones| match id.opener {
            Opener::Us => id.bone < bones.next_own,
            Opener::Them => bones.is_closed(id.bone),
        })
    }
}

impl FlowCx<'_> {
    pub(crate) fn add_sink(&mut self, asker: Asker) -> Result<()> {
        self.runtime.check_standing(self.flows.sinks.iter(), &asker)?;
        self.runtime.reply(&asker, Reply::Okay);
        self.flows.sinks.push(asker);
        self.offer_all();
        Ok(())
    }

    pub(crate) fn answer_plea(
        &mut self,
        asker: Asker,
        flow: PeerFlow,
        number: u64,
        error: Option<Noun>,
    ) {
        self.with_flows_of(flow.ship, move |cx| match cx.take_answer(flow, number, error) {
            Ok(()) => cx.runtime.okay_when_durable(asker),
            Err(failure) => cx.runtime.conclude(&asker, Err(failure)),
        });
    }

    fn take_answer(&mut self, flow: PeerFlow, number: u64, error: Option<Noun>) -> Result<()> {
        let id = self.served_flow(flow)?;
        let explanation = error.map(message::explanation);
        if explanation.as_ref().is_some_and(|jam| jam.len() > MAX_EXPLANATION_BYTES) {
            bail!(
                TooLarge,
                "an error may jam to at most {MAX_EXPLANATION_BYTES} bytes; shorten it"
            );
        }
        let found = self.flows.table.get(&id);
        // An answer that is repeated after a reconnect changes nothing. The first one stands.
        let is_answered = found.map_or_else(
            || self.flows.is_closed(id),
            |found| (1..=found.record.heard).contains(&number),
        );
        let arrived = found.and_then(|found| found.arrived.get(&number));
        if arrived.is_some_and(|arrived| !matches!(arrived, Arrived::Pulling { .. })) {
            self.process(id, explanation);
        } else if !is_answered {
            bail!(
                UnknownPlea,
                "no such plea awaits an answer; if it was offered before a crash, it will be again"
            );
        }
        Ok(())
    }

    pub(crate) fn send_boon(
        &mut self,
        asker: Asker,
        flow: PeerFlow,
        token: u128,
        payload: Content,
    ) -> Result<()> {
        let lineup = Lineup::Boons(self.served_flow(flow)?);
        let admit = move |cx: &mut FlowCx, asker: &Asker| {
            let id = cx.served_flow(flow)?;
            let unknown = || {
                failure!(
                    UnknownFlow,
                    "no plea has come on that flow; if one did before a crash, it will again"
                )
            };
            let found = cx
                .flows
                .table
                .get(&id)
                .ok_or_else(|| if cx.flows.is_closed(id) { closed() } else { unknown() })?;
            if Some(token) > found.record.last_token {
                return Ok(Some(id));
            }
            cx.runtime.okay_when_durable(asker.clone());
            Ok(None)
        };
        let intake = self.store.intake(&asker, message::boon_items(), payload);
        self.line_up(asker, lineup, token, intake, admit, |cx, asker, _, _| {
            cx.runtime.okay_when_durable(asker)
        });
        Ok(())
    }

    pub(super) fn peer_flow(&self, id: FlowId) -> PeerFlow {
        PeerFlow { ship: id.ship, rift: self.keys.rift(id.ship), bone: id.bone }
    }

    fn served_flow(&self, PeerFlow { ship, rift, bone }: PeerFlow) -> Result<FlowId> {
        match self.keys.rift(ship) {
            current if current == rift => Ok(FlowId { ship, opener: Opener::Them, bone }),
            current => Err(failure!(
                Breach,
                "{ship} is at rift {current}, so flows of rift {rift} are void"
            )),
        }
    }
}
