//! `mesa listen`

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mesa_serf_proto::host::{PeerFlow, Reply, Request};
use mesa_wire::Noun;
use serde_json::json;

use crate::host::node::Node;
use crate::note;
use crate::nouns::payload::{Format, Message};
use crate::nouns::tang;
use crate::terminal::{args, output};

/// The longest text of a plea's vane or path.
const MAX_FIELD_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Exit after this many pleas
    #[arg(long)]
    count: Option<u64>,
    /// Nack every plea, with this explanation
    #[arg(long, value_name = "TEXT")]
    nack: Option<String>,
    /// Fail after this long in all
    #[arg(long, value_name = "SECS", value_parser = args::seconds)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

struct Listener {
    args: Args,
    pleas_wanted: u64,
    /// The answers that the node has not yet made durable. If it restarts first, they are given
    /// again, and their pleas are not printed again.
    answers: BTreeMap<(PeerFlow, u64), Option<Noun>>,
}

pub(super) fn run(mut args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    args.format.prepare()?;
    node.set_timeout(args.timeout);
    let pleas_wanted = args.count.unwrap_or(u64::MAX);
    let mut listener = Listener { args, pleas_wanted, answers: BTreeMap::new() };
    node.across_restarts(|node| listener.run(node))
}

impl Listener {
    fn run(&mut self, node: &mut Node) -> Result<()> {
        let mut confirming = HashMap::new();
        for (&(flow, number), error) in &self.answers {
            let done = node.send(Request::Done { flow, number, error: error.clone() })?;
            confirming.insert(done, (flow, number));
        }
        let sink = node.send(Request::Sink)?;
        while self.pleas_wanted > 0 || !self.answers.is_empty() {
            let (flow, number, message) = match node.receive()? {
                (id, Reply::Fail(failure)) if id == sink => return Err(failure.into()),
                (_, Reply::Plea { flow, number, vane, path, payload }) => {
                    (flow, number, Message::Inline([vane.into(), path], payload))
                }
                (_, Reply::PleaFile { flow, number, file }) => (flow, number, Message::Jam(file)),
                // The node lost the plea in a crash. It gets our answer when it offers it again.
                (id, Reply::Fail(failure)) if failure.tag == "unknown-plea" => {
                    confirming.remove(&id);
                    continue;
                }
                (id, reply) => {
                    // A breach can void one peer's plea, which is no reason to stop for the rest.
                    if let Reply::Fail(failure) = reply {
                        note(format_args!("cannot answer a plea: {failure}"));
                    }
                    confirming.remove(&id).map(|plea| self.answers.remove(&plea));
                    continue;
                }
            };
            let error = match self.answers.get(&(flow, number)) {
                Some(error) => error.clone(),
                None if self.pleas_wanted == 0 => continue,
                None => self.print(flow, number, message)?,
            };
            self.answers.insert((flow, number), error.clone());
            confirming.insert(node.send(Request::Done { flow, number, error })?, (flow, number));
        }
        Ok(())
    }

    /// Writes the plea out, and gives the error to nack it with, if any.
    fn print(&mut self, flow: PeerFlow, number: u64, message: Message<2>) -> Result<Option<Noun>> {
        let Some(line) = self.line(flow, number, message)? else {
            note(format_args!(
                "nacked a plea from {} that is too large to print; see --save",
                flow.ship
            ));
            return Ok(Some(tang::error(
                "too-large",
                "the receiver cannot show a plea this large",
            )));
        };
        output::line(line)?;
        self.pleas_wanted -= 1;
        Ok(self.args.nack.as_ref().map(|text| tang::error("refused", text)))
    }

    fn line(&self, flow: PeerFlow, number: u64, message: Message<2>) -> Result<Option<String>> {
        let (PeerFlow { ship, rift, bone }, format) = (flow, &self.args.format);
        let name = format!("{}.{rift}.{bone}.{number}", ship.to_string().trim_start_matches('~'));
        let Some(shown) = format.show(message, &name)? else { return Ok(None) };
        let [vane, path] = &shown.fields;
        let (Some(vane), Some(path)) = (self.vane(vane), self.path(path)) else { return Ok(None) };
        let payload = format.payload(shown.payload);
        Ok(Some(if format.json {
            format!(
                r#"{{"ship":"{ship}","rift":{rift},"bone":{bone},"number":{number},"vane":{vane},"path":{path},{payload}}}"#
            )
        } else {
            format!("{ship} {vane} {path} {payload}")
        }))
    }

    /// A vane is nearly always one letter, which as a bare noun would print as a number.
    fn vane(&self, vane: &Noun) -> Option<String> {
        match vane.as_atom()?.bytes() {
            [letter @ b'a'..=b'z'] if self.args.format.json => {
                Some(format!("\"{}\"", *letter as char))
            }
            [letter @ b'a'..=b'z'] => Some(format!("%{}", *letter as char)),
            _ => self.args.format.noun(vane, MAX_FIELD_BYTES),
        }
    }

    /// A path that could be taken for more than one word is shown as a list instead.
    fn path(&self, noun: &Noun) -> Option<String> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"[]'\"".contains(&byte);
        match mesa_wire::Path::from_noun(noun) {
            Ok(path) if self.args.format.json => {
                Some(output::printable_json(&json!(path).to_string()))
            }
            Ok(path) if path.as_str().bytes().all(is_plain) => Some(path.to_string()),
            _ => self.args.format.noun(noun, MAX_FIELD_BYTES),
        }
    }
}
