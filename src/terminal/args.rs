//! Parsers for the values that several verbs take.

use std::net::SocketAddr;
use std::time::Duration;

const UNITS: [(&str, u32); 5] = [("", 0), ("k", 10), ("m", 20), ("g", 30), ("t", 40)];

/// A number of bytes, such as `4096`, `64K` or `4MiB`. Every unit is a power of 1024.
pub(crate) fn size(text: &str) -> Result<usize, String> {
    let text = text.to_ascii_lowercase();
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim_start();
    let unit = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(unit);
    let shift = UNITS.iter().find(|(name, _)| *name == unit).map(|(_, shift)| *shift);
    (digits.parse::<usize>().ok().zip(shift))
        .and_then(|(number, shift)| number.checked_mul(1usize.checked_shl(shift)?))
        .ok_or_else(|| "write a whole number and a unit, as in 64MiB".to_owned())
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    (text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .filter(|duration| !duration.is_zero())
        .ok_or("write a number of seconds above zero, as in 30 or 0.5")
}

/// Names are not looked up, since nothing may reach DNS unasked.
pub(crate) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "write an IP address and a port, as in 127.0.0.1:31337 or [::1]:31337")
}

pub(crate) fn lane(text: &str) -> Result<SocketAddr, &'static str> {
    Some(address(text)?)
        .filter(|lane| lane.port() != 0)
        .ok_or("port 0 cannot be reached; `mesa status` on that node shows its port")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_units() {
        for (text, bytes) in
            [("0", 0), ("12B", 12), ("64k", 64 << 10), ("4 MiB", 4 << 20), ("1GB", 1 << 30)]
        {
            assert_eq!(size(text), Ok(bytes));
        }
        for text in ["", "MiB", "-1", "1.5G", "3x", "99999999999TiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn seconds_are_positive_and_finite() {
        assert_eq!(seconds("0.5"), Ok(Duration::from_millis(500)));
        for text in ["0", "-1", "inf", "nan", "soon"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }
}
