//! Where a ticket says that its sender is, and from where to dial it.

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use longhaul_transport::Address;

use super::MAX_ADDRESSES;
use crate::config::values;
use crate::exit::usage;

pub(crate) fn check_count(advertised: &[Address]) -> anyhow::Result<()> {
    match advertised.len() {
        ..=MAX_ADDRESSES => Ok(()),
        _ => Err(usage(format_args!("a ticket holds at most {MAX_ADDRESSES} addresses"))),
    }
}

/// Those that are `advertised` or, with none, this host's own.
pub(crate) fn addresses(advertised: Vec<Address>, listen: SocketAddr) -> anyhow::Result<Vec<Address>> {
    if !advertised.is_empty() {
        return check_count(&advertised).map(|()| advertised);
    }
    if !listen.ip().is_unspecified() {
        return Ok(vec![listen.into()]);
    }
    let interfaces =
        if_addrs::get_if_addrs().context("cannot list this host's addresses; give one with --advertise")?;
    let ips = interfaces.iter().filter(|interface| interface.is_oper_up()).map(if_addrs::Interface::ip);
    Ok(reachable(listen, ips).into_iter().map(Address::from).collect())
}

/// Any free port, and only on loopback if that is where the sender is.
pub(crate) fn local_address(sender: &[Address]) -> SocketAddr {
    match sender {
        [only] => only.to_string().parse::<SocketAddr>().ok().filter(|address| address.ip().is_loopback()),
        _ => None,
    }
    .map_or_else(|| values::every_interface(0), |address| SocketAddr::new(address.ip(), 0))
}

/// Those of this host's addresses on which a wildcard socket can be reached, and then loopback.
fn reachable(listen: SocketAddr, ips: impl Iterator<Item = IpAddr>) -> Vec<SocketAddr> {
    let usable = |ip: &IpAddr| match ip {
        IpAddr::V4(ip) => !ip.is_loopback(),
        // A link-local address means nothing without the other host's name for the interface.
        IpAddr::V6(ip) => listen.is_ipv6() && !ip.is_loopback() && !ip.is_unicast_link_local(),
    };
    let ips = ips.filter(usable).take(MAX_ADDRESSES - 1).chain([IpAddr::from([127, 0, 0, 1])]);
    ips.map(|ip| SocketAddr::new(ip, listen.port())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_the_usable_addresses_of_its_families() {
        let advertised = |listen: &str| {
            let ips =
                ["127.0.0.1", "192.0.2.7", "::1", "fe80::1", "2001:db8::7"].map(|ip| ip.parse().unwrap());
            reachable(listen.parse().unwrap(), ips.into_iter())
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        };
        assert_eq!(advertised("0.0.0.0:9"), ["192.0.2.7:9", "127.0.0.1:9"]);
        assert_eq!(advertised("[::]:9"), ["192.0.2.7:9", "[2001:db8::7]:9", "127.0.0.1:9"]);
    }

    #[test]
    fn a_host_with_many_addresses_still_fits_in_a_ticket() {
        let addresses = reachable(([0, 0, 0, 0], 9).into(), (1..100).map(|n| IpAddr::from([192, 0, 2, n])));
        assert_eq!(addresses.len(), MAX_ADDRESSES);
        assert!(addresses.last().unwrap().ip().is_loopback());
    }
}
