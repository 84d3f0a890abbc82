//! Telling the keyholder where galaxies are. Names are looked up from here, outside the sandboxes,
//! and only under the domains that `--dns` or a roller gives.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;
use std::{io, thread};

use mesa_serf_proto::control::{Control, Message};
use mesa_wire::{Rank, Ship};
use tracing::{info, warn};

use super::dns::Resolver;
use super::{Network, socket};

/// A name is looked up again when its answer expires or its galaxy is doubted, within these bounds.
const MIN_REFRESH: Duration = Duration::from_secs(1);
const MAX_REFRESH: Duration = Duration::from_secs(600);
const MAX_RETRY: Duration = Duration::from_secs(60);

/// What the threads that follow names wait on.
#[derive(Default)]
pub(super) struct Names {
    wishes: Mutex<Wishes>,
    changed: Condvar,
}

#[derive(Default)]
struct Wishes {
    domains: Vec<String>,
    doubted: BTreeSet<Ship>,
}

/// The galaxies that one keyholder has been told of, or will be.
pub(super) struct Galaxies {
    known: BTreeSet<Ship>,
    lookup: Option<Lookup>,
}

#[derive(Clone)]
struct Lookup {
    names: Arc<Names>,
    resolver: Resolver,
    is_fake: bool,
    /// Weak, since closing the channel is what stops the keyholder.
    control: Weak<Control>,
}

impl Names {
    pub(super) fn set_domains(&self, domains: Vec<String>) {
        self.wishes().domains = domains;
        self.changed.notify_all();
    }

    fn wishes(&self) -> MutexGuard<'_, Wishes> {
        self.wishes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until there is cause to look a galaxy up again.
    fn wait(&self, galaxy: Ship, domains: &[String], longest: Duration) {
        let is_content = |it: &mut Wishes| !it.doubted.remove(&galaxy) && it.domains == domains;
        drop(self.changed.wait_timeout_while(self.wishes(), longest, is_content));
    }
}

impl Galaxies {
    /// Tells a new keyholder of the galaxies that were named.
    pub(super) fn start(
        network: &Network,
        names: &Arc<Names>,
        control: &Arc<Control>,
        listen: SocketAddr,
        is_fake: bool,
    ) -> Self {
        for &(galaxy, address) in &network.galaxies {
            // A keyholder that has gone is noticed by whoever reads the channel.
            drop(control.send(&Message::Galaxy { galaxy, address }, None));
        }
        let lookup = (network.dns.is_some() || network.roller.is_some()).then(|| Lookup {
            names: names.clone(),
            resolver: Resolver { server: network.dns_server, listen },
            is_fake,
            control: Arc::downgrade(control),
        });
        Self { known: network.galaxies.iter().map(|&(galaxy, _)| galaxy).collect(), lookup }
    }

    /// Looks a galaxy up, and from then on follows its name. Each has a thread, so that none waits
    /// for another.
    pub(super) fn seek(&mut self, galaxy: Ship) -> io::Result<()> {
        let Some(lookup) = self.lookup.clone().filter(|_| galaxy.rank() == Rank::Galaxy) else {
            return Ok(());
        };
        if self.known.insert(galaxy) {
            thread::Builder::new().name("mesa-dns".into()).spawn(move || lookup.follow(galaxy))?;
        } else {
            lookup.names.wishes().doubted.insert(galaxy);
            lookup.names.changed.notify_all();
        }
        Ok(())
    }
}

impl Lookup {
    fn follow(&self, galaxy: Ship) {
        let port = socket::default_address(galaxy, self.is_fake).port();
        let (mut known, mut retry) = (None, MIN_REFRESH);
        while self.control.strong_count() > 0 {
            let domains = self.names.wishes().domains.clone();
            if domains.is_empty() {
                self.names.wait(galaxy, &domains, MAX_REFRESH);
                continue;
            }
            let pause = match self.resolver.find(galaxy, &domains) {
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
                        warn!("{error}; trying again");
                    }
                    let longer = (retry * 2).min(MAX_RETRY);
                    std::mem::replace(&mut retry, longer)
                }
            };
            thread::sleep(MIN_REFRESH);
            self.names.wait(galaxy, &domains, pause - MIN_REFRESH);
        }
    }
}
