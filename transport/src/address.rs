//! Where a peer can be dialled. A host name stays a name, and is looked up at every dial.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use crate::Error;

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 4747;

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// `192.0.2.1`, `[2001:db8::1]` or `hq.example.com`, each with an optional `:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(Target);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Target {
    Socket(SocketAddr),
    Name { host: String, port: u16 },
}

/// Why some text is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an address: {problem}; write HOST, HOST:PORT or [IPV6]:PORT")]
pub struct ParseAddressError {
    text: String,
    problem: &'static str,
}

impl Address {
    /// The socket address, if no look-up is needed.
    pub fn literal(&self) -> Option<SocketAddr> {
        match self.0 {
            Target::Socket(address) => Some(address),
            Target::Name { .. } => None,
        }
    }

    /// The socket addresses to try, in order: the resolver's, but with the families taking turns,
    /// so that one broken family delays a dial by one step only.
    pub(crate) async fn resolve(self) -> Result<Vec<SocketAddr>, Error> {
        let (host, port) = match &self.0 {
            Target::Socket(address) => return Ok(vec![*address]),
            Target::Name { host, port } => (host, *port),
        };
        let failed = |cause: String| Error::Resolve { host: host.clone(), cause };
        let found = tokio::net::lookup_host((host.as_str(), port)).await;
        let found = alternate_families(found.map_err(|cause| failed(cause.to_string()))?.collect());
        if found.is_empty() { Err(failed("it has no address".into())) } else { Ok(found) }
    }
}

fn alternate_families(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    for at in 1..addresses.len() {
        let last_is_ipv4 = addresses[at - 1].is_ipv4();
        if let Some(other) = addresses[at..].iter().position(|next| next.is_ipv4() != last_is_ipv4) {
            addresses[at..=at + other].rotate_right(1);
        }
    }
    addresses
}

fn parse(text: &str) -> Result<Target, &'static str> {
    if text.contains('/') {
        return Err("it takes no scheme and no path");
    }
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Ok(Target::Socket(SocketAddr::new(ip, DEFAULT_PORT)));
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => match port.parse() {
            Ok(port @ 1..) => (host, port),
            _ => return Err("the port must be a number from 1 to 65535"),
        },
        _ => (text, DEFAULT_PORT),
    };
    if let Ok(address) = format!("{host}:{port}").parse() {
        return Ok(Target::Socket(address));
    }
    if host.contains([':', '[', ']']) {
        return Err("the IPv6 address is not valid");
    }
    if host.is_empty() {
        return Err("the host is missing");
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    // The resolver would read `10.1` as 10.0.0.1, and `010.0.0.1` as octal.
    if name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Err("the IPv4 address is not valid");
    }
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
    };
    if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_label) {
        return Err("the host name is not valid");
    }
    Ok(Target::Name { host: host.to_ascii_lowercase(), port })
}

impl FromStr for Address {
    type Err = ParseAddressError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text.trim()).map(Self).map_err(|problem| ParseAddressError { text: text.into(), problem })
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self(Target::Socket(address))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Target::Socket(address) => address.fmt(f),
            Target::Name { host, port } => f.pad(&format!("{host}:{port}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns_and_keep_their_own_order() {
        let list = |text: &str| text.split(' ').map(|one| one.parse().unwrap()).collect::<Vec<SocketAddr>>();
        assert_eq!(
            alternate_families(list("[::1]:1 [::1]:2 [::1]:3 [::1]:4 127.0.0.1:5 127.0.0.1:6")),
            list("[::1]:1 127.0.0.1:5 [::1]:2 127.0.0.1:6 [::1]:3 [::1]:4")
        );
    }
}
