//! Finding a galaxy's address by its name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use mesa_wire::Ship;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};

const PATIENCE: Duration = Duration::from_secs(2);
const MAX_ANSWER_BYTES: usize = 4096;

/// Leaves room for a galaxy's name in front.
const MAX_DOMAIN_BYTES: usize = 249;

/// The system's resolver does not say how long its answers hold.
const SYSTEM_LIFETIME: Duration = Duration::from_secs(60);

/// An address, and how long it may be relied on.
type Answer = (IpAddr, Duration);

#[derive(Clone)]
pub(crate) struct Resolver {
    /// The one name server to ask, in place of the system's resolver.
    pub(crate) server: Option<SocketAddr>,
    /// The node's socket, which settles the kinds of address that are of use.
    pub(crate) listen: SocketAddr,
}

impl Resolver {
    /// A galaxy's address under the first of the domains that has one.
    pub(crate) fn find(&self, galaxy: Ship, domains: &[String]) -> Result<Answer> {
        let mut first_error = None;
        for domain in domains {
            let name = format!("{}.{domain}", &galaxy.to_string()[1..]);
            match self.resolve(&name) {
                Ok(answer) => return Ok(answer),
                Err(error) => {
                    _ = first_error.get_or_insert(anyhow!("cannot look up {name}: {error}"))
                }
            }
        }
        Err(first_error.unwrap_or_else(|| anyhow!("there is no domain to look up {galaxy} under")))
    }

    fn resolve(&self, name: &str) -> Result<Answer> {
        let kinds: &[TYPE] = match self.listen {
            SocketAddr::V4(_) => &[TYPE::A],
            _ if self.listen.ip().is_unspecified() => &[TYPE::A, TYPE::AAAA],
            _ => &[TYPE::AAAA],
        };
        let mut found = Vec::new();
        if self.server.is_none() {
            found.extend((name, 0).to_socket_addrs()?.map(|address| address.ip().to_canonical()));
            // The same one each time, though a name server may shuffle them.
            found.sort();
        }
        for &kind in kinds {
            let listed = found.iter().find(|address| address.is_ipv4() == (kind == TYPE::A));
            let answer = match self.server {
                Some(server) => ask(server, name, kind)?,
                None => listed.map(|&address| (address, SYSTEM_LIFETIME)),
            };
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
        bail!("it has no address that this node's socket can reach")
    }
}

/// Those of a roller's domains that are well formed, each once.
pub(crate) fn usable_domains(texts: &[String]) -> Vec<String> {
    let mut domains = Vec::from_iter(texts.iter().filter_map(|text| domain(text).ok()));
    domains.dedup();
    domains
}

/// Parses the domain under which galaxies are named.
pub(super) fn domain(text: &str) -> Result<String, &'static str> {
    let domain = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let is_valid = domain.len() <= MAX_DOMAIN_BYTES
        && domain.split('.').all(is_label)
        && Name::new(&domain).is_ok();
    is_valid.then_some(domain).ok_or("write a domain name, as in urbit.org")
}

fn ask(server: SocketAddr, name: &str, kind: TYPE) -> Result<Option<Answer>> {
    let mut id = [0; 2];
    getrandom::fill(&mut id).map_err(|error| anyhow::anyhow!("{error}"))?;
    let mut query = Packet::new_query(u16::from_le_bytes(id));
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    query.questions.push(Question::new(Name::new(name)?, kind.into(), CLASS::IN.into(), false));

    let any = if server.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        IpAddr::from(Ipv6Addr::UNSPECIFIED)
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    socket.send(&query.build_bytes_vec()?)?;
    let (start, mut buffer) = (Instant::now(), [0; MAX_ANSWER_BYTES]);
    loop {
        let left = PATIENCE.saturating_sub(start.elapsed());
        let length = (socket.set_read_timeout(Some(left)).and_then(|()| socket.recv(&mut buffer)))
            .ok()
            .with_context(|| format!("{server} does not answer"))?;
        let reply = Packet::parse(&buffer[..length]).ok().filter(|reply| {
            let asked = reply.questions.first().map(|question| question.qname.to_string());
            reply.id() == query.id()
                && reply.has_flags(PacketFlag::RESPONSE)
                && asked.is_some_and(|asked| asked.eq_ignore_ascii_case(name))
        });
        let Some(reply) = reply else { continue };
        match reply.rcode() {
            RCODE::NoError => {}
            RCODE::NameError => bail!("there is no such name"),
            code => bail!("{server} answers {code:?}"),
        }
        return Ok(reply.answers.iter().find_map(|record| {
            let address = match (&record.rdata, kind) {
                (RData::A(found), TYPE::A) => Ipv4Addr::from_bits(found.address).into(),
                (RData::AAAA(found), TYPE::AAAA) => {
                    Ipv6Addr::from_bits(found.address).to_canonical()
                }
                _ => return None,
            };
            Some((address, Duration::from_secs(record.ttl.into())))
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_is_plain_labels() {
        assert_eq!(domain("Urbit.org."), Ok("urbit.org".to_owned()));
        for text in ["", ".", "a..b", "a b", "http://a", &"a".repeat(64), &"a.".repeat(130)] {
            assert!(domain(text).is_err(), "{text}");
        }
    }
}
