//! How a comet proves its keys to one reader. No registry holds them: its number is their hash.

use mesa_wire::aura::decimal;
use mesa_wire::{Atom, Noun, Path, Ship};

use super::wire_path::{number, ship};
use super::{Pass, Ring};

const PREFIX: &str = "/a/x/1//pawn/proof/";
const COMET_LIFE: u32 = 1;
/// A true proof is a pass and under 140 bytes more. Anyone can send one, so a longer one is not
/// even decoded.
const MAX_PROOF_BYTES: usize = super::MAX_SUITE_C_BYTES + 140;

/// The public path at which a comet attests to `reader`.
pub(crate) fn path(reader: Ship, reader_life: u32) -> Path {
    let text = format!("{PREFIX}{reader}/{}", decimal(reader_life.into()));
    text.try_into().expect("a name and a number are short and printable")
}

/// The reader and its life, if this is what [`path`] gives.
pub(crate) fn parse_path(path: &Path) -> Option<(Ship, u32)> {
    let (reader, life) = path.as_str().strip_prefix(PREFIX)?.split_once('/')?;
    Some((ship(reader)?, number(life)?))
}

/// The whole value to bind at [`path`].
pub(crate) fn make(ring: &Ring, comet: Ship, reader: Ship, reader_life: u32) -> Noun {
    let signed = statement(&ring.pass(), comet, reader, reader_life).jam();
    let proof = Noun::cell(Atom::from_bytes(&ring.sign(&signed)), signed);
    Noun::tuple(["message".into(), "proof".into(), proof.jam().into()])
}

/// The comet's keys, if `value` proves them to this reader. The caller must still check the
/// message's own signature with them.
pub(crate) fn check(value: &Noun, comet: Ship, reader: Ship, reader_life: u32) -> Option<Pass> {
    let [mark, kind, proof] = value.as_tuple()?;
    let proof = proof.as_atom()?.bytes();
    if !mark.is("message") || !kind.is("proof") || proof.len() > MAX_PROOF_BYTES {
        return None;
    }
    let proof = Noun::cue(proof).ok()?;
    let (signature, signed) = proof.as_cell()?;
    let (signature, signed) = (signature.as_atom()?.bytes(), signed.as_atom()?.bytes());
    let mut padded = [0; 64];
    padded.get_mut(..signature.len())?.copy_from_slice(signature);

    let claim = Noun::cue(signed).ok()?;
    let pass = Pass::from_atom_bytes(claim.as_cell()?.0.as_atom()?.bytes()).ok()?;
    let is_proven = pass.comet() == comet
        && claim == statement(&pass, comet, reader, reader_life)
        && pass.verify(signed, &padded);
    is_proven.then_some(pass)
}

fn statement(pass: &Pass, comet: Ship, reader: Ship, reader_life: u32) -> Noun {
    let pass = pass.to_atom().into();
    Noun::tuple([pass, comet.into(), COMET_LIFE.into(), reader.into(), reader_life.into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    const READER: Ship = Ship::new(256);

    fn comet(seed: u64) -> (Ship, Ring) {
        let mut random = fastrand::Rng::with_seed(seed);
        Ring::mine_comet(|seeds| random.fill(seeds))
    }

    fn proof_of(value: &Noun) -> &[u8] {
        value.as_tuple::<3>().unwrap()[2].as_atom().unwrap().bytes()
    }

    #[test]
    fn it_proves_one_comet_to_one_reader_at_one_life() {
        let ((comet, ring), (other, other_ring)) = (comet(1), comet(2));
        let value = make(&ring, comet, READER, 3);
        assert_eq!(check(&value, comet, READER, 3), Some(ring.pass()));
        assert_eq!(check(&value, other, READER, 3), None);
        assert_eq!(check(&value, comet, other, 3), None);
        assert_eq!(check(&value, comet, READER, 4), None);
        assert_eq!(check(&make(&other_ring, comet, READER, 3), comet, READER, 3), None);
    }

    #[test]
    fn a_change_to_any_byte_is_refused() {
        let (comet, ring) = comet(1);
        let value = make(&ring, comet, READER, 1);
        for index in 0..proof_of(&value).len() {
            let mut proof = proof_of(&value).to_vec();
            proof[index] ^= 1;
            let changed = Noun::tuple(["message".into(), "proof".into(), proof.into()]);
            assert_eq!(check(&changed, comet, READER, 1), None, "byte {index}");
        }
    }

    #[test]
    fn a_signature_may_lack_its_trailing_zero() {
        let (comet, ring) = comet(1);
        let ends_in_zero =
            |&life: &u32| ring.sign(&statement(&ring.pass(), comet, READER, life).jam())[63] == 0;
        let life = (1..).find(ends_in_zero).unwrap();
        assert_eq!(
            check(&make(&ring, comet, READER, life), comet, READER, life),
            Some(ring.pass())
        );
    }

    #[test]
    fn a_path_has_one_spelling() {
        let parse = |rest: &str| parse_path(&format!("{PREFIX}{rest}").parse().unwrap());
        assert_eq!(parse_path(&path(READER, 1000)), Some((READER, 1000)));
        for rest in ["marzod/1", "~marzod/1000", "~marzod/1/", "~marzod"] {
            assert_eq!(parse(rest), None, "{rest}");
        }
    }
}
