//! A sponsor of thousands hears little but STUN, and to wake for each request costs it more
//! than the answer does. While that lasts, it lets datagrams gather for a moment.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use crate::tally::{Counted, Tally};

/// The most that this delays a packet.
const NAP: Duration = Duration::from_millis(20);

/// It naps while a period brings at least this many requests, and at most this many other packets.
const PERIOD: Duration = Duration::from_millis(250);
const MIN_REQUESTS: u64 = 40;
const MAX_OTHERS: u64 = 16;

pub(crate) struct Doze {
    pipe: OwnedFd,
    /// When this period began, and the totals of requests and of other packets then.
    began_at: Instant,
    totals: [u64; 2],
    was_drowsy: bool,
}

impl Doze {
    pub(crate) fn new(pipe: OwnedFd) -> Self {
        Self { pipe, began_at: Instant::now(), totals: [0; 2], was_drowsy: false }
    }

    /// Waits on the pipe alone if it is time to, and returns what is left of `timeout`.
    pub(crate) fn nap(&mut self, tally: &Tally, timeout: Option<Duration>) -> Option<Duration> {
        let now = Instant::now();
        if !self.is_drowsy(now, tally) || timeout == Some(Duration::ZERO) {
            return timeout;
        }
        let nap = timeout.map_or(NAP, |timeout| timeout.min(NAP));
        // A failure only cuts the nap short.
        let _ =
            ppoll(&mut [PollFd::new(self.pipe.as_fd(), PollFlags::POLLIN)], Some(nap.into()), None);
        timeout.map(|timeout| timeout.saturating_sub(now.elapsed()))
    }

    fn is_drowsy(&mut self, now: Instant, tally: &Tally) -> bool {
        let requests = tally.total(Counted::StunRequests);
        let totals = [requests, tally.total(Counted::PacketsIn).saturating_sub(requests)];
        let [requests, others] = [0, 1].map(|it| totals[it].saturating_sub(self.totals[it]));
        self.was_drowsy &= others <= MAX_OTHERS;
        if now - self.began_at >= PERIOD {
            self.was_drowsy = requests >= MIN_REQUESTS && others <= MAX_OTHERS;
            (self.began_at, self.totals) = (now, totals);
        }
        self.was_drowsy
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn it_naps_only_amid_many_requests_and_stops_at_once_for_other_traffic() {
        let mut doze = Doze::new(UnixStream::pair().unwrap().0.into());
        let (mut now, mut tally) = (doze.began_at, Tally::default());
        let mut after = |time, requests, others| {
            now += time;
            tally.count(Counted::StunRequests, requests);
            tally.count(Counted::PacketsIn, requests + others);
            doze.is_drowsy(now, &tally)
        };
        assert!(!after(PERIOD, 10, 0) && !after(PERIOD, 100, 100));
        assert!(after(PERIOD, 100, 4) && after(NAP, 4, 1));
        assert!(!after(NAP, 4, 20) && !after(PERIOD, 100, 0) && after(PERIOD, 100, 0));
    }
}
