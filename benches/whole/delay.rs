//! Links with delay, made by a proxy that takes one datagram at a time.

use std::time::Duration;

use crate::contender::Mesa;
use crate::paths::Ends;
use crate::race::{Contender, race};
use crate::support::{Faults, MIB, Sample};
use crate::{Settings, peers};

const LONG_TRIP: Duration = Duration::from_millis(100);
const SHORT_TRIP: Duration = Duration::from_millis(2);

/// At the short round trip, the proxy may be the limit.
pub(crate) fn long_transfer(settings: &Settings) {
    let sample = Sample::random(settings.file_bytes * 3 / 2);
    let links = [("100 ms", link(LONG_TRIP)), ("2 ms", link(SHORT_TRIP))];
    race(&sample, settings.rounds, links.map(|(name, link)| across(link, name, &sample)).into());
}

pub(crate) fn short_transfer(settings: &Settings) {
    println!("  round trips of {LONG_TRIP:?} that 1 MiB takes");
    let sample = Sample::random(MIB);
    let trips =
        |contender: &mut Contender<'_>| (contender.run)().elapsed.div_duration_f64(LONG_TRIP);
    settings.compare(["on first contact", "just after another read", "quinn"], || {
        let mut mesa = across(link(LONG_TRIP), "mesa", &sample);
        let mut quinn = peers::contender("quinn", &sample, Ends::default(), Some(link(LONG_TRIP)));
        [trips(&mut mesa), trips(&mut mesa), trips(&mut quinn)]
    });
}

pub(crate) fn lossy_link(settings: &Settings) {
    println!("  a link of 200 Mbit/s with a round trip of 40 ms, and 1% loss each way or none");
    let sample = Sample::random(settings.file_bytes / 8);
    let clean = Faults { bits_per_second: Some(200e6), ..link(Duration::from_millis(40)) };
    let links = [("lossy", Faults { drop: 0.01, ..clean }), ("clean", clean)];
    race(&sample, settings.rounds, links.map(|(name, link)| across(link, name, &sample)).into());
}

fn link(round_trip: Duration) -> Faults {
    Faults { delay: round_trip / 2, ..Faults::default() }
}

fn across<'a>(link: Faults, name: &'static str, sample: &'a Sample) -> Contender<'a> {
    Mesa { proxy: Some(link), ..Mesa::default() }.contender(name, sample)
}
