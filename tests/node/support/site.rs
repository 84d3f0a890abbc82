//! Which program the harness starts, and where it keeps files. Only benchmarks change either.

use std::path::PathBuf;
use std::sync::Mutex;

static CHOSEN: Mutex<Option<Site>> = Mutex::new(None);

#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) program: PathBuf,
    pub(crate) directory: PathBuf,
}

impl Site {
    /// By default, files are under `target`, since `/tmp` may be held in memory.
    pub(crate) fn current() -> Self {
        CHOSEN.lock().unwrap().clone().unwrap_or_else(|| Self {
            program: env!("CARGO_BIN_EXE_mesa").into(),
            directory: env!("CARGO_TARGET_TMPDIR").into(),
        })
    }

    /// Holds for every thread. A node keeps the site that it was launched on.
    #[allow(dead_code, reason = "tests run side by side, so none may call it")]
    pub(crate) fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let before = CHOSEN.lock().unwrap().replace(self);
        let outcome = work();
        *CHOSEN.lock().unwrap() = before;
        outcome
    }
}
