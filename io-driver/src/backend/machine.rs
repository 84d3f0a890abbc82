//! Noticing that the machine has slept, or that its addresses or routes have changed.

use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};
use nix::time::{ClockId, clock_gettime};

use crate::Change;

/// A driver that waits for anything looks this often.
pub(crate) const LOOK_INTERVAL: Duration = Duration::from_secs(1);

const MIN_SLEEP: Duration = Duration::from_secs(1);
const MAX_NOTICES_A_LOOK: usize = 256;

pub(crate) struct Machine {
    /// The kernel's notices of routes, which come and go with addresses and links too.
    notices: Option<OwnedFd>,
    slept: Duration,
    looked_at: Instant,
}

impl Machine {
    pub(crate) fn new() -> Self {
        let notices = subscribe().inspect_err(|error| {
            tracing::info!("a change of address will be noticed only by STUN: {error}");
        });
        Self { notices: notices.ok(), slept: time_asleep(), looked_at: Instant::now() }
    }

    /// What has happened since the last look, if it is time for another.
    pub(crate) fn look(&mut self, now: Instant) -> Option<Change> {
        if now - self.looked_at < LOOK_INTERVAL {
            return None;
        }
        self.looked_at = now;
        let slept_before = std::mem::replace(&mut self.slept, time_asleep());
        // What a notice says does not matter, nor that some were lost.
        let has_notice = |notices: &OwnedFd| {
            let received = recv(notices.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
            matches!(received, Ok(_) | Err(Errno::ENOBUFS))
        };
        let notices = (0..MAX_NOTICES_A_LOOK).take_while(|_| self.notices.iter().any(has_notice));
        let routes = (notices.count() > 0).then_some(Change::Routes);
        if self.slept >= slept_before + MIN_SLEEP { Some(Change::Sleep) } else { routes }
    }
}

fn subscribe() -> nix::Result<OwnedFd> {
    let (family, flags) = (AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
    let notices = socket(family, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
    let groups = (libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE) as u32;
    bind(notices.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    Ok(notices)
}

/// The clock that timers use stops while the machine sleeps, and the other does not.
fn time_asleep() -> Duration {
    let [awake, all] = [ClockId::CLOCK_MONOTONIC, ClockId::CLOCK_BOOTTIME]
        .map(|clock| clock_gettime(clock).map_or(Duration::ZERO, Duration::from));
    all.saturating_sub(awake)
}
