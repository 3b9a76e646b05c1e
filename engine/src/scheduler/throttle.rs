//! Holds a job to its rate by spacing its requests.
//!
//! A request is charged what it is expected to take on the link, with headers and retransmissions,
//! and the difference is settled when it has arrived.

use std::time::{Duration, Instant};

use longhaul_transport::Rate;

use super::Delivery;

/// A block comes at the link's full speed, so it holds only this long's worth.
const BLOCK_TIME: f64 = 0.025;
const MIN_BLOCK_BYTES: u64 = 4 << 10;
/// How much unused time can be made up.
const MAX_CREDIT: Duration = Duration::from_millis(10);
/// A full packet, for each byte of its payload.
const HEADERS: f64 = 1.045;
const MAX_LOSS: f64 = 0.5;
/// The weight of a block in the average cost.
const GAIN: f64 = 0.25;

pub(super) struct Throttle {
    rate: Rate,
    opens: Instant,
    /// Link bytes for each content byte.
    cost: f64,
}

impl Throttle {
    pub(super) fn new(rate: Rate, now: Instant) -> Self {
        Self { rate, opens: now, cost: HEADERS }
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate
    }

    pub(super) fn opens(&self) -> Instant {
        self.opens
    }

    pub(super) fn block_bytes(&self) -> u64 {
        ((BLOCK_TIME * self.rate.bytes_per_second() / self.cost) as u64).max(MIN_BLOCK_BYTES)
    }

    /// Returns the charge.
    pub(super) fn on_asked(&mut self, now: Instant, content_bytes: u64) -> f64 {
        let charge = content_bytes as f64 * self.cost;
        self.charge(now, charge);
        charge
    }

    pub(super) fn on_delivered(
        &mut self,
        now: Instant,
        content_bytes: u64,
        charged: f64,
        delivery: Delivery,
    ) {
        let actual = delivery.wire_bytes as f64 * HEADERS / (1.0 - delivery.loss.min(MAX_LOSS));
        // Counting on much compression would let a burst through when that ends.
        self.cost += GAIN * ((actual / content_bytes.max(1) as f64).max(0.1) - self.cost);
        self.charge(now, actual - charged);
    }

    fn charge(&mut self, now: Instant, bytes: f64) {
        let time = Duration::from_secs_f64(bytes.abs() / self.rate.bytes_per_second());
        let from = self.opens.max(now.checked_sub(MAX_CREDIT).unwrap_or(now));
        self.opens = if bytes < 0.0 { from.checked_sub(time).unwrap_or(from) } else { from + time };
    }
}
