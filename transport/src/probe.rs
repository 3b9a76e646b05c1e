//! Finds out with one packet whether UDP gets to a listener and back.
//!
//! The packet offers a reserved QUIC version, which a listener answers with the versions that it
//! knows (RFC 9000, section 6). Neither end repeats anything or keeps any state, so it costs a
//! fraction of a handshake that fails. The answer proves nothing: it only makes a handshake worth trying.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rustix::net::sockopt::{self, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use tokio::net::UdpSocket;
use tokio::time::timeout;

/// The least that a listener answers, and that a path must carry for QUIC.
pub(crate) const PROBE_BYTES: usize = 1200;
const LONG_HEADER: u8 = 0xc0;
const RESERVED_VERSION: [u8; 4] = [0x1a, 0x2a, 0x3a, 0x4a];
const ID_BYTES: usize = 8;

/// Sends `copies` of the packet, and says whether any is answered within `wait`.
pub(crate) async fn udp_passes(
    from: Option<IpAddr>,
    remote: SocketAddr,
    copies: usize,
    wait: Duration,
) -> bool {
    carries(from, remote, PROBE_BYTES, copies, wait).await
}

/// The same with a payload of `bytes`, which has to arrive in one piece.
pub(crate) async fn carries(
    from: Option<IpAddr>,
    remote: SocketAddr,
    bytes: usize,
    copies: usize,
    wait: Duration,
) -> bool {
    matches!(timeout(wait, exchange(from, remote, bytes, copies)).await, Ok(Ok(())))
}

async fn exchange(from: Option<IpAddr>, remote: SocketAddr, bytes: usize, copies: usize) -> io::Result<()> {
    let any = if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((from.unwrap_or(any), 0)).await?;
    // As QUIC's own packets are: never in fragments, whatever the kernel remembers of the path.
    match remote {
        SocketAddr::V4(_) => sockopt::set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::PROBE)?,
        SocketAddr::V6(_) => sockopt::set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::PROBE)?,
    }
    socket.connect(remote).await?;
    let id = [&[ID_BYTES as u8][..], &rand::random::<[u8; ID_BYTES]>()].concat();
    let mut packet = [&[LONG_HEADER][..], &RESERVED_VERSION, &id, &id].concat();
    packet.resize(bytes, 0);
    for _ in 0..copies {
        socket.send(&packet).await?;
    }
    // After its first byte, the answer has the version 0 and our ids.
    let expected = [&[0; 4][..], &id, &id].concat();
    loop {
        let length = socket.recv(&mut packet).await?;
        if packet.get(1..length).is_some_and(|answer| answer.starts_with(&expected)) {
            return Ok(());
        }
    }
}
