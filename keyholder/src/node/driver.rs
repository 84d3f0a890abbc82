//! The keyholder's side of the pipe. The driver faces the network, so it may be lying: this is the
//! short list of what it can say, and any breach of the protocol ends it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use mesa_arena::Arena;
use mesa_serf_proto::host::{Source, Space};
use mesa_serf_proto::pipe::{Order, Parcel, Report, Topic};
use mesa_wire::Ship;
use mesa_wire::packet::{Name, Part};
use serde::Serialize;

use super::{Action, Asker, Node};
use crate::clock::TICKS_A_SECOND;
use crate::extension::{Extension, Kind};
use crate::read::Plan;

/// How long a ship has to show that it is alive, and how many may be asked at once.
const SOUNDING_SECONDS: u64 = 3;
const MAX_SOUNDED: usize = 1024;
const MAX_ANSWER_BYTES: u64 = 64;

#[derive(Default)]
pub(super) struct DriverLink {
    /// The process on the pipe, while one is and has not been condemned.
    pub(super) pid: Option<u32>,
    pub(super) starts: u64,
    /// Hosts that wait for its status.
    pub(super) status_askers: Vec<Asker>,
    pub(super) drops: BTreeMap<Dropped, u64>,
    /// The ships that it doubts, and that are being asked whether they are alive.
    sounded: BTreeSet<Ship>,
}

/// Why the keyholder dropped a packet that the driver passed on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::enum_variant_names, reason = "these are the names that `status` shows")]
pub(crate) enum Dropped {
    /// A poke's two names are not those of a command to us and its ack, under current keys.
    PokeMisnamed,
    /// A poke's MAC is wrong.
    PokeForged,
    /// A poke is from a ship whose keys we lack.
    PokeFromStranger,
    /// A poke is from a ship that is snubbed.
    PokeSnubbed,
    /// A poke is neither the next on its flow nor a recent repeat.
    PokeOutOfOrder,
    /// A poke would pass a limit on flows or on what awaits a host.
    PokeOverLimit,
}

impl Node {
    /// Room for the bulk of a report, if there is any now. An error is a breach of the protocol.
    pub fn arena_for(&mut self, lengths: [usize; 2]) -> io::Result<Option<Arena>> {
        self.reads.arena_for(lengths[0])
    }

    /// Orders to a driver that is down are dropped, since the next is told everything afresh.
    pub(crate) fn order(&mut self, order: impl Into<Parcel<Order>>) {
        if self.driver.pid.is_some() {
            self.act(Action::Order(order.into()));
        }
    }

    pub(crate) fn count_drop(&mut self, reason: Dropped) {
        *self.driver.drops.entry(reason).or_default() += 1;
    }

    pub(crate) fn condemn_driver(&mut self, offence: &str) {
        if self.driver.pid.is_some() {
            tracing::error!("the driver sent {offence}; replacing it");
            self.driver_down();
            self.act(Action::KillDriver);
        }
    }

    pub(crate) fn announce_identity(&mut self) {
        self.order(Order::Serve { ship: self.ship(), rift: self.keys.identity.rift });
    }

    pub(super) fn driver_up(&mut self, pid: u32) {
        self.driver_down();
        self.driver.pid = Some(pid);
        self.driver.starts += 1;
        self.announce_identity();
        self.announce_legacy();
        self.repeat_hints();
        self.repeat_sponsorship();
        self.announce_replicas();
        self.restart_reads(None);
    }

    pub(super) fn driver_down(&mut self) {
        self.driver.pid = None;
        self.store.forget_wants();
        self.fail_status_askers();
    }

    pub(super) fn handle_report(&mut self, report: Parcel<Report>) {
        if self.driver.pid.is_none() {
            return;
        }
        self.keys.refill_budgets(self.now);
        let checked = match report.message {
            Report::First { read, head, origin } => self.handle_first_page(read, head, origin),
            Report::Frame { read, frontier, .. } => self.handle_frame(read, report.bulk, frontier),
            Report::Silence { read, silent } => self.handle_silence(read, silent),
            Report::Doubt { ship } => {
                self.sound(ship);
                Ok(())
            }
            Report::Want { topic, piece } => {
                check_name(&topic).map(|()| self.handle_want(topic, piece))
            }
            Report::Poke { ack, payload, head, origin } => check_name(&ack)
                .and(check_name(&payload))
                .map(|()| match self.handle_poke(&ack, &payload, head, &origin) {
                    Ok(()) if origin.relayed => self.order(Order::Heard { ship: payload.ship }),
                    Ok(()) => {}
                    Err(reason) => self.count_drop(reason),
                }),
            Report::Check { check, topic, head } => {
                check_name(&topic).and_then(|()| self.handle_check(check, &topic, &head))
            }
            Report::Ping { sponsor } => {
                self.handle_ping(sponsor);
                Ok(())
            }
            Report::Legacy(batch) => self.handle_legacy(&batch),
            Report::Status(status) => {
                self.answer_status(*status);
                Ok(())
            }
        };
        if let Err(offence) = checked {
            self.condemn_driver(offence);
        }
    }

    /// Reads something that a ship answers at once: that the end of time has not come. The name
    /// changes every few seconds, so that a relay's cache cannot answer for long in its place.
    fn sound(&mut self, ship: Ship) {
        if self.driver.sounded.len() == MAX_SOUNDED
            || self.keys.peer(ship).is_none()
            || !self.driver.sounded.insert(ship)
        {
            return;
        }
        let tick = u64::MAX - self.clock.wall_tick(self.now) / (SOUNDING_SECONDS * TICKS_A_SECOND);
        let path = "/".parse().expect("it is a well-formed path");
        let root = Source { ship, path, space: Space::Public, via: Vec::new() };
        let read = Extension::new(Kind::Soon, tick, &root.path)
            .beside(&root, self.ship())
            .and_then(|it| self.start_read(Plan::to_memory(it, MAX_ANSWER_BYTES), |_, _| {}));
        self.after(Duration::from_secs(SOUNDING_SECONDS), move |node| {
            node.driver.sounded.remove(&ship);
            read.into_iter().for_each(|read| node.cancel_read(read));
        });
    }
}

fn check_name(topic: &Topic) -> Result<(), &'static str> {
    let fits = topic.name(Part::First).encoded_len() <= Name::MAX_BYTES;
    if fits { Ok(()) } else { Err("an overlong name") }
}
