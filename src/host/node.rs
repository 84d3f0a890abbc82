//! The command's connection to a running node, with its deadline and its way back after a restart.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use mesa_serf_proto::host::{Client, Error, Failure, Reply, Request, RequestId, VERSION};

use crate::terminal::interrupt;
use crate::terminal::progress::Progress;

/// Long enough for `mesa run & mesa get …` to work, short enough not to delay an honest error.
const CONNECT_PATIENCE: Duration = Duration::from_millis(500);
const RECONNECT_PATIENCE: Duration = Duration::from_secs(10);
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// The longest that a signal can go unnoticed.
const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Node {
    pier: PathBuf,
    client: Client,
    timeout: Option<(Instant, Duration)>,
    pub(crate) progress: Progress,
}

#[derive(Debug, thiserror::Error)]
#[error("the node stopped before it answered; check `mesa status`, then run this again")]
struct Lost;

impl Node {
    pub(crate) fn connect(pier: &Path) -> Result<Self> {
        let shown = pier.display();
        let client = connect_within(pier, CONNECT_PATIENCE, interrupt::check)?.ok_or_else(|| {
            anyhow!("no node is running on the pier {shown}; start one with `mesa run --pier {shown}`")
        })?;
        Ok(Self { pier: pier.to_owned(), client, timeout: None, progress: Progress::default() })
    }

    /// Another connection to the node, with the same deadline.
    pub(crate) fn connect_again(&self) -> Result<Self> {
        let client = connect_within(&self.pier, CONNECT_PATIENCE, || self.check())?.ok_or(Lost)?;
        let (pier, timeout) = (self.pier.clone(), self.timeout);
        Ok(Self { pier, client, timeout, progress: Progress::default() })
    }

    /// Makes sure of the connection, between requests that must not be sent twice.
    pub(crate) fn reconnect_if_lost(&mut self) -> Result<()> {
        self.across_restarts(|node| node.try_receive().map(drop))
    }

    pub(crate) fn pier(&self) -> &Path {
        &self.pier
    }

    /// Makes every wait fail once this long has passed, counting from now.
    pub(crate) fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout.map(|timeout| (Instant::now(), timeout));
    }

    /// Fails if the time is up, or a signal has come.
    pub(crate) fn check(&self) -> Result<()> {
        interrupt::check()?;
        match (self.timeout, self.progress.held_up_by()) {
            (Some((start, timeout)), reason) if start.elapsed() >= timeout => {
                let reason = reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
                bail!("timed out after {} s{reason}", timeout.as_secs_f64())
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn send(&mut self, request: Request) -> Result<RequestId> {
        self.client.send(request).map_err(explain)
    }

    /// The next reply to any request. Progress is shown as it passes.
    pub(crate) fn receive(&mut self) -> Result<(RequestId, Reply)> {
        loop {
            self.check()?;
            match self.client.receive_timeout(TICK).map_err(explain)? {
                None | Some((_, Reply::Hello { .. })) => {}
                Some((id, reply)) => {
                    self.progress.show(&reply);
                    return Ok((id, reply));
                }
            }
        }
    }

    /// The next reply, if it has come already.
    pub(crate) fn try_receive(&mut self) -> Result<Option<(RequestId, Reply)>> {
        self.client.receive_timeout(Duration::ZERO).map_err(explain)
    }

    /// The next reply, if one comes before `deadline`.
    pub(crate) fn receive_until(
        &mut self,
        deadline: Instant,
    ) -> Result<Option<(RequestId, Reply)>> {
        match deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            Some(left) => self.client.receive_timeout(left).map_err(explain),
            None => Ok(None),
        }
    }

    /// Sends a request and waits for its outcome, dropping any replies to earlier ones.
    pub(crate) fn call(&mut self, request: Request) -> Result<Reply> {
        let sent = self.send(request)?;
        loop {
            match self.receive()? {
                (id, _) if id != sent => {}
                (_, Reply::Progress { .. } | Reply::Waiting { .. }) => {}
                (_, Reply::Fail(failure)) => return Err(failure.into()),
                (_, reply) => return Ok(reply),
            }
        }
    }

    /// Calls with a request whose answer is `%okay`.
    pub(crate) fn perform(&mut self, request: Request) -> Result<()> {
        match self.call(request)? {
            Reply::Okay => Ok(()),
            _ => Err(unexpected()),
        }
    }

    /// Runs `attempt`, and runs it again on a new connection whenever the node restarts.
    pub(crate) fn across_restarts<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        loop {
            match attempt(self) {
                Err(error) if error.is::<Lost>() => {
                    thread::sleep(RETRY_PAUSE);
                    let client = connect_within(&self.pier, RECONNECT_PATIENCE, || self.check())?;
                    self.client = client.ok_or(error)?;
                }
                outcome => return outcome,
            }
        }
    }
}

/// Whether it is the node's failure of this kind.
pub(crate) fn has_tag(error: &anyhow::Error, tag: &str) -> bool {
    error.downcast_ref::<Failure>().is_some_and(|failure| failure.tag == tag)
}

pub(crate) fn unexpected() -> anyhow::Error {
    anyhow!("the node's answer does not fit the request; restart it with this version of mesa")
}

fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Io(_) => Lost.into(),
        Error::Failed(failure) => failure.into(),
        other => other.into(),
    }
}

/// Gives nothing if no node comes up in time.
fn connect_within(
    pier: &Path,
    patience: Duration,
    check: impl Fn() -> Result<()>,
) -> Result<Option<Client>> {
    let start = Instant::now();
    while start.elapsed() < patience {
        match Client::connect(pier) {
            // The greeting asks to be told whenever a request is held up. If it cannot be sent,
            // the next request fails the same way.
            Ok(mut client) => {
                let _ = client.send(Request::Hello { version: VERSION });
                return Ok(Some(client));
            }
            Err(Error::Io(error))
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {}
            Err(error) => {
                let pier = pier.display();
                bail!("cannot reach the pier {pier}: {error}; check --pier, and run as its owner");
            }
        }
        check()?;
        thread::sleep(RETRY_PAUSE);
    }
    Ok(None)
}
