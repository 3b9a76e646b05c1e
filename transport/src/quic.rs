//! How longhaul sets up QUIC: keys, timers and codes, and what quinn's errors mean to a caller.

mod receiver;
mod sender;
pub(crate) mod silence;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ConnectionError, TransportErrorCode, VarInt};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use rustls::AlertDescription;

pub(crate) use receiver::Receiver;
pub(crate) use sender::Sender;

use crate::congestion::PathMemory;
use crate::error::printable;
use crate::tls::{PinnedKey, Tls};
use crate::{Error, Identity, PeerId, tuning};

/// Closes a connection, or abandons a stream, for no particular reason.
pub(crate) const DONE: VarInt = VarInt::from_u32(0);
/// Closes a connection because the peer is refused.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);

const IDLE_TIMEOUT_MS: u32 = 30_000;
/// The dialler is the end behind a NAT, so it does the pinging.
const DIALLER_KEEP_ALIVE: Duration = Duration::from_millis(4500);
/// Each ping restarts the listener's longer timer, so it pings only a dialler that fell silent.
const LISTENER_KEEP_ALIVE: Duration = Duration::from_millis(5500);

/// The settings of a socket whose port outlasts the process. After a crash the same keys come back,
/// so the new process recognises the old one's connection ids and can reset their connections.
///
/// The port is mixed in because two live sockets with one key would hand out each other's resets.
pub(crate) fn endpoint_config(identity: &Identity, port: u16) -> quinn::EndpointConfig {
    let reset_key = identity.derive_secret(&format!("longhaul stateless reset {port}"));
    let id_key = identity.derive_secret(&format!("longhaul connection id {port}"));
    let id_key = u64::from_le_bytes(std::array::from_fn(|index| id_key[index]));
    let mut config = quinn::EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &reset_key)));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config
}

/// Makes the settings of each connection of one endpoint.
pub(crate) struct Settings {
    pub(crate) tls: Tls,
    server: quinn::ServerConfig,
    memory: PathMemory,
}

impl Settings {
    pub(crate) fn new(identity: &Identity) -> Self {
        let tls = Tls::new(identity);
        let crypto = QuicServerConfig::try_from(tls.server()).expect("AES-128-GCM is offered");
        Self {
            tls,
            server: quinn::ServerConfig::with_crypto(Arc::new(crypto)),
            memory: PathMemory::default(),
        }
    }

    pub(crate) fn memory(&self) -> &PathMemory {
        &self.memory
    }

    /// What a socket needs to hear diallers. Each is then accepted with [`Settings::accepting`].
    pub(crate) fn listening(&self) -> quinn::ServerConfig {
        self.server.clone()
    }

    pub(crate) fn accepting(&self, remote: IpAddr) -> quinn::ServerConfig {
        let mut config = self.server.clone();
        config.transport_config(self.transport(remote, LISTENER_KEEP_ALIVE));
        config
    }

    pub(crate) fn dialling(&self, remote: IpAddr, expected: PeerId) -> (quinn::ClientConfig, Arc<PinnedKey>) {
        let (tls, pin) = self.tls.client(expected);
        let crypto = QuicClientConfig::try_from(tls).expect("AES-128-GCM is offered");
        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        config.transport_config(self.transport(remote, DIALLER_KEEP_ALIVE));
        (config, pin)
    }

    fn transport(&self, remote: IpAddr, keep_alive: Duration) -> Arc<quinn::TransportConfig> {
        let mut config = tuning::transport_config(&self.memory, remote.to_canonical());
        config.max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()));
        config.keep_alive_interval(Some(keep_alive));
        // The only one-way stream is the one that carries a goodbye.
        config.max_concurrent_uni_streams(VarInt::from_u32(1));
        // Without fairness quinn stays with a stream that it has begun, even when a more urgent one
        // is waiting. With it, quinn chooses anew for each packet, and since every stream has a rank
        // of its own, nothing is interleaved.
        config.send_fairness(true);
        Arc::new(config)
    }
}

pub(crate) fn explain(error: &ConnectionError) -> Error {
    let no_common_protocol = TransportErrorCode::crypto(AlertDescription::NoApplicationProtocol.into());
    match error {
        ConnectionError::ApplicationClosed(close) if close.error_code == REFUSED => {
            Error::Refused(printable(&close.reason))
        }
        ConnectionError::ApplicationClosed(_) => Error::ClosedByPeer,
        ConnectionError::ConnectionClosed(close) => match close.error_code {
            code if code == no_common_protocol => Error::ProtocolVersion,
            TransportErrorCode::CONNECTION_REFUSED => Error::Busy,
            // How an ordinary close is spelled while the handshake is unconfirmed.
            TransportErrorCode::NO_ERROR | TransportErrorCode::APPLICATION_ERROR => Error::ClosedByPeer,
            _ => Error::Protocol(printable(error.to_string().as_bytes())),
        },
        ConnectionError::TransportError(error) if error.code == no_common_protocol => Error::ProtocolVersion,
        ConnectionError::VersionMismatch => Error::ProtocolVersion,
        ConnectionError::Reset => Error::PeerRestarted,
        ConnectionError::TimedOut => Error::TimedOut,
        ConnectionError::LocallyClosed => Error::Closed,
        ConnectionError::TransportError(_) | ConnectionError::CidsExhausted => {
            Error::Protocol(printable(error.to_string().as_bytes()))
        }
    }
}
