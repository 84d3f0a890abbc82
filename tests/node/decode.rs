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

fn pcap(payloads: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1].map(u32::to_le_bytes).concat();
    for payload in payloads {
        let mut frame = Vec::new();
        let ip = etherparse::PacketBuilder::ethernet2([0; 6], [0; 6]).ipv4(
            [127, 0, 0, 1],
            [127, 0, 0, 2],
            64,
        );
        ip.udp(1, 2).write(&mut frame, payload).unwrap();
        file.extend([0, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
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
