//! `mesa peer sync`, against a roller of our own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use mesa_serf_proto::host::{Audience, Peer, Space};
use mesa_wire::Ship;
use mesa_wire::packet::{Body, Packet};
use mesa_wire::stun::Stun;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};

use crate::support::{BUD, Job, Keys, Launch, NEC, Node, STAR, Socket, ZOD, noun, wait_for};

const PATIENT: [&str; 2] = ["--timeout", "180"];

struct Roller(TcpListener);

/// A `getPoint` that awaits its answer.
struct Call {
    ship: Ship,
    stream: TcpStream,
}

impl Roller {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn sync(&self, node: &Node, args: &[&str]) -> Job {
        let url = format!("http://{}/v1/roller", self.0.local_addr().unwrap());
        // A call must outlast whatever the test does before it answers.
        let patience = if args.contains(&"--timeout") { &[][..] } else { &PATIENT };
        Job::start(node.command(&["peer", "sync", "--roller", &url]).args(args).args(patience))
    }

    fn call(&self) -> Call {
        let mut reader = BufReader::new(wait_for("a call", || self.0.accept().ok()).0);
        let lines = reader.by_ref().lines().map(|line| line.unwrap().to_ascii_lowercase());
        let headers: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let length = headers.iter().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.unwrap().parse().unwrap()];
        reader.read_exact(&mut body).unwrap();
        let call: Value = serde_json::from_slice(&body).unwrap();
        assert_eq!((&call["jsonrpc"], &call["method"]), (&json!("2.0"), &json!("getPoint")));
        let ship = call["params"]["ship"].as_str().unwrap().parse().unwrap();
        Call { ship, stream: reader.into_inner() }
    }

    /// The next call about `ship`. The roller knows no other.
    fn call_about(&self, ship: Ship) -> Call {
        loop {
            match self.call() {
                call if call.ship == ship => return call,
                call => call.answer(200, &error(-32000, "Resource not found")),
            }
        }
    }
}

impl Call {
    fn answer(mut self, status: u16, body: &str) {
        let length = body.len();
        let head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {length}");
        self.stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    }
}

fn point(peer: &Peer) -> String {
    let mut pass = peer.pass.bytes().to_vec();
    pass.resize(65, 0);
    let number = |key: &[u8]| {
        let digits = hex::encode(key.iter().rev().copied().collect::<Vec<_>>());
        format!("0x{}", digits.trim_start_matches('0'))
    };
    let (auth, crypt) = (number(&pass[1..33]), number(&pass[33..]));
    let keys = json!({ "life": peer.life.to_string(), "suite": "1", "auth": auth, "crypt": crypt });
    let who = peer.sponsor.unwrap_or(peer.ship.default_sponsor()).number() as u32;
    let sponsor = json!({ "has": true, "who": who });
    let network = json!({ "rift": peer.rift.to_string(), "keys": keys, "sponsor": sponsor });
    json!({ "jsonrpc": "2.0", "id": "mesa", "result": { "network": network } }).to_string()
}

fn error(code: i32, message: &str) -> String {
    json!({ "jsonrpc": "2.0", "id": "mesa", "error": { "code": code, "message": message } })
        .to_string()
}

#[test]
fn supplies_keys_when_they_are_needed_and_follows_their_changes() {
    let (reader, star, roller) = (Node::start(NEC), Node::start(STAR), Roller::new());
    star.host().publish(Audience::Public, "/a", &noun("[%atom 7]"));
    let mut host = reader.host();
    let read = host.start_read(star.source(Space::Public, "/a"));
    let sync = roller.sync(&reader, &["--interval", "0.3"]);
    roller.call_about(STAR).answer(503, "");
    roller.call_about(STAR).answer(200, &point(&star.identity()));
    assert_eq!(host.value(&read), noun("[%atom 7]"));
    assert!(sync.stderr().contains("HTTP status 503"));

    let newer = Peer { sponsor: Some(BUD), ..Node::start(Keys::new(STAR, 3, 1)).identity() };
    roller.call_about(STAR).answer(200, &point(&newer));
    roller.call_about(BUD).answer(200, &error(-32000, "Resource not found"));
    let listed = &reader.run(&["peer", "list", "--json"]).json()[0];
    let expected = [json!(3), json!(1), json!("~bud")];
    assert_eq!(["life", "rift", "sponsor"].map(|field| listed[field].clone()), expected);
}

#[test]
fn each_way_that_a_roller_can_fail_has_its_own_line_and_adds_no_peer() {
    let (node, roller, zod) = (Node::start(NEC), Roller::new(), Node::start(ZOD).identity());
    let good = point(&zod);
    for (status, body, cause) in [
        (500, String::new(), "HTTP status 500"),
        (302, String::new(), "HTTP status 302"),
        (200, "<html>".to_owned(), "not JSON"),
        (200, "{}".to_owned(), "no usable `life`"),
        (200, error(-32000, "Resource not found"), "does not know it"),
        (200, error(-32601, "Method not found"), "no method `getPoint`"),
        (200, error(-32603, "busy\n\u{1b}[2J"), "the roller says: busy"),
        (200, point(&Peer { life: 0, ..zod.clone() }), "no keys yet"),
        (200, good.replace(r#""suite":"1""#, r#""suite":"2""#), "suite 2"),
        (200, good.replace(r#""auth":"0x"#, r#""auth":"0xfffff"#), "no usable `auth`"),
    ] {
        let sync = roller.sync(&node, &["zod"]);
        roller.call().answer(status, &body);
        sync.finish().refusal(cause);
    }
    let sync = roller.sync(&node, &["zod", "--timeout", "0.5"]);
    sync.finish().refusal("does not answer");
    assert_eq!(node.run(&["peer", "list", "--json"]).json(), json!([]));

    let roller = Roller::new();
    let sync = roller.sync(&node, &["zod"]);
    roller.call().answer(200, &good);
    assert_eq!(sync.finish().text(), "~zod life 1 rift 0\n");
}

#[test]
fn a_ship_keeps_in_touch_with_the_sponsor_that_its_own_point_names() {
    let (roller, bud) = (Roller::new(), Socket::new());
    let star = Launch::new(STAR).flags(&["--galaxy", &format!("bud={}", bud.address())]).start();
    let _sync = roller.sync(&star, &[]);
    roller.call_about(STAR).answer(200, &point(&Peer { sponsor: Some(BUD), ..star.identity() }));
    let (request, from) = bud.receive();
    assert!(matches!(Stun::decode(&request), Some(Stun::Request { .. })) && from == star.address);
    // It needs that sponsor's keys to ping it.
    roller.call_about(BUD).answer(200, &point(&Node::start(BUD).identity()));
    let ping = std::iter::repeat_with(|| bud.receive().0).find(|it| Stun::decode(it).is_none());
    let ping = ping.unwrap();
    let body = Packet::decode(&ping).unwrap().body;
    assert!(matches!(body, Body::Poke { ack, .. } if ack.ship == BUD));
}

#[test]
fn a_roller_with_a_certificate_that_no_one_vouches_for_is_asked_nothing() {
    let (node, Roller(listener)) = (Node::start(NEC), Roller::new());
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
    #[allow(deprecated, reason = "it is the provider that the command uses")]
    let crypto = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(crypto)
        .with_safe_default_protocol_versions()
        .and_then(|it| {
            it.with_no_client_auth().with_single_cert(vec![own.cert.into()], key.into())
        });

    let url = format!("https://{}/v1/roller", listener.local_addr().unwrap());
    let sync = Job::start(node.command(&["peer", "sync", "zod", "--roller", &url]).args(PATIENT));
    let mut stream = wait_for("a call", || listener.accept().ok()).0;
    let mut server = rustls::ServerConnection::new(config.unwrap().into()).unwrap();
    assert!(server.complete_io(&mut stream).is_err());
    sync.finish().refusal("the roller's certificate is not trusted");
}
