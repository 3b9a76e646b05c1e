//! What a sender and its members tell each other over their connections.

use std::fmt;
use std::net::SocketAddr;

use prost::Message;

/// All that it takes to hear a cast, its key included.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct Invitation {
    #[prost(uint32, tag = "1")]
    pub(super) format: u32,
    #[prost(fixed32, tag = "2")]
    pub(super) cast: u32,
    #[prost(bytes = "vec", tag = "3")]
    pub(super) key: Vec<u8>,
    #[prost(string, tag = "4")]
    pub(super) group: String,
    #[prost(uint32, tag = "5")]
    pub(super) max_shard_bytes: u32,
}

impl Invitation {
    /// `None` unless it names a multicast address.
    pub fn group(&self) -> Option<SocketAddr> {
        self.group.parse().ok().filter(|group: &SocketAddr| group.ip().is_multicast() && group.port() != 0)
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Invitation({:?})", self.group)
    }
}

/// How a cast is arriving. Each report replaces the one before.
#[derive(Clone, PartialEq, Message)]
pub struct Report {
    /// The highest packet number.
    #[prost(uint64, tag = "1")]
    pub(super) heard: u64,
    /// The packets from the first that was heard to that one, and how many of them were taken.
    #[prost(uint64, tag = "2")]
    pub(super) expected: u64,
    #[prost(uint64, tag = "3")]
    pub(super) received: u64,
    /// The least that a packet has waited on its way since the last report.
    #[prost(uint32, tag = "4")]
    pub(super) queue_microseconds: u32,
    /// The parcels that it has finished with, in order.
    #[prost(uint32, repeated, tag = "5")]
    pub(super) closed: Vec<u32>,
    /// Those that it has something of, in order.
    #[prost(message, repeated, tag = "6")]
    pub(super) open: Vec<Shortfall>,
    /// When the last packet left and when it came, in microseconds of the two clocks. They wrap.
    #[prost(fixed32, tag = "7")]
    pub(super) left: u32,
    #[prost(fixed32, tag = "8")]
    pub(super) came: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Shortfall {
    #[prost(uint32, tag = "1")]
    pub(super) parcel: u32,
    /// For each group, how many more shards it takes. Empty once the parcel is whole.
    #[prost(bytes = "vec", tag = "2")]
    pub(super) deficits: Vec<u8>,
}
