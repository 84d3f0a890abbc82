//! Checking the signed first pages that anyone may send, out of a budget.

use mesa_serf_proto::pipe::{Head, Topic, Verdict};
use mesa_wire::Noun;
use mesa_wire::lockstep::Hash;

use super::Keys;
use super::envelope::signature_holds;
use crate::crypto::{Pass, WirePath, attestation};

impl Keys {
    /// Says whether a first page that we relay is its publisher's, if that can be told.
    pub(crate) fn judge(&mut self, topic: &Topic, head: &Head, root: &Hash) -> Option<Verdict> {
        let life = match WirePath::parse(&topic.path)? {
            WirePath::Public { life, .. } => Some(life),
            WirePath::Group { .. } => None,
            WirePath::Private { .. } => return None,
        };
        self.signatures.spend().then_some(())?;
        let peer = self.peer(topic.ship)?;
        if topic.rift != peer.rift || life.is_some_and(|life| life != peer.life) {
            return None;
        }
        if signature_holds(&peer.pass, topic, root, &head.authenticator) {
            return Some(Verdict::Authentic);
        }
        // A group's names have no life, so the signature may be by keys that we have yet to learn.
        life.map(|_| Verdict::Forged)
    }

    /// The keys that a comet's attestation proves.
    pub(crate) fn attested_pass(&mut self, topic: &Topic, head: &Head) -> Option<Pass> {
        let root = head.root().filter(|_| head.is_whole())?;
        self.signatures.spend().then_some(())?;
        let own = &self.identity;
        let proved =
            attestation::check(&Noun::cue(&head.body).ok()?, topic.ship, own.ship, own.life);
        // A fake comet's keys do not yield its name, but other fake ships know them anyway.
        let pass = proved.or_else(|| self.identity.fake.then(|| self.fake_pass(topic.ship)))?;
        signature_holds(&pass, topic, &root, &head.authenticator).then_some(pass)
    }
}
