//! Asking one name server for one name's address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};

const PORT: u16 = 53;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_ANSWER_BYTES: usize = 4096;

/// Leaves room for a galaxy's name in front.
const MAX_DOMAIN_BYTES: usize = 249;

/// An address, and how long it may be relied on.
pub(super) type Answer = (IpAddr, Duration);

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

/// The first name server in the text of `resolv.conf`.
pub(super) fn configured_server(text: &str) -> Option<SocketAddr> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&word| word == "nameserver")?;
        Some((words.next()?.parse::<IpAddr>().ok()?, PORT).into())
    })
}

/// The first address of `name`, of the first of these `kinds` that it has.
pub(super) fn resolve(server: SocketAddr, name: &str, kinds: &[TYPE]) -> Result<Answer> {
    for &kind in kinds {
        if let Some(answer) = ask(server, name, kind)? {
            return Ok(answer);
        }
    }
    bail!("it has no address that this node's socket can reach")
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
    fn finds_the_first_usable_name_server() {
        let text =
            "# nameserver 10.0.0.1\nsearch a\nnameserver fe80::1%eth0\n nameserver\t10.0.0.2\r\n";
        assert_eq!(configured_server(text), "10.0.0.2:53".parse().ok());
        assert_eq!(configured_server("search a\n"), None);
    }

    #[test]
    fn a_domain_is_plain_labels() {
        assert_eq!(domain("Urbit.org."), Ok("urbit.org".to_owned()));
        for text in ["", ".", "a..b", "a b", "http://a", &"a".repeat(64), &"a.".repeat(130)] {
            assert!(domain(text).is_err(), "{text}");
        }
    }
}
