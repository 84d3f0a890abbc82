//! One large file over loopback. A node's peak memory includes its cache.

use crate::Settings;
use crate::contender::Mesa;
use crate::paths::Ends;
use crate::race::{Standing, race};
use crate::support::Sample;
use crate::{peers, plot};

pub(crate) fn main_job(settings: &Settings) {
    let standings = beside_peers(settings.file_bytes, settings.rounds, Ends::default());
    if let Some(path) = std::env::var_os("MESA_BENCH_PLOT") {
        std::fs::write(path, plot::draw(&standings).unwrap()).expect("the plot cannot be written");
    }
}

pub(crate) fn private(settings: &Settings) {
    beside_main_job(settings, "private", Mesa { is_private: true, ..Mesa::default() });
}

pub(crate) fn plain_backend(settings: &Settings) {
    beside_main_job(settings, "plain", Mesa { flags: &["--backend", "plain"], ..Mesa::default() });
}

pub(crate) fn no_offload(settings: &Settings) {
    beside_main_job(settings, "no offload", Mesa { flags: &["--no-offload"], ..Mesa::default() });
}

pub(crate) fn large_fragments(settings: &Settings) {
    let flags = &["--fragment-size", "127.0.0.1=32K"];
    beside_main_job(settings, "32 KiB", Mesa { flags, ..Mesa::default() });
}

pub(crate) fn beside_peers(file_bytes: u64, rounds: usize, ends: Ends<'_>) -> Vec<Standing> {
    let sample = Sample::random(file_bytes);
    let mesa = Mesa { ends, ..Mesa::default() }.contender("mesa", &sample);
    let [quinn, tcp] = ["quinn", "tcp"].map(|name| peers::contender(name, &sample, ends));
    race(&sample, rounds, vec![mesa, quinn, tcp])
}

fn beside_main_job(settings: &Settings, name: &'static str, variant: Mesa<'_>) {
    let sample = Sample::random(settings.file_bytes);
    let main = Mesa::default().contender("main job", &sample);
    race(&sample, settings.rounds, vec![variant.contender(name, &sample), main]);
}
