//! The pleas and boons that carry moons' keys.

#![no_main]

use mesa_fuzz::as_jam;
use mesa_wire::{Noun, jael};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(noun) = Noun::cue(&as_jam(input)) else { return };
    let plea = jael::Plea::parse(&"j".into(), &noun);
    assert!(plea.is_none_or(|plea| plea.ships().len() <= jael::MAX_ITEMS));
    for (ship, news) in jael::parse_boon(&noun).unwrap_or_default() {
        assert_eq!(jael::parse_boon(&news.to_boon(ship)), Some(vec![(ship, news)]));
    }
});
