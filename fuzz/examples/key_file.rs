//! Key files, from the encoding of their text down to the keys.

#![no_main]

use mesa_fuzz::{as_jam, assert_one_line};
use mesa_keyholder::Claim;
use mesa_wire::{Ship, aura, saved_lines};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ship_in(input.to_vec());
    assert!(saved_lines(input).ok().is_none_or(|lines| !lines.contains('\r')));

    let clean = aura::base64(&as_jam(input));
    let saved = format!("\u{feff}\"{clean}\"\r\n");
    let saved = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(ship_in(saved), ship_in(clean.into_bytes()));
});

fn ship_in(file: Vec<u8>) -> Option<Ship> {
    Claim::KeyFile(file.into()).ship().map_err(assert_one_line).ok()?
}
