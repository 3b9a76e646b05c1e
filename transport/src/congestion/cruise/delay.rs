//! What the round trip is made of: the path's own delay, and a queue.

use crate::congestion::round::Round;
use crate::congestion::{Bytes, PACKET, Rate, Seconds};

/// The part of the allowance that keeps the link busy while either end waits for a CPU.
pub(in crate::congestion) const STALL_COVER: Seconds = 0.003;
/// The other part is this times the root of the rate, in bytes: 3.6 ms at 50 Mbit/s. A slower flow
/// thus tolerates a longer queue than a faster one, and gains on it until they are level.
const QUEUE_PER_ROOT_RATE: f64 = 9.0;
/// Acknowledgements wait and packets leave in batches, so a steady flow's round trip exceeds the
/// least by this much even with no queue.
const BATCHING: Seconds = 0.0015;
/// The most that is added to the queue because it runs dry now and then.
const MAX_DRY_COVER: Seconds = 0.006;
const SLACK_ROUNDS: f64 = 8.0;

/// How much a flow of this rate keeps in the bottleneck's queue.
pub(super) fn allowance(rate: Rate) -> Bytes {
    STALL_COVER * rate + QUEUE_PER_ROOT_RATE * rate.sqrt() + PACKET
}

#[derive(Clone, Debug)]
pub(super) struct Delay {
    /// Of any one packet.
    pub(super) least: Seconds,
    /// The mean round trip when the link is not full.
    pub(super) base: Seconds,
    /// The mean of the latest round.
    pub(super) latest: Seconds,
    /// The longest queue that the path has been seen to hold.
    pub(super) deepest: Seconds,
    slack: Seconds,
}

impl Delay {
    pub(super) fn new(rtt: Seconds) -> Self {
        Self { least: rtt, base: rtt + BATCHING, latest: rtt + BATCHING, deepest: 0.0, slack: 0.0 }
    }

    /// How long a byte holds its place in the window, with no queue.
    pub(super) fn cycle(&self) -> Seconds {
        self.base + self.slack.max(0.0)
    }

    /// The base without its margin for batching.
    pub(super) fn bare(&self) -> Seconds {
        self.base - BATCHING
    }

    pub(super) fn observe(&mut self, rtt: Seconds) {
        self.latest = rtt;
        self.deepest = self.deepest.max(rtt - self.base);
    }

    pub(super) fn lower_base(&mut self, rtt: Seconds) {
        // Flows share evenly only if they agree on the base, and the least is the finer measure.
        let steady = self.least + BATCHING;
        self.base = if rtt < steady + 2.0 * BATCHING { steady } else { self.base.min(rtt) };
    }

    pub(super) fn raise_base(&mut self, rtt: Seconds) {
        let rise = (rtt - self.base).max(0.0);
        (self.least, self.base, self.deepest) = (self.least + rise, self.base + rise, 0.0);
    }

    /// Learns how much of `window` did no work in a busy round: it waited for the pacer after a bunch
    /// of acknowledgements or a stall, or was held by a loss that had not been noticed yet.
    pub(super) fn learn_slack(&mut self, round: &Round, window: Bytes) {
        let unused = window / round.gross_rate() - self.latest;
        let ran_dry = round.least_rtt < self.base;
        let cover = if ran_dry { (self.latest - self.base).min(MAX_DRY_COVER) } else { 0.0 };
        let most = self.base / 2.0 + MAX_DRY_COVER;
        self.slack += ((unused + cover).clamp(-most, most) - self.slack) / SLACK_ROUNDS;
    }
}
