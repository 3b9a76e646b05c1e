//! When TCP takes the place of QUIC, and when QUIC takes it back.

use std::future::pending;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Address, Backoff, Connection, Endpoint, Error, PeerId, probe, tcp};

/// The lead of the preferred protocol. QUIC needs one round trip, so TCP is seldom dialled at all.
const HEAD_START: Duration = Duration::from_secs(1);
/// The pause before a TCP port that turned us away is dialled again.
const TCP_RETRY: Duration = Duration::from_secs(2);
/// How long QUIC is waited for once there is a reason to: UDP passes, or TCP met the wrong peer.
const QUIC_GRACE: Duration = Duration::from_secs(3);
/// A probe is waited for during two round trips, but within these bounds.
const MIN_PROBE_WAIT: Duration = Duration::from_millis(200);
const MAX_PROBE_WAIT: Duration = Duration::from_secs(1);
/// The copies of the one probe that decides a dial.
const DECIDING_PROBES: usize = 3;

/// Over TCP, UDP is probed at intervals that grow fourfold between these two,
const FIRST_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_PROBE_INTERVAL: Duration = Duration::from_secs(64);
/// or at the shorter whenever the connection has moved this much, beside which a probe is nothing.
const BYTES_PER_PROBE: u64 = 128 << 10;

/// A replacement that connects this soon shows that the link was up, and QUIC at fault.
const PROMPT: Duration = Duration::from_secs(4);
/// A QUIC connection that lasts this long clears its forerunners' faults.
const STEADY: Duration = Duration::from_secs(120);
/// After repeated faults, QUIC is left alone for a time that doubles between these two.
const FIRST_HOLD: Duration = Duration::from_secs(15);
const LONGEST_HOLD: Duration = Duration::from_secs(900);

/// How a dial weighs the two protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Preference {
    Quic,
    /// Both start at once. QUIC still wins wherever UDP passes.
    QuicInHaste,
    /// For paths that let a QUIC handshake through and then drop the rest.
    Tcp,
    OnlyQuic,
}

/// Dials one socket address over both protocols.
pub(crate) async fn attempt(
    endpoint: Endpoint,
    address: SocketAddr,
    peer: PeerId,
    preference: Preference,
) -> Result<Connection, Error> {
    let quic = async {
        if preference == Preference::Tcp {
            sleep(PROMPT).await;
        }
        endpoint.dial_quic(address, peer).await
    };
    let tcp = async {
        match preference {
            Preference::OnlyQuic => pending().await,
            Preference::Quic => sleep(HEAD_START).await,
            Preference::QuicInHaste | Preference::Tcp => {}
        }
        let outcome = over_tcp(&endpoint, address, peer, preference).await;
        if outcome.is_err() {
            sleep(QUIC_GRACE).await;
        }
        outcome
    };
    tokio::select! {
        biased;
        outcome = quic => outcome,
        outcome = tcp => outcome,
    }
}

/// Fails only if an agent answers: anything else may hold the TCP port while QUIC works.
async fn over_tcp(
    endpoint: &Endpoint,
    address: SocketAddr,
    peer: PeerId,
    preference: Preference,
) -> Result<Connection, Error> {
    let (from, first_try) = (endpoint.source_for(address.ip()), Instant::now());
    loop {
        let began = Instant::now();
        if let Ok(socket) = tcp::connect(from, address).await {
            // After an outage TCP may just be the first to try again, so UDP gets a fresh chance.
            let wait = (2 * began.elapsed()).clamp(MIN_PROBE_WAIT, MAX_PROBE_WAIT);
            if (preference != Preference::Tcp || first_try.elapsed() > PROMPT / 2)
                && probe::udp_passes(from, address, DECIDING_PROBES, wait).await
                && let Ok(Ok(quic)) = timeout(QUIC_GRACE, endpoint.dial_quic(address, peer)).await
            {
                return Ok(quic);
            }
            match endpoint.greet(socket, address, peer).await {
                outcome @ (Ok(_) | Err(Error::WrongPeer { .. } | Error::ProtocolVersion)) => return outcome,
                Err(error) => tracing::debug!(%address, %error, "TCP handshake failed"),
            }
        }
        sleep(TCP_RETRY).await;
    }
}

/// Dials one peer, and remembers how QUIC has fared so as not to flap between the protocols.
#[derive(Debug)]
pub struct Dialler {
    endpoint: Endpoint,
    peer: PeerId,
    record: Mutex<Record>,
}

#[derive(Debug, Default)]
struct Record {
    /// When the latest connection was made, if it was over QUIC.
    quic_since: Option<Instant>,
    /// How many QUIC connections in a row fell silent on a link that was up.
    faults: u32,
}

impl Record {
    /// Returns whether the connection that has fallen silent was over QUIC, and the faults before it.
    fn on_silence(&mut self) -> (bool, u32) {
        let quic_since = self.quic_since.take();
        if quic_since.is_some_and(|since| since.elapsed() >= STEADY) {
            self.faults = 0;
        }
        (quic_since.is_some(), self.faults)
    }
}

impl Dialler {
    pub fn new(endpoint: &Endpoint, peer: PeerId) -> Self {
        Self { endpoint: endpoint.clone(), peer, record: Mutex::default() }
    }

    /// As [`Endpoint::connect`].
    pub async fn connect(&self, addresses: &[Address]) -> Result<Connection, Error> {
        Ok(self.note(self.endpoint.connect(addresses, self.peer).await?))
    }

    /// Dials in place of a connection that has just fallen [silent](Connection::is_silent).
    pub async fn replace(&self, addresses: &[Address]) -> Result<Connection, Error> {
        let began = Instant::now();
        let (was_quic, faults) = self.record.lock().on_silence();
        let preference = if faults > 0 && was_quic { Preference::Tcp } else { Preference::QuicInHaste };
        let connection = self.endpoint.dial(addresses, self.peer, preference).await?;
        self.record.lock().faults += u32::from(was_quic && began.elapsed() < PROMPT);
        Ok(self.note(connection))
    }

    /// Waits, for as long as it takes, until QUIC works to where this end dialled `tcp`.
    pub async fn regain_quic(&self, tcp: &Connection) -> Connection {
        let faults = self.record.lock().faults;
        if let Some(repeats) = faults.checked_sub(2) {
            sleep(FIRST_HOLD.saturating_mul(2u32.saturating_pow(repeats)).min(LONGEST_HOLD)).await;
        }
        let mut hold = Backoff::new(FIRST_HOLD, LONGEST_HOLD);
        loop {
            self.until_udp_passes(tcp).await;
            match self.endpoint.dial(&[tcp.remote().into()], self.peer, Preference::OnlyQuic).await {
                Ok(quic) => return self.note(quic),
                Err(error) => tracing::debug!(%error, "UDP passes, but QUIC does not"),
            }
            sleep(hold.next_delay()).await;
        }
    }

    async fn until_udp_passes(&self, tcp: &Connection) {
        let (remote, mut interval) = (tcp.remote(), FIRST_PROBE_INTERVAL);
        let from = self.endpoint.source_for(remote.ip());
        loop {
            let (probed, before) = (Instant::now(), tcp.stats());
            if probe::udp_passes(from, remote, 1, FIRST_PROBE_INTERVAL.max(2 * before.rtt)).await {
                return;
            }
            // A probe that the kernel refuses fails at once.
            tokio::time::sleep_until(probed + FIRST_PROBE_INTERVAL).await;
            while probed.elapsed() < interval
                && tcp.stats().total_bytes() - before.total_bytes() < BYTES_PER_PROBE
            {
                sleep(FIRST_PROBE_INTERVAL).await;
            }
            interval = (4 * interval).min(LONGEST_PROBE_INTERVAL);
        }
    }

    fn note(&self, connection: Connection) -> Connection {
        self.record.lock().quic_since = (!connection.is_over_tcp()).then(Instant::now);
        connection
    }
}
