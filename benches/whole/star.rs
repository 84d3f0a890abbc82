//! A star, and many planets that do nothing but keep in touch.

use std::thread;
use std::time::{Duration, Instant};

use mesa_wire::Ship;
use mesa_wire::stun::Stun;

use crate::Settings;
use crate::pings::Pinger;
use crate::support::{KIB, Launch, STAR, Socket};
use crate::usage::cpu_time;

const PLANETS: [u64; 2] = [1000, 10_000];
/// The planets share these, each on an address of its own.
const SOCKETS: u8 = 200;
const THREADS: usize = 4;

/// How often a ship sends its sponsor a STUN request, and a ping once it has settled.
const STUN_INTERVAL: Duration = Duration::from_secs(25);
const PING_INTERVAL: Duration = Duration::from_secs(4800);

pub(crate) fn sponsees(settings: &Settings) {
    let sizes = PLANETS.map(|count| settings.scaled(count) as usize);
    let pings: Vec<_> = (0..sizes[1]).map(|planet| pinger(planet).ping()).collect();
    let round = settings.shortened(STUN_INTERVAL);
    println!(
        "  {:>8}{:>22}{:>26}{:>18}{:>14}",
        "planets", "CPU to meet them", "idle keyholder, driver", "idle, % of core", "KiB added"
    );
    let [few, many] = sizes.map(|count| measure(&pings, count, round));
    let [meeting, idle, memory] = [0, 1, 2].map(|figure| many[figure] / few[figure]);
    println!(
        "  ten times the planets: {meeting:.1} times the CPU to meet them, {idle:.1} idle, {memory:.1} the memory"
    );
}

fn pinger(planet: usize) -> Pinger {
    Pinger::new(Ship::new((planet as u128 + 1) << 16 | STAR.number()))
}

/// Gives the time to take `count` first pings, the share of a core after that, and the memory.
fn measure(pings: &[Vec<u8>], count: usize, round: Duration) -> [f64; 3] {
    let galaxy = Socket::new();
    let star = Launch::fake(STAR).under(galaxy.address()).start();
    let sockets: Vec<_> = (1..=SOCKETS).map(|at| Socket::at(([127, 0, 1, at], 0).into())).collect();
    let socket = |planet: usize| &sockets[planet % sockets.len()];
    let processes = star.processes();
    let times = || processes.map(cpu_time);
    let (at_start, bytes_at_start) = (times(), star.peak_bytes());
    thread::scope(|scope| {
        for first in 0..THREADS {
            let ping = |planet| drop(socket(planet).ask(star.address, &pings[planet]));
            scope.spawn(move || (first..count).step_by(THREADS).for_each(ping));
        }
    });
    star.await_sponsees(count as u64);

    let meeting = times().iter().sum::<Duration>() - at_start.iter().sum::<Duration>();

    let due = (count as f64 * STUN_INTERVAL.div_duration_f64(PING_INTERVAL)).ceil() as usize;
    let second_ping = |planet| {
        let mut pinger = pinger(planet);
        let ack = socket(planet).ask(star.address, &pinger.ping());
        pinger.take_ack(ack);
        pinger.ping()
    };
    let reminders: Vec<_> = (0..due).map(second_ping).collect();
    let (before, start, mut sent) = (times(), Instant::now(), 0);
    for planet in 0..count {
        let at = start + round.mul_f64(planet as f64 / count as f64);
        thread::sleep(at.saturating_duration_since(Instant::now()));
        socket(planet).send(star.address, &Stun::Request { id: [planet as u8; 12] }.encode());
        if sent * count < (planet + 1) * due {
            socket(sent).send(star.address, &reminders[sent]);
            sent += 1;
        }
    }
    let (after, elapsed) = (times(), start.elapsed());
    let shares = [0, 1].map(|it| 100.0 * (after[it] - before[it]).div_duration_f64(elapsed));
    let (idle, kib) = (shares[0] + shares[1], (star.peak_bytes() - bytes_at_start) / KIB);
    let (met, parts) = (format!("{meeting:.2?}"), format!("{:.2}%, {:.2}%", shares[0], shares[1]));
    println!("  {count:>8}{met:>22}{parts:>26}{idle:>18.2}{kib:>14}");
    [meeting.as_secs_f64(), idle, kib as f64]
}
