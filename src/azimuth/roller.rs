//! Asking a roller, by way of a confined client that is started when it is needed.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use mesa_serf_proto::host::Peer;
use mesa_wire::Ship;
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use ureq::http::Uri;

use super::client::{Outcome, Question, TRUST_VARIABLES};
use super::proxy;
use super::rpc::{Answer, Call, Point, Trouble};
use crate::supervisor::process::{self, Process};
use crate::terminal::output::printable;

/// No more fit in the HTTP library's list.
const MAX_ADDRESSES: usize = 16;
const ADDRESS_LIFETIME: Duration = Duration::from_secs(60);
const MAX_OUTCOME_BYTES: u64 = 2 << 20;
const MAX_TEXT_CHARS: usize = 400;
/// How much longer than a call may take the client has to say how it ended.
const CLIENT_GRACE: Duration = Duration::from_secs(5);

/// A roller, and the way to it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Endpoint {
    pub(super) url: String,
    pub(super) proxy: Option<String>,
    /// The host and port of the proxy, or else of the roller.
    pub(super) first_hop: (String, u16),
    pub(super) timeout: Duration,
    pub(super) is_confined: bool,
}

/// The thread that uses it must outlive it, since its client ends with that thread.
pub(crate) struct Roller {
    endpoint: Endpoint,
    client: Option<Client>,
    addresses: Vec<SocketAddr>,
    resolved_at: Option<Instant>,
    date: Option<SystemTime>,
}

struct Client {
    channel: BufReader<UnixStream>,
    _process: Process,
}

pub(crate) fn url(text: &str) -> Result<Uri, &'static str> {
    (text.trim().parse::<Uri>().ok())
        .filter(|url| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some())
        .ok_or("write a whole URL, as in https://roller.example/v1/azimuth")
}

impl Endpoint {
    pub(crate) const USUAL_TIMEOUT: Duration = Duration::from_secs(10);

    pub(crate) fn new(url: &Uri, timeout: Duration) -> Result<Self> {
        let proxy = proxy::choose(url, |name| std::env::var(name).ok())?;
        let hop = proxy.as_ref().unwrap_or(url);
        let port =
            hop.port_u16().unwrap_or(if hop.scheme_str() == Some("https") { 443 } else { 80 });
        let first_hop = (hop.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(), port);
        let (url, proxy) = (url.to_string(), proxy.map(|proxy| proxy.to_string()));
        Ok(Self { url, proxy, first_hop, timeout, is_confined: true })
    }

    pub(crate) fn confined(self, is_confined: bool) -> Self {
        Self { is_confined, ..self }
    }
}

impl Roller {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, client: None, addresses: Vec::new(), resolved_at: None, date: None }
    }

    /// For each ship in turn, its keys, or why it has none that we can use.
    pub(crate) fn points(&mut self, ships: &[Ship]) -> Result<Vec<Result<Peer, String>>, Trouble> {
        let peer = |(&ship, point): (&Ship, Result<Point, String>)| {
            let Point { life, rift, pass, sponsor } = point.map_err(|why| quoted(&why))?;
            Ok(Peer { ship, life, rift, pass: pass.into(), sponsor })
        };
        match self.ask(Call::Points(ships.to_vec()))? {
            Answer::Points(points) if points.len() == ships.len() => {
                Ok(ships.iter().zip(points).map(peer).collect())
            }
            _ => Err(misfit()),
        }
    }

    pub(crate) fn point(&mut self, ship: Ship) -> Result<Result<Peer, String>, Trouble> {
        self.points(&[ship]).map(|mut points| points.remove(0))
    }

    /// The domains under which galaxies are named, as the roller spells them.
    pub(crate) fn domains(&mut self) -> Result<Vec<String>, Trouble> {
        let Answer::Domains(domains) = self.ask(Call::Domains)? else { return Err(misfit()) };
        Ok(domains)
    }

    /// The time that the server gave with its last answer.
    pub(crate) fn date(&self) -> Option<SystemTime> {
        self.date
    }

    fn ask(&mut self, call: Call) -> Result<Answer, Trouble> {
        let question = Question { addresses: self.resolve()?, call };
        // A client that was killed while it was idle is no fault of the roller's.
        let kept = self.client.take().filter(Client::is_alive);
        let asked =
            kept.map_or_else(|| Client::start(&self.endpoint), Ok).and_then(|mut client| {
                let outcome = client.ask(&question)?;
                self.client = Some(client);
                Ok(outcome)
            });
        let Outcome { date, answer } =
            asked.map_err(|error| format!("the roller's client has failed ({error})"))?;
        self.date = date;
        answer.map_err(|trouble| {
            self.resolved_at = None;
            let way = if self.endpoint.proxy.is_some() { ", by way of the proxy" } else { "" };
            Trouble { text: quoted(&trouble.text) + way, ..trouble }
        })
    }

    /// If the name stops resolving, its last addresses are still worth trying.
    fn resolve(&mut self) -> Result<Vec<SocketAddr>, Trouble> {
        if self.resolved_at.is_none_or(|at| at.elapsed() >= ADDRESS_LIFETIME) {
            match self.endpoint.first_hop.to_socket_addrs() {
                Ok(found) => self.addresses = found.take(MAX_ADDRESSES).collect(),
                Err(_) if !self.addresses.is_empty() => {}
                Err(error) => {
                    return Err(
                        format!("cannot find {} ({error})", self.endpoint.first_hop.0).into()
                    );
                }
            }
            self.resolved_at = Some(Instant::now());
        }
        Ok(self.addresses.clone())
    }
}

impl Client {
    fn start(endpoint: &Endpoint) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(endpoint.timeout.saturating_add(CLIENT_GRACE)))?;
        ours.set_write_timeout(Some(CLIENT_GRACE))?;
        let trust = TRUST_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        let mut command = process::this_program(Signal::SIGKILL);
        command.arg("roller-client").arg(theirs.as_raw_fd().to_string()).env_clear().envs(trust);
        process::bequeath(command.stdin(Stdio::null()).stdout(Stdio::null()), theirs.as_fd());
        let client =
            Self { channel: BufReader::new(ours), _process: Process::spawn(&mut command)? };
        client.send(endpoint).map(|()| client)
    }

    fn is_alive(&self) -> bool {
        use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
        let channel = PollFd::new(self.channel.get_ref().as_fd(), PollFlags::POLLIN);
        poll(&mut [channel], PollTimeout::ZERO) == Ok(0)
    }

    fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.channel.get_ref().write_all((serde_json::to_string(message)? + "\n").as_bytes())
    }

    fn ask(&mut self, question: &Question) -> io::Result<Outcome> {
        self.send(question)?;
        let mut line = Vec::new();
        self.channel.by_ref().take(MAX_OUTCOME_BYTES).read_until(b'\n', &mut line)?;
        serde_json::from_slice(&line).map_err(|_| io::Error::other("it gave no answer"))
    }
}

fn quoted(text: &str) -> String {
    printable(text).chars().take(MAX_TEXT_CHARS).collect()
}

fn misfit() -> Trouble {
    "the roller's client has answered another question".into()
}
