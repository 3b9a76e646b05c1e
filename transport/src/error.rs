//! What can go wrong with an endpoint, a connection or a stream.

use std::io;
use std::net::SocketAddr;

use crate::PeerId;

/// The most that is kept of any text that a peer chose.
pub(crate) const MAX_REASON_BYTES: usize = 512;

/// A failure of the transport. Text that came from a peer is bounded and safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot bind UDP {address}: {cause}{}", bind_advice(*kind))]
    Bind { address: SocketAddr, kind: io::ErrorKind, cause: String },
    #[error("the peer has no address to dial; give it one, or let it dial this agent")]
    NoAddress,
    #[error("cannot look up {host}: {cause}; check the name and this machine's DNS")]
    Resolve { host: String, cause: String },
    #[error("cannot dial {address}: {cause}")]
    Dial { address: SocketAddr, cause: String },
    #[error(
        "no answer from {addresses}; check that the agent is running and that UDP or TCP reaches its port"
    )]
    NoAnswer { addresses: String },
    #[error(
        "the agent at {address} has the id {presented}, not the expected {expected}; \
         check the address, and compare with `longhaul id` there"
    )]
    WrongPeer { address: SocketAddr, expected: PeerId, presented: PeerId },
    #[error(
        "the peer speaks another protocol version than {}; run the same release of longhaul at both ends",
        crate::tls::PROTOCOL
    )]
    ProtocolVersion,
    #[error("the peer is not taking new connections now; try again later")]
    Busy,
    /// The peer called [`Connection::refuse`](crate::Connection::refuse) with this reason.
    #[error("the peer refused the connection: {0}")]
    Refused(String),
    #[error("the connection was closed at this end")]
    Closed,
    #[error("the peer closed the connection")]
    ClosedByPeer,
    #[error("the peer no longer knows this connection; it has probably restarted")]
    PeerRestarted,
    #[error("the peer stopped answering; the link or its agent is down")]
    TimedOut,
    #[error("the TCP connection was cut; the peer's agent has stopped, or a firewall has dropped it")]
    Cut,
    #[error("the connection failed: {0}")]
    Protocol(String),
    /// The sender finished the stream before the bytes asked for.
    #[error("the stream has ended")]
    StreamEnded,
    /// The sender dropped the stream without finishing it.
    #[error("the peer abandoned the stream before its end")]
    StreamReset,
    /// The receiver dropped the stream.
    #[error("the peer stopped reading the stream")]
    StreamStopped,
    #[error("the peer sent a message of more than {limit} bytes")]
    TooLarge { limit: usize },
}

impl Error {
    pub(crate) fn bind(address: SocketAddr, cause: &io::Error) -> Self {
        Self::Bind { address, kind: cause.kind(), cause: cause.to_string() }
    }
}

pub(crate) fn bind_advice(kind: io::ErrorKind) -> &'static str {
    match kind {
        io::ErrorKind::AddrInUse => "; stop the program that holds the port, or choose another",
        io::ErrorKind::AddrNotAvailable => "; choose an address of this machine, or 0.0.0.0 or [::] for all",
        io::ErrorKind::PermissionDenied => "; choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
        _ => "",
    }
}

/// `text` as one bounded line that cannot steer a terminal or reorder a log line.
pub(crate) fn printable(text: &[u8]) -> String {
    let is_bidi = |c| matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut line: String = String::from_utf8_lossy(text)
        .chars()
        .map(|c| if c.is_whitespace() { ' ' } else { c })
        .filter(|&c| !c.is_control() && !is_bidi(c))
        .collect();
    line.truncate(line.floor_char_boundary(MAX_REASON_BYTES));
    line
}
