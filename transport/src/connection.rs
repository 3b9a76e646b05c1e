//! A connection between two agents that have proved their keys.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quinn::ConnectionError;
use rustls::pki_types::CertificateDer;
use tokio::runtime::Handle;

use crate::ending::{Ending, Shutdown};
use crate::priority::SendOrder;
use crate::{Error, PeerId, Priority, RecvStream, SendStream, congestion, socket, tls};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// A handle to a connection. It closes when its last handle and stream are dropped, and whatever is
/// not yet [delivered](SendStream::delivered) is then lost.
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    quic: quinn::Connection,
    peer: PeerId,
    id: u64,
    order: SendOrder,
    ending: Ending,
    runtime: Handle,
}

/// What is known of the path to a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PathStats {
    /// The smoothed round-trip time.
    pub rtt: Duration,
    /// The round-trip time with empty queues.
    pub min_rtt: Duration,
    /// The share of this end's recent packets that was lost, from 0 to 1.
    pub loss: f64,
    /// The congestion window, in bytes.
    pub send_window: u64,
    /// UDP payload bytes, retransmissions and acknowledgements included.
    pub sent_bytes: u64,
    /// UDP payload bytes, likewise.
    pub received_bytes: u64,
}

impl Connection {
    pub(crate) fn new(quic: quinn::Connection, shutdown: &Shutdown) -> Result<Self, Error> {
        let keys = quic.peer_identity().and_then(|keys| keys.downcast::<Vec<CertificateDer>>().ok());
        let peer = keys
            .and_then(|keys| tls::peer_id(keys.first()?).ok())
            .ok_or_else(|| Error::Protocol("the peer showed no Ed25519 key".into()))?;
        Ok(Self(Arc::new(Shared {
            ending: Ending::watch(quic.clone(), shutdown),
            quic,
            peer,
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            order: SendOrder::default(),
            runtime: Handle::current(),
        })))
    }

    /// The key that the other end proved.
    pub fn peer(&self) -> PeerId {
        self.0.peer
    }

    /// A number that is unique in this process, and larger for a later connection.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// Where the peer is now. It changes when a NAT rebinds.
    pub fn remote(&self) -> SocketAddr {
        socket::canonical(self.0.quic.remote_address())
    }

    /// The name of the protocol that carries this connection.
    pub fn kind(&self) -> &'static str {
        "quic"
    }

    /// Opens a stream, waiting while the peer's limit on open streams is reached. The peer hears of
    /// it at the first write.
    pub async fn open(&self, priority: Priority) -> Result<(SendStream, RecvStream), Error> {
        self.streams(self.0.quic.open_bi(), priority).await
    }

    /// The next stream that the peer opens. Its reply has priority 0 until given another.
    /// Cancel-safe.
    pub async fn accept(&self) -> Result<(SendStream, RecvStream), Error> {
        self.streams(self.0.quic.accept_bi(), Priority(0)).await
    }

    async fn streams(
        &self,
        next: impl Future<Output = Result<(quinn::SendStream, quinn::RecvStream), ConnectionError>>,
        priority: Priority,
    ) -> Result<(SendStream, RecvStream), Error> {
        let ending = self.ending();
        let (send, recv) = ending.guard(async { next.await.map_err(|error| ending.explain(&error)) }).await?;
        Ok((SendStream::new(send, self.clone(), priority), RecvStream::new(recv, self.clone())))
    }

    /// Closes the connection, so that the peer's pending and later calls fail with
    /// [`Error::Refused`] and the first 512 bytes of `reason`. The handle may be dropped at once.
    pub fn refuse(&self, reason: &str) {
        self.ending().close(Some(reason));
    }

    /// Closes the connection. Calls at this end fail at once; data not yet delivered is lost.
    pub fn close(&self) {
        self.ending().close(None);
    }

    /// Waits until the connection ends, and says why it did.
    pub async fn closed(&self) -> Error {
        self.ending().wait().await
    }

    pub fn is_closed(&self) -> bool {
        self.ending().has_ended() || self.0.quic.close_reason().is_some()
    }

    pub fn stats(&self) -> PathStats {
        let (stats, estimate) = (self.0.quic.stats(), congestion::estimate(&self.0.quic));
        PathStats {
            rtt: stats.path.rtt,
            min_rtt: estimate.min_rtt,
            loss: estimate.loss,
            send_window: stats.path.cwnd,
            sent_bytes: stats.udp_tx.bytes,
            received_bytes: stats.udp_rx.bytes,
        }
    }

    pub(crate) fn order(&self) -> &SendOrder {
        &self.0.order
    }

    pub(crate) fn runtime(&self) -> &Handle {
        &self.0.runtime
    }

    pub(crate) fn ending(&self) -> &Ending {
        &self.0.ending
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Connection({} to {} at {})", self.id(), self.peer(), self.remote())
    }
}
