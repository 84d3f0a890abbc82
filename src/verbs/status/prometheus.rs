//! The status in Prometheus's text format.

use std::fmt::Write;

use serde_json::Value;

/// A sample's labels, and its value.
type Sample = (Vec<(&'static str, String)>, f64);

pub(super) fn render(status: &Value) -> String {
    let text = |value: &Value| super::text(value);
    let number = |value: &Value| value.as_f64().unwrap_or(f64::from(*value == true));
    let named = |section: &str, label| -> Vec<Sample> {
        let entries = status[section].as_object().into_iter().flatten();
        entries.map(|(name, value)| (vec![(label, name.clone())], number(value))).collect()
    };
    let of_links = |field: &str, scale: f64| -> Vec<Sample> {
        let links = items(&status["peers"])
            .flat_map(|peer| items(&peer["links"]).map(move |link| (peer, link)));
        let labels = |peer: &Value, link: &Value| {
            vec![("ship", text(&peer["ship"])), ("lane", text(&link["lane"]))]
        };
        links.map(|(peer, link)| (labels(peer, link), number(&link[field]) * scale)).collect()
    };
    let single = |value: f64| vec![(Vec::new(), value)];
    let info = ["ship", "life", "rift", "backend", "congestion"]
        .map(|field| (field, text(&status[field])));
    let layers =
        status["sandbox"].as_object().into_iter().flatten().flat_map(|(_, layers)| items(layers));

    let mut out = String::new();
    for (name, help, samples) in [
        ("info", "Who the node is.", vec![(info.to_vec(), 1.0)]),
        ("events_total", "Packets, cache hits and the like.", named("counters", "event")),
        ("drops_total", "Packets dropped.", named("drops", "reason")),
        ("driver_restarts_total", "Drivers replaced.", single(number(&status["driver_restarts"]))),
        ("table_size", "What a bounded table or pool holds.", named("tables", "table")),
        (
            "disk_failing",
            "Whether the pier cannot be written to.",
            single(status["disk_error"].is_string().into()),
        ),
        (
            "damaged_values",
            "Published values that fail their hash.",
            single(items(&status["damaged"]).count() as f64),
        ),
        (
            "sandbox_layers_missing",
            "Sandbox layers not enforced.",
            single(layers.filter(|layer| layer["missing"].is_string()).count() as f64),
        ),
        (
            "link_round_trip_seconds",
            "A link's smoothed round trip.",
            of_links("round_trip_micros", 1e-6),
        ),
        ("link_window_fragments", "A link's congestion window.", of_links("window", 1.0)),
    ] {
        write_family(&mut out, name, help, &samples);
    }
    out
}

fn write_family(out: &mut String, name: &str, help: &str, samples: &[Sample]) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let _ = writeln!(out, "# HELP mesa_{name} {help}\n# TYPE mesa_{name} {kind}");
    for (labels, value) in samples {
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(out, "mesa_{name}{labels} {value}");
    }
}

fn escape(label: &str) -> String {
    crate::terminal::output::printable(label).replace('\\', "\\\\").replace('"', "\\\"")
}

pub(super) fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_name_can_break_out_of_its_label() {
        let text = super::render(&serde_json::json!({
            "drops": { "x\"} 1\nevil{\\\x1b": 2 },
            "peers": [{ "ship": "~zod", "links": [{ "lane": "[::1]:1", "round_trip_micros": 500_000 }] }],
        }));
        let lines: Vec<_> = text.lines().collect();
        assert!(lines.contains(&r#"mesa_drops_total{reason="x\"} 1\\nevil{\\\\u{1b}"} 2"#));
        assert!(lines.contains(&r#"mesa_link_round_trip_seconds{ship="~zod",lane="[::1]:1"} 0.5"#));
        assert!(lines.iter().all(|line| line.starts_with("# ") || line.starts_with("mesa_")));
    }
}
