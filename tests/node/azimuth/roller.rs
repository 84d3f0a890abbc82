//! A roller of our own, which answers as `app/roller-rpc.hoon` and `app/azimuth-rpc.hoon` do.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use mesa_keyholder::NewKeys;
use mesa_wire::{Atom, Ship};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Keys, scratch};

/// The name in its certificate, besides 127.0.0.1.
pub(super) const NAME: &str = "roller.test";
pub(super) const DOMAIN: &str = "ships.test";

pub(super) struct Roller {
    pub(super) address: SocketAddr,
    state: Arc<Mutex<State>>,
    directory: TempDir,
}

#[derive(Default)]
pub(super) struct State {
    points: BTreeMap<Ship, Value>,
    /// The ships of each request, in order.
    pub(super) requests: Vec<Vec<Ship>>,
    /// A status and a body to give in place of every answer.
    pub(super) fault: Option<(u16, &'static str)>,
    /// A request is never answered if it names a ship for which this holds.
    pub(super) hangs_on: Option<fn(Ship) -> bool>,
    pub(super) refuses_batches: bool,
    pub(super) clock_lead: Duration,
}

impl Roller {
    pub(super) fn start() -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub(super) fn on(listener: TcpListener) -> Self {
        let names = [NAME, "127.0.0.1"].map(str::to_owned);
        let own = rcgen::generate_simple_self_signed(names).unwrap();
        let (address, directory) = (listener.local_addr().unwrap(), scratch());
        fs::write(directory.path().join("trusted.pem"), own.cert.pem()).unwrap();
        let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
        #[allow(deprecated, reason = "it is the provider that the command uses")]
        let crypto = Arc::new(rustls::crypto::ring::default_provider());
        let config =
            ServerConfig::builder_with_provider(crypto).with_safe_default_protocol_versions();
        let config = config.unwrap().with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![own.cert.into()], key.into()).unwrap());
        let state = Arc::new(Mutex::default());
        let shared = state.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (tls, state) = (ServerConnection::new(config.clone()).unwrap(), shared.clone());
                thread::spawn(move || serve(BufReader::new(StreamOwned::new(tls, stream)), &state));
            }
        });
        Self { address, state, directory }
    }

    pub(super) fn url(&self) -> String {
        format!("https://{}/v1/azimuth", self.address)
    }

    pub(super) fn certificate(&self) -> PathBuf {
        self.directory.path().join("trusted.pem")
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub(super) fn calls_about(&self, picks: impl Fn(Ship) -> bool) -> usize {
        self.state().requests.iter().flatten().filter(|&&ship| picks(ship)).count()
    }

    pub(super) fn set(&self, keys: impl Into<Keys>) {
        let keys = keys.into();
        self.set_under(keys.ship.default_sponsor(), keys);
    }

    pub(super) fn set_under(&self, sponsor: Ship, keys: Keys) {
        self.set_point(keys.ship, keys.life, keys.rift, pass(&keys).bytes(), sponsor);
    }

    /// A ship that has been spawned, and has never been given keys.
    pub(super) fn spawn_ship(&self, ship: Ship) {
        self.set_point(ship, 0, 0, &[], ship.default_sponsor());
    }

    fn set_point(&self, ship: Ship, life: u32, rift: u32, pass: &[u8], sponsor: Ship) {
        let mut pass = pass.to_vec();
        pass.resize(65, 0);
        let [auth, crypt] = [&pass[1..33], &pass[33..]]
            .map(|key| format!("0x{}", hex::encode(Vec::from_iter(key.iter().rev().copied()))));
        let suite = life.min(1).to_string();
        let network = json!({
            "rift": rift.to_string(),
            "keys": { "life": life.to_string(), "suite": suite, "auth": auth, "crypt": crypt },
            "sponsor": { "has": true, "who": sponsor.number() as u32, "patp": sponsor },
        });
        self.state().points.insert(ship, json!({ "dominion": "l2", "network": network }));
    }
}

fn pass(Keys { ship, life, rift, ring }: &Keys) -> Atom {
    let seeds = ring[1..].as_chunks().0.try_into().unwrap();
    NewKeys::new(*ship, *life, *rift, seeds).pass
}

fn serve(mut stream: BufReader<impl Read + Write>, state: &Mutex<State>) -> io::Result<()> {
    loop {
        let lines = stream.by_ref().lines().map_while(Result::ok).map(|it| it.to_ascii_lowercase());
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let Some(length) = length else { return Ok(()) };
        let mut body = vec![0; length.parse().unwrap()];
        stream.read_exact(&mut body)?;
        let (path, request) = (head[0].split(' ').nth(1).unwrap(), serde_json::from_slice(&body)?);
        let (answer, date) = {
            let mut state = state.lock().unwrap();
            (state.answer(path, &request), SystemTime::now() + state.clock_lead)
        };
        let Some((status, body)) = answer else { continue };
        let (date, length) = (httpdate::fmt_http_date(date), body.len());
        let head = format!("HTTP/1.1 {status} X\r\ndate: {date}\r\ncontent-length: {length}");
        stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        stream.get_mut().flush()?;
    }
}

impl State {
    fn answer(&mut self, path: &str, request: &Value) -> Option<(u16, String)> {
        let calls = request.as_array().map_or(std::slice::from_ref(request), Vec::as_slice);
        let ship = |call: &Value| call["params"]["ship"].as_str()?.parse::<Ship>().ok();
        self.requests.push(calls.iter().filter_map(ship).collect());
        if self.hangs_on.is_some_and(|hangs| calls.iter().filter_map(ship).any(hangs)) {
            return None;
        } else if let Some((status, body)) = self.fault {
            return Some((status, body.into()));
        } else if self.refuses_batches && request.is_array() {
            return Some((413, String::new()));
        } else if !path.starts_with("/v1/") || calls.iter().any(|call| !call["id"].is_string()) {
            return Some((404, String::new()));
        }
        let answer = |call: &Value| {
            let result = match (call["method"].as_str(), path) {
                _ if !call["params"].is_object() => Err((-32602, "Invalid params")),
                (Some("getPoint"), "/v1/azimuth" | "/v1/roller") => {
                    let point = ship(call).and_then(|ship| self.points.get(&ship));
                    point.cloned().ok_or((-32000, "Resource not found"))
                }
                (Some("getDns"), "/v1/azimuth") => Ok(json!([DOMAIN, DOMAIN, DOMAIN])),
                _ => Err((-32601, "Method not found")),
            };
            let (field, value) = match result {
                Ok(result) => ("result", result),
                Err((code, message)) => ("error", json!({ "code": code, "message": message })),
            };
            json!({ "jsonrpc": "2.0", "id": call["id"], field: value })
        };
        let answers =
            if request.is_array() { calls.iter().map(answer).collect() } else { answer(request) };
        Some((200, answers.to_string()))
    }
}
