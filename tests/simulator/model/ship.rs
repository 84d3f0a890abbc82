//! One ship: its two processes, its disk and its hosts, and the supervisor that restarts them.

use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use mesa_io_driver::Config;
use mesa_keyholder::{Action, Event};
use mesa_serf_proto::pipe::{DriverStatus, Order, Report};

use super::driver::Driver;
use super::hosts::Hosts;
use super::keyholder::Keyholder;
use super::memory::Account;
use super::pipe::Pipe;
use super::{Check, Datagram, MIB, Machine, SimDisk, Time, Violation, earliest, millis};

const RESTART: Duration = millis(100);

/// What each process may hold beyond the driver's cache. Together they are a node's 96 MiB.
const DRIVER_BUDGET_BYTES: usize = 40 * MIB;
const KEYHOLDER_BUDGET_BYTES: usize = 56 * MIB;

/// How to set up a ship.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub(crate) ship: mesa_wire::Ship,
    /// Whether it makes keys of its own, and so has another name than `ship`.
    pub(crate) is_comet: bool,
    pub(crate) address: SocketAddr,
    pub(crate) config: Config,
    pub(crate) machine: Machine,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Crash {
    Driver,
    /// The driver never outlives it.
    Keyholder,
    /// The host with this index.
    Host(usize),
    /// Each unsynced page and name survives by this chance.
    Power {
        survival_percent: u8,
    },
}

pub(crate) struct Ship {
    /// What it starts with, the next time that it starts.
    pub(crate) spec: Spec,
    pub(crate) disk: SimDisk,
    pub(crate) orders: Pipe<Order>,
    pub(crate) reports: Pipe<Report>,
    /// How often the keyholder has killed the driver, which is allowed only if that lied.
    pub(crate) drivers_killed: u32,
    pub(super) hosts: Hosts,
    pub(super) open_error: Option<String>,
    driver: Option<Driver>,
    keyholder: Option<Keyholder>,
    restart_at: Option<Time>,
    /// What its system clock would have read when the world began.
    clock_start: Duration,
    driver_heap: Heap,
    keyholder_heap: Heap,
    rng: Rng,
}

struct Heap {
    account: &'static Account,
    budget_bytes: usize,
}

impl Spec {
    /// A fake ship. A galaxy is where every other fake ship looks for it.
    pub(crate) fn fake(number: u32) -> Self {
        let address = match u8::try_from(number) {
            Ok(galaxy) => ([127, 0, 0, 1], 31337 + u16::from(galaxy)).into(),
            Err(_) => ((127 << 24 | number & 0xff_ffff).to_be_bytes(), 40_000).into(),
        };
        let ship = mesa_wire::Ship::new(number.into());
        Self { ship, is_comet: false, address, config: Config::default(), machine: Machine::IDEAL }
    }
}

impl Ship {
    pub(super) fn new(now: Time, spec: Spec, mut rng: Rng) -> Self {
        let heap = |budget_bytes| Heap { account: Account::open(), budget_bytes };
        Self {
            disk: SimDisk::new(rng.fork()),
            orders: Pipe::new(),
            reports: Pipe::new(),
            drivers_killed: 0,
            hosts: Hosts::default(),
            open_error: None,
            driver: None,
            keyholder: None,
            restart_at: Some(now),
            clock_start: Duration::ZERO,
            driver_heap: heap(spec.config.cache_bytes + DRIVER_BUDGET_BYTES),
            keyholder_heap: heap(KEYHOLDER_BUDGET_BYTES),
            spec,
            rng,
        }
    }

    pub(crate) fn allow_keyholder(&mut self, bytes: usize) {
        self.keyholder_heap.budget_bytes = bytes;
    }

    pub(super) fn deliver(&mut self, now: Time, datagram: Datagram) {
        if let Some(driver) = &mut self.driver {
            driver.deliver(now, datagram);
        }
    }

    pub(super) fn set_clock(&mut self, now: Time, start: Duration) {
        self.clock_start = start;
        if let Some(keyholder) = &mut self.keyholder {
            keyholder.tell(now, Event::Clock(start + now));
        }
    }

    pub(super) fn driver_status(&self, now: Time) -> Option<DriverStatus> {
        self.driver.as_ref().map(|driver| driver.status(now))
    }

    pub(super) fn next_at(&self) -> Option<Time> {
        let Some(keyholder) = &self.keyholder else { return self.restart_at };
        let driver = self.driver.as_ref().and_then(|driver| driver.next_at(&self.orders));
        earliest([self.restart_at, driver, keyholder.next_at(&self.reports), self.hosts.next_at()])
    }

    /// Gives a turn to each process that is due one.
    pub(super) fn step(&mut self, now: Time, send: impl FnMut(Datagram)) -> Result<(), Violation> {
        let is_due = |at: Option<Time>| at.is_some_and(|at| at <= now);
        if is_due(self.restart_at) {
            self.start(now);
        }
        if let Some(driver) = self.driver.as_mut().filter(|it| is_due(it.next_at(&self.orders))) {
            driver.step(now, &mut self.orders, &mut self.reports, send);
        }
        if self.keyholder.as_ref().is_some_and(|it| is_due(it.next_at(&self.reports))) {
            self.step_keyholder(now)?;
        }
        if let Some(keyholder) = &mut self.keyholder {
            self.hosts.step(now, &self.disk, keyholder)?;
        }
        self.driver_heap.check("driver")?;
        self.keyholder_heap.check("keyholder")
    }

    pub(super) fn crash(&mut self, now: Time, crash: Crash, downtime: Duration) {
        match crash {
            Crash::Host(index) => self.hosts.hang_up(now, index, downtime, self.keyholder.as_mut()),
            Crash::Driver => {
                if let (Some(_), Some(keyholder)) = (self.driver.take(), &mut self.keyholder) {
                    keyholder.tell(now, Event::DriverDown);
                }
                self.orders.clear();
                self.reports.clear();
                self.restart_at = Some(now + downtime);
            }
            Crash::Keyholder => {
                self.disk.unmount();
                self.keyholder = None;
                self.crash(now, Crash::Driver, downtime);
                for index in 0..self.hosts.hosts.len() {
                    self.crash(now, Crash::Host(index), downtime);
                }
            }
            Crash::Power { survival_percent } => {
                self.disk.cut_power(survival_percent);
                self.disk.take_power_loss();
                self.crash(now, Crash::Keyholder, downtime);
            }
        }
    }

    fn start(&mut self, now: Time) {
        let Self { spec, disk, rng, .. } = self;
        if self.keyholder.is_none() {
            let opened = Keyholder::open(now, spec, disk, self.keyholder_heap.account, rng.fork());
            self.open_error = opened.as_ref().err().cloned();
            self.keyholder = opened.ok();
        }
        let has_power = !disk.take_power_loss();
        let Some(keyholder) = self.keyholder.as_mut().filter(|_| has_power) else {
            return self.crash(now, Crash::Keyholder, RESTART);
        };
        keyholder.tell(now, Event::Clock(self.clock_start + now));
        keyholder.tell(now, Event::DriverUp { pid: 2 });
        let account = self.driver_heap.account;
        self.driver =
            Some(Driver::new(&spec.config, spec.machine, spec.address, account, rng.fork()));
        self.restart_at = None;
    }

    fn step_keyholder(&mut self, now: Time) -> Result<(), Violation> {
        let Some(keyholder) = &mut self.keyholder else { return Ok(()) };
        let mut kills_driver = keyholder.step(now, &mut self.reports).is_err();
        if self.disk.take_power_loss() {
            self.crash(now, Crash::Keyholder, RESTART);
            return Ok(());
        }
        while let Some(action) = keyholder.next_action(now) {
            match action {
                Action::Order(order) if self.driver.is_some() => self.orders.send(now, order),
                Action::Reply { host, id, reply } => self.hosts.tell(now, host, id, reply),
                Action::KillDriver => kills_driver = true,
                _ => {}
            }
        }
        if kills_driver {
            self.drivers_killed += 1;
            self.crash(now, Crash::Driver, RESTART);
        }
        let is_fair = !kills_driver || self.reports.tap.is_some();
        Check::Protocol.require(is_fair, || "the keyholder killed an honest driver".to_owned())
    }
}

impl Heap {
    fn check(&self, process: &str) -> Result<(), Violation> {
        let (held, budget) = (self.account.peak_bytes(), self.budget_bytes);
        Check::Memory.require(held <= budget, || format!("the {process} held {held} of {budget} B"))
    }
}
