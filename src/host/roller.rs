//! Asking a roller, over JSON-RPC, what Azimuth says of a ship.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mesa_serf_proto::host::Peer;
use mesa_wire::Ship;
use serde_json::{Value, json};
use ureq::http::Uri;
use ureq::tls::TlsConfig;

const MAX_ANSWER_BYTES: u64 = 1 << 20;
const MAX_QUOTED_CHARS: usize = 200;
const KEY_BYTES: usize = 32;

pub(crate) struct Roller {
    url: Uri,
    agent: ureq::Agent,
}

/// What a roller that answered had to say.
#[derive(Debug, PartialEq)]
pub(crate) enum Point {
    Keyed(Peer),
    /// Why it gives no keys that we can use.
    Keyless(String),
}

pub(crate) fn url(text: &str) -> Result<Uri, &'static str> {
    (text.trim().parse::<Uri>().ok())
        .filter(|url| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some())
        .ok_or("write a whole URL, as in https://roller.example/v1/roller")
}

impl Roller {
    pub(crate) fn new(url: Uri, timeout: Duration) -> Self {
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        #[allow(deprecated, reason = "its successor needs a far longer C build")]
        let crypto = Arc::new(rustls::crypto::ring::default_provider());
        let config = ureq::Agent::config_builder()
            .timeout_global(Some(timeout))
            // Whoever answers is trusted for keys, so it must be the server that was named.
            .max_redirects(0)
            .http_status_as_error(false)
            .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local))
            .tls_config(TlsConfig::builder().unversioned_rustls_crypto_provider(crypto).build());
        Self { url, agent: config.build().into() }
    }

    /// An error means that asking again may help.
    pub(crate) fn point(&self, ship: Ship) -> Result<Point> {
        let call = json!({
            "jsonrpc": "2.0", "id": "mesa", "method": "getPoint", "params": { "ship": ship },
        });
        let request = self.agent.post(&self.url).content_type("application/json");
        let mut response = request.send(call.to_string()).map_err(explain)?;
        let status = response.status();
        ensure!(status.is_success(), "the roller answers with HTTP status {}", status.as_u16());
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
        let answer = serde_json::from_slice(&body.map_err(explain)?);
        read_point(ship, &answer.ok().context("the roller's answer is not JSON")?)
    }
}

fn explain(error: ureq::Error) -> anyhow::Error {
    let tls = match &error {
        ureq::Error::Io(error) => error.get_ref().and_then(|cause| cause.downcast_ref()),
        _ => None,
    };
    // An error may quote the names in a certificate.
    let quote = |error: &dyn Display| crate::terminal::output::printable(&error.to_string());
    match (tls, &error) {
        (Some(rustls::Error::InvalidCertificate(why)), _) => {
            anyhow!("the roller's certificate is not trusted ({})", quote(why))
        }
        (_, ureq::Error::BodyExceedsLimit(_)) => {
            anyhow!("the roller's answer is longer than {MAX_ANSWER_BYTES} bytes")
        }
        _ => anyhow!("the roller does not answer ({})", quote(&error)),
    }
}

fn read_point(ship: Ship, answer: &Value) -> Result<Point> {
    if let Some(error) = answer.get("error").filter(|error| !error.is_null()) {
        let message = error["message"].as_str().unwrap_or("an error");
        let message: String = message.chars().take(MAX_QUOTED_CHARS).collect();
        let message = crate::terminal::output::printable(&message);
        if message.to_ascii_lowercase().contains("not found") {
            return Ok(Point::Keyless("the roller does not know it".into()));
        }
        bail!("the roller says: {message}");
    }
    let network = &answer["result"]["network"];
    let malformed = |field: &str| format!("the roller's answer has no usable `{field}`");
    let field = |value: &Value, name: &str| {
        let number = value.as_u64().or_else(|| value.as_str()?.replace('.', "").parse().ok());
        number.and_then(|number| u32::try_from(number).ok()).with_context(|| malformed(name))
    };
    let keys = &network["keys"];
    let life = field(&keys["life"], "life")?;
    if life == 0 {
        return Ok(Point::Keyless("it has no keys yet".into()));
    }
    let suite = field(&keys["suite"], "suite")?;
    if suite != 1 {
        return Ok(Point::Keyless(format!("its keys are of suite {suite}, and only 1 is known")));
    }
    let key = |name| key(&keys[name]).with_context(|| malformed(name));
    let pass = [&b"b"[..], &key("auth")?, &key("crypt")?].concat().into();
    let sponsor = match &network["sponsor"] {
        sponsor if sponsor["has"] == true => Some(Ship::new(field(&sponsor["who"], "who")?.into())),
        _ => None,
    };
    Ok(Point::Keyed(Peer { ship, life, rift: field(&network["rift"], "rift")?, pass, sponsor }))
}

/// A key is written as a number, so its bytes are backwards and its leading zeros may be missing.
fn key(value: &Value) -> Option<[u8; KEY_BYTES]> {
    let digits = value.as_str()?.strip_prefix("0x")?.replace('.', "");
    let mut key = [0; KEY_BYTES];
    hex::decode_to_slice(format!("{digits:0>0$}", 2 * KEY_BYTES), &mut key).ok()?;
    key.reverse();
    Some(key)
}
