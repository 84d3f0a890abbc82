//! `mesa decode`, on the captures of real ships.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn decode(argument: impl AsRef<std::ffi::OsStr>) -> Output {
    Command::new(env!("CARGO_BIN_EXE_mesa")).arg("decode").arg(argument).output().unwrap()
}

fn payloads(capture: &Path) -> Vec<Vec<u8>> {
    let capture: Value = serde_json::from_slice(&fs::read(capture).unwrap()).unwrap();
    let packets = capture["packets"].as_array().unwrap();
    packets.iter().map(|packet| hex::decode(packet["hex"].as_str().unwrap()).unwrap()).collect()
}

fn captures() -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/captures")
}

fn frame(payload: &[u8]) -> Vec<u8> {
    let ethernet = etherparse::PacketBuilder::ethernet2([0; 6], [0; 6]);
    let mut frame = Vec::new();
    ethernet.ipv4([127, 0, 0, 1], [127, 0, 0, 2], 64).udp(1, 2).write(&mut frame, payload).unwrap();
    frame
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(payloads: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1]);
    for frame in payloads.iter().map(|payload| frame(payload)) {
        file.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]));
        file.extend(frame);
    }
    file
}

/// Packets a quarter of a second apart, by turns on an Ethernet interface and on a raw one.
fn pcapng(payloads: &[Vec<u8>]) -> Vec<u8> {
    const ETHERNET_HEADER_BYTES: usize = 14;
    let block = |kind: u32, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let mut file = block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]));
    file.extend([1, 101].into_iter().flat_map(|link| block(1, words(&[link, 1 << 18]))));
    for (index, payload) in (0..).zip(payloads) {
        let (interface, micros) = (index % 2, 7 + 250_000 * index);
        let frame = frame(payload).split_off(interface as usize * ETHERNET_HEADER_BYTES);
        let length = frame.len() as u32;
        file.extend(block(6, [words(&[interface, 0, micros, length, length]), frame].concat()));
    }
    file
}

#[test]
fn every_captured_packet_is_explained_from_a_pcap_file() {
    let mut all: Vec<_> = fs::read_dir(captures())
        .unwrap()
        .flat_map(|entry| payloads(&entry.unwrap().path()))
        .collect();
    let count = all.len() + 2;
    // Two pages as a capture on loopback shows them, before the kernel has cut them apart.
    let pages = payloads(&captures().join("publ-5frag.json"));
    all.push([&pages[3][..], &pages[5]].concat());
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, pcap(&all)).unwrap();

    let text = String::from_utf8(decode(file.path()).stdout).unwrap();
    let lines: Vec<_> = text
        .lines()
        .map(|line| line.strip_prefix("0.000000 127.0.0.1:1 > 127.0.0.2:2 ").unwrap())
        .collect();
    assert_eq!(lines.len(), count);
    let kinds = ["peek ", "page ", "poke ", "STUN ", "Ames ", "Fine "];
    let counts = kinds.map(|kind| lines.iter().filter(|line| line.starts_with(kind)).count());
    assert!(
        counts.iter().all(|&count| count > 0) && counts.iter().sum::<usize>() == count,
        "{counts:?}"
    );

    fs::write(&file, &pcap(&all)[..100]).unwrap();
    assert!(String::from_utf8(decode(file.path()).stderr).unwrap().contains("cut short"));
}

#[test]
fn a_pcapng_file_gives_each_packet_with_its_time() {
    let packets = payloads(&captures().join("publ-5frag.json"));
    let expected = (0..).zip(&packets).map(|(index, packet)| {
        let line = String::from_utf8(decode(hex::encode(packet)).stdout).unwrap();
        format!("{:.6} 127.0.0.1:1 > 127.0.0.2:2 {line}", 0.25 * f64::from(index))
    });
    let (file, whole) = (tempfile::NamedTempFile::new().unwrap(), pcapng(&packets));
    fs::write(&file, &whole).unwrap();
    assert_eq!(String::from_utf8(decode(file.path()).stdout).unwrap(), String::from_iter(expected));

    fs::write(&file, &whole[..whole.len() - 10]).unwrap();
    assert!(String::from_utf8(decode(file.path()).stderr).unwrap().contains("cut short"));
}

#[test]
fn a_packet_in_hex_is_explained_and_so_is_a_bad_one() {
    let mut peek = payloads(&captures().join("publ-1frag.json")).remove(0);
    let line = |packet: &[u8]| String::from_utf8(decode(hex::encode_upper(packet)).stdout).unwrap();
    assert_eq!(
        line(&peek),
        "peek ~zod /publ/1/g/x/1/oracle//1/publ-1frag (rift 0, bloq 13, first page)\n"
    );
    peek[20] ^= 1;
    assert!(line(&peek).contains("the checksum is wrong"));
}

#[test]
fn the_datagrams_of_runs_are_explained() {
    let cases = [
        ("7000c0050002e067010000000303030303030303", "gauge 00000001: wants 1472 bytes"),
        ("700340000002e067010000000405000000000000616263", "3 bytes from offset 64 of leaf 5"),
    ];
    for (datagram, words) in cases {
        let line = String::from_utf8(decode(datagram).stdout).unwrap();
        assert!(line.contains(words), "{line}");
    }
}
