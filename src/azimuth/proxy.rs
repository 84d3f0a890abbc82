//! Choosing a proxy from the environment, by the rules that `curl` has.

use std::net::IpAddr;

use anyhow::{Result, anyhow, ensure};
use ureq::http::Uri;

const DEFAULT_PORT: u16 = 1080;

/// The proxy for `url`, if it has one. `variable` reads the environment.
pub(super) fn choose(url: &Uri, variable: impl Fn(&str) -> Option<String>) -> Result<Option<Uri>> {
    let first = |names: &[&'static str]| {
        let set = |&name| Some((name, variable(name).filter(|it| !it.trim().is_empty())?));
        names.iter().find_map(set)
    };
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let proxy = match url.scheme_str() {
        Some("https") => first(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
        // Unlike `curl`: keys that nothing protects must not leave the machine and come back.
        _ if is_local => None,
        _ => first(&["http_proxy", "all_proxy", "ALL_PROXY"]),
    };
    let is_exempt = first(&["no_proxy", "NO_PROXY"]).is_some_and(|(_, list)| exempts(&list, host));
    // The value may hold a password, so it is not quoted.
    let proxy = proxy.filter(|_| !is_exempt);
    proxy.map(|(name, text)| parse(&text).map_err(|error| anyhow!("{name} {error}"))).transpose()
}

fn parse(text: &str) -> Result<Uri> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
    let scheme = scheme.to_ascii_lowercase();
    ensure!(scheme == "http" || scheme == "https", "must name an http or https proxy");
    let malformed = |_| anyhow!("is not a URL; write it as in http://proxy.example:3128");
    let authority = rest.split('/').next().unwrap_or_default();
    let url: Uri = format!("{scheme}://{authority}").parse().map_err(malformed)?;
    match url.port() {
        None if scheme == "http" => {
            format!("http://{authority}:{DEFAULT_PORT}").parse().map_err(malformed)
        }
        _ => Ok(url),
    }
}

fn exempts(list: &str, host: &str) -> bool {
    let name = format!(".{}", host.trim_end_matches('.').to_ascii_lowercase());
    let mut entries = list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty());
    list.trim() == "*"
        || entries.any(|entry| match host.parse() {
            Ok(address) => holds(entry, address).unwrap_or(false),
            Err(_) => name.ends_with(&format!(".{}", entry.trim_matches('.').to_ascii_lowercase())),
        })
}

/// Whether an address, or a network such as 10.0.0.0/8, holds `address`.
fn holds(entry: &str, address: IpAddr) -> Option<bool> {
    let (network, bits) =
        entry.split_once('/').map_or((entry, None), |(it, bits)| (it, Some(bits)));
    let (shared, width) = match (network.trim_matches(['[', ']']).parse().ok()?, address) {
        (IpAddr::V4(one), IpAddr::V4(other)) => {
            ((one.to_bits() ^ other.to_bits()).leading_zeros(), 32)
        }
        (IpAddr::V6(one), IpAddr::V6(other)) => {
            ((one.to_bits() ^ other.to_bits()).leading_zeros(), 128)
        }
        _ => return None,
    };
    Some(shared >= bits.map_or(Ok(width), str::parse).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, environment: &str) -> Result<Option<String>> {
        let variable = |name: &str| {
            let mut pairs = environment.split(';').filter_map(|pair| pair.split_once('='));
            pairs.find(|(found, _)| *found == name).map(|(_, value)| value.to_owned())
        };
        let proxy = choose(&url.parse().unwrap(), variable)?;
        Ok(proxy.map(|it| it.authority().unwrap().to_string()))
    }

    #[test]
    fn each_scheme_has_its_variables_and_lower_case_wins() {
        for (url, environment, proxy) in [
            ("https://a.test", "HTTPS_PROXY=http://p:1;ALL_PROXY=q:2", Some("p:1")),
            ("https://a.test", "HTTPS_PROXY=p:1;https_proxy=u:w@q", Some("u:w@q:1080")),
            ("https://a.test", "https_proxy=;all_proxy=q:2/", Some("q:2")),
            ("https://a.test", "http_proxy=p:1;HTTP_PROXY=p:1", None),
            ("https://localhost", "HTTPS_PROXY=p:1", Some("p:1")),
            ("http://a.test", "HTTPS_PROXY=p:1;HTTP_PROXY=p:1", None),
            ("http://a.test", "http_proxy=p:1", Some("p:1")),
            ("http://127.0.0.1:8080", "http_proxy=p:1", None),
        ] {
            assert_eq!(chosen(url, environment).unwrap().as_deref(), proxy, "{url} {environment}");
        }
        let error = chosen("https://a.test", "ALL_PROXY=socks5://u:secret@p").unwrap_err();
        assert_eq!(error.to_string(), "ALL_PROXY must name an http or https proxy");
    }

    #[test]
    fn an_exemption_covers_a_domain_or_a_network() {
        for (host, list, is_exempt) in [
            ("roller.a.test", "*", true),
            ("roller.a.test", "b.test, A.test", true),
            ("roller.a.test.", ".a.test", true),
            ("a.test", ".a.test.", true),
            ("aa.test", "a.test", false),
            ("a.test", "*.test,*,.", false),
            ("10.1.2.3", "10.0.0.0/8", true),
            ("11.1.2.3", "10.0.0.0/8,2.3,::/0", false),
            ("[::1]", "localhost ::1", true),
        ] {
            let proxy =
                chosen(&format!("https://{host}"), &format!("HTTPS_PROXY=p;NO_PROXY={list}"));
            assert_eq!(proxy.unwrap().is_none(), is_exempt, "{host} {list}");
        }
    }
}
