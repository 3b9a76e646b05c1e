//! Whether a share may use its reserve: the sources that are dearer, or above its upstream.
//!
//! Only a try can tell whether they add anything, since they may share the bottleneck with the others.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use longhaul_transport::Backoff;

/// The reserve is tried only if the rest would take longer than this,
const LONG_BACKLOG_SECONDS: f64 = 30.0;
/// at the rate of this long.
const RATE_TIME: Duration = Duration::from_secs(3);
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
    delivered_bytes: u64,
    /// What that was at some recent times, since the reserve last opened or closed.
    history: VecDeque<(Instant, u64)>,
    is_backlogged: bool,
    term: Backoff,
    rest: Backoff,
}

impl Trial {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            state: State::Closed { not_before: None },
            delivered_bytes: 0,
            history: VecDeque::new(),
            is_backlogged: false,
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
        self.on_unmeasured();
    }

    pub(super) fn is_open(&self) -> bool {
        !matches!(self.state, State::Closed { .. })
    }

    pub(super) fn is_backlogged(&self) -> bool {
        self.is_backlogged
    }

    pub(super) fn on_delivered(&mut self, bytes: u64) {
        self.delivered_bytes += bytes;
    }

    /// The rate says nothing of the sources: they are starting, or idle, or a limit of ours sets it.
    pub(super) fn on_unmeasured(&mut self) {
        self.history.clear();
        self.is_backlogged = false;
    }

    /// Returns whether the reserve has opened or closed.
    pub(super) fn on_tick(&mut self, now: Instant, bytes_left: u64, has_reserve: bool) -> bool {
        self.history.push_back((now, self.delivered_bytes));
        while self.history.get(1).is_some_and(|(then, _)| now - *then >= RATE_TIME) {
            self.history.pop_front();
        }
        let (then, before) = self.history[0];
        let rate = (now - then >= RATE_TIME)
            .then(|| (self.delivered_bytes - before) as f64 / (now - then).as_secs_f64());
        self.is_backlogged = rate.is_some_and(|rate| bytes_left as f64 > LONG_BACKLOG_SECONDS * rate);
        let was_open = self.is_open();
        self.state = match (&self.state, rate) {
            (&State::Closed { not_before }, Some(rate_before))
                if self.is_backlogged && has_reserve && not_before <= Some(now) =>
            {
                State::Trying { until: now + TRIAL_TIME, rate_before }
            }
            // Without a rate, it has brought us up to a limit.
            (&State::Trying { until, rate_before }, _) if until <= now => {
                match rate.is_none_or(|rate| rate > GAIN * rate_before) {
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
