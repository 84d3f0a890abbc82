//! Opening the node. A new pier first asks the supervisor what the network says of its ship, so that
//! a refusal leaves nothing written and nothing sent.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Instant;

use mesa_serf_proto::control::{Control, Message};
use mesa_serf_proto::host::Peer;
use mesa_wire::{Rank, Ship};
use zeroize::Zeroizing;

use super::{Config, Identity};
use crate::crypto::KeyFile;
use crate::disk::RealDisk;
use crate::pier::format::Format;
use crate::{Claim, Error, Node, Setup};

/// One byte more than the largest key file, so that a larger one is seen to be so.
const KEY_FILE_READ_BYTES: usize = KeyFile::MAX_BYTES + 1;

pub(super) fn open(config: Config, control: &Control) -> Result<Node, Error> {
    let disk = Arc::new(RealDisk::new(config.pier));
    let is_new = Format::read(&*disk)? == Format::New;
    let mut spares = None;
    let identity = match config.identity {
        Identity::Fake(ship) => Claim::Fake(ship),
        Identity::Stored if is_new => Claim::Comet { stars: ask_for_stars(control)? },
        Identity::Stored => Claim::Stored,
        Identity::KeyFile(file) => {
            let key_file = read_key_file(file)?;
            match Claim::KeyFile(key_file.clone()).ship()? {
                Some(ship) if config.follows_azimuth && ship.rank() <= Rank::Planet => {
                    let point = is_new.then(|| ask_for_point(control, ship)).transpose()?;
                    spares = Some(key_file.clone());
                    Claim::OnAzimuth { key_file, point }
                }
                _ => Claim::KeyFile(key_file),
            }
        }
    };
    let mut entropy = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *entropy).map_err(|error| io::Error::other(error.to_string()))?;
    let setup = Setup { identity, frame_bytes: config.frame_bytes, entropy: *entropy };
    let mut node = Node::open(setup, disk, Instant::now())?;
    node.note_sandbox(config.sandbox);
    if !config.legacy {
        node.turn_legacy_off();
    }
    if config.follows_azimuth {
        node.follow_azimuth(spares.as_deref().map(Vec::as_slice));
    }
    Ok(node)
}

fn ask_for_point(control: &Control, ship: Ship) -> Result<Peer, Error> {
    control.send(&Message::SeekPoint { ship }, None)?;
    let (Message::Point(point), _) = control.receive()? else { return Err(misfit()) };
    let (life, rift, pass) = point.map_err(Error::Identity)?;
    Ok(Peer { ship, life, rift, pass: pass.into(), sponsor: None })
}

fn ask_for_stars(control: &Control) -> Result<Vec<Ship>, Error> {
    control.send(&Message::SeekStars, None)?;
    let (Message::Stars(stars), _) = control.receive()? else { return Err(misfit()) };
    stars.map_err(Error::Identity)
}

fn misfit() -> Error {
    io::Error::other("the supervisor has answered another question").into()
}

fn read_key_file(file: File) -> Result<Zeroizing<Vec<u8>>, Error> {
    // Sized first, so that growing leaves no copy of the key behind.
    let mut text = Zeroizing::new(Vec::with_capacity(KEY_FILE_READ_BYTES + 1));
    match file.take(KEY_FILE_READ_BYTES as u64).read_to_end(&mut text) {
        Ok(_) => Ok(text),
        Err(error) => {
            Err(Error::Identity(format!("cannot read the key file: {error}; check --key-file")))
        }
    }
}
