//! Which addresses are on this host's own subnets.

use std::net::IpAddr;

use if_addrs::IfAddr;

/// Pairs of an address and its prefix length.
#[derive(Default)]
pub(super) struct Subnets(Vec<(IpAddr, u8)>);

impl Subnets {
    /// A point-to-point interface is a tunnel or a modem, and its subnet no LAN.
    pub(super) fn of_this_host() -> Self {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
        let subnets =
            interfaces.filter(|interface| !interface.is_p2p()).map(|interface| match interface.addr {
                IfAddr::V4(address) => (address.ip.into(), address.prefixlen),
                IfAddr::V6(address) => (address.ip.into(), address.prefixlen),
            });
        Self(subnets.collect())
    }

    pub(super) fn contain(&self, address: IpAddr) -> bool {
        self.0.iter().any(|&(own, prefix)| {
            let common = match (own, address.to_canonical()) {
                (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                _ => return false,
            };
            prefix > 0 && common >= prefix.into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_near_only_within_a_prefix() {
        let subnets = Subnets(vec![("10.1.2.3".parse().unwrap(), 23), ("fd00::1".parse().unwrap(), 64)]);
        let near = ["10.1.3.255", "::ffff:10.1.2.9", "fd00::2", "10.1.4.0", "fd00:0:0:1::1", "192.168.0.1"]
            .map(|address| subnets.contain(address.parse().unwrap()));
        assert_eq!(near, [true, true, true, false, false, false]);
    }
}
