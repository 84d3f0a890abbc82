//! `mesa group`

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use mesa_serf_proto::host::{Reply, Request};
use mesa_wire::{Ship, saved_text};
use serde_json::json;
use zeroize::Zeroizing;

use crate::files::input;
use crate::host::node::{Node, unexpected};
use crate::terminal::{args, output};

const KEY_BYTES: usize = 32;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Make a random group key for values that this ship publishes
    Create {
        /// A number for the group
        id: u64,
    },
    /// Store a publisher's group key, read as hex from standard input
    Add {
        /// The publisher, which may be this ship
        ship: Ship,
        /// The publisher's number for the group
        id: u64,
    },
    /// List the groups whose keys this ship holds
    List {
        /// Write a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Forget a group key
    Remove {
        /// The publisher, which may be this ship
        ship: Ship,
        /// The publisher's number for the group
        id: u64,
    },
    /// Let a ship fetch one of our group keys
    Grant {
        /// The new member
        ship: Ship,
        /// Our number for the group
        id: u64,
    },
    /// Fetch and store a group key that a ship granted us
    Fetch {
        /// The publisher
        ship: Ship,
        /// The publisher's number for the group
        id: u64,
        /// A lane to try for the ship; may be repeated
        #[arg(long, value_name = "ADDR:PORT", value_parser = args::lane)]
        via: Vec<SocketAddr>,
        /// Give up after this long
        #[arg(long, value_name = "SECS", value_parser = args::seconds)]
        timeout: Option<Duration>,
    },
}

pub(super) fn run(args: Args, pier: &Path) -> Result<()> {
    let mut node = Node::connect(pier)?;
    let request = match args {
        Args::Create { id } => Request::GroupCreate { group: id },
        Args::Add { ship, id } => {
            let key = parse_key(&input::secret(Path::new("-"), "group key")?)?;
            Request::GroupAddLong { ship, group: id, key }
        }
        Args::List { json } => return list(&mut node, json),
        Args::Remove { ship, id } => Request::GroupRemove { ship, group: id },
        Args::Grant { ship, id } => Request::GroupGrant { group: id, ship },
        Args::Fetch { ship, id, via, timeout } => {
            node.set_timeout(timeout);
            Request::GroupFetch { ship, group: id, via }
        }
    };
    node.perform(request)
}

fn list(node: &mut Node, json: bool) -> Result<()> {
    let Reply::Groups(groups) = node.call(Request::Groups)? else { return Err(unexpected()) };
    let groups = groups.iter().map(|(ship, id)| (ship.to_string(), id));
    if json {
        output::json(&groups.map(|(ship, id)| json!({ "ship": ship, "id": id })).collect())
    } else {
        output::table(
            ["PUBLISHER", "ID"],
            groups.map(|(ship, id)| [ship, id.to_string()]).collect(),
        )
    }
}

/// Hex in wire order, of 32 bytes or of Arvo's 64. With Urbit's dots it is a number instead, which
/// is written highest byte first. No error quotes any of it.
fn parse_key(saved: &[u8]) -> Result<Zeroizing<[u8; 2 * KEY_BYTES]>> {
    let text = Zeroizing::new(
        saved_text(saved).map_err(|error| anyhow!("cannot read the group key: {error}"))?,
    );
    let bare = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let is_number = bare.is_some() && text.contains('.');
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len() + 3));
    digits.extend(bare.unwrap_or(&text).bytes().filter(|&byte| !is_number || byte != b'.'));
    ensure!(
        digits.iter().all(u8::is_ascii_hexdigit),
        "the group key is not hex; give only its {} digits on standard input",
        2 * KEY_BYTES
    );
    // A number's first group of four has no leading zeros.
    while is_number && digits.len() % 4 != 0 {
        digits.insert(0, b'0');
    }
    ensure!(
        [2 * KEY_BYTES, 4 * KEY_BYTES].contains(&digits.len()),
        "the group key has {} hex digits instead of {}; copy all of it and nothing else",
        digits.len(),
        2 * KEY_BYTES
    );
    let mut key = Zeroizing::new([0; 2 * KEY_BYTES]);
    let given = &mut key[..digits.len() / 2];
    hex::decode_to_slice(&*digits, given)?;
    if is_number {
        given.reverse();
    }
    Ok(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_loads_however_it_was_saved() {
        let key: [u8; KEY_BYTES] = std::array::from_fn(|index| 0xfa - 8 * index as u8);
        let clean = hex::encode(key);
        let utf16 =
            format!("\u{feff}{clean}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let groups: Vec<_> = key.rchunks(2).map(|pair| hex::encode([pair[1], pair[0]])).collect();
        let texts = [
            format!("\u{feff}0X{}\r\n", clean.to_uppercase()),
            format!(" {}\n {}\n", &clean[..31], &clean[31..]),
            format!("0x{}", groups.join(".").trim_start_matches('0')),
        ];
        for saved in texts.map(String::into_bytes).into_iter().chain([utf16]) {
            assert_eq!(*parse_key(&saved).unwrap(), *[key, [0; KEY_BYTES]].as_flattened());
        }
        let long = parse_key(format!("{clean}{}", "11".repeat(KEY_BYTES)).as_bytes()).unwrap();
        assert_eq!(*long, *[key, [0x11; KEY_BYTES]].as_flattened());
    }

    #[test]
    fn a_bad_key_is_refused_by_cause() {
        for (text, cause) in
            [("", "0 hex digits"), (&"a".repeat(63), "63 hex digits"), (&"g".repeat(64), "not hex")]
        {
            assert!(parse_key(text.as_bytes()).unwrap_err().to_string().contains(cause));
        }
    }
}
