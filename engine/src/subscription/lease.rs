//! Keeps track of when the origin last vouched for the catalog, and has it do so again as readers need.
//!
//! Changes are pushed whatever the freshness. What differs is how long silence is taken to mean that there are none.

use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout, timeout_at};

use super::Subscription;
use crate::files::Fault;
use crate::settings::{Freshness, FreshnessRules};

/// A lease is renewed when half of it has passed.
const TERM: Duration = Duration::from_secs(120);
const MAX_RELAXED_AGE: Duration = Duration::from_secs(24 * 60 * 60);
const RELAXED_DIVISOR: u32 = 5;
/// Unless they are strict, readers wait for the origin only until it has been asked for this long.
const ASKING_PATIENCE: Duration = Duration::from_secs(2);
/// Strict readers wait this long for a way to the origin, and that long for its answer.
const TOUCH_PATIENCE: Duration = Duration::from_secs(1);
const STRICT_PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Lease {
    state: watch::Sender<State>,
    changed: Notify,
}

#[derive(Clone, Default)]
struct State {
    /// The catalog has all that the origin knew at this time.
    vouched: Option<Instant>,
    /// A reader needs that to be no earlier than this.
    needed: Option<Instant>,
    /// Since when the origin has been asked without success.
    asking: Option<Instant>,
    /// When it was last asked in vain, and why.
    failure: Option<(Instant, String)>,
    has_readers: bool,
}

impl FreshnessRules {
    fn of(&self, path: &[u8], is_folder: Option<bool>) -> Freshness {
        // A filter also wants the folders that lead to its files, so a folder goes by a name that is in it.
        let inside = [path, b"/ "].concat();
        let path = if is_folder == Some(true) { inside.strip_prefix(b"/").unwrap_or(&inside) } else { path };
        let matching =
            self.patterns.iter().filter(|(_, filter)| filter.wants_with_folders(path, Some(false)));
        matching.map(|(freshness, _)| *freshness).min().unwrap_or(self.default)
    }

    /// `modified` is in nanoseconds since 1970.
    fn max_age(&self, freshness: Freshness, modified: i128, now: SystemTime) -> Duration {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as i128;
        let unchanged = Duration::from_nanos((now - modified).clamp(0, u64::MAX.into()) as u64);
        match freshness {
            Freshness::Strict => Duration::ZERO,
            Freshness::Lease => TERM,
            Freshness::Relaxed => self.max_age.unwrap_or(MAX_RELAXED_AGE.min(unchanged / RELAXED_DIVISOR)),
        }
    }
}

impl Subscription {
    pub(crate) fn expect_readers(&self, has_readers: bool) {
        self.lease.state.send_modify(|state| state.has_readers = has_readers);
        self.lease.changed.notify_one();
    }

    pub(crate) fn has_freshness_patterns(&self) -> bool {
        !self.settings.read().freshness.patterns.is_empty()
    }

    /// A path's freshness, and how old the origin's word may be for it.
    pub(crate) fn freshness(
        &self,
        path: &[u8],
        is_folder: Option<bool>,
        modified: i128,
    ) -> (Freshness, Duration) {
        let rules = &self.settings.read().freshness;
        let freshness = rules.of(path, is_folder);
        (freshness, rules.max_age(freshness, modified, SystemTime::now()))
    }

    /// For an access that `began` then. Returns whether it has waited for the origin.
    pub(crate) async fn until_fresh(
        &self,
        began: Instant,
        (freshness, max_age): (Freshness, Duration),
    ) -> Result<bool, Fault> {
        let is_fresh = |state: &State| {
            state.vouched.is_some_and(|then| began.saturating_duration_since(then) <= max_age)
        };
        let (mut states, is_strict) = (self.lease.state.subscribe(), freshness == Freshness::Strict);
        if is_fresh(&states.borrow()) || !(is_strict || self.is_in_touch()) {
            return Ok(false);
        }
        self.lease.state.send_modify(|state| {
            state.needed = state.needed.max(Some(began.checked_sub(max_age).unwrap_or(began)))
        });
        self.lease.changed.notify_one();
        if !is_strict {
            let deadline = states.borrow().asking.unwrap_or(began) + ASKING_PATIENCE;
            return Ok(timeout_at(deadline.into(), states.wait_for(is_fresh)).await.is_ok());
        }
        let has_failed = |state: &State| state.failure.as_ref().is_some_and(|(asked, _)| *asked >= began);
        let why = loop {
            match timeout(TOUCH_PATIENCE, states.wait_for(|it| is_fresh(it) || has_failed(it))).await {
                Ok(Ok(state)) if is_fresh(&state) => return Ok(true),
                Ok(state) => break state.ok().and_then(|it| it.failure.clone()).map(|(_, why)| why),
                Err(_) if self.is_in_touch() && began.elapsed() < STRICT_PATIENCE => {}
                Err(_) => break self.obstacle(),
            }
        };
        Err(Fault::Unavailable(format!(
            "it is strict, and the origin cannot be asked: {}",
            why.as_deref().unwrap_or("no answer")
        )))
    }

    /// It never returns.
    pub(super) async fn keep_lease(&self) {
        loop {
            let State { vouched, needed, has_readers, .. } = *self.lease.state.borrow();
            let rules = self.settings.read().freshness.clone();
            let is_leased = has_readers
                && rules
                    .patterns
                    .iter()
                    .map(|it| it.0)
                    .chain([rules.default])
                    .any(|it| it == Freshness::Lease);
            let rest = vouched.map_or(Duration::ZERO, |then| (TERM / 2).saturating_sub(then.elapsed()));
            if needed <= vouched && !(is_leased && rest.is_zero()) {
                let _ = timeout(if is_leased { rest } else { Duration::MAX }, self.lease.changed.notified())
                    .await;
                continue;
            }
            let _ = self.bearings().wait_for(|it| it.in_touch).await;
            let asked = Instant::now();
            self.lease.state.send_modify(|state| state.asking = state.asking.or(Some(asked)));
            let failure = self.catch_up().await.err().map(|error| (asked, error.to_string()));
            self.lease.state.send_modify(|state| match &failure {
                None => (state.vouched, state.asking) = (Some(asked), None),
                Some(_) => state.failure.clone_from(&failure),
            });
            if failure.is_some() {
                let _ =
                    timeout(TERM / 2, async { tokio::join!(sleep(RETRY), self.lease.changed.notified()) })
                        .await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use longhaul_lar::Filter;

    use super::*;

    #[test]
    fn the_strictest_pattern_wins_and_a_folder_is_not_strict_for_what_may_be_in_it() {
        let rule = |freshness, pattern: &str| (freshness, Filter::new(&[pattern.into()], &[]).unwrap());
        let patterns = vec![rule(Freshness::Relaxed, "/archive/"), rule(Freshness::Strict, "*.db")];
        let rules = FreshnessRules { patterns, ..FreshnessRules::default() };
        for (path, is_folder, expected) in [
            ("archive/a.db", Some(false), Freshness::Strict),
            ("new.db", None, Freshness::Strict),
            ("archive/a.txt", Some(false), Freshness::Relaxed),
            ("archive", Some(true), Freshness::Relaxed),
            ("docs", Some(true), Freshness::Lease),
            ("", Some(true), Freshness::Lease),
        ] {
            assert_eq!(rules.of(path.as_bytes(), is_folder), expected, "{path}");
        }
    }

    #[test]
    fn what_has_long_been_unchanged_is_trusted_longer_up_to_a_day() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000);
        let age = |seconds: i128| {
            FreshnessRules::default().max_age(Freshness::Relaxed, seconds * 1_000_000_000, now).as_secs()
        };
        assert_eq!([age(999_500), age(0), age(2_000_000)], [100, 86_400, 0]);
    }
}
