//! Running contenders in alternation, so that a machine's changing load falls on all alike.

use std::fs::File;
use std::time::Duration;

use crate::support::{GIB, MIB, Sample, scratch};
use crate::usage::Usage;

/// A way to move the sample from file to file.
pub(crate) struct Contender<'a> {
    pub(crate) name: &'static str,
    pub(crate) run: Box<dyn FnMut() -> Lap + 'a>,
}

/// What one transfer cost.
pub(crate) struct Lap {
    pub(crate) elapsed: Duration,
    /// For each process that took part.
    pub(crate) usage: Vec<(String, Usage)>,
    /// At the sending end, and at the receiving end.
    pub(crate) peak_bytes: [u64; 2],
}

/// A contender's medians.
pub(crate) struct Standing {
    pub(crate) name: &'static str,
    pub(crate) gigabits_a_second: f64,
    pub(crate) cpu_seconds_a_gib: f64,
}

/// Prints each contender's medians, and the first one's as multiples of each other's.
pub(crate) fn race(
    sample: &Sample,
    rounds: usize,
    mut contenders: Vec<Contender<'_>>,
) -> Vec<Standing> {
    let mut laps: Vec<Vec<Lap>> = contenders.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds {
        for (contender, laps) in contenders.iter_mut().zip(&mut laps) {
            // No one should pay for writing out what another left in the page cache.
            sync_scratch();
            laps.push((contender.run)());
        }
    }
    println!("  {} MiB, median of {rounds}", sample.bytes / MIB);
    println!(
        "  {:<14}{:>9}{:>8}{:>15}{:>11}{:>14}{:>10}",
        "", "seconds", "Gbit/s", "range", "CPU-s/GiB", "wake-ups/MiB", "peak MiB"
    );
    let entries = contenders.iter().zip(&laps);
    let standings: Vec<_> = entries.map(|(it, laps)| judge(it.name, laps, sample.bytes)).collect();
    let (first, others) = standings.split_first().expect("a race has contenders");
    for other in others {
        println!(
            "  {} / {} = {:.2} in rate, {:.2} in CPU time",
            first.name,
            other.name,
            first.gigabits_a_second / other.gigabits_a_second,
            first.cpu_seconds_a_gib / other.cpu_seconds_a_gib
        );
    }
    standings
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[values.len() / 2]
}

pub(crate) fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}

pub(crate) fn gigabits_a_second(bytes: u64, elapsed: Duration) -> f64 {
    8e-9 * bytes as f64 / elapsed.as_secs_f64()
}

pub(crate) fn sync_scratch() {
    nix::unistd::syncfs(File::open(scratch()).unwrap()).unwrap();
}

/// Prints a contender's line, and under it one for each process.
fn judge(name: &'static str, laps: &[Lap], bytes: u64) -> Standing {
    let usage_of = |processes: std::ops::Range<usize>| {
        let total = |figure: fn(&Usage) -> f64| {
            let sum = |lap: &Lap| lap.usage[processes.clone()].iter().map(|it| figure(&it.1)).sum();
            median(laps.iter().map(sum)) / bytes as f64
        };
        (total(|it| it.cpu.as_secs_f64()) * GIB as f64, total(|it| it.wakeups as f64) * MIB as f64)
    };
    let seconds = median(laps.iter().map(|lap| lap.elapsed.as_secs_f64()));
    let rates = sorted(laps.iter().map(|lap| gigabits_a_second(bytes, lap.elapsed)));
    let range = format!("{:.3}-{:.3}", rates[0], rates[rates.len() - 1]);
    let peak = |end: usize| laps.iter().map(|lap| lap.peak_bytes[end]).max().unwrap() / MIB;
    let peaks = format!("{}/{}", peak(0), peak(1));
    let (rate, (cpu, wakeups)) = (median(rates), usage_of(0..laps[0].usage.len()));
    println!(
        "  {name:<14}{seconds:>9.3}{rate:>8.3}{range:>15}{cpu:>11.2}{wakeups:>14.1}{peaks:>10}"
    );
    for (index, (process, _)) in laps[0].usage.iter().enumerate() {
        let (cpu, wakeups) = usage_of(index..index + 1);
        println!("    {process:<44}{cpu:>11.2}{wakeups:>14.1}");
    }
    Standing { name, gigabits_a_second: rate, cpu_seconds_a_gib: cpu }
}
