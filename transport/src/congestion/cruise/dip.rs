//! One round trip with a smaller window, to see the path without our own load on it.
//!
//! Delay and loss alone do not say what causes them. Whether they go away when we send less does.

use super::delay::{Delay, allowance};
use crate::congestion::round::{MIN_ROUND, Tally};
use crate::congestion::{Bytes, MIN_WINDOW, PACKET, Rate, Seconds};

/// A test of delay leaves at most this share of the pipe, and goes this many allowances below it.
const DELAY_DIP_SHARE: f64 = 0.85;
const DELAY_DIP_DEPTH: f64 = 1.5;
/// A test of loss sends at this share of the rate that was delivered.
const LOSS_DIP_SHARE: f64 = 0.95;
/// An overload beyond this factor is cut at once.
const MAX_LOSS_DIP_START: f64 = 1.4;
/// A test of loss goes on for a few round trips if one holds less than this.
const MIN_LOSS_SAMPLE: Bytes = 100.0 * PACKET;
const MAX_LOSS_DIP_ROUNDS: f64 = 5.0;

#[derive(Clone, Copy, Debug)]
pub(super) enum Reason {
    /// Checks that the base round trip still holds. `depth` is in queue allowances below the
    /// window that just fills the path, so the link idles for only a moment.
    Routine { depth: f64 },
    /// Delay stays high although the window is shrinking.
    Delay,
    /// These packets met more loss than the path was known to have.
    Loss(Tally),
}

#[derive(Clone, Debug)]
pub(super) struct Dip {
    pub(super) reason: Reason,
    /// The window drops at once to the first, and over a round trip to the second.
    windows: (Bytes, Bytes),
    /// Acknowledged or lost since the start.
    cleared: Bytes,
    /// The rate at full load.
    pub(super) rate: Rate,
    /// The share of the bytes in flight that the dip takes out.
    withdrawn: f64,
    window_before: Bytes,
    start: Seconds,
    end: Option<Seconds>,
    finished: bool,
    /// The packets that were sent just before the dip.
    pub(super) loaded: Tally,
    /// The packets that were sent during it.
    pub(super) calm: Tally,
}

impl Dip {
    /// Plans a dip from `window`, on a path that is taken to carry `rate`.
    pub(super) fn new(now: Seconds, reason: Reason, rate: Rate, window: Bytes, delay: &Delay) -> Self {
        let (pipe, allowance) = (rate * delay.base, allowance(rate));
        let last = match reason {
            Reason::Routine { depth } => pipe - depth * allowance,
            Reason::Delay => (DELAY_DIP_SHARE * pipe).min(pipe - DELAY_DIP_DEPTH * allowance),
            Reason::Loss(_) => LOSS_DIP_SHARE * rate * delay.bare(),
        };
        let last = last.max(pipe / 2.0).max(MIN_WINDOW).min(window);
        let drained = window - rate * (delay.latest - delay.base).max(0.0);
        let first = match reason {
            Reason::Routine { depth } => drained - depth * allowance,
            Reason::Delay => last,
            Reason::Loss(_) => drained.min(MAX_LOSS_DIP_START * last),
        };
        Self {
            reason,
            rate,
            windows: (first.max(last), last),
            window_before: window,
            cleared: 0.0,
            withdrawn: (1.0 - last / window).max(0.01),
            start: now,
            end: None,
            finished: false,
            loaded: Tally::default(),
            calm: Tally::default(),
        }
    }

    pub(super) fn on_acked(&mut self, now: Seconds, sent: Seconds, bytes: Bytes) {
        self.cleared += bytes;
        let wanted = MIN_LOSS_SAMPLE.min(MAX_LOSS_DIP_ROUNDS * self.windows.1);
        let too_few = matches!(self.reason, Reason::Loss(_)) && self.calm.total() + self.windows.1 < wanted;
        if sent >= self.start && now - self.start >= MIN_ROUND && !too_few {
            self.finished |= sent >= *self.end.get_or_insert(now);
        }
        if let Some(tally) = self.tally(sent) {
            tally.add_acked(bytes, now - sent);
        }
    }

    pub(super) fn on_lost(&mut self, sent: Seconds, bytes: Bytes) {
        self.cleared += bytes;
        if let Some(tally) = self.tally(sent) {
            tally.lost += bytes;
        }
    }

    fn tally(&mut self, sent: Seconds) -> Option<&mut Tally> {
        if sent < self.start {
            Some(&mut self.loaded)
        } else {
            self.end.is_none_or(|end| sent < end).then_some(&mut self.calm)
        }
    }

    /// A sudden drop makes a pause, which drains a queue, but what follows still leaves at the old
    /// rate. Only a gradual one slows the packets down, as a test of loss needs.
    pub(super) fn window(&self) -> Bytes {
        let (first, last) = self.windows;
        first - (first - last) * (self.cleared / self.window_before).min(1.0)
    }

    /// Whether its packets are still being sent. It takes another round trip to hear of them all.
    pub(super) fn is_sending(&self) -> bool {
        self.end.is_none()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.finished
    }

    /// The rate just before the dip, which is fresher than the one that it was planned on.
    pub(super) fn loaded_rate(&self) -> Rate {
        self.rate.min(self.window_before / self.loaded.rtt())
    }

    /// Our share of everything in flight over the bottleneck, judged by how far the round trip fell
    /// when part of ours was taken out. Near 0 if the delay is not a queue.
    pub(super) fn share(&self) -> f64 {
        (1.0 - self.calm.rtt() / self.loaded.rtt()) / self.withdrawn
    }
}
