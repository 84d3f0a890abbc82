//! The event loop, and the handles by which a scenario steers it.

use std::hash::Hasher;
use std::time::Duration;

use fastrand::Rng;
use mesa_serf_proto::pipe::DriverStatus;

use super::agenda::Ticket;
use super::history::History;
use super::hosts::Host;
use super::network::Network;
use super::ship::Ship;
use super::{
    Agenda, Check, Conditions, Crash, LightReader, Spec, Task, Time, Violation, earliest, millis,
};

/// How often a wait looks at its condition.
const GLANCE: Duration = millis(1);

/// An index into [`World::ships`].
pub(crate) type ShipId = usize;

#[derive(Clone, Copy, Debug)]
pub(crate) struct TaskId {
    pub(crate) ship: ShipId,
    pub(crate) host: usize,
}

/// Hashes of all that has happened. Datagrams and replies count with their times.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub(crate) datagrams: u64,
    pub(crate) replies: u64,
    pub(crate) disk_changes: u64,
}

pub(crate) struct World {
    pub(crate) ships: Vec<Ship>,
    /// Their lines and alarms are numbered on from the ships'.
    light_readers: Vec<LightReader>,
    pub(crate) network: Network,
    /// For the scenario's own choices.
    pub(crate) rng: Rng,
    now: Time,
    /// When each ship next has something to do.
    alarms: Agenda<ShipId>,
    tickets: Vec<Option<Ticket>>,
    datagrams: History,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            ships: Vec::new(),
            light_readers: Vec::new(),
            network: Network::new(rng.fork()),
            rng,
            now: Time::ZERO,
            alarms: Agenda::default(),
            tickets: Vec::new(),
            datagrams: History::default(),
        }
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// Adds a ship with an empty disk and a perfect line. It boots when the world next runs.
    pub(crate) fn add_ship(&mut self, spec: Spec) -> ShipId {
        assert!(self.light_readers.is_empty(), "ships are added before light readers");
        self.network.attach(spec.address);
        self.ships.push(Ship::new(self.now, spec, self.rng.fork()));
        self.tickets.push(None);
        self.ships.len() - 1
    }

    /// Adds a reader with a line of its own. It starts when the world next runs.
    pub(crate) fn add_light_reader(&mut self, reader: LightReader, conditions: Conditions) {
        let line = self.tickets.len();
        self.network.attach(reader.address());
        self.network.set_line(line, conditions);
        self.light_readers.push(reader);
        self.tickets.push(None);
        self.set_alarm(line);
    }

    /// Gives `ship` a new host, with this task.
    pub(crate) fn start(&mut self, ship: ShipId, task: impl Task + 'static) -> TaskId {
        TaskId { ship, host: self.ships[ship].hosts.add(self.now, Box::new(task)) }
    }

    /// Steps a ship's system clock to what it would be if it had read `start` when the world began.
    pub(crate) fn set_clock(&mut self, ship: ShipId, start: Duration) {
        self.ships[ship].set_clock(self.now, start);
    }

    /// Whatever crashes is started again after `downtime`.
    pub(crate) fn crash(&mut self, ship: ShipId, crash: Crash, downtime: Duration) {
        self.ships[ship].crash(self.now, crash, downtime);
    }

    pub(crate) fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.now + duration;
        (0..self.ships.len()).for_each(|ship| self.set_alarm(ship));
        while let Some(at) = self.next_at().filter(|&at| at <= end) {
            self.now = at;
            self.step()?;
        }
        self.now = end;
        Ok(())
    }

    /// Runs until `condition` holds, which it must within `limit`.
    pub(crate) fn run_until(
        &mut self,
        limit: Duration,
        condition: impl Fn(&Self) -> bool,
    ) -> Result<(), Violation> {
        let end = self.now + limit;
        while !condition(self) {
            Check::Finishes.require(self.now < end, || self.describe_unfinished())?;
            self.run_for(GLANCE)?;
        }
        Ok(())
    }

    /// Runs until one task is done, and returns how long that took.
    pub(crate) fn finish(&mut self, task: TaskId, limit: Duration) -> Result<Duration, Violation> {
        let start = self.now;
        self.run_until(limit, |world| world.host(task).done_at.is_some())?;
        Ok(self.host(task).done_at.unwrap_or(start).saturating_sub(start))
    }

    pub(crate) fn finish_all(&mut self, limit: Duration) -> Result<(), Violation> {
        self.run_until(limit, Self::is_done)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.ships.iter().flat_map(|ship| &ship.hosts.hosts).all(|host| host.done_at.is_some())
            && self.light_readers.iter().all(LightReader::is_done)
    }

    pub(crate) fn host(&self, task: TaskId) -> &Host {
        &self.ships[task.ship].hosts.hosts[task.host]
    }

    pub(crate) fn driver_status(&self, ship: ShipId) -> DriverStatus {
        self.ships[ship].driver_status(self.now).unwrap_or_default()
    }

    /// One of the counters of the ship's present driver.
    pub(crate) fn counter(&self, ship: ShipId, name: &str) -> u64 {
        self.driver_status(ship).counters.get(name).copied().unwrap_or(0)
    }

    pub(crate) fn datagrams_sent(&self, ship: ShipId) -> u64 {
        self.network.lines[ship].up.usage.offered
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        let of_all = |part: fn(&Ship) -> u64| {
            let mut history = History::default();
            self.ships.iter().for_each(|ship| history.note(part(ship)));
            history.finish()
        };
        Fingerprint {
            datagrams: self.datagrams.finish(),
            replies: of_all(|ship| ship.hosts.replies.finish()),
            disk_changes: of_all(|ship| ship.disk.fingerprint()),
        }
    }

    fn next_at(&self) -> Option<Time> {
        earliest([self.alarms.next_at(), self.network.next_at()])
    }

    fn step(&mut self) -> Result<(), Violation> {
        let now = self.now;
        while let Some((ship, datagram)) = self.network.receive(now) {
            if let Some(index) = ship.checked_sub(self.ships.len()) {
                let send = |sent| self.network.send(now, ship, sent);
                self.light_readers[index].receive(now, &datagram.bytes, send)?;
                continue;
            }
            self.datagrams.note((now, &datagram));
            self.ships[ship].deliver(now, datagram);
            self.set_alarm(ship);
        }
        while let Some(ship) = self.alarms.pop_due(now) {
            self.tickets[ship] = None;
            let send = |sent| self.network.send(now, ship, sent);
            match ship.checked_sub(self.ships.len()) {
                Some(index) => self.light_readers[index].wake(now, send),
                None => self.ships[ship].step(now, send).or_else(|Violation { check, text }| {
                    check.fail(format!("{} at {now:?}: {text}", self.ships[ship].spec.ship))
                })?,
            }
            self.set_alarm(ship);
        }
        Ok(())
    }

    fn set_alarm(&mut self, ship: ShipId) {
        let at = match ship.checked_sub(self.ships.len()) {
            Some(index) => self.light_readers[index].next_at(),
            None => self.ships[ship].next_at(),
        };
        let at = at.map(|at| at.max(self.now));
        if at != self.tickets[ship].map(|(at, _)| at) {
            self.tickets[ship].inspect(|&ticket| self.alarms.cancel(ticket));
            self.tickets[ship] = at.map(|at| self.alarms.push(at, ship));
        }
    }

    fn describe_unfinished(&self) -> String {
        let mut lines = vec![format!("unfinished at {:?}", self.now)];
        for ship in &self.ships {
            let name = ship.spec.ship;
            lines.extend(ship.open_error.iter().map(|error| format!("{name} is down: {error}")));
            for Host { task, last_failure, .. } in &ship.hosts.hosts {
                if !task.is_done() {
                    lines.push(format!("{name}: {task:?}, last failure {last_failure:?}"));
                }
            }
        }
        let readers = self.light_readers.iter().filter(|reader| !reader.is_done());
        lines.extend(readers.map(|reader| format!("the reader at {}", reader.address())));
        lines.join("; ")
    }
}

/// With `MESA_FINGERPRINTS` set, every run of every scenario can be compared between two commits.
impl Drop for World {
    fn drop(&mut self) {
        if std::env::var_os("MESA_FINGERPRINTS").is_some() {
            let thread = std::thread::current();
            println!("\n{} {:x?}", thread.name().unwrap_or_default(), self.fingerprint());
        }
    }
}
