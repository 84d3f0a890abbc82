//! Which network a node joins: the flags that say so, and what its pier remembers of them.

use std::net::SocketAddr;
use std::path::Path;

use mesa_wire::{Rank, Ship};
use serde::{Deserialize, Serialize};
use tracing::warn;
use ureq::http::Uri;

use super::{dns, hint};
use crate::azimuth;
use crate::terminal::args;

const FILE_NAME: &str = "network";

#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("names").multiple(true))]
pub(crate) struct Network {
    /// Follow Azimuth through this roller, and look up galaxies under the domains that it names
    #[arg(long, value_name = "URL", value_parser = azimuth::url, group = "names")]
    pub(super) roller: Option<Uri>,
    /// Where a galaxy is; may be given for several
    #[arg(long = "galaxy", value_name = "SHIP=ADDR:PORT", value_parser = galaxy)]
    pub(super) galaxies: Vec<(Ship, SocketAddr)>,
    /// Look up other galaxies under this domain; urbit.org joins the live network
    #[arg(long, value_name = "DOMAIN", value_parser = dns::domain, group = "names")]
    pub(super) dns: Option<String>,
    /// Ask this name server for galaxies, in place of the system's resolver
    #[arg(long, value_name = "ADDR:PORT", requires = "names", value_parser = args::lane)]
    pub(super) dns_server: Option<SocketAddr>,
    /// A star that a new comet may be mined under; may be given for several
    #[arg(long = "comet-star", value_name = "SHIP", value_parser = star)]
    pub(super) comet_stars: Vec<Ship>,
}

/// What the node last ran with. With it, a node finds galaxies while its roller is down, and
/// `mesa doctor` looks where the node does.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Remembered {
    pub(crate) roller: Option<String>,
    pub(crate) domains: Vec<String>,
    pub(crate) dns_server: Option<SocketAddr>,
    /// The galaxies that are not looked up, since `--galaxy` places them.
    pub(crate) placed: Vec<Ship>,
}

impl Network {
    /// Notes this run's flags in the pier. A roller's last domains stand until it gives others.
    pub(super) fn remember(&self, pier: &Path) -> Remembered {
        let earlier = Remembered::recall(pier);
        let from_roller = self.roller.is_some() && earlier.roller.is_some();
        let kept = if from_roller { earlier.domains.clone() } else { Vec::new() };
        let now = Remembered {
            roller: self.roller.as_ref().map(Uri::to_string),
            domains: self.dns.clone().map_or(kept, |domain| vec![domain]),
            dns_server: self.dns_server,
            placed: self.galaxies.iter().map(|&(galaxy, _)| galaxy).collect(),
        };
        if now != earlier {
            now.save(pier);
        }
        now
    }
}

impl Remembered {
    pub(crate) fn recall(pier: &Path) -> Self {
        let bytes = hint::read(&pier.join(FILE_NAME)).unwrap_or_default();
        let found: Self = serde_json::from_slice(&bytes).unwrap_or_default();
        Self { domains: dns::usable_domains(&found.domains), ..found }
    }

    pub(super) fn save(&self, pier: &Path) {
        let text = serde_json::json!(self).to_string() + "\n";
        if let Err(error) = hint::write(pier, FILE_NAME, &text) {
            warn!("cannot write {}: {error}", pier.join(FILE_NAME).display());
        }
    }
}

fn galaxy(text: &str) -> Result<(Ship, SocketAddr), String> {
    let (ship, lane) =
        text.split_once('=').ok_or("write a galaxy and its lane, as in zod=127.0.0.1:31337")?;
    let ship = ship.parse::<Ship>().map_err(|error| error.to_string())?;
    if ship.rank() != Rank::Galaxy {
        return Err(format!("{ship} is not a galaxy; give its lane with `mesa peer lane`"));
    }
    Ok((ship, args::lane(lane)?))
}

fn star(text: &str) -> Result<Ship, String> {
    match text.parse::<Ship>().map_err(|error| error.to_string())? {
        ship if ship.rank() == Rank::Star => Ok(ship),
        ship => Err(format!("{ship} is not a star, and only a star carries comets")),
    }
}
