//! How fast a source is sending just now. Unlike its pace, this falls when no block comes at all.

use std::time::{Duration, Instant};

const MIN_SAMPLE_TIME: Duration = Duration::from_millis(200);
/// After this long without a sample, a source gets a fresh chance.
const MEMORY: Duration = Duration::from_secs(10);
/// A source that has been idle is still speeding up during this many samples.
const RAMP_SAMPLES: u8 = 3;
/// More than keep-alives bring in a long while, and less than the slowest usable link does in a short one.
pub(crate) const SIGN_OF_LIFE_BYTES: u64 = 4 << 10;

/// Times go with the bytes that the connection had received by then.
#[derive(Clone, Copy, Default)]
pub(super) struct Flow {
    sample: Option<(Instant, u64)>,
    samples: u8,
    /// Wire bytes a second.
    rate: Option<(Instant, f64)>,
    heard: Option<(Instant, u64)>,
}

impl Flow {
    /// While it has requests.
    pub(super) fn on_tick(&mut self, now: Instant, received: u64, rtt: Duration) {
        if self.heard.is_none_or(|(_, before)| received >= before + SIGN_OF_LIFE_BYTES) {
            self.heard = Some((now, received));
        }
        let (since, before) = *self.sample.get_or_insert((now, received));
        if now - since < rtt.max(MIN_SAMPLE_TIME) {
            return;
        }
        (self.sample, self.samples) = (Some((now, received)), self.samples.saturating_add(1));
        let new = received.saturating_sub(before) as f64 / (now - since).as_secs_f64();
        self.rate = match self.rate(now) {
            // It includes the time that the first request took.
            None if self.samples == 1 => None,
            None => Some((now, new)),
            Some(old) if self.samples <= RAMP_SAMPLES => Some((now, old.max(new))),
            Some(old) => Some((now, old.midpoint(new))),
        };
    }

    pub(super) fn on_block(&mut self) {
        self.heard = None;
    }

    pub(super) fn on_idle(&mut self) {
        *self = Self { rate: self.rate, ..Self::default() };
    }

    pub(super) fn rate(&self, now: Instant) -> Option<f64> {
        self.rate.filter(|(then, _)| now - *then < MEMORY).map(|(_, rate)| rate)
    }

    /// How long it has sent next to nothing.
    pub(super) fn quiet_time(&self, now: Instant) -> Duration {
        self.heard.map_or(Duration::ZERO, |(since, _)| now - since)
    }
}
