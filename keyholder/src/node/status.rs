//! The JSON of `mesa status`: the keyholder's own state, and what the driver says of itself.

use std::time::Duration;

use mesa_serf_proto::host::{Failure, Protocol, Reply};
use mesa_serf_proto::pipe::{DriverStatus, Order, PeerStatus};
use serde_json::{Value, json};

use super::{Asker, Node};

const DRIVER_PATIENCE: Duration = Duration::from_secs(5);

impl Node {
    pub(super) fn request_status(&mut self, asker: Asker) -> Result<(), Failure> {
        if self.driver.pid.is_none() {
            return Err(starting());
        }
        self.check_standing(self.driver.status_askers.iter(), &asker)?;
        if self.driver.status_askers.is_empty() {
            self.order(Order::Status);
            let first = asker.clone();
            self.after(DRIVER_PATIENCE, move |node| {
                if node.driver.status_askers.first() == Some(&first) {
                    node.fail_status_askers();
                }
            });
        }
        self.driver.status_askers.push(asker);
        Ok(())
    }

    pub(super) fn fail_status_askers(&mut self) {
        for asker in std::mem::take(&mut self.driver.status_askers) {
            self.reply(&asker, Reply::Fail(starting()));
        }
    }

    pub(super) fn answer_status(&mut self, driver: DriverStatus) {
        if self.driver.status_askers.is_empty() {
            return;
        }
        let json = self.status(driver).to_string();
        for asker in std::mem::take(&mut self.driver.status_askers) {
            self.reply(&asker, Reply::Status { json: json.clone() });
        }
    }

    fn status(&self, driver: DriverStatus) -> Value {
        let identity = &self.keys.identity;
        let pass: String = identity
            .ring
            .pass()
            .to_atom()
            .bytes()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let tables = [("hosts", self.hosts.count())].into_iter();
        let tables =
            tables.chain(self.reads.tables()).chain(self.store.tables()).chain(self.flows.tables());
        let tables = tables.chain(self.legacy_tables());
        let drops = merged(json!(self.driver.drops), json!(self.legacy.drops));
        let own = json!({
            "ship": identity.ship,
            "life": identity.life,
            "rift": identity.rift,
            "fake": identity.fake,
            "pass": pass,
            "driver_pid": self.driver.pid,
            "keyholder_pid": std::process::id(),
            "driver_restarts": self.driver.starts - 1,
            "sandbox": { "driver": driver.platform.sandbox, "keyholder": self.sandbox },
            "disk_error": self.records.failure.as_deref().or(self.records.shortage()),
            "damage": self.health.damage(),
            "out_of_date": self.health.out_of_date(),
            "damaged": self.store.damaged(),
            "congestion": driver.congestion,
            "public_address": driver.public_address,
            "counters": merged(json!(driver.counters), self.keys.counters().into_iter().collect()),
            "drops": merged(json!(driver.drops), drops),
            "tables": merged(json!(driver.tables), tables.collect()),
            "peers": Vec::from_iter(driver.peers.iter().map(|peer| self.peer_status(peer))),
            "legacy": self.legacy_status(),
        });
        merged(json!(driver.platform), own)
    }

    fn peer_status(&self, peer: &PeerStatus) -> Value {
        let agreement = self.agreement(peer.ship);
        let protocol = agreement.pin.or(agreement.agreed).unwrap_or(Protocol::Mesa);
        merged(json!(peer), json!({ "protocol": protocol }))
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
    Failure::new(
        "starting",
        "the node's driver is not answering yet; try again, or see the node's log",
    )
}
