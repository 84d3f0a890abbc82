//! The datagrams of runs, against the layout that the manual gives.

use mesa_wire::Ship;
use mesa_wire::packet::{Name, Packet, PacketError, Part};
use mesa_wire::run::{Datagram, Gauge, Grant, Layout, Place, Run, Slice};

const NAME: Name<'_> =
    Name { ship: Ship::new(1), rift: 0, bloq: 13, part: Part::Fragment(5), path: b"a" };
const LAYOUT: Layout = Layout { total_bytes: 1 << 20, scale: 4 };
const RUN: Run<'_> =
    Run { tag: 1, pass: [2; 8], slice_bytes: 1472, layout: LAYOUT, leaves: 16, name: NAME };
const SLICE: Slice<'_> =
    Slice { tag: 1, scale: 4, place: Place { leaf: 5, offset: 64 }, body: b"abc" };

#[test]
fn each_kind_has_its_bytes_and_is_no_packet_to_a_ship() {
    let padding = "00".repeat(1232 - 20);
    let cases = [
        (
            Datagram::Gauge(Gauge { tag: 1, nonce: [3; 8], bytes: 1472 }),
            "7000c005 0002e067 01000000 0303030303030303".to_owned(),
        ),
        (
            Datagram::Grant(Grant { tag: 1, pass: [2; 8], bytes: 1232 }),
            format!("7001d004 0002e067 01000000 0202020202020202 {padding}"),
        ),
        (
            Datagram::Run(RUN),
            "7002c005 0002e067 01000000 0202020202020202 0000100000000000 04 10 000100000d05010061"
                .to_owned(),
        ),
        (Datagram::Slice(SLICE), "70034000 0002e067 01000000 04 05000000000000 616263".to_owned()),
    ];
    for (datagram, text) in cases {
        let bytes = hex::decode(text.replace(' ', "")).unwrap();
        assert_eq!((datagram.encode(), Datagram::decode(&bytes)), (bytes.clone(), Ok(datagram)));
        assert_eq!(Packet::decode(&bytes), Err(PacketError::Version));
        if !matches!(datagram, Datagram::Slice(_)) {
            assert!((0..bytes.len()).all(|length| Datagram::decode(&bytes[..length]).is_err()));
            assert_eq!(Datagram::decode(&[&bytes[..], &[0]].concat()), Err(PacketError::Trailing));
        }
    }
}

#[test]
fn fields_out_of_range_are_refused() {
    let runs = [
        Run { leaves: 0, ..RUN },
        Run { leaves: 65, ..RUN },
        Run { slice_bytes: 1231, ..RUN },
        Run { slice_bytes: 65_001, ..RUN },
        Run { layout: Layout { scale: 18, ..LAYOUT }, ..RUN },
        Run { name: NAME.scaled(1), ..RUN },
        Run { name: Name { part: Part::First, ..NAME }, ..RUN },
        Run { name: Name { part: Part::Fragment(1 << 46), ..NAME }, ..RUN },
    ];
    let others = [
        Datagram::Gauge(Gauge { tag: 1, nonce: [3; 8], bytes: 19 }),
        Datagram::Slice(Slice { scale: 18, ..SLICE }),
        Datagram::Slice(Slice { place: Place { leaf: 1 << 46, offset: 0 }, ..SLICE }),
    ];
    for datagram in runs.map(Datagram::Run).into_iter().chain(others) {
        assert_eq!(
            Datagram::decode(&datagram.encode()),
            Err(PacketError::Reserved),
            "{datagram:?}"
        );
    }
}

#[test]
fn a_record_has_a_pair_only_where_a_fragment_would() {
    let layout = Layout { total_bytes: 100 * 1024 + 7, scale: 4 };
    let with_pairs: Vec<u64> = (0..200).filter(|&leaf| layout.record(leaf).start == 0).collect();
    assert_eq!(with_pairs, [16, 32, 48]);
    assert_eq!([99, 100, 101].map(|leaf| layout.record(leaf)), [64..1088, 64..71, 64..64]);
}
