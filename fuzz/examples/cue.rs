//! Jams, read whole and from their openings.

#![no_main]

use mesa_fuzz::assert_one_line;
use mesa_wire::Noun;
use mesa_wire::stream::{Last, Outline, file_length};

const MAX_TEXT_BYTES: usize = 16 << 10;

libfuzzer_sys::fuzz_target!(|jam: &[u8]| {
    let outline = |prefix: usize| Outline::parse(&jam[..prefix], jam.len() as u64);
    let (half, whole) = (outline(jam.len() / 2), outline(jam.len()));
    if let Ok(Outline { shape, .. }) = &half
        && let Err(error) = file_length(shape)
    {
        assert_one_line(error);
    }
    let Ok(noun) = Noun::cue(jam) else { return };
    let whole = whole.unwrap();
    assert!(matches!(whole.last, Last::Known(_)));
    assert!(half.ok().is_none_or(|half| half.shape == whole.shape));

    let canonical = noun.jam();
    let again = Noun::cue(&canonical).unwrap();
    assert_eq!(again, noun);
    assert_eq!(again.jam(), canonical);

    if let Some(text) = noun.to_text(MAX_TEXT_BYTES) {
        assert_one_line(&text);
        assert_eq!(text.parse(), Ok(noun));
    }
});
