//! `mesa follow`

mod bookmark;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mesa_serf_proto::host::{Case, Place, Reply, Request, SaveForm, Source, Start};
use mesa_wire::{Noun, Ship};
use serde_json::json;

use self::bookmark::Bookmark;
use super::get::{self, Whence};
use crate::host::folders;
use crate::host::node::{Node, has_tag};
use crate::note;
use crate::nouns::{json as noun_json, payload};
use crate::terminal::{args, interrupt, output};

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
        return node.perform(Request::Place { source, label, place: None });
    }
    node.set_timeout(args.timeout);
    interrupt::catch()?;
    let start = match args.after {
        Some(number) => {
            // Should the node restart, this tells it whether the publisher has breached since.
            let rift = folders::wire_name(&mut node, &source).ok().map(|(name, _)| name.rift);
            Start::After(Place { number, rift })
        }
        None if args.afresh => Start::Afresh,
        None => Start::Saved(label.clone()),
    };
    let (cases_wanted, out) =
        (args.count.unwrap_or(u64::MAX), io::stdout().as_fd().try_clone_to_owned()?.into());
    let mut follower = Follower { source, label, start, cases_wanted, is_json: args.json, out };
    node.across_restarts(|node| follower.run(node))
}

impl Follower {
    fn run(&mut self, node: &mut Node) -> Result<()> {
        let mut bookmark = Bookmark::new(node, self.source.clone(), self.label.clone())?;
        if let Start::After(place) = self.start {
            bookmark.save(place)?;
        }
        while self.cases_wanted > 0 {
            if let Err(error) = self.subscribe(node, &mut bookmark) {
                bookmark.finish_if_prompt();
                return Err(error);
            }
        }
        bookmark.finish()
    }

    /// Writes cases until no more are wanted, or one is deleted before it can be read. A place is
    /// saved only after its wave is written, so a crash may repeat a wave but skips none.
    fn subscribe(&mut self, node: &mut Node, bookmark: &mut Bookmark) -> Result<()> {
        let follow =
            node.send(Request::Follow { source: self.source.clone(), start: self.start.clone() })?;
        while self.cases_wanted > 0 {
            let (rift, case) = match node.receive()? {
                (id, _) if id != follow => continue,
                (_, Reply::Fail(failure)) => return Err(failure.into()),
                (_, Reply::Missed { first, last }) => {
                    note(format_args!(
                        "fell behind what is kept, and missed waves {first} to {last}"
                    ));
                    continue;
                }
                (_, Reply::Case { rift, case, value }) => {
                    self.write(node, case, &value)?;
                    (rift, case)
                }
                (_, Reply::CaseAt { rift, case, path }) => {
                    match self.write_from(node, case, path) {
                        Err(error) if has_tag(&error, "deleted") => {
                            note(format_args!(
                                "{} was deleted before all of it came",
                                describe(case)
                            ));
                            return node.send(Request::Cancel { target: follow }).map(drop);
                        }
                        written => written.map(|()| (rift, case))?,
                    }
                }
                _ => continue,
            };
            let place = Place { number: case.number(), rift: Some(rift) };
            (self.start, self.cases_wanted) = (Start::After(place), self.cases_wanted - 1);
            bookmark.save(place)?;
        }
        Ok(())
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
                    note(format_args!("{} is too large to print; skipping it", describe(case)));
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
        let out = self.out.try_clone()?;
        match get::to_stream(&mut node.connect_again()?, &source, SaveForm::Bytes, out) {
            Err(error) if has_tag(&error, "not-a-file") => {
                note(format_args!(
                    "{} is no file and cannot be printed; skipping it, but `mesa get --jam` can read {}",
                    describe(case),
                    source.path
                ));
                Ok(())
            }
            written => written,
        }
    }
}

fn kind(case: Case) -> &'static str {
    if let Case::Rock(_) = case { "rock" } else { "wave" }
}

fn describe(case: Case) -> String {
    format!("{} {}", kind(case), case.number())
}

fn json_line(case: Case, member: &str) -> String {
    let (kind, number) = (kind(case), case.number());
    output::printable_json(&format!(r#"{{"kind":"{kind}","number":{number},{member}}}"#))
}
