//! Key files: a jam of a ship and its rings, in `0w` form.

use std::collections::BTreeMap;

use mesa_wire::{Atom, Noun, Rank, Ship, aura, saved_text};
use zeroize::Zeroizing;

use super::{KeyError, Ring};

/// A ship and the newest of its keys.
#[derive(Clone, Debug)]
pub(crate) struct KeyFile {
    pub(crate) ship: Ship,
    /// Only the newest form of file has one.
    pub(crate) rift: Option<u32>,
    pub(crate) life: u32,
    pub(crate) ring: Ring,
    /// Its other lives, but for those whose rings cannot be used.
    pub(crate) older: Vec<(u32, Ring)>,
}

impl KeyFile {
    /// Room for hundreds of lives, in any encoding.
    pub(crate) const MAX_BYTES: usize = 256 * 1024;

    /// Reads a file's bytes, in any of the ways that [`saved_text`] accepts.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, KeyError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(KeyError::FileTooLarge);
        }
        let text = Zeroizing::new(saved_text(bytes)?);
        if text.is_empty() {
            return Err(KeyError::EmptyFile);
        }
        let jam = Zeroizing::new(aura::parse_base64(&text)?);
        let noun = Noun::cue(&jam).map_err(|_| KeyError::Damaged)?;
        let Contents { ship, rift, keys } = Contents::read(&noun).ok_or(KeyError::Damaged)?;
        // With the noun gone, `keys` holds the last handle on each ring, and can wipe it.
        drop(noun);
        let keys = keys.into_iter().map(|(life, ring)| (life, Zeroizing::new(ring.into_bytes())));
        let mut keys = BTreeMap::from_iter(keys);
        let (life, ring) = keys.pop_last().ok_or(KeyError::NoKeys)?;
        let ring = Ring::from_atom_bytes(&ring)?;
        if ship.rank() == Rank::Comet && ring.pass().comet() != ship {
            return Err(KeyError::WrongComet);
        }
        let older =
            keys.iter().filter_map(|(&life, it)| Some((life, Ring::from_atom_bytes(it).ok()?)));
        Ok(Self { ship, rift, life, ring, older: older.collect() })
    }

    /// Each life and its ring, oldest first.
    pub(crate) fn rings(&self) -> impl Iterator<Item = (u32, &Ring)> {
        self.older.iter().map(|(life, ring)| (*life, ring)).chain([(self.life, &self.ring)])
    }
}

struct Contents {
    ship: Ship,
    rift: Option<u32>,
    /// Each life and its ring.
    keys: Vec<(u32, Atom)>,
}

impl Contents {
    fn read(noun: &Noun) -> Option<Self> {
        let number = |noun: &Noun| noun.as_atom()?.to_u32();
        let key = |life: &Noun, ring: &Noun| {
            Some((number(life).filter(|&life| life > 0)?, ring.as_atom()?.clone()))
        };
        let list = |keys: &Noun| -> Option<Vec<_>> {
            let pairs = keys.as_list()?.into_iter().map(Noun::as_cell);
            pairs.map(|pair| pair.and_then(|(life, ring)| key(life, ring))).collect()
        };
        let (head, rest) = noun.as_cell()?;
        let (ship, rift, keys) = match head.as_list().as_deref() {
            Some([version]) if number(version) == Some(1) => {
                let [ship, keys] = rest.as_tuple()?;
                (ship, None, list(keys)?)
            }
            Some([version]) if number(version) == Some(2) => {
                let [ship, rift, keys] = rest.as_tuple()?;
                (ship, Some(number(rift)?), list(keys)?)
            }
            _ => {
                let [life, ring, _] = rest.as_tuple()?;
                (head, None, vec![key(life, ring)?])
            }
        };
        Some(Self { ship: Ship::new(ship.as_atom()?.to_u128()?), rift, keys })
    }
}

#[cfg(test)]
mod tests {
    use mesa_wire::aura::AuraError;

    use super::*;
    use crate::crypto::tests::{bytes, read_json};

    fn vectors() -> Vec<serde_json::Value> {
        read_json("vectors/key-files.json").as_array().unwrap().clone()
    }

    fn as_saved(key: &str) -> Vec<Vec<u8>> {
        let lines: Vec<_> = key.as_bytes().chunks(40).map(String::from_utf8_lossy).collect();
        let texts = [
            key.to_owned(),
            key.replace('.', ""),
            format!("{key}\n"),
            format!("  \"{key}\" \r\n"),
            format!("'{key}'"),
            format!("\u{201c}{key}\u{201d}\u{a0}\u{200b}"),
            lines.join("\r\n\t"),
        ];
        let marked = texts.clone().map(|text| format!("\u{feff}{text}"));
        let encodings = |text: String| {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.into_bytes()]
        };
        texts.into_iter().chain(marked).flat_map(encodings).collect()
    }

    fn parse_noun(text: &str) -> Result<KeyFile, KeyError> {
        KeyFile::parse(aura::base64(&text.parse::<Noun>().unwrap().jam()).as_bytes())
    }

    #[test]
    fn each_form_loads_however_it_was_saved() {
        for vector in vectors() {
            let newest = &vector["keys"][0];
            for saved in as_saved(vector["text"].as_str().unwrap()) {
                let file = KeyFile::parse(&saved).unwrap();
                assert_eq!(file.ship.to_string(), vector["ship"]);
                assert_eq!(file.rift.map(u64::from), vector["rift"].as_u64());
                assert_eq!(file.life, newest["life"]);
                assert_eq!(*file.ring.to_bytes(), bytes(&newest["ring"]));
                assert_eq!(file.ring.pass().to_atom().bytes(), bytes(&newest["pass"]));
            }
        }
    }

    #[test]
    fn a_key_cut_at_any_place_is_said_to_be_cut() {
        for vector in vectors() {
            let text = vector["text"].as_str().unwrap().as_bytes();
            for cut in 3..text.len() {
                assert_eq!(KeyFile::parse(&text[..cut]).unwrap_err(), KeyError::Damaged, "{cut}");
                assert!(KeyFile::parse(&text[cut..]).is_err());
            }
        }
    }

    #[test]
    fn the_newest_key_is_taken_wherever_it_stands() {
        let file = parse_noun("[[1 ~] ~zod ~[[1 'Cold'] [3 'Bnew'] [2 'Bold']]]").unwrap();
        assert_eq!((file.life, &file.ring.to_bytes()[..4]), (3, &b"Bnew"[..]));
    }

    #[test]
    fn each_fault_is_named() {
        let error = |bytes: &[u8]| KeyFile::parse(bytes).unwrap_err();
        assert_eq!(error(b" \r\n"), KeyError::EmptyFile);
        assert_eq!(error(&vec![b'0'; KeyFile::MAX_BYTES + 1]), KeyError::FileTooLarge);
        assert!(matches!(error(b"\x89PNG"), KeyError::NotText(_)));
        assert_eq!(error(b"~sampel-palnet"), AuraError::MissingPrefix("0w").into());
        assert_eq!(error(b"0w12!45"), AuraError::BadDigit(5).into());

        let error = |text: &str| parse_noun(text).unwrap_err();
        assert_eq!(error("[~zod 1 'Ckey' ~]"), KeyError::BadData);
        assert_eq!(error("[~zod 0 'Bkey' ~]"), KeyError::Damaged);
        assert_eq!(error("[[3 ~] ~zod 0 ~[[1 'Bkey']]]"), KeyError::Damaged);
        assert_eq!(error("[[2 ~] ~zod 0 ~]"), KeyError::NoKeys);
        assert_eq!(error("[0x1.0000.0000.0000.0100 1 'Bkey' ~]"), KeyError::WrongComet);
    }
}
