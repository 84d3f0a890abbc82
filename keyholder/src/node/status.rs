//! The JSON of `mesa status`: the keyholder's own state, and what the driver says of itself.

use std::time::Duration;

use mesa_serf_proto::control::SandboxLayer;
use mesa_serf_proto::host::Reply;
use mesa_serf_proto::pipe::{DriverStatus, Order, PeerStatus};
use mesa_wire::Ship;
use serde_json::{Value, json};

use super::Node;
use crate::error::{Failure, Result};
use crate::runtime::{Asker, Context, Timer, context};

const DRIVER_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct StatusRequests {
    /// Hosts that wait for the driver's part.
    askers: Vec<Asker>,
    patience: Timer,
    pub(super) driver_starts: u64,
    pub(super) sandbox: Vec<SandboxLayer>,
}

context!(StatusCx of StatusRequests { status: StatusRequests });

impl StatusCx<'_> {
    pub(super) fn request(&mut self, asker: Asker) -> Result<()> {
        self.runtime.driver_pid().ok_or_else(starting)?;
        self.runtime.check_standing(self.status.askers.iter(), &asker)?;
        if self.status.askers.is_empty() {
            self.runtime.order(Order::Status);
            self.status.patience = self.after(DRIVER_PATIENCE, |cx| cx.fail_all());
        }
        self.status.askers.push(asker);
        Ok(())
    }

    pub(super) fn fail_all(&mut self) {
        for asker in std::mem::take(&mut self.status.askers) {
            self.runtime.conclude(&asker, Err(starting()));
        }
    }
}

impl Node {
    pub(super) fn answer_status(&mut self, driver: DriverStatus) {
        if self.status.askers.is_empty() {
            return;
        }
        let json = self.describe(driver).to_string();
        for asker in std::mem::take(&mut self.status.askers) {
            self.runtime.reply(&asker, Reply::Status { json: json.clone() });
        }
    }

    fn describe(&mut self, driver: DriverStatus) -> Value {
        let identity = self.keys.identity();
        let pass: String = identity
            .ring
            .pass()
            .to_atom()
            .bytes()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let tables = [("hosts", self.runtime.host_count())].into_iter();
        let tables =
            tables.chain(self.reads.tables()).chain(self.store.tables()).chain(self.flows.tables());
        let tables = tables.chain(self.legacy.tables()).chain(self.moons.tables());
        let drops = merged(json!(self.flows.drops()), json!(self.legacy.drops()));
        let own = json!({
            "ship": identity.ship,
            "life": identity.life,
            "rift": identity.rift,
            "fake": identity.fake,
            "pass": pass,
            "follows_azimuth": self.keys.is_led_by_azimuth(),
            "spare_lives": self.keys.spare_lives(),
            "driver_pid": self.runtime.driver_pid(),
            "keyholder_pid": std::process::id(),
            "driver_restarts": self.status.driver_starts - 1,
            "sandbox": { "driver": driver.platform.sandbox, "keyholder": self.status.sandbox },
            "disk_error": self.runtime.commit_failure().or(self.runtime.shortage()),
            "damage": self.runtime.health().damage(),
            "out_of_date": self.runtime.health().out_of_date(),
            "damaged": self.store.damaged(),
            "congestion": driver.congestion,
            "public_address": driver.public_address,
            "counters": merged(json!(driver.counters), self.keys.counters().into_iter().collect()),
            "drops": merged(json!(driver.drops), drops),
            "tables": merged(json!(driver.tables), tables.collect()),
            "peers": Vec::from_iter(driver.peers.iter().map(|peer| self.peer_status(peer))),
            "legacy": self.legacy.status(),
        });
        merged(json!(driver.platform), own)
    }

    /// What the node knows of the way to a ship, for `mesa ping`.
    pub(super) fn describe_way(&mut self, ship: Ship) -> Reply {
        let keys = self.keys.peer(ship).map(|it| json!({ "life": it.life, "rift": it.rift }));
        let heard = self.legacy.last_origin(ship);
        let way = json!({
            "ship": ship,
            "keys": keys,
            "sponsors": Vec::from_iter(self.keys.sponsors(ship)),
            "hint": self.routes.usual_lane(&self.keys, ship),
            "galaxy_lane": self.routes.galaxy_lane(&self.keys, ship),
            "protocol": self.legacy.protocol(ship),
            "legacy_lane": heard.map(|origin| origin.lane.remote),
            "legacy_relayed": heard.map(|origin| origin.relayed),
        });
        Reply::Way { json: way.to_string() }
    }

    fn peer_status(&self, peer: &PeerStatus) -> Value {
        merged(json!(peer), json!({ "protocol": self.legacy.protocol(peer.ship) }))
    }
}

/// The fields of two objects. Ours come second, so that a driver cannot replace them.
fn merged(mut first: Value, second: Value) -> Value {
    if let (Some(first), Value::Object(second)) = (first.as_object_mut(), second) {
        first.extend(second);
    }
    first
}

fn starting() -> Failure {
    failure!(Starting, "the node's driver is not answering yet; try again, or see the node's log")
}
