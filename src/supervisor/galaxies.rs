//! Telling the keyholder where galaxies are. DNS is asked from here, outside both sandboxes, and
//! only with `--dns`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io, thread};

use anyhow::{Context, Result};
use mesa_serf_proto::control::{Control, Message};
use mesa_wire::{Rank, Ship};
use simple_dns::TYPE;
use tracing::{info, warn};

use super::{dns, socket};
use crate::terminal::args;

const RESOLV_CONF: &str = "/etc/resolv.conf";

/// A name is looked up again when its answer expires, within these bounds.
const MIN_REFRESH: Duration = Duration::from_secs(1);
const MAX_REFRESH: Duration = Duration::from_secs(600);
const MAX_RETRY: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Discovery {
    /// Where a galaxy is; may be given for several
    #[arg(long = "galaxy", value_name = "SHIP=ADDR:PORT", value_parser = galaxy)]
    galaxies: Vec<(Ship, SocketAddr)>,
    /// Look up other galaxies under this domain; urbit.org joins the live network
    #[arg(long, value_name = "DOMAIN", value_parser = dns::domain)]
    dns: Option<String>,
    /// The name server to ask [default: the first in /etc/resolv.conf]
    #[arg(long, value_name = "ADDR:PORT", requires = "dns", value_parser = args::lane)]
    dns_server: Option<SocketAddr>,
}

/// The galaxies that one keyholder has been told of, or will be.
pub(super) struct Galaxies {
    known: BTreeSet<Ship>,
    lookup: Option<Lookup>,
}

#[derive(Clone)]
struct Lookup {
    domain: String,
    server: SocketAddr,
    kinds: &'static [TYPE],
    is_fake: bool,
    /// Weak, since closing the channel is what stops the keyholder.
    control: Weak<Control>,
}

impl Discovery {
    /// Settles which name server to ask, if any.
    pub(super) fn prepare(&mut self) -> Result<()> {
        if self.dns.is_some() && self.dns_server.is_none() {
            let text = fs::read_to_string(RESOLV_CONF).unwrap_or_default();
            self.dns_server = Some(dns::configured_server(&text).with_context(|| {
                format!("{RESOLV_CONF} names no name server; give one with --dns-server")
            })?);
        }
        Ok(())
    }

    /// Tells a new keyholder of the galaxies that were named.
    pub(super) fn start(
        &self,
        control: &Arc<Control>,
        listen: SocketAddr,
        is_fake: bool,
    ) -> Galaxies {
        for &(galaxy, address) in &self.galaxies {
            // A keyholder that has gone is noticed by whoever reads the channel.
            drop(control.send(&Message::Galaxy { galaxy, address }, None));
        }
        let kinds: &[TYPE] = match listen {
            SocketAddr::V4(_) => &[TYPE::A],
            _ if listen.ip().is_unspecified() => &[TYPE::A, TYPE::AAAA],
            _ => &[TYPE::AAAA],
        };
        let control = Arc::downgrade(control);
        let lookup = (self.dns.clone().zip(self.dns_server)).map(|(domain, server)| Lookup {
            domain,
            server,
            kinds,
            is_fake,
            control,
        });
        Galaxies { known: self.galaxies.iter().map(|&(galaxy, _)| galaxy).collect(), lookup }
    }
}

impl Galaxies {
    /// Starts to follow a galaxy's name. Each has a thread, so that none waits for another.
    pub(super) fn seek(&mut self, galaxy: Ship) -> io::Result<()> {
        if let Some(lookup) = self.lookup.clone()
            && galaxy.rank() == Rank::Galaxy
            && self.known.insert(galaxy)
        {
            thread::Builder::new().name("mesa-dns".into()).spawn(move || lookup.follow(galaxy))?;
        }
        Ok(())
    }
}

impl Lookup {
    fn follow(&self, galaxy: Ship) {
        let name = format!("{}.{}", &galaxy.to_string()[1..], self.domain);
        let port = socket::default_address(galaxy, self.is_fake).port();
        let (mut known, mut retry) = (None, MIN_REFRESH);
        while self.control.strong_count() > 0 {
            let pause = match dns::resolve(self.server, &name, self.kinds) {
                Ok((ip, lifetime)) => {
                    let address = SocketAddr::new(ip, port);
                    if known.replace(address) != Some(address) {
                        info!("{galaxy} is at {address}");
                    }
                    if let Some(control) = self.control.upgrade() {
                        drop(control.send(&Message::Galaxy { galaxy, address }, None));
                    }
                    retry = MIN_REFRESH;
                    lifetime.clamp(MIN_REFRESH, MAX_REFRESH)
                }
                Err(error) => {
                    if retry == MIN_REFRESH {
                        warn!("cannot look up {name}: {error}; trying again");
                    }
                    let longer = (retry * 2).min(MAX_RETRY);
                    std::mem::replace(&mut retry, longer)
                }
            };
            thread::sleep(pause);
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
