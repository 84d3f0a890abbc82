//! Given the keys and values in the captures, we must make the very bytes that real ships did.

use std::fs;

use mesa_wire::{Noun, Path, Rank, Ship};
use serde_json::Value;

use super::{Key, Pass, Ring, WirePath, attestation, binding};

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data");

pub(super) fn read_json(name: &str) -> Value {
    serde_json::from_slice(&fs::read(format!("{DATA}/{name}")).unwrap()).unwrap()
}

pub(super) fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

fn captures() -> impl Iterator<Item = Value> {
    let entries = fs::read_dir(format!("{DATA}/captures")).unwrap();
    entries.map(|entry| read_json(&format!("captures/{}", entry.unwrap().file_name().display())))
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn ship(name: &Value) -> Ship {
    name.as_str().unwrap().parse().unwrap()
}

fn user_path(message: &Value) -> Path {
    message["inner_path"].as_str().unwrap().parse().unwrap()
}

fn ring_of(capture: &Value, owner: Ship) -> Ring {
    let entry = items(&capture["ships"]).iter().find(|entry| ship(&entry["patp"]) == owner);
    Ring::from_atom_bytes(&bytes(&entry.unwrap()["ring"])).unwrap()
}

#[test]
fn keys_and_names_follow_from_each_ring() {
    let (mut comets, mut fakes) = (0, 0);
    for capture in captures() {
        for entry in items(&capture["ships"]) {
            let owner = ship(&entry["patp"]);
            let ring = ring_of(&capture, owner);
            assert_eq!(ring.pass(), Pass::from_atom_bytes(&bytes(&entry["pass"])).unwrap());
            if owner.rank() == Rank::Comet {
                assert_eq!(ring.pass().comet(), owner);
                comets += 1;
            } else {
                assert_eq!(Ring::fake(owner).to_bytes(), ring.to_bytes());
                fakes += 1;
            }
        }
    }
    assert!(comets > 0 && fakes > 0);
}

#[test]
fn every_message_is_sealed_encrypted_and_authenticated_alike() {
    let mut checked = 0;
    for capture in captures() {
        for message in items(&capture["messages"]) {
            check_message(&capture, message);
            checked += 1;
        }
    }
    assert!(checked >= 120, "only {checked} messages");
}

fn check_message(capture: &Value, message: &Value) {
    let publisher = ship(&message["publisher"]);
    let ring = ring_of(capture, publisher);
    let name = &message["wire_path"].as_str().unwrap().as_bytes()[1..];
    let wire_path = WirePath::parse(name).unwrap();
    assert_eq!(wire_path.to_bytes(), name);

    let key = || Key::from_bytes(bytes(&message["key"])[..32].try_into().unwrap());
    let mut sent = bytes(&message["jam"]);
    match &wire_path {
        WirePath::Public { path, .. } => assert_eq!(*path, user_path(message)),
        WirePath::Private { sealed, .. } | WirePath::Group { sealed, .. } => {
            assert_eq!(key().seal(&user_path(message)), *sealed);
            assert_eq!(key().open(sealed), Some(user_path(message)));
            key().cipher(sealed).apply(0, &mut sent);
            sent.push(1);
        }
    }
    let root = *blake3::hash(&sent).as_bytes();
    assert_eq!(root[..], bytes(&message["root"]));

    let (bound, forged) = (binding(publisher, name, &root), binding(publisher, name, &[0; 32]));
    let auth = bytes(&message["auth"]);
    if let WirePath::Private { reader, .. } = wire_path {
        let reader = ring_of(capture, reader);
        assert_eq!(ring.shared_secret(&reader.pass()), key());
        assert_eq!(reader.shared_secret(&ring.pass()), key());
        let mac = auth.try_into().unwrap();
        assert_eq!(key().mac(&bound), mac);
        assert!(key().verify_mac(&bound, &mac) && !key().verify_mac(&forged, &mac));
    } else {
        let signature = auth.try_into().unwrap();
        assert_eq!(ring.sign(&bound), signature);
        assert!(ring.pass().verify(&bound, &signature) && !ring.pass().verify(&forged, &signature));
    }
}

#[test]
fn attestations_are_made_and_accepted_alike() {
    let mut checked = 0;
    for capture in captures() {
        for message in items(&capture["messages"]) {
            let Some((reader, life)) = attestation::parse_path(&user_path(message)) else {
                continue;
            };
            let (comet, jam) = (ship(&message["publisher"]), bytes(&message["jam"]));
            let ring = ring_of(&capture, comet);
            assert_eq!(attestation::path(reader, life), user_path(message));
            assert_eq!(attestation::make(&ring, comet, reader, life).jam(), jam);
            let value = Noun::cue(&jam).unwrap();
            assert_eq!(attestation::check(&value, comet, reader, life), Some(ring.pass()));
            checked += 1;
        }
    }
    assert!(checked >= 4, "only {checked} attestations");
}

#[test]
fn keys_of_suite_c_yield_the_pass_name_and_signature_that_the_source_gives() {
    let other = Ring::fake(Ship::new(0));
    for vector in items(&read_json("vectors/suite-c.json")) {
        let ring = Ring::from_atom_bytes(&bytes(&vector["ring"])).unwrap();
        let pass = Pass::from_atom_bytes(&bytes(&vector["pass"])).unwrap();
        assert_eq!(*ring.to_bytes(), bytes(&vector["ring"]));
        assert_eq!(ring.pass().to_atom().bytes(), bytes(&vector["pass"]));
        assert_eq!(pass.comet().number().to_le_bytes()[..], bytes(&vector["comet"]));
        assert_eq!(ring.sign(b"hello")[..], bytes(&vector["signature_of_hello"]));
        assert!(pass.verify(b"hello", &ring.sign(b"hello")));
        assert_eq!(ring.shared_secret(&other.pass()), other.shared_secret(&pass));
    }
}

#[test]
fn the_longest_key_attests_within_one_leaf() {
    let ring = Ring::from_atom_bytes(&[b'C'; super::MAX_SUITE_C_BYTES]).unwrap();
    let (comet, reader) = (ring.pass().comet(), Ship::new(u128::MAX));
    let value = attestation::make(&ring, comet, reader, u32::MAX);
    assert!(value.jam().len() <= mesa_wire::lockstep::LEAF_BYTES);
    assert_eq!(attestation::check(&value, comet, reader, u32::MAX), Some(ring.pass()));
}
