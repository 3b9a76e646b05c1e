//! The moments at which flows dip.
//!
//! A queue that several flows keep empties only if they all hold back at once. They agree on when
//! without talking, by dipping on the same seconds of the wall clock. A flow whose clock is wrong
//! still works, but shares less evenly.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use super::Seconds;

/// Every period is a power of two that divides this, so slower flows dip with the faster ones.
const CYCLE: Duration = Duration::from_secs(64);
const MIN_PERIOD: Seconds = 2.0;
const MIN_PERIOD_ROUNDS: f64 = 12.0;

/// A moment at which a cycle begins. The wall clock is read once, so setting it disturbs nothing.
pub(super) static CYCLE_START: LazyLock<Instant> = LazyLock::new(|| {
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Instant::now() + CYCLE - Duration::new(wall.as_secs() % CYCLE.as_secs(), wall.subsec_nanos())
});

/// Where in the cycle a controller's own clock began.
#[derive(Clone, Copy, Debug)]
pub(super) struct Beat(Seconds);

impl Beat {
    pub(super) fn at(born: Instant) -> Self {
        let since_cycle = (born + CYCLE).saturating_duration_since(*CYCLE_START);
        Self((since_cycle.as_nanos() % CYCLE.as_nanos()) as f64 / 1e9)
    }

    /// The first beat after `now` for a flow with this round trip.
    pub(super) fn next(self, now: Seconds, rtt: Seconds) -> Seconds {
        let period = (MIN_PERIOD_ROUNDS * rtt).clamp(MIN_PERIOD, CYCLE.as_secs_f64()).log2().ceil().exp2();
        now + period - (now + self.0) % period
    }
}
