//! The settings of each QUIC connection that bear on its speed.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::{AckFrequencyConfig, MtuDiscoveryConfig, TransportConfig, VarInt};

use crate::congestion::{Factory, PathMemory};

const MAX_STREAMS: u32 = 1024;
/// A block of 1 MiB goes at once, and losing every other packet leaves under quinn's 1,024 gaps.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The engine budgets memory, so these windows only have to stay out of its way.
const CONNECTION_WINDOW_BYTES: u32 = 128 << 20;

/// quinn repeats its first packet after three times this. On a longer path that wastes a few packets,
/// which also stand in for a lost one.
const FIRST_RTT_GUESS: Duration = Duration::from_millis(60);
const MIN_RTT_GUESS: Duration = Duration::from_millis(10);

/// Few acknowledgements spare a thin return path and the CPU; a short delay keeps their clock even.
const PACKETS_PER_ACK: u32 = 10;
const MAX_ACK_DELAY: Duration = Duration::from_millis(2);
/// A packet is lost once this many later ones have arrived, or an eighth of a round trip late.
/// quinn discards a packet that 128 others have overtaken.
const REORDERING_PACKETS: u32 = 100;

/// Every QUIC path carries this much UDP payload, and each connection starts with it.
const MIN_PAYLOAD_BYTES: u16 = 1200;
/// What a 1,500-byte packet holds.
const IPV4_PAYLOAD_BYTES: u16 = 1472;
const IPV6_PAYLOAD_BYTES: u16 = 1452;
/// A probe costs one packet, so a size that was given up by mistake is soon tried again.
const BLACK_HOLE_COOLDOWN: Duration = Duration::from_secs(3);

/// The settings for one connection to `peer_ip`.
pub(crate) fn transport_config(memory: &PathMemory, peer_ip: IpAddr) -> TransportConfig {
    let known_rtt = memory.recall(peer_ip, Instant::now()).map(|path| path.min_rtt);
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold((PACKETS_PER_ACK - 1).into())
        .max_ack_delay(Some(MAX_ACK_DELAY))
        .reordering_threshold(VarInt::from_u32(0));
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(Factory {
            memory: memory.clone(),
            peer: peer_ip,
            valve: Arc::default(),
        }))
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(CONNECTION_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into())
        .initial_rtt(known_rtt.map_or(FIRST_RTT_GUESS, |rtt| (rtt / 2).max(MIN_RTT_GUESS)))
        .ack_frequency_config(Some(acks))
        .packet_threshold(REORDERING_PACKETS)
        .mtu_discovery_config(Some(mtu_discovery(peer_ip)));
    config
}

/// Has quinn try to send again. It has no call for just that, but changing a window does it.
pub(crate) fn wake(connection: &quinn::Connection) {
    connection.set_send_window(CONNECTION_WINDOW_BYTES.into());
}

/// Tries a full packet first and then one halfway, which suits most tunnels.
///
/// A finer search takes more round trips, and after each of its steps quinn can mistake the random
/// loss of the previous size for a black hole.
fn mtu_discovery(peer_ip: IpAddr) -> MtuDiscoveryConfig {
    let full = if peer_ip.to_canonical().is_ipv4() { IPV4_PAYLOAD_BYTES } else { IPV6_PAYLOAD_BYTES };
    let mut config = MtuDiscoveryConfig::default();
    // quinn goes straight to the upper bound when the midpoint is less than `minimum_change` away.
    config
        .upper_bound(full)
        .minimum_change((full - MIN_PAYLOAD_BYTES) / 2 + 1)
        .black_hole_cooldown(BLACK_HOLE_COOLDOWN);
    config
}
