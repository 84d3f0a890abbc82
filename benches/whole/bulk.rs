//! One large file over loopback. A node's peak memory includes its cache.

use crate::contender::Mesa;
use crate::paths::Ends;
use crate::race::{Standing, race};
use crate::support::Sample;
use crate::{Settings, peers};

pub(crate) fn main_job(settings: &Settings) -> Vec<Standing> {
    beside_peers(settings, settings.file_bytes, Ends::default())
}

pub(crate) fn private(settings: &Settings) {
    beside_main_job(settings, "private", Mesa { is_private: true, ..Mesa::default() });
}

pub(crate) fn plain_backend(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes);
    let contenders = ["auto", "plain"].map(|backend| {
        Mesa { flags: &["--backend", backend], ..Mesa::default() }.contender(backend, &sample)
    });
    race(&sample, settings.rounds, contenders.into());
}

pub(crate) fn no_offload(settings: &Settings) {
    beside_main_job(settings, "no offload", Mesa { flags: &["--no-offload"], ..Mesa::default() });
}

pub(crate) fn large_fragments(settings: &Settings) {
    let flags = &["--fragment-size", "127.0.0.1=32K"];
    beside_main_job(settings, "32 KiB", Mesa { flags, ..Mesa::default() });
}

pub(crate) fn beside_peers(settings: &Settings, file_bytes: u64, ends: Ends<'_>) -> Vec<Standing> {
    let sample = Sample::random(file_bytes);
    let mesa = |name, flags| Mesa { flags, ends, ..Mesa::default() }.contender(name, &sample);
    let mut contenders = vec![mesa("mesa", &[]), mesa("mesa, no runs", &["--no-runs"])];
    contenders.extend(settings.with_rival(|| mesa("rival", &[])));
    contenders.extend(peers::NAMES.map(|name| peers::contender(name, &sample, ends, None)));
    race(&sample, settings.rounds, contenders)
}

fn beside_main_job(settings: &Settings, name: &'static str, variant: Mesa<'_>) {
    let sample = Sample::random(settings.file_bytes);
    let main = Mesa::default().contender("main job", &sample);
    race(&sample, settings.rounds, vec![variant.contender(name, &sample), main]);
}
