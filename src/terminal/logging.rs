//! The log: standard error, at the level that `MESA_LOG` names, and never a flood.

use std::collections::HashMap;
use std::env;
use std::io::{self, IsTerminal};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::note;

pub(crate) const LEVEL_VARIABLE: &str = "MESA_LOG";

/// The most lines that one place in the code may write in a minute, whatever a peer does.
const MAX_LINES_A_MINUTE: u64 = 20;
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, Minute>>);

/// The lines that one place has had, written or not, since `start`.
struct Minute {
    start: Instant,
    lines: u64,
}

pub(crate) fn start() {
    let level = match env::var(LEVEL_VARIABLE).ok().filter(|level| !level.is_empty()) {
        None => LevelFilter::INFO,
        Some(level) => level.parse().unwrap_or_else(|_| {
            note(format_args!(
                "ignoring {LEVEL_VARIABLE}; use off, error, warn, info, debug or trace"
            ));
            LevelFilter::INFO
        }),
    };
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(level > LevelFilter::INFO)
        .log_internal_errors(false)
        .with_writer(io::stderr);
    if io::stderr().is_terminal() {
        log.without_time().finish().with(Throttle::default()).init();
    } else {
        log.finish().with(Throttle::default()).init();
    }
}

impl Minute {
    /// If a line may be written, how many before it were not.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        let mut left_out = 0;
        if now - self.start >= MINUTE {
            left_out = self.lines.saturating_sub(MAX_LINES_A_MINUTE);
            *self = Self { start: now, lines: 0 };
        }
        self.lines += 1;
        (self.lines <= MAX_LINES_A_MINUTE).then_some(left_out)
    }
}

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (now, place) = (Instant::now(), event.metadata().callsite());
        let admitted = places.entry(place).or_insert(Minute { start: now, lines: 0 }).admit(now);
        if let Some(left_out @ 1..) = admitted {
            note(format_args!("{left_out} lines like the next were left out"));
        }
        admitted.is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek};

    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_hides_no_other_line() {
        let mut file = tempfile::tempfile().unwrap();
        let log = tracing_subscriber::fmt().with_writer(file.try_clone().unwrap());
        tracing::subscriber::with_default(log.finish().with(Throttle::default()), || {
            (0..1000).for_each(|_| tracing::warn!("again"));
            tracing::warn!("once");
        });
        let mut text = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
        assert_eq!(text.matches("again").count() as u64, MAX_LINES_A_MINUTE);
        assert_eq!(text.matches("once").count(), 1);
    }

    #[test]
    fn the_next_minute_says_how_many_lines_were_left_out() {
        let start = Instant::now();
        let mut minute = Minute { start, lines: 0 };
        let mut admit = |now| minute.admit(now);
        assert_eq!(
            (0..MAX_LINES_A_MINUTE + 7).filter_map(|_| admit(start)).count() as u64,
            MAX_LINES_A_MINUTE
        );
        assert_eq!([admit(start + MINUTE), admit(start + MINUTE)], [Some(7), Some(0)]);
    }
}
