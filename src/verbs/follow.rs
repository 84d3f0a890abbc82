//! `mesa follow`

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mesa_serf_proto::host::{Case, Reply, Request, RequestId, SaveForm, Source, Start};
use mesa_wire::{Noun, Ship};
use serde_json::json;

use super::get::{self, Whence};
use crate::node::Node;
use crate::{args, interrupt, note, noun_json, output, payload};

/// The most that one wave may be spelled out to, as text or as a file's trailing zeros.
const MAX_SHOWN_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The publisher
    ship: Ship,
    /// The series, such as /log
    path: mesa_wire::Path,
    #[command(flatten)]
    whence: Whence,
    /// The name to save this subscriber's place under
    #[arg(long, default_value = "default")]
    name: String,
    /// Ignore the saved place, and start at the newest snapshot or else the oldest wave
    #[arg(long, group = "start")]
    afresh: bool,
    /// Ignore the saved place, and start after this wave
    #[arg(long, value_name = "NUMBER", group = "start")]
    after: Option<u64>,
    /// Forget the saved place, and exit
    #[arg(long, group = "start")]
    forget: bool,
    /// Exit after this many waves and snapshots
    #[arg(long)]
    count: Option<u64>,
    /// Fail after this long in all
    #[arg(long, value_name = "SECS", value_parser = args::seconds)]
    timeout: Option<Duration>,
    /// Print a line of JSON for each, with its kind and number
    #[arg(long)]
    json: bool,
}

struct Follower {
    source: Source,
    label: String,
    start: Start,
    cases_wanted: u64,
    is_json: bool,
    out: File,
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let (source, label) = (args.whence.source(args.ship, args.path), args.name);
    if args.forget {
        return node.perform(Request::Place { source, label, number: None });
    }
    node.set_timeout(args.timeout);
    interrupt::catch()?;
    let start = match args.after {
        Some(number) => Start::After(number),
        None if args.afresh => Start::Afresh,
        None => Start::Saved(label.clone()),
    };
    let (cases_wanted, out) =
        (args.count.unwrap_or(u64::MAX), io::stdout().as_fd().try_clone_to_owned()?.into());
    let mut follower = Follower { source, label, start, cases_wanted, is_json: args.json, out };
    node.across_restarts(|node| follower.run(node))
}

impl Follower {
    /// A place is saved only after its wave is written, so a crash may repeat one but skips none.
    fn run(&mut self, node: &mut Node) -> Result<()> {
        let mut saving = BTreeSet::new();
        let follow =
            node.send(Request::Follow { source: self.source.clone(), start: self.start.clone() })?;
        if self.cases_wanted == 0 {
            saving.extend(self.save_place(node)?);
        }
        while self.cases_wanted > 0 || !saving.is_empty() {
            match node.receive()? {
                (_, Reply::Fail(failure)) => return Err(failure.into()),
                (id, _) if id != follow => drop(saving.remove(&id)),
                (_, Reply::Missed { first, last }) => note(format_args!(
                    "fell behind what is kept, and missed waves {first} to {last}"
                )),
                (_, Reply::Case { case, value }) if self.cases_wanted > 0 => {
                    self.write(node, case, &value)?;
                    saving.extend(self.pass(node, case)?);
                }
                (_, Reply::CaseAt { case, path }) if self.cases_wanted > 0 => {
                    self.write_from(node, case, path)?;
                    saving.extend(self.pass(node, case)?);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn pass(&mut self, node: &mut Node, case: Case) -> Result<Option<RequestId>> {
        (self.start, self.cases_wanted) = (Start::After(case.number()), self.cases_wanted - 1);
        self.save_place(node)
    }

    fn save_place(&self, node: &mut Node) -> Result<Option<RequestId>> {
        let Start::After(number) = self.start else { return Ok(None) };
        let (source, label) = (self.source.clone(), self.label.clone());
        node.send(Request::Place { source, label, number: Some(number) }).map(Some)
    }

    /// A file goes out as its bytes, and any other value as a line of text.
    fn write(&self, node: &Node, case: Case, value: &Noun) -> Result<()> {
        let bytes = match payload::file_bytes(value, MAX_SHOWN_BYTES) {
            Some(bytes) if !self.is_json && self.out.is_terminal() => {
                output::printable_lines(&bytes).into_bytes()
            }
            Some(bytes) if !self.is_json => bytes,
            file => {
                let Some(line) = self.line(case, value, file) else {
                    note(format_args!("case {} is too large to print; skipping it", case.number()));
                    return Ok(());
                };
                (line + "\n").into_bytes()
            }
        };
        get::write_all(&self.out, &bytes, || node.check())
    }

    fn line(&self, case: Case, value: &Noun, file: Option<Vec<u8>>) -> Option<String> {
        if !self.is_json {
            return value.to_text(MAX_SHOWN_BYTES);
        }
        Some(json_line(
            case,
            &match file.and_then(|bytes| String::from_utf8(bytes).ok()) {
                Some(text) => format!("\"text\":{}", json!(text)),
                None => format!("\"value\":{}", noun_json::to_text(value, MAX_SHOWN_BYTES)?),
            },
        ))
    }

    /// Streams a case that is too large for a frame, on a connection of its own.
    fn write_from(&self, node: &Node, case: Case, path: mesa_wire::Path) -> Result<()> {
        if self.is_json {
            return output::line(json_line(case, &format!("\"path\":{}", json!(path))));
        }
        let source = Source { path, ..self.source.clone() };
        get::to_stream(&mut node.connect_again()?, &source, SaveForm::Bytes, self.out.try_clone()?)
    }
}

fn json_line(case: Case, member: &str) -> String {
    let kind = if let Case::Rock(_) = case { "rock" } else { "wave" };
    output::printable_json(&format!(r#"{{"kind":"{kind}","number":{},{member}}}"#, case.number()))
}
