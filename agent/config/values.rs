//! Single values as people write them, in the configuration and on the command line.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rustix::net::{AddressFamily, SocketFlags, SocketType};

const MAX_NAME_BYTES: usize = 64;
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 60 * 60);

/// The name of an agent, a peer or a share, which is safe as a file name, a URL segment and a shell word.
pub(crate) fn name(text: &str) -> Result<String, String> {
    let safe = text.len() <= MAX_NAME_BYTES
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if safe {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} cannot be a name: use up to {MAX_NAME_BYTES} ASCII letters, digits, `-`, `_` and `.`, \
         starting with a letter or digit"
    ))
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    // In lower case, because humantime reads `10M` as months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration.is_zero() => Err("the time must be more than zero".to_owned()),
        Ok(duration) if duration > MAX_DURATION => Err(format!("{text:?} is more than a year")),
        Ok(duration) => Ok(duration),
        Err(_) => {
            Err(format!("{text:?} is not a time with a unit, such as \"30s\", \"10 minutes\" or \"1h 30m\""))
        }
    }
}

/// The sign is required: a bare 50 might be a number of files.
pub(super) fn percentage(text: &str) -> Result<u8, String> {
    text.strip_suffix('%')
        .and_then(|number| number.trim_end().parse().ok())
        .filter(|&percent| percent <= 100)
        .ok_or_else(|| format!("{text:?} is not a whole percentage from \"0%\" to \"100%\""))
}

pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    listen_address_like(text, super::DEFAULT_PORT)
}

/// `port` is for the advice.
pub(super) fn listen_address_like(text: &str, port: u16) -> Result<SocketAddr, String> {
    let examples = format!("\"0.0.0.0:{port}\" or, with IPv6 too, \"[::]:{port}\"");
    text.parse().map_err(|_| format!("{text:?} is not an IP address and a port, such as {examples}"))
}

/// The wildcard address: of both families where the kernel has IPv6.
pub(crate) fn every_interface(port: u16) -> SocketAddr {
    let ip =
        match rustix::net::socket_with(AddressFamily::INET6, SocketType::DGRAM, SocketFlags::CLOEXEC, None) {
            Ok(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
            Err(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        };
    SocketAddr::new(ip, port)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_safe_in_paths_urls_and_commands() {
        for good in ["hq", "Site-7", "a.b_c", "2024"] {
            assert_eq!(name(good).as_deref(), Ok(good));
        }
        for bad in ["", ".", "..", ".hidden", "-x", "a/b", "a b", "a%2f", "*", "é", "a\n", &"x".repeat(65)] {
            assert!(name(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn durations_need_a_unit_and_m_is_always_minutes() {
        for text in ["10m", "10M", "10 Minutes", "10min", "600s", "9m 60s"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(600)), "{text}");
        }
        for text in ["", "10", "0", "0s", "-1s", "soon", "1,5h", "2 years", "99999999999999999999s"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn percentages_need_their_sign() {
        assert_eq!((percentage("0%"), percentage("50 %"), percentage("100%")), (Ok(0), Ok(50), Ok(100)));
        for text in ["50", "0.5", "101%", "-1%", "12.5%", "%"] {
            assert!(percentage(text).is_err(), "{text}");
        }
    }
}
