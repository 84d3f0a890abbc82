//! Checking what vouches for a bundle, as strictly as for a first page.

use mesa_serf_proto::bundle::Header;
use mesa_serf_proto::pipe::{Authenticator, Topic};
use mesa_wire::Ship;

use super::envelope::signature_holds;
use super::{Keys, Unready};
use crate::crypto::{WirePath, binding};
use crate::error::{Cause, Failure, Result};

impl Keys {
    pub(crate) fn check_bundle(&mut self, header: &Header) -> Result<()> {
        let Header { topic: topic @ Topic { ship, rift, path }, root, authenticator, .. } = header;
        let wire_path = WirePath::parse(path).ok_or_else(|| {
            refusal(
                "the bundle is misnamed: its path is in none of the three spaces; export it again"
                    .into(),
            )
        })?;
        let publisher = self.peer(*ship).ok_or(Unready::Stranger(*ship))?;
        check_current(*ship, "rift", *rift, publisher.rift)?;
        if let WirePath::Public { life, .. } | WirePath::Private { life, .. } = wire_path {
            check_current(*ship, "life", life, publisher.life)?;
        }
        let holds = match (wire_path, authenticator) {
            (WirePath::Private { reader, reader_life, .. }, Authenticator::Mac(mac)) => {
                if reader != self.identity.ship {
                    return Err(refusal(format!(
                        "the bundle is for {reader} alone, and no other ship can verify it; import it there"
                    )));
                }
                check_current(reader, "life", reader_life, self.identity.life)?;
                self.secret(*ship, &publisher.pass).verify_mac(&binding(*ship, path, root), mac)
            }
            (WirePath::Private { .. }, Authenticator::Signature(_)) => false,
            _ => signature_holds(&publisher.pass, topic, root, authenticator),
        };
        if holds {
            return Ok(());
        }
        Err(refusal(format!(
            "the bundle has been altered or misnamed: the signature of {ship} does not hold for its name and hash; copy it again"
        )))
    }
}

fn check_current(ship: Ship, what: &str, claimed: u32, known: u32) -> Result<()> {
    if claimed == known {
        return Ok(());
    }
    Err(refusal(format!(
        "the bundle names {what} {claimed} of {ship}, which this node knows at {what} {known}; export it again, or update the ship's keys"
    )))
}

fn refusal(text: String) -> Failure {
    Cause::Bundle.says(text)
}
