//! When to try again what has failed.

use std::time::{Duration, Instant};

use longhaul_transport::Backoff;

const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(20);
/// A round that fails slowly may be moving data in vain, so the next waits this many times as long,
const REST_FACTOR: u32 = 5;
/// up to this.
const LONGEST_REST: Duration = Duration::from_secs(600);

pub(super) struct Retry {
    backoff: Backoff,
    due: Option<Instant>,
    /// When the last retry began, and its last failure.
    round: Option<(Instant, Instant)>,
    lacked_space: bool,
    progressed: bool,
}

impl Retry {
    pub(super) fn new() -> Self {
        let backoff = Backoff::new(FIRST_DELAY, LONGEST_BACKOFF);
        Self { backoff, due: None, round: None, lacked_space: false, progressed: false }
    }

    pub(super) fn on_failure(&mut self, now: Instant, for_space: bool) {
        self.round = self.round.map(|(began, _)| (began, now));
        self.lacked_space |= for_space;
    }

    /// A file was put in place, which may have freed its old version's space.
    pub(super) fn on_progress(&mut self) {
        self.progressed = true;
    }

    /// Whether files that did not fit beside others should be tried now that those are done.
    pub(super) fn space_may_be_free(&self) -> bool {
        self.lacked_space && self.progressed
    }

    pub(super) fn on_retry(&mut self, now: Instant) {
        (self.due, self.round, self.lacked_space, self.progressed) = (None, Some((now, now)), false, false);
    }

    /// The time of the next retry, given whether there is anything to retry.
    pub(super) fn plan(&mut self, now: Instant, needed: bool) -> Option<Instant> {
        if !needed {
            *self = Self::new();
            return None;
        }
        let due = *self.due.get_or_insert_with(|| now + self.backoff.next_delay());
        let rested =
            self.round.map(|(began, failed)| failed + ((failed - began) * REST_FACTOR).min(LONGEST_REST));
        Some(due.max(rested.unwrap_or(due)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quick_failures_are_retried_soon_and_slow_ones_seldom() {
        let (mut retry, mut now) = (Retry::new(), Instant::now());
        for _ in 0..20 {
            retry.on_failure(now, false);
            let due = retry.plan(now, true).unwrap();
            assert!(due > now && due <= now + 2 * LONGEST_BACKOFF);
            now = due;
            retry.on_retry(now);
        }
        now += Duration::from_secs(60);
        retry.on_failure(now, false);
        assert_eq!(retry.plan(now, true), Some(now + Duration::from_secs(300)));
        assert_eq!(retry.plan(now, false), None);
    }
}
