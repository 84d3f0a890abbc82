//! The port that a node chose for itself, which its peers know it by. It is only a hint, so nothing
//! about its file stops a start.

use std::io::{self, ErrorKind};
use std::path::Path;

use tracing::warn;

use super::hint;

const FILE_NAME: &str = "port";

pub(super) fn recall(pier: &Path) -> Option<u16> {
    let path = pier.join(FILE_NAME);
    read(&path)
        .inspect_err(|error| {
            if error.kind() != ErrorKind::NotFound {
                warn!("cannot use {}: {error}; choosing a new port", path.display());
            }
        })
        .ok()
}

pub(super) fn remember(pier: &Path, port: u16) {
    if let Err(error) = hint::write(pier, FILE_NAME, &text(port)) {
        let path = pier.join(FILE_NAME);
        warn!("cannot write {}: {error}; the port may change at the next start", path.display());
    }
}

fn read(path: &Path) -> io::Result<u16> {
    let bytes = hint::read(path)?;
    let port = String::from_utf8_lossy(&bytes).split(' ').next().and_then(|it| it.parse().ok());
    port.filter(|&port| text(port).as_bytes() == bytes)
        .ok_or_else(|| io::Error::other("it is damaged"))
}

/// The number, and a checksum.
fn text(port: u16) -> String {
    format!("{port} {}\n", &blake3::hash(&port.to_le_bytes()).to_hex()[..8])
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn no_flipped_bit_or_cut_gives_a_port() {
        let pier = tempfile::tempdir().unwrap();
        remember(pier.path(), 40_123);
        assert_eq!(recall(pier.path()), Some(40_123));
        let path = pier.path().join(FILE_NAME);
        let sound = fs::read(&path).unwrap();
        for bit in 0..8 * sound.len() {
            let mut flipped = sound.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            for damaged in [&flipped, &sound[..bit / 8]] {
                fs::write(&path, damaged).unwrap();
                assert_eq!(recall(pier.path()), None);
            }
        }
    }
}
