//! As the galaxy of a capture, we send what the real one sent.

use std::net::SocketAddr;

use mesa_io_driver::Config;
use mesa_serf_proto::pipe::{Head, Verdict};
use mesa_wire::stun::Stun;

use crate::net::{Net, STAR, ZOD};

const GALAXY_PORT: u16 = 31337;
const STAR_PORT: u16 = 41256;

fn local(port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], port))
}

/// Each packet's ports and bytes.
fn packets(name: &str) -> Vec<(u16, u16, Vec<u8>)> {
    let path = format!("{}/../tests/data/captures/{name}.json", env!("CARGO_MANIFEST_DIR"));
    let capture: serde_json::Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let packets = capture["packets"].as_array().unwrap().iter().map(|packet| {
        let port = |field: &str| packet[field].as_u64().unwrap() as u16;
        (port("from_port"), port("to_port"), hex::decode(packet["hex"].as_str().unwrap()).unwrap())
    });
    packets.collect()
}

fn replay(packets: &[(u16, u16, Vec<u8>)], judge: fn(&Head) -> Option<Verdict>) {
    let (mut net, galaxy) = (Net::new(), local(GALAXY_PORT));
    net.add(galaxy, ZOD, &Config::default());
    net.node(galaxy).judge = judge;
    net.route(galaxy, STAR, local(STAR_PORT));
    for (from, _, bytes) in packets.iter().filter(|packet| packet.1 == GALAXY_PORT) {
        net.send(local(*from), galaxy, bytes);
        net.run_for(std::time::Duration::from_millis(5));
    }
    assert!(packets.iter().any(|packet| packet.0 == GALAXY_PORT));
    for port in [STAR_PORT, 31338] {
        let sent = packets.iter().filter(|packet| (packet.0, packet.1) == (GALAXY_PORT, port));
        let expected: Vec<_> = sent.map(|packet| hex::encode(&packet.2)).collect();
        let got: Vec<_> = net.collect(local(port)).iter().map(hex::encode).collect();
        assert_eq!(got, expected);
    }
}

#[test]
fn relays_byte_for_byte_with_or_without_the_publishers_key() {
    for name in ["relay-1frag", "relay-5frag", "relay-poke", "relay-then-direct"] {
        replay(&packets(name), |_| Some(Verdict::Authentic));
        replay(&packets(name), |_| Some(Verdict::Unknown));
    }
}

#[test]
fn answers_stun_byte_for_byte() {
    let mut packets = packets("sponsor-ping-stun");
    packets.retain(|packet| Stun::decode(&packet.2).is_some());
    replay(&packets, |_| None);
}
