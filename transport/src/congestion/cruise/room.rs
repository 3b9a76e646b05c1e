//! How hard to press on a link whose queue does not say when it is full.
//!
//! While the queue stays empty the window grows ever faster. Once a dip or an ECN mark has shown that
//! the link is overloaded, the window gets a ceiling, which moves to keep the excess loss small.

use crate::congestion::{Bytes, PACKET};

/// The window's gain in successive rounds of an empty queue; then the ramp starts again. The result
/// of each step takes two rounds to show.
const GROWTH: [f64; 8] = [1.0, 1.0, 1.06, 1.06, 1.15, 1.15, 1.4, 1.4];
/// The excess loss to settle at. A little keeps a shallow queue from running dry.
const TARGET_EXCESS: f64 = 0.011;
/// Over the root of the window in packets, this is added, so that a small flow gains on a large one.
const SMALL_FLOW_EXCESS: f64 = 0.2;
/// How far the ceiling moves against the excess. More would oscillate, given those two rounds.
const CEILING_GAIN: f64 = 0.3;
const MAX_EXCESS: f64 = 0.15;
/// The ceiling is lifted after this many rounds in a row with hardly any excess. The number
/// doubles each time that the same ceiling is found again.
const MIN_CLEAN_ROUNDS: u32 = 5;
const MAX_CLEAN_ROUNDS: u32 = 40;
/// If loss drives the ceiling this far below its peak, something else has changed.
const MAX_SAG: f64 = 0.88;

#[derive(Clone, Debug, Default)]
pub(super) struct Room {
    ceiling: Option<Ceiling>,
    /// The last ceiling, and how many clean rounds it takes to lift it.
    last: (Bytes, u32),
    empty_rounds: usize,
}

#[derive(Clone, Debug)]
struct Ceiling {
    window: Bytes,
    peak: Bytes,
    clean_rounds: u32,
}

impl Room {
    /// Applies the growth or the ceiling.
    pub(super) fn fit(&self, window: Bytes) -> Bytes {
        self.ceiling.as_ref().map_or(window * GROWTH[self.empty_rounds], |ceiling| ceiling.window.min(window))
    }

    pub(super) fn is_growing(&self) -> bool {
        GROWTH[self.empty_rounds] > 1.0
    }

    /// The excess loss that the ceiling is answering, and that needs no dip to explain it.
    pub(super) fn answered_excess(&self) -> f64 {
        let holds = self.ceiling.as_ref().is_some_and(|ceiling| ceiling.window > MAX_SAG * ceiling.peak);
        if holds { MAX_EXCESS } else { 0.0 }
    }

    /// Takes a busy round's loss above the background. Returns whether the queue has been empty for
    /// so long that only a ramp will find the rate.
    pub(super) fn on_round(&mut self, queue_is_empty: bool, excess: f64) -> bool {
        if let Some(ceiling) = &mut self.ceiling {
            let target = TARGET_EXCESS + SMALL_FLOW_EXCESS * (PACKET / ceiling.window).min(0.05).sqrt();
            ceiling.window *= 1.0 - CEILING_GAIN * (excess.min(MAX_EXCESS) - target);
            ceiling.peak = ceiling.peak.max(ceiling.window);
            ceiling.clean_rounds = if excess < target / 2.0 { ceiling.clean_rounds + 1 } else { 0 };
            self.ceiling.take_if(|ceiling| ceiling.clean_rounds >= self.last.1);
            return false;
        }
        self.empty_rounds = if queue_is_empty { self.empty_rounds + 1 } else { 0 };
        let ramp = self.empty_rounds == GROWTH.len();
        if ramp {
            self.empty_rounds = 0;
        }
        ramp
    }

    pub(super) fn stop_growing(&mut self) {
        self.empty_rounds = 0;
    }

    /// The link takes no more than `window`.
    pub(super) fn on_overload(&mut self, window: Bytes) {
        let again = (0.7..1.4).contains(&(window / self.last.0));
        let patience = if again { (2 * self.last.1).min(MAX_CLEAN_ROUNDS) } else { MIN_CLEAN_ROUNDS };
        let ceiling = Some(Ceiling { window, peak: window, clean_rounds: 0 });
        *self = Self { ceiling, last: (window, patience), empty_rounds: 0 };
    }

    pub(super) fn lift(&mut self) {
        self.ceiling = None;
    }
}
