//! Keys, connections, congestion control and multicast for longhaul.
//!
//! An agent has one [`Identity`] and one [`Endpoint`]. A [`Connection`] joins two agents that have
//! each proved their key, and carries streams that either side may open, whoever dialled. It runs
//! over QUIC, or over TLS on TCP where UDP is blocked; a [`Dialler`] moves between the two.
//! This crate knows nothing of files, and does not decide who is welcome: the caller looks at
//! [`Connection::peer`] and may [`Connection::refuse`].

mod address;
mod backoff;
mod bandwidth;
mod carrier;
mod congestion;
mod connection;
mod dial;
mod ending;
mod endpoint;
mod error;
mod fallback;
mod identity;
mod key_file;
mod listen;
pub mod multicast;
mod peer_id;
mod priority;
mod probe;
mod quic;
mod recv_stream;
mod send_stream;
mod socket;
mod survey;
mod tcp;
mod tls;
mod tuning;

pub use address::{Address, DEFAULT_PORT, ParseAddressError};
pub use backoff::Backoff;
pub use bandwidth::{
    Allowance, Budget, Gate, Limit, Limiter, Override, Rate, Schedule, WEEK_MINUTES, Window,
};
pub use connection::{Connection, PathStats};
pub use endpoint::Endpoint;
pub use error::Error;
pub use fallback::Dialler;
pub use identity::Identity;
pub use key_file::KeyError;
pub use peer_id::{ParsePeerIdError, PeerId};
pub use priority::Priority;
pub use recv_stream::RecvStream;
pub use send_stream::SendStream;
pub use survey::Survey;
