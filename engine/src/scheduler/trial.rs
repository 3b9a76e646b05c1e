//! Whether a share may use its reserve: the sources that are dearer, or above its upstream.
//!
//! Only a try can tell whether they add anything, since they may share the bottleneck with the others.
//! A branch that takes a part of the origin's uplink from its relay may well gain by that, so the rate has
//! to beat the relay's too.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use longhaul_transport::Backoff;

/// The reserve is tried only if the rest would take longer than this,
const LONG_BACKLOG_SECONDS: f64 = 30.0;
/// at the rate of this long,
const RATE_TIME: Duration = Duration::from_secs(3);
/// and that has not changed for this long. A relay is slow at first, while it takes a catalog in.
const BACKLOG_TIME: Duration = Duration::from_secs(6);
/// The upstream relay must not be getting more than this many times as much as we are.
const LEAD: f64 = 1.25;
const TRIAL_TIME: Duration = Duration::from_secs(5);
/// It stays in use if it has multiplied the rate by this much.
const GAIN: f64 = 2.0;
/// It then has to prove that again after a term, which doubles with each success.
const FIRST_TERM: Duration = Duration::from_secs(30);
/// The same goes for the rest after a failure.
const FIRST_REST: Duration = Duration::from_secs(60);
const LONGEST_TIME: Duration = Duration::from_secs(900);

enum State {
    Closed { not_before: Option<Instant> },
    Trying { until: Instant, rate_before: f64 },
    Open { until: Instant },
}

pub(super) struct Trial {
    state: State,
    /// The bytes that have come to us, and to the upstream relay.
    totals: [u64; 2],
    /// What they were at some recent times, since the reserve last opened or closed.
    history: VecDeque<(Instant, [u64; 2])>,
    backlogged_since: Option<Instant>,
    term: Backoff,
    rest: Backoff,
}

impl Trial {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            state: State::Closed { not_before: None },
            totals: [0; 2],
            history: VecDeque::new(),
            backlogged_since: None,
            term: Backoff::seeded(FIRST_TERM, LONGEST_TIME, seed),
            rest: Backoff::seeded(FIRST_REST, LONGEST_TIME, seed),
        }
    }

    /// With `has_failed`, the reserve is what we have just been fetching from, and it was too slow.
    pub(super) fn reset(&mut self, has_failed: bool) {
        self.term.reset();
        self.rest.reset();
        let now = self.history.back().filter(|_| has_failed).map(|(now, _)| *now);
        self.state = State::Closed { not_before: now.map(|now| now + self.rest.next_delay()) };
        self.totals = [0; 2];
        self.on_unmeasured();
    }

    pub(super) fn is_open(&self) -> bool {
        !matches!(self.state, State::Closed { .. })
    }

    pub(super) fn is_backlogged(&self) -> bool {
        self.backlogged_since.is_some()
    }

    pub(super) fn on_delivered(&mut self, bytes: u64, intake_bytes: u64) {
        // The relay's count does not begin with ours.
        if self.totals[1] == 0 {
            self.history.iter_mut().for_each(|(_, totals)| totals[1] = intake_bytes);
        }
        self.totals = [self.totals[0] + bytes, self.totals[1].max(intake_bytes)];
    }

    /// The rate says nothing of the sources: they are starting, or idle, or a limit of ours sets it.
    pub(super) fn on_unmeasured(&mut self) {
        self.history.clear();
        self.backlogged_since = None;
    }

    /// Returns whether the reserve has opened or closed.
    pub(super) fn on_tick(&mut self, now: Instant, bytes_left: u64, has_reserve: bool) -> bool {
        self.history.push_back((now, self.totals));
        while self.history.get(1).is_some_and(|(then, _)| now - *then >= RATE_TIME) {
            self.history.pop_front();
        }
        let (then, before) = self.history[0];
        let per_second = |at: usize| (self.totals[at] - before[at]) as f64 / (now - then).as_secs_f64();
        let rates = (now - then >= RATE_TIME).then(|| [0, 1].map(per_second));
        let is_long = rates.is_some_and(|[own, _]| bytes_left as f64 > LONG_BACKLOG_SECONDS * own);
        self.backlogged_since = is_long.then(|| self.backlogged_since.unwrap_or(now));
        // A relay that is drawing ahead of us is not short of supply.
        let keeps_up = rates.is_some_and(|[own, relays]| relays <= LEAD * own);
        let is_due =
            has_reserve && keeps_up && self.backlogged_since.is_some_and(|since| now - since >= BACKLOG_TIME);
        let was_open = self.is_open();
        self.state = match (&self.state, rates) {
            (&State::Closed { not_before }, Some([own, _])) if is_due && not_before <= Some(now) => {
                State::Trying { until: now + TRIAL_TIME, rate_before: own }
            }
            // Without a rate, it has brought us up to a limit.
            (&State::Trying { until, rate_before }, _) if until <= now => {
                match rates.is_none_or(|[own, relays]| own > GAIN * rate_before.max(relays)) {
                    true => State::Open { until: now + self.term.next_delay() },
                    false => {
                        self.term.reset();
                        State::Closed { not_before: Some(now + self.rest.next_delay()) }
                    }
                }
            }
            (&State::Open { until }, _) if until <= now => State::Closed { not_before: None },
            _ => return false,
        };
        if self.is_open() != was_open {
            self.history.clear();
        }
        self.is_open() != was_open
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_that_is_only_taken_from_the_relay_does_not_keep_the_reserve_open() {
        for (intake, stays_open) in [(1, true), (3, false)] {
            let (mut trial, start, mut relays) = (Trial::new(0), Instant::now(), 1000);
            let open = Vec::from_iter((0..20).map(|second| {
                relays += if trial.is_open() { intake } else { 1 };
                trial.on_delivered(if trial.is_open() { 4 } else { 1 }, relays);
                trial.on_tick(start + Duration::from_secs(second), 1 << 30, true);
                trial.is_open()
            }));
            assert_eq!([open[8], open[10], open[19]], [false, true, stays_open]);
        }
    }
}
