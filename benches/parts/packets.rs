//! Reading, writing and checksumming the packets of a bulk transfer.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use mesa_wire::Ship;
use mesa_wire::lockstep::LEAF_BYTES;
use mesa_wire::packet::{Auth, Body, Data, Name, Packet, Part, check_checksums, set_checksums};

const NAME: Name<'static> = Name {
    ship: Ship::new(0),
    rift: 0,
    bloq: Name::LEAF_BLOQ,
    part: Part::Fragment(100_000),
    path: b"publ/1/photos/1",
};

/// About as many pages as one segmented send holds.
const BATCH: usize = 56;

pub(crate) fn codec(criterion: &mut Criterion) {
    let leaf = crate::noise(LEAF_BYTES);
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Elements(1));
    for (kind, packet) in [("peek", Packet::new(Body::Peek(NAME))), ("page", page(&leaf))] {
        let mut datagram = packet.encode();
        group.bench_function(format!("parse {kind}"), |bencher| {
            bencher.iter(|| Packet::parse(black_box(&datagram)).unwrap());
        });
        group.bench_function(format!("write {kind}"), |bencher| {
            bencher.iter(|| black_box(&packet).write(black_box(&mut datagram)));
        });
    }
}

pub(crate) fn checksum(criterion: &mut Criterion) {
    let page = page(&crate::noise(LEAF_BYTES)).encode();
    let mut group = criterion.benchmark_group("checksum");
    for count in [1, BATCH] {
        let mut pages = page.repeat(count);
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(format!("set {count}"), |bencher| {
            bencher.iter(|| set_checksums(black_box(&mut pages), page.len()));
        });
        group.bench_function(format!("check {count}"), |bencher| {
            bencher.iter(|| {
                assert!(check_checksums(black_box(&pages), page.len()).all(|(_, holds)| holds));
            });
        });
    }
}

fn page(leaf: &[u8]) -> Packet<'_> {
    let data = Data { total_bytes: 1 << 30, auth: Auth::Pair(&[1; 64]), body: leaf };
    Packet::new(Body::Page { name: NAME, data, next_hop: None })
}
