//! The doctor's steps that ask a roller: this ship's keys, and the clock.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use mesa_keyholder::Claim;
use mesa_serf_proto::host::Peer;
use mesa_wire::{Atom, Rank, Ship};
use serde_json::Value;

use super::{Verdict, fail, ok, skip};
use crate::azimuth::{self, Roller};
use crate::files::input;

/// A clock that is wrong makes series slow to find, and in the end makes certificates look bad.
const MAX_CLOCK_ERROR: Duration = Duration::from_secs(60);

/// Also gives the ship's galaxy, if that much could be found out.
pub(super) fn check_keys(
    key_file: Option<&Path>,
    status: Option<&Value>,
    roller: Option<&mut Roller>,
) -> (Verdict, Option<Ship>) {
    let mut galaxy = None;
    let verdict = compare(key_file, status, roller, &mut galaxy);
    (verdict.unwrap_or_else(|error| Verdict::of_error(&error)), galaxy)
}

fn compare(
    key_file: Option<&Path>,
    status: Option<&Value>,
    roller: Option<&mut Roller>,
    galaxy: &mut Option<Ship>,
) -> Result<Verdict> {
    let key_file = key_file.map(|path| input::secret(path, "key file")).transpose()?;
    let ship = match (&key_file, status) {
        (Some(text), _) => Claim::KeyFile(text.clone()).ship()?,
        (None, Some(status)) if status["fake"] == true => {
            return Ok(skip("a fake ship is not on Azimuth"));
        }
        (None, Some(status)) => status["ship"].as_str().and_then(|name| name.parse().ok()),
        (None, None) => None,
    };
    let Some(ship) = ship else {
        return Ok(skip("there is neither a running node nor a --key-file"));
    };
    let Some(roller) = roller else { return Ok(skip("there is no roller to ask; give --roller")) };

    // A moon or a comet is as reachable as the ship above it.
    let listed = if azimuth::has_point(ship) { ship } else { ship.default_sponsor() };
    let own = point(roller, listed)?;
    let mut above = own.clone();
    while above.ship.rank() != Rank::Galaxy {
        let sponsor = above.sponsor.filter(|it| it.rank() < above.ship.rank());
        above = point(roller, sponsor.unwrap_or(above.ship.default_sponsor()))?;
    }
    *galaxy = Some(above.ship);

    let Peer { life, rift, .. } = own;
    match (key_file, status) {
        _ if listed != ship => {
            return Ok(ok(format!(
                "Azimuth does not list {ship}, and has keys for {listed} above it"
            )));
        }
        (Some(key_file), _) => drop(Claim::OnAzimuth { key_file, point: Some(own) }.ship()?),
        (None, status) => compare_running(&own, status.context("the node has gone")?)?,
    }
    Ok(ok(format!("Azimuth has these keys for {ship}, at life {life} and rift {rift}")))
}

fn point(roller: &mut Roller, ship: Ship) -> Result<Peer> {
    match roller.point(ship) {
        Ok(Ok(peer)) => Ok(peer),
        Ok(Err(why)) => {
            bail!("Azimuth has no keys for {ship}: {why}; its owner must set network keys")
        }
        Err(trouble) if trouble.text.contains("certificate") => bail!(
            "{trouble}; check this machine's date, or name the roller's authority in SSL_CERT_FILE"
        ),
        Err(trouble) => {
            bail!("{trouble}; check --roller, HTTPS_PROXY, and the way to the internet")
        }
    }
}

fn compare_running(&Peer { ship, life, rift, ref pass, .. }: &Peer, status: &Value) -> Result<()> {
    let [own_life, own_rift] = ["life", "rift"].map(|name| status[name].as_u64().unwrap_or(0));
    let own_pass = status["pass"].as_str().and_then(|text| hex::decode(text).ok()).map(Atom::from);
    let both = format!(
        "Azimuth has {ship} at life {life} and rift {rift}, and the node is at life {own_life} and rift {own_rift}"
    );
    if own_life < life.into() || own_rift < rift.into() {
        bail!("{both}; get the newest key file, and give it to `mesa rekey`");
    } else if (own_life, own_rift) != (life.into(), rift.into()) {
        bail!("{both}; wait for the change to reach the chain, or use a roller that is up to date");
    } else if own_pass.as_ref() != Some(pass) {
        bail!(
            "Azimuth has other keys for life {life} of {ship}; check that the roller is of this ship's network"
        );
    }
    Ok(())
}

/// The roller must just have been asked something.
pub(super) fn check_clock(roller: Option<&Roller>) -> Verdict {
    let Some(theirs) = roller.and_then(Roller::date) else {
        return skip("no roller has given its time to compare with");
    };
    let (error, side) = match SystemTime::now().duration_since(theirs) {
        Ok(ahead) => (ahead, "ahead of"),
        Err(behind) => (behind.duration(), "behind"),
    };
    if error <= MAX_CLOCK_ERROR {
        return ok(format!("it is within {} s of the roller's", error.as_secs() + 1));
    }
    fail(
        format!("this machine is {} s {side} the roller", error.as_secs()),
        "set the clock, for example with `timedatectl set-ntp true`",
    )
}
