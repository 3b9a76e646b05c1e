//! The settings of each QUIC connection.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::{TransportConfig, VarInt};

use crate::congestion::{Factory, PathMemory};

const MAX_STREAMS: u32 = 1024;
/// A block of 1 MiB goes at once, and losing every other packet leaves under quinn's 1,024 gaps.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The engine budgets memory, so these windows only have to stay out of its way.
const CONNECTION_WINDOW_BYTES: u32 = 128 << 20;
const UNKNOWN_RTT: Duration = Duration::from_millis(100);

/// The settings for one connection to `peer_ip`.
pub(crate) fn transport_config(memory: &PathMemory, peer_ip: IpAddr) -> TransportConfig {
    let known = memory.recall(peer_ip, Instant::now());
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(Factory { memory: memory.clone(), peer: peer_ip }))
        .send_fairness(false)
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(CONNECTION_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into())
        .initial_rtt(known.map_or(UNKNOWN_RTT, |path| path.min_rtt.max(Duration::from_millis(10))));
    config
}
