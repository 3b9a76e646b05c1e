//! Finds the path's rate in two or three round trips.
//!
//! Each flight leaves as a train, several times faster than the window needs. If its
//! acknowledgements come back as close together as the packets left, the path carries at least that
//! rate, and the next flight can fill a whole round trip with it. If they come back stretched, their
//! rate is the bottleneck's. So the window grows severalfold a round, yet never far past a rate that
//! the path has been seen to carry.

use super::round::{Round, Tally};
use super::{Bytes, PACKET, Rate, Seconds};

pub(super) const FIRST_WINDOW: Bytes = 160.0 * 1024.0;
/// The first flight leaves within this share of a round trip.
const FIRST_TRAIN_SHARE: f64 = 1.0 / 8.0;
/// Later trains leave at this multiple of the best rate seen.
const TRAIN_GAIN: f64 = 4.0;
/// The window, in round trips at the best rate seen.
const WINDOW_GAIN: f64 = 1.5;
/// Bunched acknowledgements can fake any rate, so each byte opens the window by at most this much.
const MAX_GROWTH_PER_BYTE: f64 = 8.0;
/// A rate counts as news if it beats the last news by this factor.
const NEWS: f64 = 1.2;
const MIN_TRAIN: Bytes = 20.0 * PACKET;
/// How finely a train can be timed.
const CLOCK_GRAIN: Seconds = 0.001;
/// More loss than this is taken for a full queue.
const OVERFLOW_LOSS: f64 = 0.3;
/// A train is short, so chance takes more of it.
const TRAIN_OVERFLOW_LOSS: f64 = 0.45;

#[derive(Clone, Debug)]
pub(super) struct Ramp {
    best: Rate,
    /// What the path carried before. Half of it is taken on trust.
    hint: Rate,
    news: Rate,
    /// Since when the sender has been busy without finding a higher rate.
    flat_since: Seconds,
    acked: Bytes,
    /// The last train met the bottleneck.
    stretched: bool,
    /// The last round found the link full.
    full: bool,
    train: Option<Train>,
    newest_sent: Seconds,
}

#[derive(Clone, Debug)]
struct Train {
    first_sent: Seconds,
    first_acked: Seconds,
    tally: Tally,
}

impl Ramp {
    pub(super) fn new(now: Seconds, hint: Rate) -> Self {
        Self {
            best: 0.0,
            hint,
            news: 0.0,
            flat_since: now,
            acked: 0.0,
            stretched: false,
            full: false,
            train: None,
            newest_sent: now,
        }
    }

    pub(super) fn best(&self) -> Rate {
        self.best
    }

    /// `rtt` includes the queue that the controller allows itself.
    pub(super) fn window(&self, rtt: Seconds) -> Bytes {
        let first = FIRST_WINDOW.max(self.hint / 2.0 * rtt);
        let window = WINDOW_GAIN * self.best * rtt;
        // A few packets measure little, and twice as many harm little.
        let window = (window + window.min(FIRST_WINDOW / 4.0)).min(first + MAX_GROWTH_PER_BYTE * self.acked);
        if self.stretched { window + 2.0 * PACKET } else { window.max(first) }
    }

    pub(super) fn pace(&self, rtt: Seconds) -> Rate {
        if self.stretched {
            return WINDOW_GAIN * self.best;
        }
        (TRAIN_GAIN * self.best).max(self.hint).max(FIRST_WINDOW / (FIRST_TRAIN_SHARE * rtt))
    }

    pub(super) fn on_acked(&mut self, now: Seconds, sent: Seconds, bytes: Bytes) {
        self.acked += bytes;
        if sent - self.newest_sent > (now - sent) / 4.0 {
            // The gap between two flights is no part of either.
            self.train = None;
        }
        self.newest_sent = self.newest_sent.max(sent);
        if let Some(train) = &mut self.train {
            train.tally.add_acked(bytes, now - sent);
        }
    }

    pub(super) fn on_lost(&mut self, sent: Seconds, bytes: Bytes) {
        if let Some(train) = self.train.as_mut().filter(|train| sent >= train.first_sent) {
            train.tally.lost += bytes;
        }
    }

    pub(super) fn on_acks_end(&mut self, now: Seconds, idle: bool, rtt: Seconds) {
        if idle {
            self.flat_since = now;
        }
        if let Some(Train { first_sent, first_acked, tally }) = self.train {
            let (sending, arriving) = (self.newest_sent - first_sent, now - first_acked);
            if tally.acked < MIN_TRAIN.max(self.best * rtt / 8.0) || arriving < CLOCK_GRAIN {
                return;
            }
            self.stretched =
                self.full || arriving > 1.25 * sending + CLOCK_GRAIN || tally.loss() > TRAIN_OVERFLOW_LOSS;
            self.observe(now, tally.acked / sending.max(arriving));
        }
        self.train = Some(Train { first_sent: self.newest_sent, first_acked: now, tally: Tally::default() });
    }

    /// Whether the ramp is over: a whole round of a full window found no higher rate.
    pub(super) fn on_round(&mut self, now: Seconds, round: &Round, rtt: Seconds) -> bool {
        // A slow path drops most of a flight, and leaves too little of it for a train.
        self.observe(now, round.delivery_rate());
        let overflowed = round.tally.loss() > OVERFLOW_LOSS && round.tally.lost > MIN_TRAIN / 4.0;
        let queued = round.least_rtt > 1.25 * rtt && round.tally.total() > MIN_TRAIN / 2.0;
        self.stretched |= overflowed || queued;
        // A window that is far too large takes all that the sender has, and makes it look idle.
        let was_full = std::mem::replace(&mut self.full, overflowed || queued);
        // With no queue to show for it, one flat round may be bad luck on a lossy path.
        let patience = if self.full || round.tally.rtt() > 1.1 * rtt { 0.0 } else { rtt / 2.0 };
        // quinn does not always say that the sender was idle, but a round far short of the window does.
        let busy = self.full || round.tally.total() > self.window(rtt) / 4.0;
        let flat = busy && round.first_sent >= self.flat_since + patience;
        (was_full && self.full) || (!round.idle && (round.marked || flat))
    }

    fn observe(&mut self, now: Seconds, rate: Rate) {
        self.best = self.best.max(rate);
        if rate > NEWS * self.news {
            (self.news, self.flat_since) = (rate, now);
        }
    }
}
