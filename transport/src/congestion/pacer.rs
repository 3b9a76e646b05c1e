//! Makes quinn send at a rate of our choosing, through the only thing that it asks for: the window.
//!
//! quinn paces at 1.25 windows a round trip, with 2 ms of tokens. Its timer is often later than that,
//! so left alone it can fall short of even one window a round trip. While we are behind our own pace
//! and the true window has room for a whole batch, quinn is shown a larger one. It cannot use more
//! than that batch before it reports back, so the only effect is a faster pace.

use super::{Bytes, PACKET, Rate, Seconds};

const QUINN_PACING_GAIN: f64 = 1.25;
/// quinn builds this much before it tells the controller.
pub(super) const QUINN_BATCH: Bytes = 10.0 * PACKET;
/// How much faster than the pace to catch up, and for how much lost time.
const CATCH_UP_GAIN: f64 = 2.0;
const MAX_CREDIT: Seconds = 0.003;

#[derive(Clone, Debug, Default)]
pub(super) struct Pacer {
    rate: Rate,
    credit: Bytes,
    updated: Seconds,
}

impl Pacer {
    /// Brings the pacer up to `now`, when `sent` has just left and the wanted pace is `rate`.
    pub(super) fn advance(&mut self, now: Seconds, sent: Bytes, rate: Rate) {
        let most = MAX_CREDIT * rate;
        self.credit = ((self.credit + (now - self.updated) * rate).min(most) - sent).max(-most);
        (self.rate, self.updated) = (rate, now);
    }

    pub(super) fn shown_window(&self, window: Bytes, in_flight: Bytes, smoothed_rtt: Seconds) -> Bytes {
        if in_flight + QUINN_BATCH > window {
            return window;
        }
        let gain = if self.credit > 0.0 { CATCH_UP_GAIN } else { 0.8 };
        window.max(gain * self.rate * smoothed_rtt / QUINN_PACING_GAIN)
    }
}
