//! Every legacy packet in the captures must decode, open or verify, and be made again exactly.

use std::collections::BTreeMap;
use std::fs;

use mesa_wire::Ship;
use mesa_wire::legacy::{Kind, Packet, Plaintext, Request, Response, Sealed};
use serde_json::Value;

use super::ames::Channel;
use super::fine::Name;
use crate::crypto::Ring;

const CAPTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/captures");

fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

/// Gives `check` each datagram that is neither Mesa nor STUN, its entry, and its capture's keys.
fn for_each_packet(mut check: impl FnMut(&[u8], &Value, &BTreeMap<Ship, Ring>)) {
    for file in fs::read_dir(CAPTURES).unwrap() {
        let capture: Value =
            serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        let rings = capture["ships"].as_array().unwrap().iter().map(|ship| {
            let name = ship["patp"].as_str().unwrap().parse().unwrap();
            (name, Ring::from_atom_bytes(&bytes(&ship["ring"])).unwrap())
        });
        let rings = rings.collect();
        for entry in capture["packets"].as_array().unwrap() {
            let datagram = bytes(&entry["hex"]);
            if ![[0, 2, 0xe0, 0x67], [0x21, 0x12, 0xa4, 0x42]]
                .iter()
                .any(|it| datagram[4..8] == *it)
            {
                check(&datagram, entry, &rings);
            }
        }
    }
}

#[test]
fn every_captured_packet_is_read_and_made_again() {
    let (mut opened, mut verified) = (0, 0);
    for_each_packet(|datagram, entry, rings| {
        let packet = Packet::decode(datagram).unwrap();
        assert_eq!(packet.encode(), datagram);
        let ships = [packet.sender, packet.receiver];
        match packet.kind {
            Kind::Request => {
                assert_eq!(Request::decode(packet.content).unwrap().encode(), packet.content);
            }
            Kind::Response => {
                let response = Response::decode(packet.content).unwrap();
                assert_eq!(response.encode(), packet.content);
                let (name, _) = Name::parse(packet.sender, 0, 1, response.request.path).unwrap();
                let statement = name.fragment_statement(response.request.number, response.data);
                assert_eq!(rings[&packet.sender].sign(&statement), response.signature);
                verified += 1;
            }
            _ if entry["decrypted"].is_null() => assert!(packet.sender.number() >> 64 > 0),
            Kind::Fragment | Kind::Ack => {
                let secret = rings[&ships[0]].shared_secret(&rings[&ships[1]].pass());
                let (sealed, jam) =
                    (Sealed::decode(packet.content).unwrap(), bytes(&entry["decrypted"]));
                let mut channel = Channel::new(&secret, ships, [1, 1]);
                assert_eq!(channel.open(sealed.clone()).unwrap(), jam);
                assert_eq!(channel.seal(Plaintext::decode(&jam).unwrap().encode()), sealed);
                assert_eq!(Channel::new(&secret, ships, [17, 1]).open(sealed), None);
                opened += 1;
            }
        }
    });
    assert!(opened > 50 && verified > 10, "{opened} and {verified}");
}

#[test]
fn no_truncation_decodes_and_no_cut_content_panics() {
    for_each_packet(|datagram, _, _| {
        let content = Packet::decode(datagram).unwrap().content;
        for length in 0..datagram.len() {
            assert!(Packet::decode(&datagram[..length]).is_err());
            let cut = &content[..length.min(content.len())];
            let _ = (Sealed::decode(cut), Request::decode(cut), Response::decode(cut));
        }
    });
}

#[test]
fn a_fine_name_has_one_spelling() {
    let parse = |text| Name::parse(Ship::new(0), 0, 1, text).map(|(_, path)| path.to_string());
    assert_eq!(parse("/~zod/0/1/a//b").as_deref(), Some("/a//b"));
    assert_eq!(parse("/~zod/0/1").as_deref(), Some("/"));
    for text in ["/~zod/0/1/", "/~zod/0/10/a", "/~zod/1/1/a", "/~nec/0/1/a", "/~zod/0/1/\u{1b}"] {
        assert_eq!(parse(text), None, "{text}");
    }
}
