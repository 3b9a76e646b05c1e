//! What a finished dip says about the path.

use super::dip::{Dip, Reason};
use super::loss::{self, HEAVY_LOSS, MAX_BACKGROUND};
use super::{Cruise, EMPTY_QUEUE, LONG_QUEUE};
use crate::congestion::Seconds;
use crate::congestion::round::Tally;

/// If a dip finds our share of a queue smaller than this, there is no queue.
const MIN_SHARE: f64 = 0.08;
/// Loss was overload if it was this many times what remains in the dip.
const OVERLOAD_RATIO: f64 = 1.4;
/// The rate that an overloaded link delivers may understate it by this factor.
const OVERLOAD_MARGIN: f64 = 1.2;

impl Cruise {
    pub(super) fn conclude(&mut self, now: Seconds, dip: &Dip) {
        self.settled = now;
        if dip.calm.acked == 0.0 || dip.loaded.acked == 0.0 {
            return;
        }
        let queue_left = self.queue(dip.calm.rtt());
        match dip.reason {
            Reason::Routine { .. } => self.judge_routine(dip, queue_left),
            Reason::Delay => self.judge_delay(dip, queue_left),
            Reason::Loss(losses) => self.judge_loss(dip, &losses),
        }
        self.lower_base(dip.calm.rtt());
        if let Reason::Routine { depth } = dip.reason
            && queue_left < -0.6 * depth
        {
            // The route has become shorter, and our own queue may be hiding by how much.
            self.begin_dip(now, Reason::Routine { depth: 3.0 * depth }, dip.rate);
        }
    }

    fn judge_routine(&mut self, dip: &Dip, queue_left: f64) {
        if queue_left < 2.0 * EMPTY_QUEUE || dip.calm.loss() < self.loss.background() {
            self.loss.calibrate(&dip.calm);
        }
        self.doubt = if queue_left > EMPTY_QUEUE { self.doubt + 1 } else { 0 };
        self.delay_explained = false;
    }

    fn judge_delay(&mut self, dip: &Dip, queue_left: f64) {
        let (queue, share) = (self.queue(dip.loaded.rtt()), dip.share());
        (self.delay_explained, self.doubt) = (true, 0);
        if queue_left < queue / 4.0 {
            // The queue was ours. If it was long, the path has become slower.
            if queue > LONG_QUEUE {
                self.rates.fall_to(dip.loaded_rate());
                self.delay.latest = dip.calm.rtt();
            }
        } else if loss::exceeds(&dip.loaded, self.loss.tolerated(true)) {
            // A queue that overflows hides how it responds.
        } else if share < MIN_SHARE && (share > -MIN_SHARE || queue < LONG_QUEUE) {
            // It is no queue on our way: the route is longer, has jitter, or is full the other way.
            // One of very many flows sees the same, so the next beat checks.
            if queue_left > 1.0 {
                self.former_base.get_or_insert(self.delay.base);
            }
            self.delay.raise_base(dip.calm.rtt().min(dip.loaded.rtt()));
            self.rates.restore();
            self.room.lift();
            self.delay_explained = false;
        } else if share > 0.0 && queue_left > 1.0 {
            // Others keep the queue, and the claim holds our part.
            self.rates.rescale(dip.loaded_rate(), share);
        }
    }

    /// Overload lasts until the dip and ends with it. A burst does not last, and random loss does
    /// not end.
    fn judge_loss(&mut self, dip: &Dip, losses: &Tally) {
        let background = self.loss.background();
        let lasted = dip.loaded.loss() > background + loss::TOLERANCE;
        let heavy = losses.loss().min(dip.loaded.loss()) > HEAVY_LOSS;
        let ended = heavy || loss::exceeds(losses, OVERLOAD_RATIO * dip.calm.loss().max(0.8 * background));
        if lasted && !ended {
            self.loss.reset();
            self.room.lift();
        }
        // The first packets of the dip still meet a great overload.
        if !ended || dip.loaded.loss() < MAX_BACKGROUND {
            self.loss.calibrate(&dip.calm);
        }
        if lasted && ended {
            let rate = dip.rate / (1.0 - self.loss.background());
            self.rates.fall_to(OVERLOAD_MARGIN * rate);
            self.rates.cut_claim();
            self.room.on_overload(rate * dip.loaded.rtt().max(self.delay.cycle()));
            self.delay.deepest = (dip.loaded.rtt() - self.delay.base).max(0.0);
        }
    }
}
