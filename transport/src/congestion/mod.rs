//! A congestion controller that follows the rate at which the path delivers.

mod adapter;
mod memory;

use std::time::Duration;

pub(crate) use adapter::Factory;
pub use memory::PathMemory;

/// What a connection has learned about its path, in the direction in which it sends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    /// The round trip with empty queues.
    pub min_rtt: Duration,
    /// The share of packets lost lately, from 0 to 1.
    pub loss: f64,
    /// The rate at which the path delivers; 0 until it has been measured.
    pub bytes_per_second: u64,
}

/// The current estimate of a connection's path.
pub fn estimate(connection: &quinn::Connection) -> Estimate {
    match connection.congestion_state().into_any().downcast::<adapter::Adapter>() {
        Ok(adapter) => adapter.estimate(),
        Err(_) => Estimate { min_rtt: connection.rtt(), ..Estimate::default() },
    }
}
