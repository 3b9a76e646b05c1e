//! How long to wait before trying again. It reads no clock and does not sleep.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Delays that double up to a limit. Each is shortened at random by up to a half, so that branches
/// which lost their origin together do not all come back together.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    ceiling: Duration,
    jitter: SmallRng,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self::seeded(first, longest, rand::random())
    }

    /// For simulations: the same seed gives the same delays.
    pub fn seeded(first: Duration, longest: Duration, seed: u64) -> Self {
        // Zero would never grow.
        let first = first.max(Duration::from_millis(1)).min(longest);
        Self { first, longest, ceiling: first, jitter: SmallRng::seed_from_u64(seed) }
    }

    /// The time to wait after one more failure.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.jitter.random_range(self.ceiling / 2..=self.ceiling);
        self.ceiling = self.ceiling.saturating_mul(2).min(self.longest);
        delay
    }

    /// Starts again from the first delay, after a success.
    pub fn reset(&mut self) {
        self.ceiling = self.first;
    }
}
