//! Cuts the stream of acknowledgements into rounds, each about one round trip long.

use super::{Bytes, Rate, Seconds};

/// Timers and schedulers blur anything shorter.
pub(super) const MIN_ROUND: Seconds = 0.020;

/// The fate of some packets.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) acked: Bytes,
    pub(super) lost: Bytes,
    /// Bytes times the seconds for which they were in flight.
    acked_time: f64,
}

impl Tally {
    pub(super) fn add_acked(&mut self, bytes: Bytes, age: Seconds) {
        self.acked += bytes;
        self.acked_time += bytes * age;
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.acked += other.acked;
        self.lost += other.lost;
        self.acked_time += other.acked_time;
    }

    pub(super) fn total(&self) -> Bytes {
        self.acked + self.lost
    }

    pub(super) fn loss(&self) -> f64 {
        self.lost / self.total().max(1.0)
    }

    /// The mean round trip. Unlike the least, it includes jitter and late acknowledgements, which
    /// the window has to cover.
    pub(super) fn rtt(&self) -> Seconds {
        self.acked_time / self.acked.max(1.0)
    }
}

/// What was heard during one round. At least one packet was acknowledged.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) tally: Tally,
    pub(super) duration: Seconds,
    pub(super) least_rtt: Seconds,
    /// When the oldest of the acknowledged packets was sent.
    pub(super) first_sent: Seconds,
    /// The sender ran out of data, so the path may be faster than it looks.
    pub(super) idle: bool,
    /// A router set the ECN mark.
    pub(super) marked: bool,
}

impl Round {
    /// Counts lost packets too.
    pub(super) fn gross_rate(&self) -> Rate {
        self.tally.total() / self.duration
    }

    pub(super) fn delivery_rate(&self) -> Rate {
        self.tally.acked / self.duration
    }
}

/// The round in progress.
#[derive(Clone, Debug, Default)]
pub(super) struct Rounds {
    start: Seconds,
    tally: Tally,
    /// When the oldest and the newest of the acknowledged packets were sent.
    sent: Option<(Seconds, Seconds)>,
    least_rtt: Option<Seconds>,
    last_idle: Seconds,
    marked: bool,
}

impl Rounds {
    pub(super) fn on_acked(&mut self, now: Seconds, sent: Seconds, bytes: Bytes) {
        self.tally.add_acked(bytes, now - sent);
        self.least_rtt = Some(self.least_rtt.unwrap_or(f64::MAX).min(now - sent));
        let (first, last) = self.sent.unwrap_or((sent, sent));
        self.sent = Some((first.min(sent), last.max(sent)));
    }

    pub(super) fn on_lost(&mut self, bytes: Bytes) {
        self.tally.lost += bytes;
    }

    pub(super) fn on_idle(&mut self, now: Seconds) {
        self.last_idle = now;
    }

    pub(super) fn on_marked(&mut self) {
        self.marked = true;
    }

    /// Ends the round, if a packet that was sent during it has been acknowledged.
    pub(super) fn finish(&mut self, now: Seconds) -> Option<Round> {
        let (first_sent, last_sent) = self.sent?;
        let least_rtt = self.least_rtt?;
        let duration = now - self.start;
        if last_sent < self.start || duration < MIN_ROUND {
            return None;
        }
        let Self { tally, last_idle, marked, .. } = *self;
        *self = Self { start: now, last_idle, ..Self::default() };
        Some(Round { tally, duration, least_rtt, first_sent, idle: last_idle >= first_sent, marked })
    }
}
