//! A connection between two agents that have proved their keys.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tokio::runtime::Handle;

use crate::bandwidth::Valve;
use crate::carrier::Carrier;
use crate::ending::{Ending, Shutdown};
use crate::priority::SendOrder;
use crate::recv_stream::RecvHalf;
use crate::send_stream::SendHalf;
use crate::{Error, PeerId, Priority, RecvStream, SendStream, quic, tcp, tls, tuning};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// A handle to a connection. It closes when its last handle and stream are dropped, and whatever is
/// not yet [delivered](SendStream::delivered) is then lost.
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    carrier: Carrier,
    peer: PeerId,
    id: u64,
    order: SendOrder,
    valve: Arc<Valve>,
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
    /// The congestion window, in bytes. Over TCP, what was lately sent in one round trip.
    pub send_window: u64,
    /// The bytes a second that the path and the budgets allow. `None` while neither has held the sender back.
    pub capacity: Option<u64>,
    /// UDP payload bytes, retransmissions and acknowledgements included. Over TCP, the bytes of the
    /// TLS records, each counted once.
    pub sent_bytes: u64,
    /// Likewise.
    pub received_bytes: u64,
    /// IP bytes, as a link sees them and as a [`Budget`](crate::Budget) counts them.
    pub sent_link_bytes: u64,
    pub received_link_bytes: u64,
    /// The part of `sent_link_bytes` that the peer has acknowledged. Over TCP, all but the retransmissions.
    pub delivered_link_bytes: u64,
    /// Whether it is a budget, and not the path, that sets the rate of sending just now.
    pub held: bool,
    /// The largest IP packet that QUIC has found the path to carry. `None` over TCP.
    pub packet_bytes: Option<u16>,
}

impl PathStats {
    /// The bytes of both directions.
    pub fn total_bytes(&self) -> u64 {
        self.sent_bytes + self.received_bytes
    }
}

impl Connection {
    pub(crate) fn new(quic: quinn::Connection, shutdown: &Shutdown) -> Result<Self, Error> {
        let keys = quic.peer_identity().and_then(|keys| keys.downcast::<Vec<CertificateDer>>().ok());
        let peer = tls::proven_id(keys.as_deref().map(Vec::as_slice))?;
        Ok(Self::over(Carrier::Quic(quic), peer, shutdown))
    }

    pub(crate) fn over(carrier: Carrier, peer: PeerId, shutdown: &Shutdown) -> Self {
        Self(Arc::new(Shared {
            ending: Ending::watch(carrier.clone(), shutdown),
            valve: carrier.valve(),
            carrier,
            peer,
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            order: SendOrder::default(),
            runtime: Handle::current(),
        }))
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
        self.0.carrier.remote()
    }

    /// The name of the protocol that carries this connection: `quic` or `tcp`.
    pub fn kind(&self) -> &'static str {
        if self.is_over_tcp() { "tcp" } else { "quic" }
    }

    pub fn is_over_tcp(&self) -> bool {
        matches!(self.0.carrier, Carrier::Tcp(_))
    }

    /// Whether the peer has owed an answer for some seconds. The connection stays open and may
    /// recover, but another is worth trying.
    pub fn is_silent(&self) -> bool {
        *self.ending().silent.borrow()
    }

    /// Waits until [`is_silent`](Self::is_silent) is `silent`.
    pub async fn until_silent_is(&self, silent: bool) {
        let _ = self.ending().silent.subscribe().wait_for(|is| *is == silent).await;
    }

    /// Opens a stream, waiting while the peer's limit on open streams is reached. The peer hears of
    /// it by the first write.
    pub async fn open(&self, priority: Priority) -> Result<(SendStream, RecvStream), Error> {
        match &self.0.carrier {
            Carrier::Quic(quic) => self.quic_streams(quic.open_bi(), priority).await,
            Carrier::Tcp(tcp) => self.tcp_streams(tcp.open(), priority).await,
        }
    }

    /// The next stream that the peer opens. Its reply has priority 0 until given another.
    /// Cancel-safe.
    pub async fn accept(&self) -> Result<(SendStream, RecvStream), Error> {
        match &self.0.carrier {
            Carrier::Quic(quic) => self.quic_streams(quic.accept_bi(), Priority(0)).await,
            Carrier::Tcp(tcp) => self.tcp_streams(tcp.accept(), Priority(0)).await,
        }
    }

    async fn quic_streams(
        &self,
        next: impl Future<Output = Result<(quinn::SendStream, quinn::RecvStream), quinn::ConnectionError>>,
        priority: Priority,
    ) -> Result<(SendStream, RecvStream), Error> {
        let ending = self.ending();
        let (send, recv) = ending.guard(async { next.await.map_err(|error| ending.explain(&error)) }).await?;
        let send = SendHalf::Quic(quic::Sender::new(send, self.clone(), priority));
        let recv = RecvHalf::Quic(quic::Receiver::new(recv, self.clone()));
        Ok((SendStream::new(send, self.clone()), RecvStream::new(recv, self.clone())))
    }

    async fn tcp_streams(
        &self,
        next: impl Future<Output = (tcp::Sender, tcp::Receiver)>,
        priority: Priority,
    ) -> Result<(SendStream, RecvStream), Error> {
        let (send, recv) = self.ending().guard(async { Ok(next.await) }).await?;
        send.set_priority(priority);
        Ok((
            SendStream::new(SendHalf::Tcp(send), self.clone()),
            RecvStream::new(RecvHalf::Tcp(recv), self.clone()),
        ))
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
        self.ending().has_ended() || self.0.carrier.has_ended()
    }

    pub fn stats(&self) -> PathStats {
        let (valve, path) = (self.valve(), self.0.carrier.stats());
        let capacity = path.capacity.into_iter().chain(valve.rate().map(|rate| rate as u64)).min();
        PathStats {
            sent_link_bytes: valve.sent_bytes(),
            delivered_link_bytes: valve.delivered_bytes(),
            held: valve.is_held(),
            capacity,
            ..path
        }
    }

    /// Of the connections that draw on one [`Budget`](crate::Budget), the most urgent go first.
    pub fn set_urgency(&self, urgency: Priority) {
        self.valve().set_urgency(urgency);
    }

    /// Says that the next `bytes` to leave are awaited, so that on a lossy path they are sent twice.
    /// Call it just before writing to a stream that is more urgent than all others.
    pub fn protect(&self, bytes: u64) {
        self.valve().protect(bytes);
    }

    pub(crate) fn valve(&self) -> &Valve {
        &self.0.valve
    }

    /// Over TCP, the writer waits for its turns itself.
    pub(crate) fn wake_at_each_turn(&self) {
        let (Carrier::Quic(quic), valve) = (self.0.carrier.clone(), self.0.valve.clone()) else { return };
        self.runtime().spawn(async move {
            let waking = async {
                loop {
                    valve.turn().await;
                    tuning::wake(&quic);
                }
            };
            tokio::select! {
                () = waking => {}
                _ = quic.closed() => {}
            }
        });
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
