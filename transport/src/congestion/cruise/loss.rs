//! Tells the loss that a path has anyway from the loss that our load adds.

use crate::congestion::round::Tally;
use crate::congestion::{Bytes, PACKET};

/// A path that loses more than this is taken to be overloaded, whatever a dip shows.
pub(super) const MAX_BACKGROUND: f64 = 0.35;
/// No usable path loses this much by chance.
pub(super) const HEAVY_LOSS: f64 = 0.5;
/// Loss above the background that is let pass, when the queue may be full and when it cannot be.
pub(super) const TOLERANCE: f64 = 0.015;
const TOLERANCE_WITH_ROOM: f64 = 0.04;
/// The background itself varies by this share from round to round, if it comes in bursts.
const VARIATION: f64 = 0.3;
/// The weight that earlier samples keep when a new one comes.
const RETAINED: f64 = 0.8;
/// When so much loss fails to appear, the path has changed.
const GONE_IF_EXPECTED: Bytes = 20.0 * PACKET;
const DEVIATIONS: f64 = 3.0;
const MIN_EXCESS: Bytes = 3.0 * PACKET;

#[derive(Clone, Debug, Default)]
pub(super) struct LossWatch {
    /// Of what was sent while the link was not full.
    calm_lost: Bytes,
    calm_total: Bytes,
    /// The latest rounds, if each lost more than was tolerated.
    suspect: Tally,
}

impl LossWatch {
    /// The share of packets that the path loses at any load.
    pub(super) fn background(&self) -> f64 {
        (self.calm_lost / self.calm_total.max(1.0)).min(MAX_BACKGROUND)
    }

    /// The most loss that is taken to be random, and made up for.
    pub(super) fn excused(&self, queue_has_room: bool) -> f64 {
        self.background() + if queue_has_room { TOLERANCE_WITH_ROOM - TOLERANCE } else { 0.0 }
    }

    /// The most loss that needs no explaining.
    pub(super) fn tolerated(&self, queue_has_room: bool) -> f64 {
        let variation = if queue_has_room { 2.0 * VARIATION } else { VARIATION };
        self.excused(queue_has_room) + TOLERANCE + variation * self.background()
    }

    /// Takes packets that were sent while the link was not full.
    pub(super) fn calibrate(&mut self, calm: &Tally) {
        let expected = self.background() * calm.total();
        if calm.lost < expected / 3.0 && expected > GONE_IF_EXPECTED {
            self.reset();
        }
        self.calm_lost = RETAINED * self.calm_lost + calm.lost;
        self.calm_total = RETAINED * self.calm_total + calm.total();
    }

    /// Forgets the background, which has changed.
    pub(super) fn reset(&mut self) {
        *self = Self::default();
    }

    /// Takes a round at full load. Once several in a row have lost more than chance and the
    /// tolerated share explain, returns them. One round alone may have met a burst.
    pub(super) fn observe(&mut self, round: &Tally, tolerated: f64) -> Option<Tally> {
        let first = self.suspect.lost == 0.0;
        self.suspect.add(round);
        if round.loss() <= tolerated {
            self.suspect = Tally::default();
        }
        let alarm = !first && exceeds(&self.suspect, tolerated);
        alarm.then(|| std::mem::take(&mut self.suspect))
    }
}

/// Whether chance cannot explain the packets' loss on a path that loses `share`.
pub(super) fn exceeds(tally: &Tally, share: f64) -> bool {
    let expected = share * tally.total();
    tally.lost > expected + MIN_EXCESS + DEVIATIONS * (expected * PACKET).sqrt()
}
