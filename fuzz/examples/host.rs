//! The host protocol: its framing, requests and replies.

#![no_main]

use std::collections::VecDeque;
use std::fmt::Debug;
use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixStream;

use mesa_fuzz::{as_jam, assert_one_line};
use mesa_serf_proto::host::{Connection, Failure, Frame, Received, Reply, Request, RequestId};

const HEADER_BYTES: usize = 5;
/// Less than a socket's buffer holds.
const MAX_STREAM_BYTES: usize = 64 << 10;

type Decode<T> = fn(&[u8], &mut VecDeque<File>) -> Result<(RequestId, T), (RequestId, Failure)>;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let body = as_jam(input);
    check(&body, Request::decode, Request::encode);
    check(&body, Reply::decode, Reply::encode);

    let (mut connection, mut rest) = (Connection::new(as_stream(input)), input);
    while let Ok(Some(Received::Frame(body))) = connection.receive() {
        rest = rest[HEADER_BYTES..].strip_prefix(&body[..]).unwrap();
    }
});

fn check<T: Debug>(body: &[u8], decode: Decode<T>, encode: fn(T, &RequestId) -> Frame) {
    let (id, message) = match decode(body, &mut [File::open("/dev/null").unwrap()].into()) {
        Ok(decoded) => decoded,
        Err((_, failure)) => return assert_one_line(failure.text),
    };
    let meaning = format!("{message:?}");
    let Frame { bytes, file } = encode(message, &id);
    // A file shows its descriptor, and this one is the same.
    let (same_id, again) = decode(&bytes[HEADER_BYTES..], &mut file.into_iter().collect()).unwrap();
    assert_eq!(format!("{again:?}"), meaning);
    assert_eq!(encode(again, &same_id).bytes, bytes);
}

/// A socket that gives the input, and is then closed.
fn as_stream(input: &[u8]) -> UnixStream {
    let (mut near, far) = UnixStream::pair().unwrap();
    near.write_all(&input[..input.len().min(MAX_STREAM_BYTES)]).unwrap();
    far
}
