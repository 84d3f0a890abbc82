//! A bundle's header. The rest of the file is only hashed.

#![no_main]

use mesa_fuzz::assert_one_line;
use mesa_serf_proto::bundle::{HEADER_BYTES, Header, wire_name};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut padded = input.to_vec();
    padded.resize(HEADER_BYTES, 0);
    for start in [input, &padded] {
        match Header::parse(start) {
            Ok(header) => {
                assert_eq!(header.to_bytes(), start[..HEADER_BYTES]);
                assert_one_line(wire_name(&header.topic).unwrap().path);
            }
            Err(error) => assert_one_line(error),
        }
    }
});
