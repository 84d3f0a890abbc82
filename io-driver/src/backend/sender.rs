//! Sending the outbox, with segmentation for as long as that works.

use std::io;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::{Outlet, SendHeader};
use crate::halves::SAFE_BYTES;
use crate::outbox::SAFE_SEGMENTS;
use crate::output::Output;
use crate::tally::{Counted, Dropped};
use crate::{Outbox, Transmit};

/// Messages handed to a back end at once.
pub(super) const MAX_SENDS: usize = 128;

type Group<'a> = ArrayVec<Transmit<'a>, MAX_SENDS>;

pub(crate) struct Sender {
    sends: Sends,
    /// What goes in place of packets for narrow paths.
    diverted: Outbox,
}

struct Sends {
    socket_is_ipv6: bool,
    headers: Vec<SendHeader>,
}

#[derive(Default)]
struct Outcome {
    sent: usize,
    failed: usize,
    /// Whether segmentation still works, and whether the kernel wants fewer segments at once.
    offload: bool,
    were_too_many: bool,
}

impl Sender {
    pub(crate) fn new(socket_is_ipv6: bool) -> Self {
        let sends = Sends { socket_is_ipv6, headers: Vec::with_capacity(MAX_SENDS) };
        Self { sends, diverted: Outbox::new() }
    }

    /// `offload` says whether to segment, and is cleared if that stops working.
    pub(crate) fn flush(
        &mut self,
        network: &mut dyn Outlet,
        Output { outbox, tally, halves, .. }: &mut Output,
        offload: &mut bool,
    ) -> io::Result<()> {
        let mut outcome = Outcome { offload: *offload, ..Outcome::default() };
        let now = Instant::now();
        let whole = outbox.drain().filter(|it| !halves.divert(now, it, &mut self.diverted));
        self.sends.send_all(network, whole, &mut outcome)?;
        self.sends.send_all(network, self.diverted.drain(), &mut outcome)?;
        if outcome.were_too_many {
            outbox.keep_to_safe_segments();
            self.diverted.keep_to_safe_segments();
        }
        tally.count(Counted::PacketsOut, outcome.sent);
        if outcome.failed > 0 {
            tally.dropped(Dropped::SendFailed, outcome.failed);
        }
        *offload = outcome.offload;
        Ok(())
    }
}

impl Sends {
    fn send_all<'a>(
        &mut self,
        network: &mut dyn Outlet,
        transmits: impl Iterator<Item = Transmit<'a>>,
        outcome: &mut Outcome,
    ) -> io::Result<()> {
        let mut transmits = transmits.peekable();
        while transmits.peek().is_some() {
            let group: Group<'_> = transmits.by_ref().take(MAX_SENDS).collect();
            if !outcome.offload {
                self.send_singly(network, &group, outcome)?;
                continue;
            }
            self.send(network, &group)?;
            let mut refused = Vec::new();
            for (header, transmit) in self.headers.iter().zip(group) {
                let is_segmented = transmit.bytes.len() > transmit.segment_bytes;
                match header.error {
                    libc::EIO | libc::EINVAL | libc::EMSGSIZE if is_segmented => {
                        refused.push(transmit)
                    }
                    _ => outcome.record(header),
                }
            }
            // A bad address gives the same errors, so segmentation is at fault only if the same
            // packets do go out singly, and were not merely too large for one link.
            let sent_before = outcome.sent;
            self.send_singly(network, &refused, outcome)?;
            let were_small = refused.iter().all(|batch| batch.segment_bytes <= SAFE_BYTES);
            if outcome.sent == sent_before || !were_small {
                continue;
            }
            if refused.iter().any(|batch| batch.bytes.len() > SAFE_SEGMENTS * batch.segment_bytes) {
                outcome.were_too_many = true;
            } else {
                tracing::warn!("the kernel refused a segmented send; sending packets singly");
                outcome.offload = false;
            }
        }
        Ok(())
    }

    fn send_singly(
        &mut self,
        network: &mut dyn Outlet,
        transmits: &[Transmit<'_>],
        outcome: &mut Outcome,
    ) -> io::Result<()> {
        let mut packets = transmits.iter().flat_map(|transmit| {
            let packets = transmit.bytes.chunks(transmit.segment_bytes);
            packets.map(move |bytes| Transmit { bytes, ..*transmit })
        });
        loop {
            let group: Group<'_> = packets.by_ref().take(MAX_SENDS).collect();
            if group.is_empty() {
                return Ok(());
            }
            self.send(network, &group)?;
            self.headers.iter().for_each(|header| outcome.record(header));
        }
    }

    /// Leaves a header for each transmit, which says how it went.
    fn send(&mut self, network: &mut dyn Outlet, group: &[Transmit<'_>]) -> io::Result<()> {
        let is_ipv6 = self.socket_is_ipv6;
        self.headers.clear();
        self.headers.extend(group.iter().map(|transmit| SendHeader::new(transmit, is_ipv6)));
        network.send(&mut self.headers)?;
        // The kernel refuses a source that the machine no longer has, so let it choose one.
        for (header, transmit) in self.headers.iter_mut().zip(group) {
            if matches!(header.error, libc::EINVAL | libc::ENETUNREACH | libc::EADDRNOTAVAIL)
                && transmit.lane.local.is_some()
            {
                let lane = transmit.lane.remote.into();
                *header = SendHeader::new(&Transmit { lane, ..*transmit }, is_ipv6);
                network.send(std::slice::from_mut(header))?;
            }
        }
        Ok(())
    }
}

impl Outcome {
    fn record(&mut self, header: &SendHeader) {
        let packets = header.payload_bytes().div_ceil(header.segment_bytes);
        *if header.error == 0 { &mut self.sent } else { &mut self.failed } += packets;
    }
}

#[cfg(test)]
mod tests {
    use mesa_serf_proto::pipe::{Lane, Topic};
    use mesa_wire::packet::{Body, Packet, Part};

    use super::*;
    use crate::Config;

    /// A kernel that fails sends of too many segments with one error.
    struct Refusing {
        error: i32,
        max_segments: usize,
        tried: Vec<usize>,
    }

    impl Outlet for Refusing {
        fn send(&mut self, messages: &mut [SendHeader]) -> io::Result<()> {
            for message in messages {
                let segments = message.payload_bytes().div_ceil(message.segment_bytes);
                self.tried.push(segments);
                message.error = if segments > self.max_segments { self.error } else { 0 };
            }
            Ok(())
        }
    }

    /// The segments in each send that two batches of `packets` lead to.
    fn sends(error: i32, max_segments: usize, packets: u64) -> Vec<usize> {
        let mut network = Refusing { error, max_segments, tried: Vec::new() };
        let (mut out, mut offload) = (Output::new(&Config::default(), 0), true);
        let (lane, topic) =
            (Lane::from(std::net::SocketAddr::from(([127, 0, 0, 1], 1))), Topic::default());
        let mut sender = Sender::new(false);
        for _ in 0..2 {
            for number in 0..packets {
                out.outbox
                    .push(&lane, &Packet::new(Body::Peek(topic.name(Part::Fragment(number)))));
            }
            sender.flush(&mut network, &mut out, &mut offload).unwrap();
        }
        network.tried
    }

    #[test]
    fn a_refused_batch_goes_out_singly_and_so_do_later_ones() {
        for error in [libc::EIO, libc::EINVAL] {
            assert_eq!(sends(error, 1, 3), [3, 1, 1, 1, 1, 1, 1]);
        }
    }

    #[test]
    fn an_older_kernel_gets_batches_of_the_size_that_it_takes() {
        assert_eq!(sends(libc::EINVAL, 64, 100), [&[100][..], &[1; 100], &[64, 36]].concat());
    }

    #[test]
    fn a_bad_address_does_not_turn_segmentation_off() {
        assert_eq!(sends(libc::EINVAL, 0, 3), [3, 1, 1, 1, 3, 1, 1, 1]);
        assert_eq!(sends(libc::EINVAL, 0, 100), [&[100][..], &[1; 100]].concat().repeat(2));
    }
}
