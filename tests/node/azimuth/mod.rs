//! `mesa run --roller` and `mesa doctor`, against a roller of our own behind TLS.

mod doctor;
mod following;
mod roller;
mod starting;
mod world;

use mesa_wire::{Atom, Noun, aura};
use roller::Roller;

use crate::support::{Keys, Launch, Node, wait_until};

impl Roller {
    /// Makes a node trust this roller and follow it. Its name server is a port of ours that is deaf.
    fn lead(&self, launch: Launch) -> Launch {
        self.trusted_by(launch).flags(&[
            "--roller",
            &self.url(),
            "--dns-server",
            &self.address.to_string(),
        ])
    }

    fn trusted_by(&self, launch: Launch) -> Launch {
        launch.wrapper(&["env", "--ignore-environment", &self.trust()])
    }

    fn trust(&self) -> String {
        format!("SSL_CERT_FILE={}", self.certificate().display())
    }

    /// A node that is on Azimuth.
    fn start_ship(&self, keys: impl Into<Keys>) -> Node {
        let keys = keys.into();
        self.set(keys.clone());
        self.lead(Launch::new(keys)).start()
    }
}

/// A key file of the form that holds several lives and no rift.
fn key_file(lives: &[Keys]) -> String {
    let keys = lives.iter().map(|keys| Noun::cell(keys.life, Atom::from_bytes(&keys.ring)));
    let file =
        Noun::tuple([Noun::list([1u32]), lives[0].ship.into(), Noun::list(Vec::from_iter(keys))]);
    aura::base64(&file.jam())
}

fn life_and_rift(node: &Node) -> (u32, u32) {
    let identity = node.identity();
    (identity.life, identity.rift)
}

#[track_caller]
fn await_log(node: &Node, text: &str) {
    wait_until(text, || node.log().contains(text));
}
