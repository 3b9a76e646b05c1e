//! Sizes quinn's window from the best recent delivery rate and the least round trip.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

use super::{Estimate, PathMemory};

const INITIAL_WINDOW_BYTES: u64 = 128 << 10;
const MIN_ROUND: Duration = Duration::from_millis(5);
const ROUNDS: usize = 8;

/// Builds the controller of one connection.
pub(crate) struct Factory {
    pub(crate) memory: PathMemory,
    pub(crate) peer: IpAddr,
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, _mtu: u16) -> Box<dyn Controller> {
        let estimate = Estimate::default();
        Box::new(Adapter { factory: self, estimate, rates: [0; ROUNDS], since: now, acked: 0, lost: 0 })
    }
}

#[derive(Clone)]
pub(super) struct Adapter {
    factory: Arc<Factory>,
    estimate: Estimate,
    rates: [u64; ROUNDS],
    since: Instant,
    acked: u64,
    lost: u64,
}

impl Adapter {
    pub(super) fn estimate(&self) -> Estimate {
        self.estimate
    }
}

impl Controller for Adapter {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _idle: bool, rtt: &RttEstimator) {
        self.acked += bytes;
        self.estimate.min_rtt = rtt.min().min(now - sent);
        let elapsed = now - self.since;
        if elapsed >= self.estimate.min_rtt.max(MIN_ROUND) {
            self.rates.rotate_right(1);
            self.rates[0] = ((self.acked + self.lost) as f64 / elapsed.as_secs_f64()) as u64;
            self.estimate.bytes_per_second = self.rates.into_iter().fold(0, u64::max);
            self.estimate.loss = self.lost as f64 / (self.acked + self.lost) as f64;
            (self.since, self.acked, self.lost) = (now, 0, 0);
            self.factory.memory.note(self.factory.peer, now, self.estimate);
        }
    }

    fn on_congestion_event(&mut self, _now: Instant, _sent: Instant, _persistent: bool, lost: u64) {
        self.lost += lost.min(self.acked / 4);
    }

    fn on_mtu_update(&mut self, _mtu: u16) {}

    fn window(&self) -> u64 {
        let round = self.estimate.min_rtt.max(MIN_ROUND).as_secs_f64();
        ((1.5 * self.estimate.bytes_per_second as f64 * round) as u64).max(INITIAL_WINDOW_BYTES)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW_BYTES
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
