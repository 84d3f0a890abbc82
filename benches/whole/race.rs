//! Running contenders in alternation, so that a machine's changing load falls on all alike.

use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::support::{GIB, MIB, Process, Sample};

/// A way to move the sample from file to file.
pub(crate) struct Contender<'a> {
    pub(crate) name: &'static str,
    pub(crate) run: Box<dyn FnMut() -> Lap + 'a>,
}

/// What one transfer cost.
pub(crate) struct Lap {
    pub(crate) elapsed: Duration,
    /// For each process that took part.
    pub(crate) cpu: Vec<(&'static str, Duration)>,
    /// At the sending end, and at the receiving end.
    pub(crate) peak_bytes: [u64; 2],
}

/// A contender's medians.
pub(crate) struct Standing {
    pub(crate) name: &'static str,
    pub(crate) gigabits_a_second: f64,
    pub(crate) cpu_seconds_a_gib: f64,
}

/// Prints each contender's medians, and the first one's rate as a multiple of each other's.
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
    let rate = |lap: &Lap| 8e-9 * sample.bytes as f64 / lap.elapsed.as_secs_f64();
    let per_gib = |cpu: Duration| cpu.as_secs_f64() * GIB as f64 / sample.bytes as f64;
    println!("  {} MiB, median of {rounds}", sample.bytes / MIB);
    println!(
        "  {:<16}{:>8}{:>16}{:>11}{:>22}   CPU-s/GiB by process",
        "", "Gbit/s", "range", "CPU-s/GiB", "peak MiB, send/recv"
    );
    let mut standings = Vec::new();
    for (&Contender { name, .. }, laps) in contenders.iter().zip(&laps) {
        let rates = sorted(laps.iter().map(rate));
        let range = format!("{:.3}-{:.3}", rates[0], rates[rounds - 1]);
        let cpu = median(laps.iter().map(|lap| per_gib(lap.cpu.iter().map(|part| part.1).sum())));
        let peak = |end: usize| laps.iter().map(|lap| lap.peak_bytes[end]).max().unwrap() / MIB;
        let parts = laps[0].cpu.iter().enumerate().map(|(index, (name, _))| {
            format!("{name} {:.2}", median(laps.iter().map(|lap| per_gib(lap.cpu[index].1))))
        });
        let gigabits_a_second = median(rates);
        standings.push(Standing { name, gigabits_a_second, cpu_seconds_a_gib: cpu });
        println!(
            "  {name:<16}{gigabits_a_second:>8.3}{range:>16}{cpu:>11.2}{:>22}   {}",
            format!("{}/{}", peak(0), peak(1)),
            parts.collect::<Vec<_>>().join(", ")
        );
    }
    for other in &standings[1..] {
        let ratio = standings[0].gigabits_a_second / other.gigabits_a_second;
        println!("  {} / {} = {ratio:.2}", standings[0].name, other.name);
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

pub(crate) fn cpu_time(process: Process) -> Duration {
    clock_gettime(clock_getcpuclockid(Pid::from_raw(process.id())).unwrap()).unwrap().into()
}

/// The result of `work`, and the processor time of the children that it waited for.
pub(crate) fn with_children_cpu<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let total = || {
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
        Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64)
    };
    let before = total();
    (work(), total() - before)
}

pub(crate) fn sync_scratch() {
    nix::unistd::syncfs(std::fs::File::open(env!("CARGO_TARGET_TMPDIR")).unwrap()).unwrap();
}
