//! Ships' names. Each ship has one, and no other text is a name.

#![no_main]

use mesa_fuzz::assert_one_line;
use mesa_wire::Ship;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = &*String::from_utf8_lossy(input);
    match text.parse::<Ship>() {
        Ok(ship) => assert_eq!(ship.to_string()[1..], *text.strip_prefix('~').unwrap_or(text)),
        Err(error) => assert_one_line(error),
    }
    let ship = Ship::new(input.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)));
    assert_eq!(ship.to_string().parse(), Ok(ship));
});
