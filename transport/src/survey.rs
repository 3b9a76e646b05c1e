//! Looks at each step of reaching a peer alone, to tell which one fails.

use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::{Address, Connection, Endpoint, Error, PeerId, probe, socket, tcp};

const PATIENCE: Duration = Duration::from_secs(3);
/// So that chance does not lose them all.
const COPIES: usize = 6;
/// The IP packets that are tried, besides the smallest that QUIC can use: those of common tunnels, and of Ethernet.
const PACKET_BYTES: [usize; 7] = [1280, 1360, 1400, 1420, 1450, 1492, 1500];
const MAX_ADDRESSES: usize = 8;

/// What gets to one socket address.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    pub address: SocketAddr,
    /// The largest IP packet of those tried that has got there by UDP in one piece.
    pub udp_packet_bytes: Option<usize>,
    /// Why no TCP connection could be made.
    pub tcp_failure: Option<String>,
    /// The largest that this host would send there, by its routes and by what routers have told it.
    pub route_packet_bytes: Option<usize>,
    /// The smallest that QUIC can work with.
    pub needed_packet_bytes: usize,
    /// How a handshake has ended, if one was wanted and anything has answered.
    pub handshake: Option<Result<Connection, Error>>,
}

impl Endpoint {
    /// Looks the name up, and tries each of its addresses. Without `peer`, it makes no handshake.
    pub async fn survey(&self, address: &Address, peer: Option<PeerId>) -> Result<Vec<Survey>, Error> {
        let found = address.clone().resolve().await?.into_iter().take(MAX_ADDRESSES).map(socket::canonical);
        let mut surveys =
            JoinSet::from_iter(found.map(|it| self.clone().survey_one(it, peer))).join_all().await;
        surveys.sort_by_key(|survey| survey.address);
        Ok(surveys)
    }

    async fn survey_one(self, address: SocketAddr, peer: Option<PeerId>) -> Survey {
        let (from, header) = (self.source_for(address.ip()), socket::udp_header_bytes(address.ip()) as usize);
        let probe = |bytes: usize| async move {
            probe::carries(from, address, bytes - header, COPIES, PATIENCE).await.then_some(bytes)
        };
        let needed_packet_bytes = probe::PROBE_BYTES + header;
        let probes = JoinSet::from_iter(PACKET_BYTES.into_iter().chain([needed_packet_bytes]).map(probe));
        let socket = timeout(PATIENCE, tcp::connect(from, address)).await;
        let socket = socket.map_or(Err("no answer".to_owned()), |it| it.map_err(|error| error.to_string()));
        let udp_packet_bytes = probes.join_all().await.into_iter().flatten().max();
        let route = socket.as_ref().ok().and_then(|socket| match address {
            SocketAddr::V4(_) => sockopt::ip_mtu(socket).ok(),
            SocketAddr::V6(_) => sockopt::ipv6_mtu(socket).ok(),
        });
        let tcp_failure = socket.as_ref().err().cloned();
        let handshake = match (peer, udp_packet_bytes, socket) {
            (Some(peer), Some(_), _) => timeout(2 * PATIENCE, self.dial_quic(address, peer)).await.ok(),
            (Some(peer), None, Ok(socket)) => timeout(PATIENCE, self.greet(socket, address, peer)).await.ok(),
            _ => None,
        };
        let route_packet_bytes = route.map(|bytes| bytes as usize);
        Survey { address, udp_packet_bytes, tcp_failure, route_packet_bytes, needed_packet_bytes, handshake }
    }
}
