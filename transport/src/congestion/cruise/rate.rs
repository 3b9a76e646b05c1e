//! The rate to send at, and the part of the link to insist on when others keep its queue long.

use crate::congestion::round::Round;
use crate::congestion::{Rate, Seconds};

/// One slow round is more often a pause in scheduling than a slower path.
const RECENT_ROUNDS: usize = 3;
/// Long enough for one of the rounds to have been spared by a path that loses in bursts.
const DELIVERY_ROUNDS: usize = 6;
/// A sender that only yields to delay gets nothing beside TCP, so this much is held regardless.
const CLAIMED_SHARE: f64 = 0.38;
/// How fast a rate that is no longer reached is forgotten, while the queue is short.
const CAPACITY_MEMORY: Seconds = 10.0;

#[derive(Clone, Debug)]
pub(super) struct Rates {
    /// What was acknowledged or lost in each round, newest first.
    gross: [Rate; RECENT_ROUNDS],
    /// What was acknowledged.
    delivered: [Rate; DELIVERY_ROUNDS],
    /// The most loss that can be put down to chance.
    excused: f64,
    capacity: Rate,
}

impl Rates {
    pub(super) fn new(rate: Rate) -> Self {
        Self {
            gross: [rate; RECENT_ROUNDS],
            delivered: [rate; DELIVERY_ROUNDS],
            excused: 0.0,
            capacity: rate,
        }
    }

    /// The best rate of the last few rounds. It counts packets that were lost by chance, which need
    /// their place in the window too, but not those that overflowed a queue.
    pub(super) fn current(&self) -> Rate {
        best(&self.gross).min(best(&self.delivered) / (1.0 - self.excused))
    }

    /// The better delivery rate of the last two rounds.
    pub(super) fn just_delivered(&self) -> Rate {
        best(&self.delivered[..2])
    }

    /// What the link is thought to carry when nobody else uses it.
    pub(super) fn capacity(&self) -> Rate {
        self.capacity
    }

    /// The rate to hold however long the queue is.
    pub(super) fn claim(&self) -> Rate {
        CLAIMED_SHARE * self.capacity
    }

    pub(super) fn excuse(&mut self, loss: f64) {
        self.excused = loss;
    }

    pub(super) fn observe(&mut self, round: &Round) {
        self.gross.rotate_right(1);
        self.gross[0] = round.gross_rate();
        self.delivered.rotate_right(1);
        self.delivered[0] = round.delivery_rate();
        // Several rounds must agree, since bunched acknowledgements can inflate one.
        self.capacity = self.capacity.max(self.gross.into_iter().fold(self.current(), f64::min));
    }

    pub(super) fn age(&mut self, elapsed: Seconds) {
        self.capacity -= (self.capacity - self.current()).max(0.0) * (elapsed / CAPACITY_MEMORY).min(1.0);
    }

    /// Forgets higher rates, which a slower path no longer offers.
    pub(super) fn fall_to(&mut self, rate: Rate) {
        self.gross = self.gross.map(|gross| gross.min(rate));
        self.capacity = self.capacity.min(2.0 * rate);
    }

    /// Forgets lower rates, which were the result of holding back for nothing.
    pub(super) fn restore(&mut self) {
        self.gross[0] = self.capacity;
        self.delivered[0] = self.capacity * (1.0 - self.excused);
    }

    /// Moves the claim towards its share, given that `rate` turned out to be `share` of the link.
    pub(super) fn rescale(&mut self, rate: Rate, share: f64) {
        let factor = (rate / share / self.capacity).sqrt();
        self.capacity *= factor.clamp(0.8, 1.5);
    }

    pub(super) fn cut_claim(&mut self) {
        self.capacity *= 0.8;
    }
}

fn best(rates: &[Rate]) -> Rate {
    rates.iter().copied().fold(0.0, f64::max)
}
