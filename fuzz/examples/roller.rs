//! A roller's answers.

#![no_main]

#[allow(dead_code, reason = "only the answers are parsed")]
#[path = "../../src/azimuth/rpc.rs"]
mod rpc;

use mesa_wire::Ship;
use rpc::{Answer, Call};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    drop(Call::Domains.read_answer(input));
    for count in [1, 2] {
        let call = Call::Points((0..count).map(|it| Ship::new(it as u128)).collect());
        let Ok(Answer::Points(points)) = call.read_answer(input) else { continue };
        assert_eq!(points.len(), count);
        assert!(points.iter().flatten().all(|point| point.life > 0 && point.pass.len() == 65));
    }
});
