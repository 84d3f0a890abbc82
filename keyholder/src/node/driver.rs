//! The keyholder's side of the pipe. The driver faces the network, so it may be lying: this is the
//! short list of what it can say, and any breach of the protocol ends it.

use std::io;

use mesa_arena::Arena;
use mesa_serf_proto::pipe::{Order, Parcel, Report, Topic};
use mesa_wire::packet::{Name, Part};

use super::Node;
use crate::error::Offence;

impl Node {
    /// Room for the bulk of a report, if there is any now. An error is a breach of the protocol.
    pub fn arena_for(&mut self, lengths: [usize; 2]) -> io::Result<Option<Arena>> {
        self.reads.arena_for(lengths[0])
    }

    pub(super) fn announce_identity(&mut self) {
        self.runtime
            .order(Order::Serve { ship: self.keys.ship(), rift: self.keys.identity().rift });
    }

    pub(super) fn driver_up(&mut self, pid: u32) {
        self.runtime.set_driver(None);
        self.follow_up();
        self.runtime.set_driver(Some(pid));
        self.status.driver_starts += 1;
        self.announce_identity();
        self.legacy().announce_legacy();
        self.routes().repeat_routes();
        self.store().announce_replicas();
        self.reads().restart_reads(None);
    }

    pub(super) fn handle_report(&mut self, report: Parcel<Report>) {
        if self.runtime.driver_pid().is_some()
            && let Err(offence) = self.take_report(report)
        {
            self.runtime.condemn_driver(offence);
        }
    }

    fn take_report(&mut self, Parcel { message, bulk }: Parcel<Report>) -> Result<(), Offence> {
        self.keys.refill_allowances(self.runtime.nanos());
        match message {
            Report::First { read, head, origin } => {
                self.reads().handle_first_page(read, head, origin)?
            }
            Report::Frame { read, frontier, .. } => {
                self.reads().handle_frame(read, bulk, frontier)?
            }
            Report::Silence { read, silent } => self.reads().handle_silence(read, silent)?,
            Report::Doubt { ship } => self.discovery().sound(ship),
            Report::Want { topic, piece } => {
                check_name(&topic)?;
                self.server().handle_want(topic, piece);
            }
            Report::Poke { ack, payload, head, origin } => {
                check_name(&ack).and(check_name(&payload))?;
                self.flows().handle_poke(&ack, &payload, head, &origin);
            }
            Report::Check { check, topic, head } => {
                check_name(&topic)?;
                self.server().handle_check(check, &topic, &head)?;
            }
            Report::Ping { sponsor } => self.flows().ping_if_kept(sponsor),
            Report::Legacy(batch) => self.legacy().hear_batch(batch)?,
            Report::Status(status) => self.answer_status(*status),
        }
        Ok(())
    }
}

fn check_name(topic: &Topic) -> Result<(), Offence> {
    let fits = topic.name(Part::First).encoded_len() <= Name::MAX_BYTES;
    if fits { Ok(()) } else { Err("an overlong name") }
}
