//! Mixed traffic and kills among a galaxy and two of its stars, for as long as is asked.
//!
//! The galaxy is never killed, the steady star loses only its drivers, and the other star loses
//! everything. So a keyholder or a driver that leaks has the whole run in which to show it.

use std::time::{Duration, Instant};
use std::{env, fs, thread};

use mesa_serf_proto::host::{
    Audience, Case, Content, FlowName, Place, Protocol, Reply, Request, RequestId, Retention,
    SaveForm, Source, Space, Start,
};
use mesa_wire::{Noun, Ship};

use crate::support::{Host, KIB, Launch, MIB, Node, Process, ZOD, disk_usage, path, random_atom};

const GALAXY: usize = 0;
const STEADY: usize = 1;
const VICTIM: usize = 2;

/// Who asks whom in each round. The strike comes during the first.
const PAIRS: [[usize; 2]; 4] =
    [[STEADY, VICTIM], [VICTIM, STEADY], [GALAXY, STEADY], [STEADY, GALAXY]];
const STRIKES: [Strike; 4] =
    [Strike::None, Strike::Driver(STEADY), Strike::Driver(VICTIM), Strike::Node(VICTIM)];
/// Each strike, once in Mesa and once in the legacy protocols.
const CYCLE_ROUNDS: u64 = 2 * STRIKES.len() as u64;
const PAUSE: Duration = Duration::from_millis(100);

/// Small, so that it fills early.
const CACHE: [&str; 2] = ["--cache-size", "4MiB"];
const KEPT_WAVES: u64 = 8;
const MEDIUM_BYTES: usize = 100_000;

/// How far the middle reading of the last quarter may be above that of the third.
const MEMORY_SLACK_KIB: u64 = MIB / KIB;
const PIER_SLACK_KIB: u64 = MIB / KIB;
/// A host that has just hung up may not have been noticed yet.
const DESCRIPTOR_SLACK: u64 = 2;

#[derive(Clone, Copy)]
enum Strike {
    None,
    Driver(usize),
    Node(usize),
}

/// The requests of one exchange, on a connection of their own.
struct Asked {
    host: Host,
    reads: [RequestId; 2],
    save: RequestId,
    follow: RequestId,
    plea: RequestId,
}

struct Reading {
    name: String,
    value: u64,
    slack: u64,
}

/// `MESA_SOAK_MINUTES` is how long to run. Without it there is one cycle, and growth is not judged.
#[test]
#[ignore = "for `.ci/run`, and for long runs"]
fn memory_descriptors_and_piers_stay_flat() {
    let minutes = env::var("MESA_SOAK_MINUTES").ok().map(|text| text.parse().unwrap());
    let (mut nodes, start, mut samples) = (start_nodes(), Instant::now(), Vec::new());
    let survivors = |nodes: &[Node]| (nodes[GALAXY].processes(), nodes[STEADY].keyholder());
    let first_survivors = survivors(&nodes);
    for round in 1.. {
        run_round(&mut nodes, round);
        if round % CYCLE_ROUNDS == 0 {
            let sample = take_sample(&nodes);
            let line = sample.iter().map(|reading| format!("{} {}", reading.name, reading.value));
            println!("{} s: {}", start.elapsed().as_secs(), Vec::from_iter(line).join(", "));
            samples.push(sample);
            if minutes.is_none_or(|minutes| start.elapsed() >= Duration::from_mins(minutes)) {
                break;
            }
        }
        minutes.inspect(|_| thread::sleep(PAUSE));
    }
    assert_eq!(survivors(&nodes), first_survivors, "a process died by itself");
    assert!(nodes[GALAXY].count("counters", "legacy_in") > 0);
    if minutes.is_some() {
        let (rounds, tables) =
            (samples.len() as u64 * CYCLE_ROUNDS, &nodes[GALAXY].status()["tables"]);
        println!("{rounds} rounds left the galaxy with {tables}");
        assert_flat(&samples);
    }
}

fn start_nodes() -> [Node; 3] {
    let galaxy = Launch::new(ZOD).flags(&CACHE).start();
    let [steady, victim] = [0x100, 0x200]
        .map(|star| Launch::new(Ship::new(star)).under(galaxy.address).flags(&CACHE).start());
    galaxy.introduce(&steady);
    galaxy.introduce(&victim);
    steady.introduce(&victim);
    galaxy.await_sponsees(2);
    let nodes = [galaxy, steady, victim];
    for [asker, server] in PAIRS.map(|pair| pair.map(|index| &nodes[index])) {
        let (mut host, audience) = (server.host(), Audience::Ship(asker.ship));
        host.publish(Audience::Public, "/small", &value(100, 1));
        host.publish(Audience::Public, "/medium", &value(MEDIUM_BYTES, 2));
        host.publish(audience, "/private", &value(MEDIUM_BYTES, 3));
        let retention = Some(Retention::Keep(KEPT_WAVES));
        host.call(Request::Series { audience, path: path("/log"), retention });
    }
    nodes
}

fn run_round(nodes: &mut [Node; 3], round: u64) {
    let step = ((round - 1) % CYCLE_ROUNDS) as usize;
    if step.is_multiple_of(STRIKES.len()) {
        let (mut host, protocol) = (nodes[STEADY].host(), (step > 0).then_some(Protocol::Legacy));
        for ship in [ZOD, nodes[VICTIM].ship] {
            host.perform(Request::Pin { ship, protocol });
        }
        // With no route, the stars go by way of the galaxy again.
        host.perform(Request::Tame { ship: nodes[VICTIM].ship });
    }
    let mut strike = STRIKES[step % STRIKES.len()];
    for pair in PAIRS {
        exchange(nodes, pair, round, std::mem::replace(&mut strike, Strike::None));
    }
}

/// Reads of each kind, a new wave, and a plea that gets a boon.
fn exchange(nodes: &mut [Node; 3], [asker, server]: [usize; 2], round: u64, strike: Strike) {
    let (audience, value) = (Audience::Ship(nodes[asker].ship), Content::Noun(news(round)));
    let wave = Request::Append { audience, path: path("/log"), number: Some(round), value };
    let reply = nodes[server].host().call(wave);
    assert!(matches!(reply, Reply::Span(span) if span.oldest + KEPT_WAVES > round), "{reply:?}");

    let mut asked = ask(&nodes[asker], nodes[server].ship, round);
    match strike {
        Strike::None => {}
        Strike::Driver(index) => nodes[index].driver().kill(),
        Strike::Node(index) => nodes[index].crash_and_resume(),
    }

    let mut sink = nodes[server].host();
    sink.perform(Request::Sink);
    let plea = sink.next_plea();
    assert!(plea.payload == news(round));
    let (flow, payload) = (plea.flow, Content::Noun(news(round + 1)));
    sink.perform(Request::Boon { flow, token: round.into(), payload });
    sink.perform(Request::Done { flow, number: plea.number, error: error(round) });
    asked.check(&nodes[asker], nodes[server].ship, round);
}

fn ask(asker: &Node, ship: Ship, round: u64) -> Asked {
    let source = |space, at| Source { ship, path: path(at), space, via: Vec::new() };
    let (mut host, file) = (asker.host(), fs::File::create(asker.file("copy")).unwrap());
    let (form, label) = (SaveForm::Jam, "soak".into());
    let medium = source(Space::Public, "/medium");
    let log = source(Space::Private, "/log");
    let start = Start::After(Place { number: round - 1, rift: None });
    Asked {
        reads: [(Space::Public, "/small"), (Space::Private, "/private")]
            .map(|(space, at)| host.start_read(source(space, at))),
        save: host.send(Request::Save { source: medium, form, label, pace: None, file }),
        follow: host.send(Request::Follow { source: log, start }),
        plea: host.send(Host::plea(ship, 1, round, Content::Noun(news(round)))),
        host,
    }
}

impl Asked {
    fn check(&mut self, asker: &Node, ship: Ship, round: u64) {
        let (host, flow) = (&mut self.host, FlowName { ship, name: 1u32.into() });
        assert!(host.value(&self.reads[0]) == value(100, 1));
        assert!(host.value(&self.reads[1]) == value(MEDIUM_BYTES, 3));
        assert!(matches!(host.outcome(&self.save), Reply::Saved { .. }));
        assert!(fs::read(asker.file("copy")).unwrap() == value(MEDIUM_BYTES, 2).jam());
        let Reply::Case { case, value, .. } = host.outcome(&self.follow) else { panic!("no wave") };
        assert!(case == Case::Wave(round) && value == news(round));

        assert_eq!(host.done(&self.plea), error(round));
        let Reply::Boon { number, payload } = host.outcome(&self.plea) else { panic!("no boon") };
        assert!(payload == news(round + 1));
        host.perform(Request::Took { flow: flow.clone(), number });
        if round.is_multiple_of(7) {
            let cork = host.send(Request::Cork { flow });
            assert_eq!(host.done(&cork), None);
        }
    }
}

fn value(bytes: usize, seed: u64) -> Noun {
    Noun::cell("atom", random_atom(bytes, seed))
}

/// In turn of one fragment, of a few, and long enough to be kept in a file.
fn news(round: u64) -> Noun {
    value([100, 5000, MEDIUM_BYTES][round as usize % 3], round)
}

fn error(round: u64) -> Option<Noun> {
    round.is_multiple_of(5).then(|| Noun::cell("refused", Noun::NULL))
}

fn take_sample(nodes: &[Node; 3]) -> Vec<Reading> {
    let mut sample = Vec::new();
    let mut add = |name, value, slack| sample.push(Reading { name, value, slack });
    let [keyholder, driver] = nodes[GALAXY].processes();
    for (name, process) in [
        ("galaxy keyholder", keyholder),
        ("galaxy driver", driver),
        ("steady keyholder", nodes[STEADY].keyholder()),
        ("steady supervisor", nodes[STEADY].supervisor()),
    ] {
        add(format!("{name} KiB"), resident_kib(process), MEMORY_SLACK_KIB);
        let descriptors = fs::read_dir(format!("/proc/{}/fd", process.id()));
        // Only root may list those of a process that holds keys.
        if let Ok(descriptors) = descriptors {
            add(format!("{name} descriptors"), descriptors.count() as u64, DESCRIPTOR_SLACK);
        }
    }
    for (name, node) in ["galaxy", "steady", "victim"].into_iter().zip(nodes) {
        add(format!("{name} pier KiB"), disk_usage(&node.pier()) / KIB, PIER_SLACK_KIB);
    }
    sample
}

fn resident_kib(process: Process) -> u64 {
    process.field("VmRSS").unwrap().trim_end_matches(" kB").parse().unwrap()
}

/// The first half is for pools and caches to fill. The driver's first pages take about 700 rounds.
fn assert_flat(samples: &[Vec<Reading>]) {
    let quarter = samples.len() / 4;
    assert!(quarter > 0, "the run was too short to judge");
    let mut grown = Vec::new();
    for (index, Reading { name, slack, .. }) in samples[0].iter().enumerate() {
        let [early, late] = [2, 1].map(|from_end| {
            let first = samples.len() - from_end * quarter;
            let readings = samples[first..][..quarter].iter().map(|sample| sample[index].value);
            *Vec::from_iter(readings).select_nth_unstable(quarter / 2).1
        });
        println!("{name}: {early} in the third quarter, {late} in the last");
        grown.extend((late > early + slack).then_some(name));
    }
    assert!(grown.is_empty(), "these grew: {grown:?}");
}
