//! `mesa status`

mod peers;
mod prometheus;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use mesa_serf_proto::host::{Download, Failure, Finding, Reply, Request};
use serde_json::Value;

use super::downloads;
use crate::host::node::{Node, RETRY_PAUSE, unexpected};
use crate::terminal::output;

/// How long a node may take to start serving, or to answer at all.
const PATIENCE: Duration = Duration::from_secs(5);

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Write everything, as a JSON object
    #[arg(long)]
    json: bool,
    /// Write metrics in Prometheus's text format
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Show it again every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    loop {
        let status = fetch(&mut node)?;
        if args.json {
            output::json(&status)?;
        } else if args.prometheus {
            output::line(prometheus::render(&status).trim_end())?;
        } else {
            let downloads = node.across_restarts(downloads::fetch)?;
            if args.watch {
                output::line(if io::stdout().is_terminal() { CLEAR_SCREEN } else { "" })?;
            }
            print(&status, &downloads)?;
        }
        if !args.watch {
            return Ok(());
        }
        thread::sleep(WATCH_INTERVAL);
    }
}

fn print(status: &Value, downloads: &[Download]) -> Result<()> {
    for (name, text) in describe(status) {
        output::line(format_args!("{name:<11}{}", output::printable(&text)))?;
    }
    peers::print(status)?;
    if !downloads.is_empty() {
        output::line("")?;
    }
    downloads::print(downloads)
}

/// Waits for the node to be serving.
pub(super) fn fetch(node: &mut Node) -> Result<Value> {
    fetch_within(node, PATIENCE)
}

pub(super) fn fetch_within(node: &mut Node, patience: Duration) -> Result<Value> {
    node.set_timeout(Some(patience));
    let reply = node.across_restarts(|node| {
        loop {
            match node.call(Request::Status) {
                Err(error) if error.downcast_ref().is_some_and(is_starting) => {
                    thread::sleep(RETRY_PAUSE);
                }
                outcome => return outcome,
            }
        }
    });
    node.set_timeout(None);
    match reply.context("the node is not serving; see what `mesa run` has logged")? {
        Reply::Status { json } => serde_json::from_str(&json).map_err(|_| unexpected()),
        _ => Err(unexpected()),
    }
}

fn is_starting(failure: &Failure) -> bool {
    failure.tag == "starting"
}

fn describe(status: &Value) -> Vec<(&'static str, String)> {
    let field = |name: &str| text(&status[name]);
    let fake = if status["fake"] == true { "fake, " } else { "" };
    let backend = match status["backend_reason"].as_str() {
        Some(reason) if !reason.is_empty() => format!("{} ({reason})", field("backend")),
        _ => field("backend"),
    };
    let mut lines = vec![
        (
            "ship",
            format!("{} ({fake}life {}, rift {})", field("ship"), field("life"), field("rift")),
        ),
        ("pass", field("pass")),
        ("listening", field("listen")),
        ("back end", backend),
        (
            "processes",
            format!("keyholder {}, driver {}", field("keyholder_pid"), field("driver_pid")),
        ),
    ];
    lines.extend(sandbox(&status["sandbox"]).into_iter().map(|text| ("sandbox", text)));
    if let (Some(given), Some(wanted)) =
        (status["socket_buffer_bytes"].as_u64(), status["socket_buffer_wanted_bytes"].as_u64())
        && given < wanted
    {
        let (given, shown) = (HumanBytes(given), HumanBytes(wanted));
        let advice = format!("raise net.core.rmem_max and net.core.wmem_max to {wanted}");
        lines.push(("buffers", format!("clamped to {given} of {shown}; for full speed, {advice}")));
    }
    lines.extend(status["disk_error"].as_str().map(|error| ("DISK", error.to_owned())));
    let mend =
        |path| format!("{} is not being served; publish it again, or repair the pier", text(path));
    lines.extend(prometheus::items(&status["damaged"]).map(|path| ("DAMAGED", mend(path))));
    let findings = prometheus::items(&status["damage"]).map(|it| {
        let (file, mended) = (text(&it["file"]), it["mended"] == true);
        Finding { file, text: text(&it["text"]), mended }
    });
    lines.extend(findings.map(|it| (if it.mended { "mended" } else { "DAMAGED" }, it.to_string())));
    lines.extend(status["out_of_date"].as_str().map(|evidence| ("RESTORE", evidence.to_owned())));
    lines.push(("congestion", field("congestion")));
    lines.push(match status["legacy"]["on"].as_bool() {
        Some(true) => ("legacy", format!("on, with {} peers", status["legacy"]["peers"])),
        _ => ("legacy", "off".to_owned()),
    });
    lines.push(("totals", counts(&status["counters"])));
    lines.push(("drops", counts(&status["drops"])));
    lines
}

/// A line for each process, and one for each reason that layers are missing from it.
fn sandbox(processes: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for (process, layers) in processes.as_object().into_iter().flatten() {
        let layers = layers.as_array().map_or(&[][..], Vec::as_slice);
        let mut reasons: Vec<_> = layers.iter().map(|layer| layer["missing"].as_str()).collect();
        reasons.sort_unstable();
        reasons.dedup();
        for reason in reasons {
            let named = layers.iter().filter(|layer| layer["missing"].as_str() == reason);
            let names = named.map(|layer| text(&layer["name"])).collect::<Vec<_>>().join(", ");
            lines.push(match reason {
                None => format!("{process}: {names}"),
                Some(reason) => format!("{process}: MISSING {names} ({reason})"),
            });
        }
    }
    lines
}

fn counts(counters: &Value) -> String {
    let counters = counters.as_object().into_iter().flatten().filter(|(_, count)| **count != 0);
    let parts: Vec<_> = counters.map(|(name, count)| format!("{name} {count}")).collect();
    if parts.is_empty() { "none".to_owned() } else { parts.join(", ") }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_missing_layers_and_a_clamped_buffer() {
        let mut status = serde_json::json!({
            "sandbox": { "driver": [
                { "name": "landlock", "missing": "old kernel" },
                { "name": "seccomp", "missing": null },
            ] },
            "socket_buffer_bytes": 212_992,
            "socket_buffer_wanted_bytes": 4 << 20,
            "drops": { "forged": 2, "unasked": 0 },
        });
        let shown =
            |status: &Value, part| describe(status).iter().any(|(_, text)| text.contains(part));
        assert!(shown(&status, "driver: MISSING landlock (old kernel)"));
        assert!(shown(&status, "driver: seccomp"));
        assert!(shown(&status, "forged 2") && !shown(&status, "unasked"));
        assert!(shown(&status, "clamped to 208.00 KiB"));
        status["socket_buffer_bytes"] = (4 << 20).into();
        assert!(!shown(&status, "clamped"));
    }
}
