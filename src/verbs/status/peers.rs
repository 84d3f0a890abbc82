//! The table of peers in `mesa status`.

use anyhow::Result;
use serde_json::Value;

use super::prometheus::items;
use super::text;
use crate::terminal::output;

/// A row for each lane that downloads have used, or one for a peer that has none.
pub(super) fn print(status: &Value) -> Result<()> {
    let mut rows = Vec::new();
    for peer in items(&status["peers"]) {
        let route = match (&peer["lane"], peer["live"] == true) {
            (Value::Null, _) if peer["relay"].is_string() => {
                format!("none (by {})", text(&peer["relay"]))
            }
            (Value::Null, _) => "none".to_owned(),
            (lane, true) => format!("{} (live)", text(lane)),
            (lane, false) => text(lane),
        };
        let row = |link: Option<&Value>| {
            let field = |name: &str| link.map_or("-".to_owned(), |link| text(&link[name]));
            let micros = link.unwrap_or(peer)["round_trip_micros"].as_f64();
            let round_trip =
                micros.map_or("-".to_owned(), |micros| format!("{:.2} ms", micros / 1000.0));
            [
                text(&peer["ship"]),
                text(&peer["protocol"]),
                route.clone(),
                field("lane"),
                round_trip,
                field("window"),
                field("in_flight"),
            ]
        };
        let links: Vec<_> = items(&peer["links"]).map(Some).collect();
        rows.extend(if links.is_empty() { vec![None] } else { links }.into_iter().map(row));
    }
    if !rows.is_empty() {
        output::line("")?;
    }
    output::table(
        ["PEER", "PROTOCOL", "DIRECT ROUTE", "LINK", "ROUND TRIP", "WINDOW", "IN FLIGHT"],
        rows,
    )
}
