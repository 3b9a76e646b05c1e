//! UDP sockets with buffers deep enough for a fast link.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use rustix::io::Errno;
use rustix::net::sockopt;
use socket2::{Domain, Socket, Type};

/// About 60 ms of a gigabit link: enough to ride out a pause in scheduling without losing packets.
const BUFFER_BYTES: usize = 8 << 20;

/// Binds `address`. `[::]` also takes IPv4, and only IPv4 on a kernel without IPv6.
/// The strings are warnings for the administrator.
pub(crate) fn bind(address: SocketAddr) -> io::Result<(UdpSocket, Vec<String>)> {
    let socket = match Socket::new(Domain::for_address(address), Type::DGRAM, None) {
        Err(error)
            if address.ip() == Ipv6Addr::UNSPECIFIED
                && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) =>
        {
            return bind((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        other => other?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    deepen(&socket)?;
    socket.bind(&address.into())?;
    // Linux reports twice what it granted.
    let warning = buffer_warning(socket.recv_buffer_size()? / 2, socket.send_buffer_size()? / 2);
    Ok((socket.into(), warning.into_iter().collect()))
}

/// Asks for large buffers. The kernel may grant less.
pub(crate) fn deepen(socket: &Socket) -> io::Result<()> {
    // The forcing options pass the system's limit, and need CAP_NET_ADMIN.
    if sockopt::set_socket_recv_buffer_size_force(socket, BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    if sockopt::set_socket_send_buffer_size_force(socket, BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(BUFFER_BYTES)?;
    }
    Ok(())
}

fn buffer_warning(receive_bytes: usize, send_bytes: usize) -> Option<String> {
    let settings: Vec<String> = [("rmem_max", receive_bytes), ("wmem_max", send_bytes)]
        .into_iter()
        .filter(|&(_, granted)| granted < BUFFER_BYTES)
        .map(|(limit, _)| format!("net.core.{limit}={BUFFER_BYTES}"))
        .collect();
    (!settings.is_empty()).then(|| {
        format!(
            "{} {} KiB, which can lose packets on a fast link; \
             raise the limit with `sysctl -w {}`",
            crate::Endpoint::BUFFER_WARNING,
            receive_bytes.min(send_bytes) / 1024,
            settings.join(" ")
        )
    })
}

pub(crate) fn ip_header_bytes(peer: IpAddr) -> u64 {
    if peer.to_canonical().is_ipv4() { 20 } else { 40 }
}

/// What a datagram takes on a link besides its payload.
pub(crate) fn udp_header_bytes(peer: IpAddr) -> u64 {
    ip_header_bytes(peer) + 8
}

/// Whether a socket bound to `local` can send to `remote`.
pub(crate) fn reaches(local: IpAddr, remote: IpAddr) -> bool {
    let same_family = local.is_ipv4() == remote.is_ipv4();
    local == Ipv6Addr::UNSPECIFIED || (same_family && (remote.is_loopback() || !local.is_loopback()))
}

/// Undoes the `::ffff:` form in which a dual-stack socket names an IPv4 address.
pub(crate) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_names_only_the_limits_that_are_too_low() {
        assert_eq!(buffer_warning(BUFFER_BYTES, BUFFER_BYTES), None);
        let warning = buffer_warning(212_992, BUFFER_BYTES).unwrap();
        assert!(warning.contains("208 KiB") && warning.contains("`sysctl -w net.core.rmem_max=8388608`"));
        assert!(buffer_warning(1, 1).unwrap().contains("rmem_max=8388608 net.core.wmem_max=8388608"));
    }

    #[test]
    fn a_socket_on_loopback_or_of_one_family_does_not_reach_everywhere() {
        for (local, remote, expected) in [
            ("::", "192.0.2.1", true),
            ("0.0.0.0", "192.0.2.1", true),
            ("0.0.0.0", "::1", false),
            ("::1", "127.0.0.1", false),
            ("127.0.0.1", "127.0.0.2", true),
            ("127.0.0.1", "192.0.2.1", false),
            ("192.0.2.2", "192.0.2.1", true),
        ] {
            assert_eq!(
                reaches(local.parse().unwrap(), remote.parse().unwrap()),
                expected,
                "{local} {remote}"
            );
        }
    }
}
