//! Paths, as text and as nouns, and those of encrypted Fine.

#![no_main]

use mesa_fuzz::{as_jam, assert_one_line};
use mesa_wire::legacy::{EncryptedPath, Sealed};
use mesa_wire::{Noun, Path};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = &*String::from_utf8_lossy(input);
    if let Ok(path) = text.parse::<Path>() {
        assert_one_line(&path);
        assert_eq!(path.as_str(), text);
        assert!(EncryptedPath::parse(&path).is_none_or(|it| it.to_path().as_ref() == Some(&path)));
        assert_eq!(Path::from_noun(&path.to_noun()), Ok(path));
    }
    if let Some(sealed) = Sealed::cue(&as_jam(input)) {
        assert_eq!(Sealed::cue(&sealed.clone().jam()), Some(sealed));
    }
    if let Ok(noun) = Noun::cue(&as_jam(input))
        && let Ok(path) = Path::from_noun(&noun)
    {
        assert_eq!(path.to_noun(), noun);
        assert_eq!(path.as_str().parse(), Ok(path));
    }
});
