//! The process that speaks TLS, HTTP and JSON with a roller. It can open no file, and can connect
//! to one port only. Its parent asks and is answered in lines of JSON.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};

use super::roller::Endpoint;
use super::rpc::{Answer, Call, Trouble};
use crate::sandbox::{self, Role};
use crate::supervisor::process;

const MAX_ANSWER_BYTES: u64 = 1 << 20;
/// The variables by which OpenSSL, and so most programs, are told which certificates to trust.
pub(super) const TRUST_VARIABLES: [&str; 2] = ["SSL_CERT_FILE", "SSL_CERT_DIR"];

#[derive(clap::Args)]
pub(crate) struct Args {
    parent: RawFd,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Question {
    /// Where the roller or its proxy is. The system's resolver needs more than the sandbox allows.
    pub(super) addresses: Vec<SocketAddr>,
    pub(super) call: Call,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Outcome {
    /// The time by the server's clock.
    pub(super) date: Option<SystemTime>,
    pub(super) answer: Result<Answer, Trouble>,
}

#[derive(Clone, Debug, Default)]
struct Given(Arc<Mutex<Vec<SocketAddr>>>);

/// The first line is the [`Endpoint`], which may hold passwords and so is not an argument.
pub(crate) fn run(args: &Args) -> Result<()> {
    let ([parent], _) = process::inherit([args.parent], None)?;
    let parent = UnixStream::from(parent);
    let mut lines = BufReader::new(&parent).lines();
    let endpoint: Endpoint = serde_json::from_str(&lines.next().context("no roller was named")??)?;
    let given = Given::default();
    let agent = agent(&endpoint, given.clone())?;
    nix::sys::prctl::set_name(c"mesa-roller")?;
    if endpoint.is_confined {
        sandbox::enter(Role::RollerClient { port: endpoint.first_hop.1 });
    }
    for line in lines {
        let Question { addresses, call } = serde_json::from_str(&line?)?;
        *given.0.lock().unwrap_or_else(PoisonError::into_inner) = addresses;
        let response =
            agent.post(&endpoint.url).content_type("application/json").send(call.encode());
        let date = response
            .as_ref()
            .ok()
            .and_then(|it| httpdate::parse_http_date(header(it, "date")?).ok());
        let answer = response.map_err(explain).and_then(|response| read(&call, response));
        let line = serde_json::to_string(&Outcome { date, answer })? + "\n";
        if (&parent).write_all(line.as_bytes()).is_err() {
            break;
        }
    }
    Ok(())
}

fn agent(endpoint: &Endpoint, resolver: Given) -> Result<ureq::Agent> {
    #[allow(deprecated, reason = "its successor needs a far longer C build")]
    let crypto = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(crypto).root_certs(roots());
    let config = ureq::Agent::config_builder()
        .timeout_global(Some(endpoint.timeout))
        // Whoever answers is trusted for keys, so it must be the server that was named.
        .max_redirects(0)
        .http_status_as_error(false)
        .proxy(endpoint.proxy.as_deref().map(ureq::Proxy::new).transpose()?)
        .tls_config(tls.build());
    Ok(ureq::Agent::with_parts(config.build(), DefaultConnector::default(), resolver))
}

/// The system's certificates, or Mozilla's on a machine that has none.
fn roots() -> RootCerts {
    let system = rustls_native_certs::load_native_certs().certs;
    if system.is_empty() && TRUST_VARIABLES.iter().all(|name| std::env::var_os(name).is_none()) {
        return RootCerts::WebPki;
    }
    system.iter().map(|der| Certificate::from_der(der).to_owned()).into()
}

fn header<'a>(response: &'a Response<ureq::Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

fn read(call: &Call, mut response: Response<ureq::Body>) -> Result<Answer, Trouble> {
    let status = response.status().as_u16();
    let meaning = match status {
        200..300 => {
            let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
            return call.read_answer(&body.map_err(explain)?);
        }
        300..400 => ", a redirect, which is not followed",
        404 => ", so the URL's path may be wrong",
        429 => ", as it has had too many calls",
        _ => "",
    };
    Err(Trouble {
        text: format!("the roller answers with HTTP status {status}{meaning}"),
        retry_after: header(&response, "retry-after").and_then(|it| it.trim().parse().ok()),
    })
}

fn explain(error: ureq::Error) -> Trouble {
    let tls = match &error {
        ureq::Error::Io(error) => error.get_ref().and_then(|cause| cause.downcast_ref()),
        _ => None,
    };
    match (tls, &error) {
        (Some(rustls::Error::InvalidCertificate(why)), _) => {
            format!("the roller's certificate is not trusted ({why})")
        }
        (_, ureq::Error::BodyExceedsLimit(_)) => {
            format!("the roller's answer is longer than {MAX_ANSWER_BYTES} bytes")
        }
        _ => format!("the roller does not answer ({error})"),
    }
    .into()
}

impl Resolver for Given {
    fn resolve(
        &self,
        _: &Uri,
        _: &ureq::config::Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut found = self.empty();
        for &address in self.0.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            found.push(address);
        }
        Ok(found)
    }
}
