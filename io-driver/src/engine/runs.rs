//! Sorting the datagrams of our extension, in which one request draws a run of leaves.

use std::time::Instant;

use arrayvec::ArrayVec;
use mesa_serf_proto::pipe::Lane;
use mesa_wire::packet::Part;
use mesa_wire::run::{Datagram, Gauge, Grant, Run};

use super::packets::DECODED_AT_ONCE;
use super::{Datagrams, Engine};
use crate::serve::Slicing;
use crate::tally::{Counted, Dropped};

impl Engine {
    /// Takes datagrams that all claim to be of the extension.
    pub(super) fn handle_extension(&mut self, now: Instant, datagrams: Datagrams<'_>) {
        let Datagrams { lane, bytes, segment_bytes } = datagrams;
        for group in bytes.chunks(segment_bytes * DECODED_AT_ONCE) {
            let mut decoded = ArrayVec::<_, DECODED_AT_ONCE>::new();
            for datagram in group.chunks(segment_bytes).map(Datagram::decode) {
                match datagram {
                    Ok(datagram) => decoded.push(datagram),
                    Err(_) => self.out.tally.dropped(Dropped::Malformed, 1),
                }
            }
            self.handle_decoded(now, &lane, &decoded);
        }
    }

    /// Handles those of one download together, so that tables are searched once for them all.
    fn handle_decoded(&mut self, now: Instant, lane: &Lane, all: &[Datagram<'_>]) {
        for alike in all.chunk_by(are_alike) {
            let outcome = match &alike[0] {
                Datagram::Gauge(gauge) => self.handle_gauge(now, lane, gauge),
                Datagram::Grant(grant) => {
                    self.out.grants.accept(lane, *grant, &mut self.out.outbox)
                }
                Datagram::Run(first) => self.handle_runs(now, lane, first, alike),
                Datagram::Slice(first) => {
                    let slices = alike.iter().filter_map(|datagram| match datagram {
                        Datagram::Slice(slice) => Some(slice),
                        _ => None,
                    });
                    self.fetcher.handle_slices(now, lane, first.tag, slices, &mut self.out)
                }
            };
            if let Err(reason) = outcome {
                self.out.tally.dropped(reason, alike.len());
            }
        }
    }

    fn handle_gauge(&mut self, now: Instant, lane: &Lane, gauge: &Gauge) -> Result<(), Dropped> {
        let pass = self.out.gate.grant(now, lane.remote, gauge.nonce).ok_or(Dropped::Unproven)?;
        if self.out.outbox.is_crowded() {
            return Err(Dropped::Overload);
        }
        let grant = Grant { tag: gauge.tag, pass, bytes: gauge.bytes };
        self.out.outbox.push_extension(lane, &Datagram::Grant(grant));
        Ok(())
    }

    fn handle_runs(
        &mut self,
        now: Instant,
        lane: &Lane,
        first: &Run<'_>,
        runs: &[Datagram<'_>],
    ) -> Result<(), Dropped> {
        if !self.out.gate.honours(now, lane.remote, first.pass) {
            return Err(Dropped::Unproven);
        }
        let mut request = self.request(lane, &first.name, 0)?;
        request.asker.slicing = Some(Slicing::of(first));
        let leaves = runs.iter().flat_map(|datagram| match datagram {
            Datagram::Run(Run { name, leaves, .. }) if let Part::Fragment(leaf) = name.part => {
                leaf..leaf + u64::from(*leaves)
            }
            _ => 0..0,
        });
        self.server.handle_fragment_peeks(now, &request, &first.name, leaves, &mut self.out);
        self.out.tally.count(Counted::RunsServed, runs.len());
        Ok(())
    }
}

fn are_alike(one: &Datagram<'_>, other: &Datagram<'_>) -> bool {
    match (one, other) {
        (Datagram::Slice(one), Datagram::Slice(other)) => one.tag == other.tag,
        (Datagram::Run(one), Datagram::Run(other)) => {
            (one.pass, Slicing::of(one)) == (other.pass, Slicing::of(other))
                && one.name.same_message(&other.name)
        }
        _ => false,
    }
}
