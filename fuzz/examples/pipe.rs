//! The pipe between the keyholder and the driver, in both directions.

#![no_main]

use std::fmt::Debug;
use std::io::{self, Write};

use mesa_arena::Arena;
use mesa_serf_proto::pipe::{Message, Order, Parcel, Pipe, Report, pair};

/// Less than a socket's buffer holds.
const MAX_INPUT_BYTES: usize = 16 << 10;
/// Enough for several slots of the shelf.
const MAX_BULK_BYTES: usize = 300 << 10;
const SEPARATOR: u8 = 0xfe;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let input = &input[..input.len().min(MAX_INPUT_BYTES)];
    // Few changes leave a frame's length true, so the input is also cut into frames.
    let frame = |body: &[u8]| [&[0][..], &(body.len() as u32).to_le_bytes(), body].concat();
    let framed: Vec<u8> = input.split(|&byte| byte == SEPARATOR).flat_map(frame).collect();
    check::<Report>(input);
    check::<Report>(&framed);
    check::<Order>(&framed);
});

fn check<M: Message + Debug>(bytes: &[u8]) {
    let [mut writer, reader] = pair().unwrap();
    writer.write_all(bytes).unwrap();
    let (mut pipe, mut echo) = (Pipe::<M, M>::new(reader).unwrap(), None);
    while let Ok(Some(parcel)) = pipe.receive(arena_for) {
        let [near, far] =
            echo.get_or_insert_with(|| pair().unwrap().map(|end| Pipe::<M, M>::new(end).unwrap()));
        let sent = contents(&parcel);
        near.queue(parcel);
        near.flush().unwrap();
        assert_eq!(contents(&far.receive(arena_for).unwrap().unwrap()), sent);
        // This gives the slots back.
        far.flush().unwrap();
        assert!(near.receive(arena_for).unwrap().is_none());
    }
}

fn arena_for(lengths: [usize; 2]) -> io::Result<Option<Arena>> {
    Ok((lengths[0] <= MAX_BULK_BYTES).then(|| Arena::standalone(lengths)))
}

/// A message may hold a NaN, so it is compared as text.
fn contents<M: Debug>(parcel: &Parcel<M>) -> (String, Option<Vec<u8>>) {
    let bulk = parcel.bulk.as_ref().map(|arena| arena.regions::<2>().concat());
    (format!("{:?}", parcel.message), bulk)
}
