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

/// For each place that logs, when its minute began and how many lines it has had since.
#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, (Instant, u64)>>);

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

impl Throttle {
    /// If a line may be written, how many before it were not.
    fn admit(&self, now: Instant, place: Identifier) -> Option<u64> {
        let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (since, lines) = places.entry(place).or_insert((now, 0));
        let mut left_out = 0;
        if now - *since >= MINUTE {
            left_out = lines.saturating_sub(MAX_LINES_A_MINUTE);
            (*since, *lines) = (now, 0);
        }
        *lines += 1;
        (*lines <= MAX_LINES_A_MINUTE).then_some(left_out)
    }
}

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let admitted = self.admit(Instant::now(), event.metadata().callsite());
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
        let callsite =
            tracing::callsite!(name: "test", kind: tracing::metadata::Kind::EVENT, fields:);
        let (throttle, start) = (Throttle::default(), Instant::now());
        let admit = |now| throttle.admit(now, Identifier(callsite));
        assert_eq!((0..MAX_LINES_A_MINUTE + 7).filter_map(|_| admit(start)).sum::<u64>(), 0);
        assert_eq!([admit(start + MINUTE), admit(start + MINUTE)], [Some(7), Some(0)]);
    }
}
