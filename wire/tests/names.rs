//! Ships, paths and the text forms of atoms.

use mesa_wire::{Atom, Noun, Path, PathError, Rank, Ship, ShipError, aura, saved_text};
use serde_json::{Value, json};

fn vector(name: &str) -> Value {
    let path = format!("{}/../tests/data/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn path(text: &str) -> Path {
    text.parse().unwrap()
}

#[test]
fn ship_names_match_the_vectors() {
    for (number, name) in vector("ship-names").as_object().unwrap() {
        let (ship, name) = (Ship::new(number.parse().unwrap()), name.as_str().unwrap());
        assert_eq!(ship.to_string(), name);
        assert_eq!(name.parse(), Ok(ship));
        assert_eq!(name[1..].parse(), Ok(ship));
    }
    let syllables = vector("syllables");
    for byte in 1..256 {
        let [prefix, suffix] =
            ["prefixes", "suffixes"].map(|table| syllables[table][byte].as_str().unwrap());
        assert_eq!(Ship::new(byte as u128 * 0x101).to_string(), format!("~{prefix}{suffix}"));
    }
}

#[test]
fn names_of_every_size_read_back() {
    let mut random = fastrand::Rng::with_seed(1);
    let any_size = (0..50_000).map(|_| random.u128(..) >> random.u32(..128));
    for ship in any_size.chain(0xffff_0000..=0xffff_ffff).map(Ship::new) {
        assert_eq!(ship.to_string().parse(), Ok(ship));
    }
    // Names this high take the rare branch of the permutation.
    for name in ["~fipfes-fipfes", "~fipfes-doznec"] {
        assert_eq!(name.parse::<Ship>().unwrap().to_string(), name);
    }
}

#[test]
fn a_bad_name_is_refused_with_its_cause() {
    let error = |text: &str| text.parse::<Ship>().unwrap_err();
    for text in ["", "~", "~~zod", "~Zod", "0", "~zod\n", "~zé", &"marzod".repeat(9)] {
        assert_eq!(error(text), ShipError::Malformed, "{text}");
    }
    assert_eq!(error("~zodmar"), ShipError::UnknownSyllable("mar".into()));
    assert_eq!(error("~doznec"), ShipError::NotCanonical(Ship::new(1)));
    assert!(error("~sampelpalnet").to_string().ends_with("did you mean ~sampel-palnet?"));
}

#[test]
fn rank_and_sponsor_follow_from_the_number() {
    for (number, rank, sponsor) in [
        (0xff, Rank::Galaxy, 0xff),
        (0x100, Rank::Star, 0),
        (0x1_0203, Rank::Planet, 0x203),
        (0x1_0203_0405, Rank::Moon, 0x203_0405),
        (0x1_0000_0005, Rank::Moon, 5),
        (0x1_0000_0000_0203_0405, Rank::Comet, 0x405),
    ] {
        let ship = Ship::new(number);
        assert_eq!((ship.rank(), ship.default_sponsor().number()), (rank, sponsor));
        assert_eq!(ship.galaxy(), ship.default_sponsor().default_sponsor().default_sponsor());
    }
}

#[test]
fn a_path_and_its_list_match_one_to_one() {
    for (text, list) in
        [("/", "~"), ("//", "~[0 0]"), ("/a/", "~[%a 0]"), ("/a b//é", "~['a b' 0 'é']")]
    {
        let list: Noun = list.parse().unwrap();
        assert_eq!(path(text).to_noun(), list);
        assert_eq!(Path::from_noun(&list), Ok(path(text)));
    }
    for (list, error) in [
        ("~[0]", PathError::LoneEmptySegment),
        ("~['a/b']", PathError::SlashInSegment),
        ("~[0xff]", PathError::NotPrintable),
        (r"~['a\1b']", PathError::NotPrintable),
        ("[%a %b]", PathError::NotAList),
        ("~[[%a %b]]", PathError::NotAList),
    ] {
        assert_eq!(Path::from_noun(&list.parse().unwrap()), Err(error), "{list}");
    }
}

#[test]
fn a_path_has_one_limit_as_text_and_as_a_list() {
    let longest = "a".repeat(Path::MAX_BYTES - 1);
    assert_eq!(Path::from_noun(&Noun::list([&*longest])), Ok(path(&format!("/{longest}"))));
    assert_eq!(Path::from_noun(&Noun::list([&*longest, ""])), Err(PathError::TooLong));
    assert_eq!(format!("/{longest}/").parse::<Path>(), Err(PathError::TooLong));
}

#[test]
fn prefixes_are_whole_segments() {
    for prefix in ["/", "/ab", "/ab/c"] {
        assert!(path("/ab/c").starts_with(&path(prefix)), "{prefix}");
    }
    for prefix in ["/a", "/ab/", "//", "/ab/c/d"] {
        assert!(!path("/ab/c").starts_with(&path(prefix)), "{prefix}");
    }
}

#[test]
fn only_plain_paths_can_be_sealed() {
    assert!(path("/az09//-._~").is_sealable());
    assert!(!["/A", "/a b", "/é"].iter().any(|text| path(text).is_sealable()));
}

#[test]
fn stored_forms_are_checked_when_read() {
    let stored = json!(["~nec", "/a", [1, 2]]);
    let values = (Ship::new(1), path("/a"), Atom::from(0x201u32));
    assert_eq!(json!(values), stored);
    assert_eq!(serde_json::from_value::<(Ship, Path, Atom)>(stored).unwrap(), values);
    assert_eq!(serde_json::from_value::<Atom>(json!([1, 2, 0])).unwrap(), values.2);
    assert!(serde_json::from_value::<Path>(json!("a")).is_err());
    assert!(serde_json::from_value::<Ship>(json!("~doznec")).is_err());
}

#[test]
fn numbers_have_one_spelling() {
    for (number, text) in [(0, "0"), (999, "999"), (1000, "1.000"), (12_345_678, "12.345.678")] {
        assert_eq!(aura::decimal(number), text);
        assert_eq!(aura::parse_decimal(text), Some(number));
    }
    for text in ["", ".", "00", "+1", "1000", "1.00", "0.001", "1.", &"999.".repeat(20)] {
        assert_eq!(aura::parse_decimal(text), None, "{text}");
    }
    for (atom, text) in [(&[][..], "0v0"), (&[31], "0vv"), (&[0, 0, 0, 2], "0v1.00000")] {
        assert_eq!(aura::base32(atom), text);
        assert_eq!(aura::parse_base32(text).as_deref(), Some(atom));
    }
    for text in ["", "0v", "0v00", "0vV", "0v100000", "0v.1", "0v1.0", "0w1"] {
        assert_eq!(aura::parse_base32(text), None, "{text}");
    }
}

#[test]
fn base64_matches_real_key_files() {
    for file in vector("key-files").as_array().unwrap() {
        let text = file["text"].as_str().unwrap();
        let jam = aura::parse_base64(&text.replace('.', "")).unwrap();
        assert_eq!(aura::base64(&Noun::cue(&jam).unwrap().jam()), text);
    }
}

#[test]
fn saved_text_loses_only_its_wrapping() {
    for saved in [
        &b"a1"[..],
        b"\xef\xbb\xbf 'a\r\n1'\n",
        b"\xff\xfea\x001\x00\r\x00\n\x00",
        b"\x00a\x001",
        b"a\x001\x00\n",
    ] {
        assert_eq!(saved_text(saved).as_deref(), Ok("a1"), "{saved:?}");
    }
    assert_eq!(saved_text(b"a'1").as_deref(), Ok("a'1"));
    for broken in [&b"a\xff"[..], b"\xff\xfea\x001", b"\xff\xfe\x00\xd8"] {
        assert!(saved_text(broken).is_err(), "{broken:?}");
    }
}
