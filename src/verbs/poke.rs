//! `mesa poke`

use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mesa_serf_proto::host::{Content, Failure, FlowName, MAX_FRAME_BYTES, Reply, Request};
use mesa_wire::{Atom, Noun, Ship};

use super::cork;
use super::publish::{DEFAULT_MEDIA_TYPE, media_type};
use crate::files::input;
use crate::host::node::Node;
use crate::nouns::payload::{Format, Message};
use crate::nouns::{json as noun_json, tang};
use crate::terminal::{args, interrupt, output};

/// How long to wait for a flow to close. The node goes on with that, for as long as it runs.
const CORK_PATIENCE: Duration = Duration::from_secs(3);
/// The tags with which the node itself fails a plea that it has taken.
const OWN_ERRORS: [&str; 3] = ["out-of-date", "damaged", "abandoned"];
/// Text can take a few times the room of its jam.
const MAX_INPUT_BYTES: u64 = 4 * MAX_FRAME_BYTES as u64;

#[derive(clap::Args)]
#[command(override_usage = "mesa poke [OPTIONS] <SHIP> <VANE> <PATH> <PAYLOAD>
       mesa poke [OPTIONS] <SHIP> <VANE> <PATH> --file <FILE>
       mesa poke [OPTIONS] <SHIP> --agent <AGENT> [--mark <MARK>] <PAYLOAD>")]
pub(crate) struct Args {
    /// The ship to send to
    ship: Ship,
    /// A vane such as g, a path such as /ge/hood, and a noun or - for standard input
    #[arg(value_name = "VANE PATH PAYLOAD")]
    words: Vec<String>,
    /// Poke this agent with the payload
    #[arg(long, conflicts_with = "file")]
    agent: Option<String>,
    /// The mark of the agent's poke
    #[arg(long, requires = "agent", default_value = "noun")]
    mark: String,
    /// Send this file, or - for standard input, as a %mime payload
    #[arg(long)]
    file: Option<PathBuf>,
    /// The file's media type
    #[arg(long = "type", value_name = "TYPE", requires = "file")]
    #[arg(default_value = DEFAULT_MEDIA_TYPE, value_parser = media_type)]
    media_type: mesa_wire::Path,
    /// Send on the flow with this name, and leave it open
    #[arg(long, value_name = "NAME", requires = "token")]
    flow: Option<String>,
    /// A number that rises with each plea on the flow; a repeat is not sent again
    #[arg(long, requires = "flow")]
    token: Option<u128>,
    /// Close the named flow afterwards
    #[arg(long, requires = "flow")]
    cork: bool,
    /// Print the flow's boons: this many, or all until interrupted
    #[arg(long, value_name = "COUNT", num_args = 0..=1, require_equals = true)]
    boons: Option<Option<u64>>,
    /// A lane to try for the ship; may be repeated
    #[arg(long, value_name = "ADDR:PORT", value_parser = args::lane)]
    via: Vec<SocketAddr>,
    /// Stop waiting after this long in all
    #[arg(long, value_name = "SECS", value_parser = args::seconds)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

enum Payload {
    Noun(Noun),
    File(File),
}

/// One plea and its answers, which outlast any one connection.
struct Exchange {
    args: Args,
    flow: FlowName,
    vane: Atom,
    path: Noun,
    payload: Payload,
    is_acked: bool,
    last_boon: u64,
    boons_wanted: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}: {1}")]
struct Nack(String, String);

pub(super) fn run(mut args: Args, pier: &Path) -> Result<()> {
    let (vane, path, payload) = plea(&args)?;
    let mut node = Node::connect(pier)?;
    let payload = match payload {
        Payload::File(file) => Payload::File(input::regular(file, pier)?),
        noun => noun,
    };
    args.format.prepare()?;
    node.set_timeout(args.timeout);
    interrupt::catch()?;

    let name = args.flow.as_deref().map_or_else(fresh_name, |name| Ok(name.into()))?;
    let flow = FlowName { ship: args.ship, name };
    let boons_wanted = args.boons.map_or(0, |count| count.unwrap_or(u64::MAX));
    let mut exchange =
        Exchange { args, flow, vane, path, payload, is_acked: false, last_boon: 0, boons_wanted };
    let outcome = node.across_restarts(|node| exchange.run(node));

    let Exchange { args, flow, is_acked, .. } = exchange;
    let is_answered = is_acked || outcome.as_ref().is_err_and(anyhow::Error::is::<Nack>);
    node.set_timeout(Some(CORK_PATIENCE));
    if args.flow.is_none() {
        // The plea's outcome matters more than a flow left open.
        let _ = match is_answered {
            true => cork::close(&mut node, flow),
            false => node.perform(Request::Cork { flow }),
        };
    } else if args.cork && is_answered {
        node.set_timeout(None);
        let corked = node.perform(Request::Cork { flow: flow.clone() });
        node.set_timeout(Some(CORK_PATIENCE));
        let _ = cork::close(&mut node, flow);
        return outcome.and(corked);
    }
    outcome.map_err(|error| match args.flow {
        _ if is_answered || error.is::<Failure>() => error,
        Some(_) => anyhow!("{error:#}; run the same command to learn the plea's fate"),
        None => anyhow!(
            "{error:#}; the plea may yet be delivered (--flow and --token make a retry safe)"
        ),
    })
}

impl Exchange {
    fn run(&mut self, node: &mut Node) -> Result<()> {
        for &lane in &self.args.via {
            node.perform(Request::Dear { ship: self.flow.ship, lane })?;
        }
        let plea = node.send(self.request()?)?;
        let mut unconfirmed = None;
        while !self.is_acked || self.boons_wanted > 0 || unconfirmed.is_some() {
            let (number, message) = match node.receive()? {
                (id, _) if id != plea => {
                    unconfirmed.take_if(|took| *took == id);
                    continue;
                }
                (_, Reply::Fail(failure)) => return Err(failure.into()),
                (_, Reply::Done { error: Some(error) }) => {
                    let is_own = error
                        .as_cell()
                        .is_some_and(|(tag, _)| OWN_ERRORS.iter().any(|it| tag.is(it)));
                    let verdict = match is_own {
                        true => format!("the plea to {} failed", self.flow.ship),
                        false => format!("{} refused the plea", self.flow.ship),
                    };
                    bail!(Nack(verdict, tang::render(&error)));
                }
                (_, Reply::Done { error: None }) => {
                    self.is_acked = true;
                    continue;
                }
                (_, Reply::Boon { number, payload }) => (number, Message::Inline([], payload)),
                (_, Reply::BoonFile { number, file }) => (number, Message::Jam(file)),
                _ => continue,
            };
            if number > self.last_boon && self.boons_wanted > 0 {
                self.print_boon(number, message)?;
                self.last_boon = number;
                self.boons_wanted -= 1;
            }
            if number <= self.last_boon {
                unconfirmed = Some(node.send(Request::Took { flow: self.flow.clone(), number })?);
            }
        }
        Ok(())
    }

    fn request(&self) -> Result<Request> {
        let payload = match &self.payload {
            Payload::Noun(noun) => Content::Noun(noun.clone()),
            Payload::File(file) => {
                Content::Mime { media_type: self.args.media_type.clone(), file: file.try_clone()? }
            }
        };
        let (flow, vane, path) = (self.flow.clone(), self.vane.clone(), self.path.clone());
        Ok(Request::Plea { flow, token: self.args.token.unwrap_or(1), vane, path, payload })
    }

    fn print_boon(&self, number: u64, message: Message<0>) -> Result<()> {
        let format = &self.args.format;
        let flow = hex::encode(self.flow.name.bytes());
        let name =
            format!("{}.{flow}.{number}", self.flow.ship.to_string().trim_start_matches('~'));
        let shown = (format.show(message, &name)?)
            .with_context(|| format!("boon {number} is too large to print; pass --save DIR"))?;
        match format.payload(shown.payload) {
            payload if format.json => {
                output::line(format_args!("{{\"number\":{number},{payload}}}"))
            }
            payload => output::line(payload),
        }
    }
}

/// The vane, path and payload that the command line spells out.
fn plea(args: &Args) -> Result<(Atom, Noun, Payload)> {
    let term = |word: &str| Atom::from(word.trim_start_matches('%').trim_end_matches('$'));
    let path = |word: &str| match word.parse::<mesa_wire::Path>() {
        Err(_) if word.starts_with(['[', '~']) => noun(word, args.format.json),
        path => Ok(path?.to_noun()),
    };
    match (&args.words[..], &args.agent, &args.file) {
        ([vane, route, payload], None, None) => {
            Ok((term(vane), path(route)?, Payload::Noun(noun(payload, args.format.json)?)))
        }
        ([vane, route], None, Some(file)) => {
            Ok((term(vane), path(route)?, Payload::File(input::open(file)?)))
        }
        ([payload], Some(agent), None) => {
            let value = noun(payload, args.format.json)?;
            let poke = Noun::tuple([Noun::NULL, "m".into(), term(&args.mark).into(), value]);
            Ok(("g".into(), Noun::list(["ge".into(), term(agent)]), Payload::Noun(poke)))
        }
        (_, Some(_), _) => bail!("--agent takes one payload; quote it, as in '[1 2]'"),
        (_, _, Some(_)) => bail!("--file takes a vane and a path, as in: g /inbox --file FILE"),
        _ => bail!("give a vane, a path and a quoted payload, as in: g /inbox '[%hello 1]'"),
    }
}

fn noun(word: &str, json: bool) -> Result<Noun> {
    let text = match word {
        "-" => io::read_to_string(io::stdin().take(MAX_INPUT_BYTES))
            .map_err(|error| anyhow!("cannot read the payload: {error}; send bytes with --file"))?,
        _ => word.to_owned(),
    };
    ensure!((text.len() as u64) < MAX_INPUT_BYTES, "the payload is too long; send it with --file");
    let text = text.trim_start_matches('\u{feff}');
    if json { noun_json::parse(text) } else { Ok(text.parse()?) }
}

pub(super) fn fresh_name() -> Result<Atom> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot get random bytes: {error}"))?;
    Ok(Atom::from_bytes(&bytes))
}
