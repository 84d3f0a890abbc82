//! Joining datagrams that the kernel gave singly, so that they too are handled in batches.

use mesa_serf_proto::pipe::Lane;
use mesa_wire::packet::MAX_PACKET_BYTES;

use crate::Datagrams;

const MAX_JOINED: usize = 64;

/// Datagrams of one length from one lane, back to back.
pub(crate) struct Joiner {
    bytes: Vec<u8>,
    kind: Option<(Lane, usize)>,
}

impl Joiner {
    pub(crate) fn new() -> Self {
        Self { bytes: Vec::with_capacity(MAX_JOINED * MAX_PACKET_BYTES), kind: None }
    }

    /// Gives `handle` whatever cannot be joined to what comes next.
    pub(crate) fn add(&mut self, new: Datagrams<'_>, mut handle: impl FnMut(Datagrams<'_>)) {
        let length = new.bytes.len();
        let is_single = (1..=new.segment_bytes.min(MAX_PACKET_BYTES)).contains(&length);
        let kind = is_single.then_some((new.lane, length));
        if kind != self.kind || self.bytes.len() == MAX_JOINED * length {
            self.finish(&mut handle);
        }
        self.kind = kind;
        if is_single { self.bytes.extend_from_slice(new.bytes) } else { handle(new) }
    }

    /// Gives `handle` what it holds.
    pub(crate) fn finish(&mut self, mut handle: impl FnMut(Datagrams<'_>)) {
        if let Some((lane, segment_bytes)) = self.kind.take() {
            handle(Datagrams { lane, bytes: &self.bytes, segment_bytes });
            self.bytes.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    #[test]
    fn every_datagram_comes_out_as_it_went_in_and_in_order() {
        let mut rng = fastrand::Rng::with_seed(6);
        let apart = |batch: Datagrams<'_>| match batch.bytes {
            [] => vec![(batch.lane, Vec::new())],
            bytes => bytes.chunks(batch.segment_bytes).map(|it| (batch.lane, it.into())).collect(),
        };
        let (mut sent, mut batches) = (Vec::new(), Vec::new());
        let (mut joiner, mut port, mut segment_bytes) = (Joiner::new(), 1, 30);
        for index in 0..5000 {
            port += u16::from(rng.u8(..) < 2);
            if rng.u8(..) < 3 {
                segment_bytes = rng.usize(1..1600);
            }
            let bytes = vec![index as u8; segment_bytes * [0, 3, 1][rng.usize(..300).min(2)]];
            let lane = SocketAddr::from(([127, 0, 0, 1], port)).into();
            let new = Datagrams { lane, bytes: &bytes, segment_bytes };
            sent.extend(apart(new));
            joiner.add(new, |batch| batches.push(apart(batch)));
        }
        joiner.finish(|batch| batches.push(apart(batch)));
        assert!(batches.concat() == sent);
        assert_eq!(batches.iter().map(Vec::len).max(), Some(MAX_JOINED));
    }
}
