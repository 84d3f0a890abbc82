//! Gauges, grants, runs and slices, and the records in a slice.

#![no_main]

use mesa_wire::run::{Datagram, Layout};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(datagram) = Datagram::decode(input) else { return };
    let encoded = datagram.encode();
    assert!(encoded.len() <= input.len());
    assert_eq!(Datagram::decode(&encoded), Ok(datagram));

    let Datagram::Slice(mut slice) = datagram else { return };
    let layout = Layout { total_bytes: slice.tag.into(), scale: slice.scale };
    while let Some(portion) = layout.take(&mut slice.place, slice.body.len()) {
        let [of_pair, of_leaf] = portion.ranges();
        assert!(portion.leaf * 1024 + of_leaf.end as u64 <= layout.total_bytes);
        assert!(of_pair.end <= 64 && of_leaf.end <= 1024 && !portion.offsets.is_empty());
        slice.body = &slice.body[of_pair.len() + of_leaf.len()..];
    }
});
