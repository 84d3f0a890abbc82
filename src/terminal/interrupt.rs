//! Ctrl-C and `SIGTERM`, for the verbs that have something to tidy before they exit.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI32, Ordering};

use anyhow::{Result, ensure};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

static CAUGHT: AtomicI32 = AtomicI32::new(0);

/// From now on these signals only make [`check`] fail, and cut short a blocked system call.
pub(crate) fn catch() -> Result<()> {
    extern "C" fn record(signal: libc::c_int) {
        CAUGHT.store(signal, Ordering::Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(record), SaFlags::empty(), SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        let before = unsafe { sigaction(signal, &action) }?;
        if signal == Signal::SIGHUP && matches!(before.handler(), SigHandler::SigIgn) {
            // SAFETY: ignoring a signal runs no code. This keeps `nohup` working.
            unsafe { sigaction(signal, &before) }?;
        }
    }
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    ensure!(exit_code().is_none(), "interrupted");
    Ok(())
}

/// The code that a shell gives to a command ended by the signal that was caught.
pub(crate) fn exit_code() -> Option<u8> {
    match CAUGHT.load(Ordering::Relaxed) {
        0 => None,
        signal => u8::try_from(128 + signal).ok(),
    }
}
