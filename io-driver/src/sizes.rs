//! The size of the fragments that we ask each address for.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::pipe::MAX_FRAGMENT_SCALE;
use mesa_wire::lockstep::LEAF_BYTES;
use mesa_wire::packet::Data;
use serde::{Deserialize, Serialize};

/// A path counts as dropping large packets once it has answered none for this long.
pub(crate) const LARGE_SILENCE: Duration = Duration::from_millis(300);

/// How long an address that failed at a large size is asked for 1 KiB. A stall looks the same as a
/// path that drops large packets, so this starts short, and doubles with each failure.
const MIN_FALLBACK: Duration = Duration::from_secs(4);
const MAX_FALLBACK: Duration = Duration::from_secs(600);
const MAX_FALLBACKS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Addresses that are reached over a link for large packets, written `10.0.0.0/8=8K`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LargeLink {
    network: IpAddr,
    prefix_bits: u32,
    scale: u32,
}

/// Why some text is not a [`LargeLink`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("write an address or a network, `=`, and 1K, 2K, 4K, 8K, 16K or 32K, as in 10.0.0.0/8=8K")]
pub struct ParseLargeLinkError;

pub(crate) struct Sizes {
    links: Vec<LargeLink>,
    /// When each ends, and how long it is.
    fallbacks: LruCache<SocketAddr, (Instant, Duration)>,
}

impl Sizes {
    pub(crate) fn new(links: &[LargeLink]) -> Self {
        Self { links: links.to_vec(), fallbacks: LruCache::new(MAX_FALLBACKS) }
    }

    /// Fragments from `address` should be `2^scale` leaves. The narrowest network decides.
    #[inline]
    pub(crate) fn scale(&self, now: Instant, address: SocketAddr) -> u32 {
        let links = self.links.iter().filter(|link| link.contains(address.ip()));
        links
            .max_by_key(|link| link.prefix_bits)
            .filter(|_| self.fallbacks.peek(&address).is_none_or(|&(until, _)| until <= now))
            .map_or(0, |link| link.scale)
    }

    pub(crate) fn fall_back(&mut self, now: Instant, address: SocketAddr) {
        if self.scale(now, address) > 0 {
            tracing::info!("large fragments from {address} failed; asking for 1 KiB");
            let last =
                self.fallbacks.peek(&address).filter(|(until, _)| now < *until + MAX_FALLBACK);
            let length = last.map_or(MIN_FALLBACK, |&(_, length)| (length * 2).min(MAX_FALLBACK));
            self.fallbacks.put(address, (now + length, length));
        }
    }
}

/// Whether a large fragment is as long as it should be. A real ship sends 1 KiB whatever is asked.
pub(crate) fn is_full_length(first_leaf: u64, scale: u32, data: &Data<'_>) -> bool {
    let rest = data.total_bytes.saturating_sub(first_leaf * LEAF_BYTES as u64);
    data.body.len() as u64 == rest.min((LEAF_BYTES as u64) << scale)
}

/// The leaves of the large fragment at `first_leaf`. Only the first has the right authenticator.
pub(crate) fn leaves_of<'a>(
    (first_leaf, data): (u64, &'a Data<'a>),
) -> impl Iterator<Item = (u64, Data<'a>)> {
    (first_leaf..).zip(data.body.chunks(LEAF_BYTES).map(|body| Data { body, ..*data }))
}

impl LargeLink {
    fn contains(&self, address: IpAddr) -> bool {
        let shared_bits = match (self.network, address) {
            (IpAddr::V4(one), IpAddr::V4(other)) => {
                (one.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(one), IpAddr::V6(other)) => {
                (one.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        shared_bits >= self.prefix_bits
    }
}

impl FromStr for LargeLink {
    type Err = ParseLargeLinkError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (network, size) = text.split_once('=')?;
            let (network, prefix) = network
                .split_once('/')
                .map_or((network, None), |(network, prefix)| (network, Some(prefix)));
            let network: IpAddr = network.parse().ok()?;
            let all_bits = if network.is_ipv4() { 32 } else { 128 };
            let prefix_bits = prefix.map_or(Some(all_bits), |prefix| prefix.parse().ok())?;
            let size = size.to_ascii_lowercase();
            let kib: u32 = size.strip_suffix("kib").or(size.strip_suffix('k'))?.parse().ok()?;
            let scale = (0..=MAX_FRAGMENT_SCALE).find(|scale| 1 << scale == kib)?;
            (prefix_bits <= all_bits).then_some(Self { network, prefix_bits, scale })
        };
        parse().ok_or(ParseLargeLinkError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_narrowest_network_decides_until_it_fails() {
        let links =
            ["10.0.0.0/8=8K", "10.1.2.3=1k", "fd00::/8=32KiB"].map(|text| text.parse().unwrap());
        let (mut sizes, now) = (Sizes::new(&links), Instant::now());
        let addresses = ["10.9.9.9:1", "10.1.2.3:1", "11.0.0.1:1", "[fd12::1]:1", "[::1]:1"]
            .map(|text| text.parse().unwrap());
        assert_eq!(addresses.map(|address| sizes.scale(now, address)), [3, 0, 0, 5, 0]);
        sizes.fall_back(now, addresses[0]);
        let times = [0, 1, 2, 3].map(|count| now + MIN_FALLBACK * count);
        assert_eq!(times.map(|now| sizes.scale(now, addresses[0])), [0, 3, 3, 3]);
        sizes.fall_back(times[1], addresses[0]);
        assert_eq!(times.map(|now| sizes.scale(now, addresses[0])), [0, 0, 0, 3]);
    }

    #[test]
    fn refuses_what_is_not_a_link() {
        for text in
            ["", "10.0.0.1", "10.0.0.1=8", "10.0.0.1=3K", "::1=64K", "10.0.0.0/33=8K", "a=8K"]
        {
            assert_eq!(text.parse::<LargeLink>(), Err(ParseLargeLinkError), "{text}");
        }
    }
}
