//! What the node knows of the way to a ship, for `mesa ping`.

use mesa_serf_proto::host::{Protocol, Reply};
use mesa_wire::Ship;
use serde_json::json;

use crate::node::Node;

impl Node {
    pub(crate) fn describe_way(&mut self, ship: Ship) -> Reply {
        let keys = self.keys.peer(ship).map(|it| json!({ "life": it.life, "rift": it.rift }));
        let (agreement, heard) = (self.agreement(ship), self.heard_in_legacy(ship));
        let way = json!({
            "ship": ship,
            "keys": keys,
            "sponsors": Vec::from_iter(self.keys.sponsors(ship)),
            "hint": self.keys.usual_lane(ship),
            "galaxy_lane": self.keys.galaxy_lane(ship),
            "protocol": agreement.pin.or(agreement.agreed).unwrap_or(Protocol::Mesa),
            "legacy_lane": heard.map(|origin| origin.lane.remote),
            "legacy_relayed": heard.map(|origin| origin.relayed),
        });
        Reply::Way { json: way.to_string() }
    }

    pub(crate) fn is_our_sponsor(&self, ship: Ship) -> bool {
        self.keys.sponsors(self.ship()).any(|sponsor| sponsor == ship)
    }
}
