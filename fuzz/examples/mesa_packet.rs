//! Mesa packets, and the first pages in them.

#![no_main]

use mesa_serf_proto::pipe::Head;
use mesa_wire::packet::{Body, Packet, set_checksums};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let checked = Packet::decode(datagram);
    let Ok(packet) = Packet::parse(datagram) else { return assert!(checked.is_err()) };
    let mut mended = datagram.to_vec();
    set_checksums(&mut mended, datagram.len());
    assert_eq!(Packet::decode(&mended), Ok(packet));
    assert_eq!(checked.is_ok(), mended == datagram);

    let encoded = packet.encode();
    assert!(encoded.len() <= datagram.len());
    assert_eq!(Packet::decode(&encoded), Ok(packet));

    if let Body::Page { data, .. } | Body::Poke { data, .. } = packet.body
        && let Some(head) = Head::of(&data)
    {
        assert_eq!(head.data(), data);
        assert!(head.padded().root().is_some());
    }
});
