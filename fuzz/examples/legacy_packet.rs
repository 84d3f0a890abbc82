//! Legacy packets, and each kind of content that they may hold.

#![no_main]

use mesa_fuzz::as_jam;
use mesa_wire::legacy::{Packet, Plaintext, Request, Response, Sealed};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(packet) = Packet::decode(input) {
        let length = packet.content.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let trimmed = Packet { content: &packet.content[..length], ..packet };
        assert_eq!(Packet::decode(&packet.encode()), Ok(trimmed));
        check_content(packet.content);
    }
    // Few changes get past a checksum, and none past the cipher.
    check_content(input);
    if let Some(plaintext) = Plaintext::decode(&as_jam(input)) {
        assert_eq!(Plaintext::decode(&plaintext.encode()), Some(plaintext));
    }
});

fn check_content(content: &[u8]) {
    if let Some(sealed) = Sealed::decode(content) {
        assert_eq!(Sealed::decode(&sealed.encode()), Some(sealed));
    }
    if let Some(request) = Request::decode(content) {
        assert_eq!(request.encode(), content);
    }
    if let Some(response) = Response::decode(content) {
        assert_eq!(Response::decode(&response.encode()), Some(response));
    }
}
