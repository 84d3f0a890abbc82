//! A link that holds a download at a chosen point, and sees how far back it has to go.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use mesa_wire::run::Datagram;

use super::{Direction, Faults, KIB, Proxy, Verdict, fragment_of, wait_until};

pub(crate) struct Gate {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
    _proxy: Proxy,
}

/// All in bytes of the message.
#[derive(Default)]
struct State {
    limit: u64,
    furthest: u64,
    longest_rewind: u64,
    lowest_peek: Option<u64>,
}

impl Gate {
    /// Lets the fragments of the first `limit_bytes` through. With none, the link is dead.
    pub(crate) fn new(publisher: SocketAddr, limit_bytes: u64) -> Self {
        let state = Arc::new(Mutex::new(State { limit: limit_bytes, ..State::default() }));
        let shared = state.clone();
        let proxy = Proxy::with_hook(publisher, Faults::default(), move |direction, datagram| {
            let mut state = shared.lock().unwrap();
            let offset = fragment_of(datagram).map(|number| number * KIB);
            match (direction, offset) {
                _ if offset.unwrap_or(0) >= state.limit => return Verdict::Drop,
                (Direction::FromTarget, Some(offset)) => {
                    state.furthest = state.furthest.max(offset + reach_bytes(datagram))
                }
                (Direction::ToTarget, Some(offset)) => {
                    state.lowest_peek = Some(state.lowest_peek.unwrap_or(offset).min(offset));
                    state.longest_rewind =
                        state.longest_rewind.max(state.furthest.saturating_sub(offset));
                }
                (_, None) => {}
            }
            Verdict::Pass
        });
        Self { address: proxy.address, state, _proxy: proxy }
    }

    pub(crate) fn allow(&self, limit_bytes: u64) {
        self.state().limit = limit_bytes;
    }

    pub(crate) fn open(&self) {
        self.allow(u64::MAX);
    }

    /// The end of the furthest fragment that has gone to the reader.
    pub(crate) fn furthest_bytes(&self) -> u64 {
        self.state().furthest
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, bytes: u64) {
        wait_until("the download to advance", || self.furthest_bytes() >= bytes);
    }

    /// The furthest that any peek has been behind the furthest page, since the last call.
    pub(crate) fn take_rewind_bytes(&self) -> u64 {
        std::mem::take(&mut self.state().longest_rewind)
    }

    /// The start of the earliest fragment that has been asked for since the last call.
    pub(crate) fn take_lowest_peek_bytes(&self) -> Option<u64> {
        self.state().lowest_peek.take()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

/// How far a page or a slice goes from the start of its first leaf, give or take a pair.
fn reach_bytes(datagram: &[u8]) -> u64 {
    let Ok(Datagram::Slice(slice)) = Datagram::decode(datagram) else { return KIB };
    (u64::from(slice.place.offset) + slice.body.len() as u64) / KIB * KIB
}
