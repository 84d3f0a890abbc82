//! Jam, cue, streaming and notation: against real ships, a plain model, and hostile nouns.

use fastrand::Rng;
use mesa_wire::stream::{Last, Opening, Outline, file_length, shift_in, shift_out};
use mesa_wire::{Atom, CueError, Noun};

fn noun(text: &str) -> Noun {
    text.parse().unwrap()
}

fn captured_jams() -> Vec<Vec<u8>> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/captures");
    let mut jams = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let file = std::fs::read(entry.unwrap().path()).unwrap();
        let capture: serde_json::Value = serde_json::from_slice(&file).unwrap();
        let messages = capture["messages"].as_array().unwrap().iter();
        jams.extend(messages.map(|message| hex::decode(message["jam"].as_str().unwrap()).unwrap()));
    }
    assert!(jams.len() >= 120);
    jams
}

fn random_atom(random: &mut Rng) -> Atom {
    const TEXT: [&str; 10] = ["a", "z-", "'", "\\", "\n", "\x1b", "é", "\u{9b}", "\u{202e}", " ]"];
    match random.u8(..4) {
        0 => random.u32(..3).into(),
        1 => (random.u128(..) >> random.u32(..128)).into(),
        2 => (0..random.usize(..40)).map(|_| random.u8(..)).collect::<Vec<_>>().into(),
        _ => {
            let pieces = (0..random.usize(..5)).map(|_| TEXT[random.usize(..TEXT.len())]);
            pieces.collect::<String>().as_str().into()
        }
    }
}

/// Nouns with repeats, of which some are shared in memory and some are copies.
fn random_nouns(count: usize) -> impl Iterator<Item = Noun> {
    let mut random = Rng::with_seed(1);
    (0..count).map(move |_| {
        let mut parts = vec![Noun::from(random_atom(&mut random))];
        for _ in 0..random.usize(..60) {
            let (a, b) = (&parts[random.usize(..parts.len())], &parts[random.usize(..parts.len())]);
            parts.push(match random.u8(..4) {
                0 | 1 => random_atom(&mut random).into(),
                2 => Noun::cell(a.clone(), b.clone()),
                _ => Noun::cue(&a.jam()).unwrap(),
            });
        }
        parts.into_iter().reduce(|tail, head| Noun::cell(head, tail)).unwrap()
    })
}

fn bits_of(bytes: &[u8]) -> Vec<bool> {
    let mut bits: Vec<_> =
        (0..bytes.len() * 8).map(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1).collect();
    bits.truncate(bits.iter().rposition(|&bit| bit).map_or(0, |top| top + 1));
    bits
}

fn bytes_of(bits: &[bool]) -> Vec<u8> {
    let byte = |bits: &[bool]| bits.iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit));
    bits.chunks(8).map(byte).collect()
}

/// Jam by its definition, a bit at a time.
#[derive(Default)]
struct Model {
    bits: Vec<bool>,
    written: Vec<(String, usize)>,
}

impl Model {
    fn write(&mut self, noun: &Noun) {
        let text = noun.to_text(usize::MAX).unwrap();
        let earlier = self.written.iter().find(|(known, _)| *known == text);
        let offset = earlier.map(|(_, offset)| bits_of(&offset.to_le_bytes()));
        self.written.push((text, self.bits.len()));
        match (noun.as_atom().map(|atom| bits_of(atom.bytes())), offset) {
            (Some(atom), Some(offset)) if atom.len() > offset.len() => {
                self.number(&[true; 2], offset)
            }
            (Some(atom), _) => self.number(&[false], atom),
            (None, Some(offset)) => self.number(&[true; 2], offset),
            (None, None) => {
                self.bits.extend([true, false]);
                let (head, tail) = noun.as_cell().unwrap();
                self.write(head);
                self.write(tail);
            }
        }
    }

    fn number(&mut self, tag: &[bool], number: Vec<bool>) {
        let mut length = bits_of(&number.len().to_le_bytes());
        let zeros = vec![false; length.len()];
        length.pop();
        self.bits.extend([tag, &zeros, &[true], &length, &number].concat());
    }
}

fn with_last(shape: &Noun, last: Noun) -> Noun {
    shape.as_list().unwrap().into_iter().rfold(last, |tail, head| Noun::cell(head.clone(), tail))
}

#[test]
fn every_captured_jam_is_made_again_exactly() {
    for jam in captured_jams() {
        let value = Noun::cue(&jam).unwrap();
        assert_eq!(value.jam(), jam);
        assert_eq!(noun(&value.to_text(usize::MAX).unwrap()).jam(), jam);
        for cut in (0..jam.len()).take(300).chain([jam.len() - 1]) {
            assert_eq!(Noun::cue(&jam[..cut]), Err(CueError::Truncated));
        }
    }
}

#[test]
fn jam_matches_its_definition_and_cue_undoes_it() {
    for value in random_nouns(500) {
        let mut model = Model::default();
        model.write(&value);
        assert_eq!(value.jam(), bytes_of(&model.bits), "{value:?}");
        assert_eq!(Noun::cue(&value.jam()).unwrap(), value);
    }
}

#[test]
fn a_damaged_jam_is_refused_or_is_a_sound_noun() {
    let mut random = Rng::with_seed(2);
    for value in random_nouns(3000) {
        let mut jam = value.jam();
        let place = random.usize(..jam.len());
        jam[place] ^= random.u8(1..);
        if let Ok(other) = Noun::cue(&jam) {
            assert_eq!(other == value, other.jam() == value.jam());
            assert_eq!(Noun::cue(&other.jam()).unwrap(), other);
        }
    }
}

#[test]
fn cue_names_each_fault() {
    let cue = |bits: &str| {
        let bits = bits.bytes().filter(|&bit| bit != b' ').map(|bit| bit == b'1');
        Noun::cue(&bytes_of(&bits.collect::<Vec<_>>()))
    };
    assert_eq!(cue("10 01 11 0010 01"), Ok(noun("[0 0]")));
    assert_eq!(cue("10 01 11 1"), Err(CueError::BadReference), "a cell inside itself");
    assert_eq!(cue("10 01 11 0010 11"), Err(CueError::BadReference), "the middle of an atom");
    assert_eq!(cue("01 000000 00000000"), Ok(Noun::NULL));
    assert_eq!(cue("01 000000 00000001"), Err(CueError::TrailingBits));
    for zeros in [40, 63, 64, 65, 200] {
        let huge_atom = format!("0 {} {}", "0".repeat(zeros), "1".repeat(zeros + 100));
        assert_eq!(cue(&huge_atom), Err(CueError::Truncated));
    }
    assert_eq!(Noun::cue(&vec![0x55; Noun::MAX_NODES / 4 + 1]), Err(CueError::TooManyNodes));
}

#[test]
fn a_noun_a_million_deep_needs_no_stack() {
    let sides: [fn(Noun) -> Noun; 2] =
        [|rest| Noun::cell(rest, 1u32), |rest| Noun::cell(1u32, rest)];
    for wrap in sides {
        let deep = (0..1_000_000).fold(Noun::NULL, |rest, _| wrap(rest));
        let text = Noun::cue(&deep.jam()).unwrap().to_text(usize::MAX).unwrap();
        assert!(noun(&text) == deep);
        assert!(format!("{deep:?}").ends_with("..."));
    }
}

#[test]
fn work_does_not_follow_the_expanded_size() {
    let double =
        |leaf: u32| (0..60).fold(Noun::from(leaf), |half, _| Noun::cell(half.clone(), half));
    let jam = double(1).jam();
    assert!(jam.len() < 200);
    let bomb = Noun::cue(&jam).unwrap();
    assert_eq!(bomb, double(1));
    assert_ne!(bomb, double(2));
    assert_eq!(bomb.jam(), jam);
    assert_eq!(bomb.to_text(1 << 16), None);
    assert_eq!(Outline::parse(&jam, 200).unwrap().last, Last::Known(1u32.into()));

    // Written out, this would be 800 GB.
    let repeated = Noun::list(vec![Atom::from(vec![7; 4 << 20]); 200_000]);
    let jam = repeated.jam();
    let again = Noun::cue(&jam).unwrap();
    assert!(again == repeated && again.jam() == jam);
    assert_eq!(again.to_text(1 << 16), None);
}

#[test]
fn atoms_are_numbers() {
    assert_eq!(Atom::from([vec![1], vec![0; 40]].concat()), Atom::from(1u32));
    assert!(Atom::from(0x1ffu32) < Atom::from(0x200u32) && Atom::from(0xffu32) < 0x100u32.into());
    let atom = Atom::from(1u64 << 32);
    assert_eq!((atom.to_u32(), atom.to_u64()), (None, Some(1 << 32)));
    assert_eq!(Atom::from(u128::MAX).to_u128(), Some(u128::MAX));
    assert_eq!(Atom::from(vec![1; 17]).to_u128(), None);
}

#[test]
fn tuples_and_lists_come_apart() {
    let value = noun("[1 2 3]");
    assert_eq!(value.as_tuple(), Some([&noun("1"), &noun("[2 3]")]));
    assert_eq!(value.as_tuple::<4>(), None);
    assert_eq!(value.as_list(), None);
    assert_eq!(noun("[1 2 ~]").as_list(), Some(vec![&noun("1"), &noun("2")]));
}

#[test]
fn each_notation_is_read() {
    for (text, plain) in [
        (" [1[2 3]\n] ", "[1 2 3]"),
        ("~[~ ~[] %$]", "[0 0 0 0]"),
        ("[1.000 0x3E8 0vv8 0wfE %1.000]", "[1000 1000 1000 1000 1000]"),
        ("340282366920938463463374607431768211456", "0x1.0000.0000.0000.0000.0000.0000.0000.0000"),
        ("[%.y %.n & |]", "[0 1 0 1]"),
        (r"[%ab 'a\'\\\0a' '']", "[0x6261 0x0a5c2761 0]"),
        (r#""a\" ""#, "[97 34 32 0]"),
        ("[~marzod /a//b /]", "[256 [97 0 98 0] 0]"),
    ] {
        assert_eq!(noun(text), noun(plain), "{text}");
    }
    let too_long = "9".repeat(5000);
    for text in ["", "[", "[]", "]", "1 2", "1.5", "0x", "0xg", "%A", "'a", r"'\é'", "a", &too_long]
    {
        assert!(text.parse::<Noun>().is_err(), "{text}");
    }
    let error = "['é' ~zed]".parse::<Noun>().unwrap_err().to_string();
    assert!(error.contains("character 6") && error.contains("`zed`"), "{error}");
}

#[test]
fn text_is_inert_and_reads_back() {
    let text = r"[[%ab 1.000] 'two\0alines' 0x1.0000.0000.0000.0000 0 ~]";
    assert_eq!(noun(text).to_text(100).unwrap(), text);
    for value in random_nouns(500) {
        let text = value.to_text(usize::MAX).unwrap();
        assert!(!text.contains(|c: char| c.is_control() || c == '\u{202e}'), "{text:?}");
        assert_eq!(noun(&text), value);
        assert_eq!(value.to_text(text.len() - 1), None);
        assert_eq!(value.to_text(text.len()), Some(text));
    }
}

#[test]
fn a_streamed_jam_equals_the_whole_one_and_reads_back() {
    let mut random = Rng::with_seed(3);
    // In these, a cell that ends in the placeholder equals an earlier one.
    let traps = ["0", "[[1 0] 1 0]", "[%mime [5 0] 5 0]"].map(noun);
    for shape in random_nouns(100).map(|head| Noun::cell(head, 0u32)).chain(traps) {
        let mut data: Vec<u8> = (0..random.usize(4097..5000)).map(|_| random.u8(..)).collect();
        data.push(1 << random.u8(..8));
        let bits = bits_of(&data).len() as u64;
        let whole = with_last(&shape, data.clone().into()).jam();

        let Opening { bytes: mut jam, bits: bit_offset } = Opening::new(&shape, bits);
        let (opening_bytes, shift) = (jam.len(), (bit_offset % 8) as u32);
        let mut carry = if shift == 0 { 0 } else { jam.pop().unwrap() };
        for piece in data.chunks(random.usize(1..200)) {
            let mut out = vec![0; piece.len()];
            carry = shift_in(carry, shift, piece, &mut out);
            jam.extend(out);
        }
        jam.push(carry);
        assert_eq!(Atom::from_bytes(&jam).bytes(), whole);

        let parse = |prefix: usize, total: usize| Outline::parse(&whole[..prefix], total as u64);
        let outline = |last| Ok(Outline { shape: shape.clone(), last });
        assert_eq!(parse(opening_bytes, whole.len()), outline(Last::At { bit_offset, bits }));
        assert_eq!(parse(whole.len(), usize::MAX), outline(Last::Known(data.clone().into())));
        assert_eq!(parse(opening_bytes - 1, whole.len()), Err(CueError::Truncated));
        assert_eq!(parse(whole.len(), whole.len() - 1), Err(CueError::Truncated));

        let mut out = vec![0; data.len()];
        shift_out(&jam[bit_offset as usize / 8..], shift, &mut out);
        assert_eq!(out, data);
    }
}

#[test]
fn an_outline_finds_a_last_leaf_behind_a_back_reference() {
    for text in ["[%octs %octs]", "[[1 %octs] 1 %octs]"] {
        let Outline { shape, last } = Outline::parse(&noun(text).jam(), 100).unwrap();
        assert_eq!(last, Last::Known("octs".into()));
        assert_eq!(with_last(&shape, "octs".into()), noun(text));
    }
}

#[test]
fn an_opening_can_announce_a_terabyte() {
    let (shape, bits) = (noun("[%octs 1.099.511.627.776 0]"), 8 << 40);
    let opening = Opening::new(&shape, bits);
    let outline = Outline::parse(&opening.bytes, u64::MAX).unwrap();
    assert_eq!(outline, Outline { shape, last: Last::At { bit_offset: opening.bits, bits } });
}

#[test]
fn only_files_and_atoms_have_a_file_length() {
    let length = |text| file_length(&noun(text)).map_err(|error| error.to_string());
    assert_eq!(length("[%mime /text/plain 5 0]"), Ok(Some(5)));
    assert_eq!(length("[%octs 0 0]"), Ok(Some(0)));
    assert_eq!(length("[%anything 0]"), Ok(None));
    for (text, reason) in [
        ("0", "no mark"),
        ("[%json 1 0]", "its mark is %json"),
        ("[%mime 5 0]", "malformed %mime"),
        ("[%octs 5 5 0]", "malformed %octs"),
        ("[%octs 0x1.0000.0000.0000.0000 0]", "malformed %octs"),
    ] {
        assert!(length(text).unwrap_err().contains(reason), "{text}");
    }
}
