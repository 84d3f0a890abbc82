//! The round-trip estimate of RFC 6298.

use std::time::Duration;

/// What to assume before the first sample.
const INITIAL: Duration = Duration::from_millis(100);

/// A busy peer, or its disk, is often this late with no loss at all.
const MIN_SLACK: Duration = Duration::from_millis(5);

/// What samples have shown of one path.
#[derive(Clone, Copy, Default)]
pub struct RoundTrip(Option<Estimate>);

#[derive(Clone, Copy)]
struct Estimate {
    latest: Duration,
    smoothed: Duration,
    variation: Duration,
    least: Duration,
}

impl RoundTrip {
    /// Takes a sample.
    pub fn update(&mut self, sample: Duration) {
        self.0 = Some(match self.0 {
            None => Estimate::first(sample),
            Some(old) => Estimate {
                latest: sample,
                smoothed: (old.smoothed * 7 + sample) / 8,
                variation: (old.variation * 3 + old.smoothed.abs_diff(sample)) / 4,
                least: old.least.min(sample),
            },
        });
    }

    /// Whether it has had one.
    pub fn is_measured(&self) -> bool {
        self.0.is_some()
    }

    /// The moving average.
    pub fn smoothed(&self) -> Duration {
        self.estimate().smoothed
    }

    /// The moving average of how far samples are from that.
    pub fn variation(&self) -> Duration {
        self.estimate().variation
    }

    /// The shortest sample.
    pub fn least(&self) -> Duration {
        self.estimate().least
    }

    /// The longer of the smoothed and the latest, which follows a growing queue at once.
    pub fn cautious(&self) -> Duration {
        self.estimate().smoothed.max(self.estimate().latest)
    }

    /// How long an answer may take before it is overdue.
    pub fn overdue(&self) -> Duration {
        self.cautious() + (self.estimate().variation * 4).max(MIN_SLACK)
    }

    fn estimate(&self) -> Estimate {
        self.0.unwrap_or(Estimate::first(INITIAL))
    }
}

impl Estimate {
    fn first(sample: Duration) -> Self {
        Self { latest: sample, smoothed: sample, variation: sample / 2, least: sample }
    }
}
