//! A congestion controller that follows the rate at which the path delivers.
//!
//! [`control::Control`] is a pure state machine: sends, acknowledgements and losses go in, with the
//! time, and a window comes out. `adapter` joins it to quinn. docs/congestion.md gives the reasons.

mod adapter;
mod beat;
mod control;
mod cruise;
mod echo;
mod memory;
mod pacer;
mod ramp;
mod round;
#[cfg(test)]
mod sim;
mod socket;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use adapter::{Factory, stats, valve};
pub(crate) use memory::PathMemory;
pub(crate) use socket::echoing_endpoint;

/// A duration, or a moment counted from the controller's creation.
type Seconds = f64;
/// UDP payload.
type Bytes = f64;
/// Bytes a second.
type Rate = f64;

/// A full packet on most paths: the unit of the bounds that count packets.
const PACKET: Bytes = 1472.0;
/// quinn sends only while a whole packet more stays under the window, so this lets three fly.
const MIN_WINDOW: Bytes = 3.5 * PACKET;

/// What a connection has learned about its path, in the direction in which it sends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Estimate {
    /// The round trip with empty queues.
    pub(crate) min_rtt: Duration,
    /// The share of packets lost lately, from 0 to 1.
    pub(crate) loss: f64,
    /// The rate at which the path delivers; 0 until it has been measured.
    pub(crate) bytes_per_second: u64,
    /// Whether that is all that the path can do. Until then, the sender has not filled it.
    pub(crate) is_full_rate: bool,
}

/// The current estimate of a connection's path.
pub(crate) fn estimate(connection: &quinn::Connection) -> Estimate {
    adapter::estimate(connection.congestion_state())
        .unwrap_or_else(|| Estimate { min_rtt: connection.rtt(), ..Estimate::default() })
}
