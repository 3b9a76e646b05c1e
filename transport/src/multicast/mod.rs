//! One transmission for many receivers: parcels of bytes, cast to a multicast group with Reed-Solomon parity.
//!
//! A [`Sender`] gives each member an [`Invitation`], with which that starts a [`Receiver`]. The caller carries
//! invitations, [`Report`]s and mends over connections of its own. For each member and each parcel meant for it,
//! the sender says exactly once that it has arrived, or that the member is on its own with it.

mod assembler;
mod audience;
mod brake;
mod caster;
#[cfg_attr(not(feature = "bench"), expect(unreachable_pub, reason = "the benchmarks reach it"))]
mod codec;
#[cfg(test)]
mod fuzz;
mod messages;
mod packet;
mod receiver;
mod sender;
#[cfg(test)]
mod simulation;
mod socket;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::ops::RangeInclusive;

pub use assembler::Arrival;
pub use audience::{Hearing, Member};
pub use caster::Verdict;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use codec::{parity, restore};
pub use messages::{Invitation, Report};
pub use receiver::Receiver;
pub use sender::Sender;

/// Enough for 2 MiB of content and a table of it.
pub const MAX_PARCEL_BYTES: usize = (2 << 20) + (64 << 10);
pub const PACKET_BYTES: RangeInclusive<u16> = 576..=9000;

/// Where and how a sender casts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    pub group: SocketAddr,
    pub ttl: u8,
    /// Of an IP packet, with its headers. It is kept within [`PACKET_BYTES`].
    pub packet_bytes: u16,
}
