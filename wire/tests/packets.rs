//! The packet codec against the traffic of real ships, and at the edges of each field's width.

use std::fs;

use mesa_wire::Ship;
use mesa_wire::lockstep::{Verifier, carries_pair, first_page_root, fragment_count};
use mesa_wire::packet::{
    Auth, Body, Data, MAX_PACKET_BYTES, Name, Packet, PacketError, Part, set_checksums,
};
use serde_json::Value;

const CAPTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/captures");
const COOKIE: [u8; 4] = [0x00, 0x02, 0xe0, 0x67];
const NEXT_HOP_BITS: u8 = 0b1100;
const NAME: Name<'static> =
    Name { ship: Ship::new(0), rift: 0, bloq: 13, part: Part::First, path: b"publ/1/a" };

#[test]
fn every_captured_packet_decodes_and_encodes_to_the_same_bytes() {
    let mut kinds_seen = [false; 3];
    for (capture, mut datagram) in mesa_datagrams() {
        let packet = Packet::decode(&datagram).unwrap_or_else(|error| panic!("{capture}: {error}"));
        let kind = match packet.body {
            Body::Page { .. } => 0,
            Body::Peek(_) => 1,
            Body::Poke { .. } => 2,
        };
        kinds_seen[kind] = true;
        let encoded = packet.encode();
        if kind != 0 {
            // Only a page has a next hop. On other packets real ships leave noise here.
            datagram[0] &= !NEXT_HOP_BITS;
        }
        assert_eq!(hex::encode(encoded), hex::encode(datagram), "{capture}");
    }
    assert_eq!(kinds_seen, [true; 3]);
}

#[test]
fn legacy_and_stun_packets_are_foreign() {
    let foreign: Vec<_> = all_datagrams().filter(|(_, datagram)| !is_mesa(datagram)).collect();
    assert!(!foreign.is_empty());
    for (capture, datagram) in foreign {
        assert_eq!(Packet::decode(&datagram), Err(PacketError::Foreign), "{capture}");
    }
}

/// `parse` skips the checksum, which would otherwise hide a lax parser.
#[test]
fn every_truncation_and_extension_is_refused() {
    for (capture, mut datagram) in mesa_datagrams() {
        for length in 0..datagram.len() {
            let cut = Packet::parse(&datagram[..length]);
            assert_eq!(cut, Err(PacketError::Truncated), "{capture} cut to {length}");
        }
        datagram.push(0);
        assert_eq!(Packet::parse(&datagram), Err(PacketError::Trailing), "{capture}");
    }
}

#[test]
fn damage_fails_the_checksum_and_never_panics_the_parser() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (capture, datagram) in mesa_datagrams() {
        for _ in 0..20 {
            let mut damaged = datagram.clone();
            damaged[rng.usize(8..datagram.len())] ^= rng.u8(1..);
            assert!(Packet::decode(&damaged).is_err(), "{capture}");
            set_checksums(&mut damaged, datagram.len());
            if let Ok(packet) = Packet::decode(&damaged) {
                assert_eq!(Packet::decode(&packet.encode()), Ok(packet), "{capture}");
            }
        }
    }
}

#[test]
fn each_number_takes_its_shortest_width() {
    let extra_bytes = |body: Body<'_>, base: Body<'_>| {
        let datagram = Packet::new(body).encode();
        assert_eq!(Packet::decode(&datagram), Ok(Packet::new(body)));
        datagram.len() - Packet::new(base).encoded_len()
    };
    let peek = |name| extra_bytes(Body::Peek(name), Body::Peek(NAME));
    let page = |total_bytes| Body::Page {
        name: NAME,
        data: Data { total_bytes, auth: Auth::None, body: b"x" },
        next_hop: None,
    };
    let edges = [(0xff, 1), (1 << 8, 2), (0xffff, 2), (1 << 16, 4), (0xffff_ffff, 4), (1 << 32, 8)];
    for (number, width) in edges.into_iter().chain([(0, 1), (u64::MAX, 8)]) {
        assert_eq!(peek(Name { part: Part::Fragment(number), ..NAME }), width, "{number}");
        assert_eq!(1 + extra_bytes(page(number), page(0)), width, "{number}");
    }
    for (ship, width) in [(0xffff, 2), (1 << 16, 4), (1 << 32, 8), (1 << 64, 16), (u128::MAX, 16)] {
        assert_eq!(2 + peek(Name { ship: Ship::new(ship), ..NAME }), width, "{ship}");
    }
    for (rift, width) in [(0xff, 1), (1 << 8, 2), (1 << 16, 3), (1 << 24, 4), (u32::MAX, 4)] {
        assert_eq!(1 + peek(Name { rift, ..NAME }), width, "{rift}");
    }
}

#[test]
fn the_largest_page_of_the_longest_name_fits() {
    let path = vec![b'a'; Name::MAX_BYTES - Name { path: b"", ..NAME }.encoded_len()];
    let name = Name { part: Part::Fragment(u64::MAX), path: &path, ..NAME };
    let data = Data { total_bytes: u64::MAX, auth: Auth::Pair(&[1; 64]), body: &[1; 1024] };
    let page = Body::Page { name, data, next_hop: "127.0.0.1:1".parse().ok() };
    assert!(Packet::new(page).encode().len() <= MAX_PACKET_BYTES);
}

#[test]
fn the_excerpt_of_a_huge_read_has_the_expected_tree() {
    let capture = load("publ-huge-excerpt.json");
    let datagrams = datagrams(&capture);
    let pages =
        datagrams.iter().filter_map(|datagram| match Packet::decode(datagram).unwrap().body {
            Body::Page { name, data, .. } => Some((name.part, data)),
            _ => None,
        });
    let pages: Vec<_> = pages.collect();
    let [(Part::First, first), fragments @ ..] = &pages[..] else { panic!("no first page") };
    let root = first_page_root(first.total_bytes, first.body).unwrap();
    assert_eq!(hex::encode(root), capture["facts"]["root"]);
    let leaves = fragment_count(first.total_bytes, 0);
    let mut verifier =
        Verifier::new(&root, first.total_bytes, 0, first.body.as_chunks().0).unwrap();

    let numbers = [0, 1, 255, 256, 32_768, 65_535, 65_536, 65_537];
    assert_eq!((fragments.len(), leaves), (numbers.len(), 65_538));
    for (number, (part, data)) in numbers.into_iter().zip(fragments) {
        assert_eq!(*part, Part::Fragment(number));
        let pair = if let Auth::Pair(pair) = data.auth { Some(*pair) } else { None };
        assert_eq!(pair.is_some(), carries_pair(number, leaves), "fragment {number}");
        if number == verifier.position() {
            assert_eq!(verifier.verify(data.body, &[pair.unwrap_or([0; 64])]), 1);
        }
    }
    assert_eq!(verifier.position(), 2);
}

fn mesa_datagrams() -> impl Iterator<Item = (String, Vec<u8>)> {
    all_datagrams().filter(|(_, datagram)| is_mesa(datagram))
}

fn is_mesa(datagram: &[u8]) -> bool {
    datagram[4..8] == COOKIE
}

/// Each datagram, with the name of its capture.
fn all_datagrams() -> impl Iterator<Item = (String, Vec<u8>)> {
    fs::read_dir(CAPTURES).unwrap().flat_map(|entry| {
        let name = entry.unwrap().file_name().into_string().unwrap();
        datagrams(&load(&name)).into_iter().map(move |datagram| (name.clone(), datagram))
    })
}

fn load(name: &str) -> Value {
    serde_json::from_slice(&fs::read(format!("{CAPTURES}/{name}")).unwrap()).unwrap()
}

fn datagrams(capture: &Value) -> Vec<Vec<u8>> {
    let packets = capture["packets"].as_array().unwrap().iter();
    packets.map(|packet| hex::decode(packet["hex"].as_str().unwrap()).unwrap()).collect()
}
