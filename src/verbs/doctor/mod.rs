//! `mesa doctor`

mod identity;
mod reach;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::json;

use crate::azimuth::{self, Endpoint, Roller};
use crate::host::node::Node;
use crate::supervisor::Remembered;
use crate::terminal::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The roller to ask [default: the one that the node last ran with]
    #[arg(long, value_name = "URL", value_parser = azimuth::url)]
    roller: Option<ureq::http::Uri>,
    /// Check this key file, in place of the running node's keys
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Write a JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Grade {
    Ok,
    /// The node works, and could work better.
    Warn,
    Fail,
    Skip,
}

/// How a step went.
#[derive(Serialize)]
struct Verdict {
    result: Grade,
    text: String,
    /// What to do about it.
    next: Option<String>,
}

/// The steps so far. Each is shown as it ends, since some take seconds.
struct Report {
    is_json: bool,
    steps: Vec<(&'static str, Verdict)>,
}

pub(super) fn run(args: &Args, pier: &Path) -> Result<()> {
    let mut network = Remembered::recall(pier);
    let remembered = network.roller.as_deref().and_then(|text| azimuth::url(text).ok());
    let url = args.roller.as_ref().or(remembered.as_ref());
    let endpoint = url.map(|url| Endpoint::new(url, Endpoint::USUAL_TIMEOUT)).transpose()?;
    let mut roller = endpoint.map(Roller::new);
    let mut report = Report { is_json: args.json, steps: Vec::new() };

    let running =
        Node::connect(pier).and_then(|mut node| Ok((super::status::fetch(&mut node)?, node)));
    let (status, node) = match running {
        Ok((status, node)) => {
            let ship = status["ship"].as_str().unwrap_or_default();
            report.add("node", ok(format!("{ship} is running")))?;
            (Some(status), Some(node))
        }
        Err(error) => {
            report.add("node", Verdict::of_error(&error))?;
            (None, None)
        }
    };
    let (keys, found) =
        identity::check_keys(args.key_file.as_deref(), status.as_ref(), roller.as_mut());
    report.add("keys", keys)?;
    let domains = roller.as_mut().map(Roller::domains);
    report.add("clock", identity::check_clock(roller.as_ref()))?;
    let unlearnt = match domains.filter(|_| network.domains.is_empty()) {
        Some(Ok(domains)) => {
            network.domains = crate::supervisor::usable_domains(&domains);
            None
        }
        Some(Err(trouble)) => Some(trouble),
        None => None,
    };
    reach::check(&mut report, &network, unlearnt, found, node.zip(status))?;
    report.finish()
}

fn ok(text: impl Into<String>) -> Verdict {
    Verdict { result: Grade::Ok, text: text.into(), next: None }
}

fn skip(text: impl Into<String>) -> Verdict {
    Verdict { result: Grade::Skip, ..ok(text) }
}

fn fail(text: impl Into<String>, next: impl Into<String>) -> Verdict {
    Verdict { result: Grade::Fail, text: text.into(), next: Some(next.into()) }
}

fn warn(text: impl Into<String>, next: impl Into<String>) -> Verdict {
    Verdict { result: Grade::Warn, ..fail(text, next) }
}

impl Verdict {
    /// The command's errors give their cause, a semicolon, and the next step.
    fn of_error(error: &dyn std::fmt::Display) -> Self {
        let text = error.to_string();
        let (cause, next) =
            text.rsplit_once("; ").unwrap_or((&text, "mend that, and run this again"));
        fail(cause, next)
    }
}

impl Report {
    fn add(&mut self, step: &'static str, verdict: Verdict) -> Result<()> {
        if !self.is_json {
            let grade = json!(verdict.result);
            let (grade, text) =
                (grade.as_str().unwrap_or_default(), output::printable(&verdict.text));
            output::line(format_args!("{grade:<6}{step:<9}{text}"))?;
            if let Some(next) = &verdict.next {
                output::line(format_args!("{:15}next: {}", "", output::printable(next)))?;
            }
        }
        self.steps.push((step, verdict));
        Ok(())
    }

    fn finish(self) -> Result<()> {
        let failed = self.steps.iter().filter(|(_, verdict)| verdict.result == Grade::Fail);
        let failed = Vec::from_iter(failed.map(|(step, _)| *step));
        if self.is_json {
            let steps = self.steps.iter().map(|(step, Verdict { result, text, next })| {
                json!({ "step": step, "result": result, "text": text, "next": next })
            });
            output::json(&json!({ "healthy": failed.is_empty(), "steps": Vec::from_iter(steps) }))?;
        }
        ensure!(
            failed.is_empty(),
            "these steps failed: {}; start with the first",
            failed.join(", ")
        );
        Ok(())
    }
}
