//! What lies under a connection: QUIC, or TLS on TCP.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::bandwidth::Valve;
use crate::quic::silence::{Silence, Verdict};
use crate::{PathStats, congestion, socket, tcp};

const SILENCE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) enum Carrier {
    Quic(quinn::Connection),
    Tcp(Arc<tcp::Session>),
}

impl Carrier {
    pub(crate) fn remote(&self) -> SocketAddr {
        match self {
            Self::Quic(quic) => socket::canonical(quic.remote_address()),
            Self::Tcp(tcp) => tcp.remote,
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        match self {
            Self::Quic(quic) => quic.close_reason().is_some(),
            Self::Tcp(tcp) => tcp.has_ended(),
        }
    }

    pub(crate) fn valve(&self) -> Arc<Valve> {
        match self {
            Self::Quic(quic) => congestion::valve(quic),
            Self::Tcp(tcp) => tcp.valve(),
        }
    }

    pub(crate) fn stats(&self) -> PathStats {
        let quic = match self {
            Self::Quic(quic) => quic,
            Self::Tcp(tcp) => return tcp.stats(),
        };
        let (stats, estimate) = (congestion::stats(quic), congestion::estimate(quic));
        let header_bytes = socket::udp_header_bytes(quic.remote_address().ip());
        PathStats {
            rtt: stats.path.rtt,
            min_rtt: estimate.min_rtt,
            loss: estimate.loss,
            send_window: stats.path.cwnd,
            capacity: estimate.is_full_rate.then_some(estimate.bytes_per_second),
            sent_bytes: stats.udp_tx.bytes,
            received_bytes: stats.udp_rx.bytes,
            received_link_bytes: stats.udp_rx.bytes + stats.udp_rx.datagrams * header_bytes,
            packet_bytes: Some(stats.path.current_mtu.saturating_add(header_bytes as u16)),
            ..PathStats::default()
        }
    }

    /// Keeps `silent` up to date.
    pub(crate) async fn watch_silence(&self, silent: &watch::Sender<bool>) -> Infallible {
        let mut silence = Silence::default();
        loop {
            let is_silent = match self {
                Self::Tcp(tcp) => tcp.is_silent(),
                Self::Quic(quic) => {
                    let verdict = silence.on_sample(Instant::now(), congestion::stats(quic).into());
                    // quinn has no call that sends a ping, but a datagram is acknowledged too.
                    if verdict == Verdict::Ask {
                        let _ = quic.send_datagram(Bytes::from_static(&[0]));
                    }
                    verdict == Verdict::Silent
                }
            };
            silent.send_if_modified(|was| std::mem::replace(was, is_silent) != is_silent);
            let discard_pings = async {
                while let Self::Quic(quic) = self
                    && quic.read_datagram().await.is_ok()
                {}
                std::future::pending().await
            };
            tokio::select! {
                () = sleep(SILENCE_CHECK_INTERVAL) => {}
                () = discard_pings => {}
            }
        }
    }
}
