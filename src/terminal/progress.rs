//! What a person sees on standard error while a request runs.

use std::io::{self, IsTerminal};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mesa_serf_proto::host::Reply;

use crate::note;

const TEMPLATE: &str = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const REDRAW_INTERVAL: Duration = Duration::from_millis(200);

/// A bar, on a terminal only, and a line for each new reason to wait.
#[derive(Default)]
pub(crate) struct Progress {
    bar: Option<ProgressBar>,
    bar_is_unwanted: bool,
    held_up_by: Option<String>,
}

impl Progress {
    pub(crate) fn show(&mut self, reply: &Reply) {
        match reply {
            Reply::Progress { done, total, .. } => self.advance(*done, *total),
            Reply::Waiting { text, .. } if self.held_up_by.as_ref() != Some(text) => {
                self.bar = None;
                note(text);
                self.held_up_by = Some(text.clone());
            }
            Reply::Saved { .. } | Reply::Done { .. } => *self = Self::default(),
            _ => {}
        }
    }

    pub(crate) fn advance(&mut self, done: u64, total: u64) {
        self.held_up_by = None;
        if total > 0 && !self.bar_is_unwanted && io::stderr().is_terminal() {
            let bar = self.bar.get_or_insert_with(|| new_bar(done, total));
            bar.set_length(total);
            bar.set_position(done);
        }
    }

    /// For when data goes to the same terminal.
    pub(crate) fn hide_bar(&mut self) {
        self.bar_is_unwanted = true;
    }

    pub(crate) fn held_up_by(&self) -> Option<&str> {
        self.held_up_by.as_deref()
    }
}

fn new_bar(done: u64, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is well formed");
    let bar = ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear);
    // What an earlier run fetched must not count towards the rate.
    bar.set_position(done);
    bar.reset_eta();
    bar.enable_steady_tick(REDRAW_INTERVAL);
    bar
}
