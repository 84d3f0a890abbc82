//! How ships ask one another for public keys: the pleas and boons of Arvo's Jael.
//!
//! A set or a map is a tree of `[item left right]`, whose shape depends on hashes. We read any
//! shape, and write only trees of one item, which have only one.

use crate::{Atom, Noun, Ship};

/// The most items that are read from one set or map.
pub const MAX_ITEMS: usize = 1024;
/// A small jam can name one large atom many times, so a longer pass is not copied.
const MAX_PASS_BYTES: usize = 1024;

/// A subscriber's plea. With no ships, it is about every ship.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plea {
    /// Send these ships' keys, and then each change to them.
    Subscribe(Vec<Ship>),
    /// Send no more about them.
    Cancel(Vec<Ship>),
}

/// A ship's keys for one life.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct LifeKeys {
    /// The number of the keys.
    pub life: u32,
    /// The public keys.
    pub pass: Atom,
}

/// What a boon says of one ship.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's comment explains its fields")]
pub enum News {
    /// Its rift and its current keys.
    Whole { rift: u32, keys: LifeKeys },
    /// It has new keys.
    Keys { from: LifeKeys, to: LifeKeys },
    /// It has breached.
    Rift { from: u32, to: u32 },
}

/// The vane, path and payload of a [`Plea::Subscribe`] for one ship.
pub fn subscribe(ship: Ship) -> Noun {
    plea("public-keys", ship)
}

/// The same for a [`Plea::Cancel`].
pub fn cancel(ship: Ship) -> Noun {
    plea("nuke", ship)
}

/// The boon for a subscriber to a ship that has no keys.
pub fn no_news() -> Noun {
    boon("full", Noun::NULL)
}

/// What a boon says. This leaves out news of sponsors, and the `%breach` that goes with each new
/// rift.
pub fn parse_boon(payload: &Noun) -> Option<Vec<(Ship, News)>> {
    let [_, kind, body] =
        payload.as_tuple::<3>().filter(|[tag, ..]| tag.is("public-keys-result"))?;
    if kind.is("full") {
        return items(body)?.into_iter().map(parse_point).collect();
    }
    let [who, change, from, to] = body.as_tuple().filter(|_| kind.is("diff"))?;
    let news = match change.as_atom()?.bytes() {
        b"keys" => News::Keys { from: LifeKeys::parse(from)?, to: LifeKeys::parse(to)? },
        b"rift" => News::Rift { from: number(from)?, to: number(to)? },
        _ => return None,
    };
    Some(vec![(ship(who)?, news)])
}

impl Plea {
    /// Jael takes no notice of a plea's path.
    pub fn parse(vane: &Atom, payload: &Noun) -> Option<Self> {
        let [version, kind, set] = payload.as_tuple().filter(|_| vane.bytes() == b"j")?;
        let ships = items(set)?.into_iter().map(ship).collect::<Option<_>>()?;
        match (number(version)?, kind.as_atom()?.bytes()) {
            (0, b"public-keys") => Some(Self::Subscribe(ships)),
            (0, b"nuke") => Some(Self::Cancel(ships)),
            _ => None,
        }
    }

    /// The ships that it names.
    pub fn ships(&self) -> &[Ship] {
        let (Self::Subscribe(ships) | Self::Cancel(ships)) = self;
        ships
    }
}

impl News {
    /// The boon that says this of a ship.
    pub fn to_boon(&self, ship: Ship) -> Noun {
        let diff = |change: &str, from, to| {
            boon("diff", Noun::tuple([ship.into(), change.into(), from, to]))
        };
        match self {
            Self::Whole { rift, keys } => {
                let (lives, no_sponsor) = (tree_of(keys.to_noun()), Noun::NULL);
                let point = Noun::tuple([(*rift).into(), keys.life.into(), lives, no_sponsor]);
                boon("full", tree_of(Noun::cell(ship, point)))
            }
            Self::Keys { from, to } => diff("keys", from.to_noun(), to.to_noun()),
            Self::Rift { from, to } => diff("rift", (*from).into(), (*to).into()),
        }
    }
}

impl LifeKeys {
    fn parse(noun: &Noun) -> Option<Self> {
        let [life, _suite, pass] = noun.as_tuple()?;
        let pass = pass.as_atom().filter(|pass| pass.bytes().len() <= MAX_PASS_BYTES)?;
        Some(Self { life: number(life)?, pass: pass.clone() })
    }

    /// Suite B is number 1.
    fn to_noun(&self) -> Noun {
        let suite = self.pass.bytes().first().map_or(0, |letter| letter.saturating_sub(b'a'));
        Noun::tuple([self.life.into(), u32::from(suite).into(), self.pass.clone().into()])
    }
}

fn plea(kind: &str, ship: Ship) -> Noun {
    let (path, version) = (Noun::list(["public-keys"]), Noun::NULL);
    Noun::tuple(["j".into(), path, version, kind.into(), tree_of(ship.into())])
}

fn boon(kind: &str, body: Noun) -> Noun {
    Noun::tuple(["public-keys-result".into(), kind.into(), body])
}

fn parse_point(entry: &Noun) -> Option<(Ship, News)> {
    let [who, rift, life, lives, _sponsor] = entry.as_tuple()?;
    let life = number(life)?;
    let is_current = |keys: &&Noun| keys.as_cell().and_then(|(it, _)| number(it)) == Some(life);
    let keys = LifeKeys::parse(items(lives)?.into_iter().find(is_current)?)?;
    Some((ship(who)?, News::Whole { rift: number(rift)?, keys }))
}

fn tree_of(item: Noun) -> Noun {
    Noun::tuple([item, Noun::NULL, Noun::NULL])
}

fn items(tree: &Noun) -> Option<Vec<&Noun>> {
    let (mut items, mut unread) = (Vec::new(), vec![tree]);
    while let Some(tree) = unread.pop() {
        if !tree.is("") {
            let [item, left, right] = tree.as_tuple().filter(|_| items.len() < MAX_ITEMS)?;
            items.push(item);
            unread.extend([right, left]);
        }
    }
    Some(items)
}

fn number(noun: &Noun) -> Option<u32> {
    noun.as_atom()?.to_u32()
}

fn ship(noun: &Noun) -> Option<Ship> {
    noun.as_atom()?.to_u128().map(Ship::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEC: Ship = Ship::new(1);

    fn noun(text: &str) -> Noun {
        text.parse().unwrap()
    }

    fn keys(life: u32, pass: &str) -> LifeKeys {
        LifeKeys { life, pass: pass.into() }
    }

    #[test]
    fn each_message_has_the_form_of_its_type_in_arvo() {
        assert_eq!(subscribe(NEC), noun("[%j /public-keys 0 %public-keys ~nec ~ ~]"));
        assert_eq!(cancel(NEC), noun("[%j /public-keys 0 %nuke ~nec ~ ~]"));
        assert_eq!(parse_boon(&no_news()), Some(Vec::new()));
        for (news, text) in [
            (
                News::Whole { rift: 4, keys: keys(2, "b2") },
                "%full [~nec 4 2 [[2 1 'b2'] ~ ~] ~] ~ ~",
            ),
            (
                News::Keys { from: keys(2, "b2"), to: keys(3, "c3") },
                "%diff ~nec %keys [2 1 'b2'] 3 2 'c3'",
            ),
            (News::Rift { from: 4, to: 5 }, "%diff ~nec %rift 4 5"),
        ] {
            let boon = noun(&format!("[%public-keys-result {text}]"));
            assert_eq!(news.to_boon(NEC), boon);
            assert_eq!(parse_boon(&boon), Some(vec![(NEC, news)]));
        }
    }

    #[test]
    fn the_current_keys_are_found_among_old_ones() {
        let lives = "[[1 1 'b1'] [[3 1 'b3'] ~ ~] [2 1 'b2'] ~ ~]";
        let boon = noun(&format!("[%public-keys-result %full [~nec 0 2 {lives} ~ ~zod] ~ ~]"));
        let news = News::Whole { rift: 0, keys: keys(2, "b2") };
        assert_eq!(parse_boon(&boon), Some(vec![(NEC, news)]));
    }

    #[test]
    fn a_small_noun_that_unfolds_into_a_vast_set_is_refused() {
        let parse = |depth| {
            let double = |tree: Noun, _| Noun::tuple([NEC.into(), tree.clone(), tree]);
            let set = (0..depth).fold(Noun::NULL, double);
            Plea::parse(&"j".into(), &Noun::tuple([Noun::NULL, "public-keys".into(), set]))
        };
        assert_eq!(parse(2), Some(Plea::Subscribe(vec![NEC; 3])));
        assert_eq!(parse(64), None);
    }
}
