//! Nouns in Urbit's notation, and the ways of writing an atom.

#![no_main]

use mesa_fuzz::assert_one_line;
use mesa_wire::{Noun, aura};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = &*String::from_utf8_lossy(input);
    match text.parse::<Noun>() {
        Ok(noun) => {
            let printed = noun.to_text(usize::MAX).unwrap();
            assert_one_line(&printed);
            assert_eq!(Noun::cue(&noun.jam()).as_ref(), Ok(&noun));
            assert_eq!(printed.parse(), Ok(noun));
        }
        Err(error) => assert_one_line(error),
    }
    assert!(aura::parse_decimal(text).is_none_or(|number| aura::decimal(number) == text));
    assert!(aura::parse_base32(text).is_none_or(|atom| aura::base32(&atom) == text));
    if let Ok(atom) = aura::parse_base64(text) {
        assert_eq!(aura::parse_base64(&aura::base64(&atom)), Ok(atom));
    }
});
