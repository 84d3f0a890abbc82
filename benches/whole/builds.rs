//! This build of `mesa`, beside another.

use crate::Settings;
use crate::race::{median, sync_scratch};
use crate::support::Site;

impl Settings {
    /// What `make` gives with the rival's program, if there is one.
    pub(crate) fn with_rival<T>(&self, make: impl FnOnce() -> T) -> Option<T> {
        Some(Site { program: self.rival.clone()?, ..Site::current() }.during(make))
    }

    /// Prints the median of each figure that a round of `measure` gives, and the same for the rival.
    pub(crate) fn compare<const N: usize>(&self, names: [&str; N], measure: impl Fn() -> [f64; N]) {
        let round = || {
            sync_scratch();
            measure()
        };
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..self.rounds {
            ours.push(round());
            theirs.extend(self.with_rival(round));
        }
        println!("  median of {}", self.rounds);
        for (index, name) in names.iter().enumerate() {
            let figure = |rounds: &[[f64; N]]| median(rounds.iter().map(|round| round[index]));
            let ours = figure(&ours);
            print!("  {name:<40}{ours:>12.3}");
            if !theirs.is_empty() {
                let theirs = figure(&theirs);
                print!("   rival {theirs:>10.3}   mesa / rival = {:.2}", ours / theirs);
            }
            println!();
        }
    }
}
