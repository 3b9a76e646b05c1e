//! Whether a site counts as connected, weakly connected or disconnected, and work that lasts only while it does.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Scribe;
use super::tenancy::TICK;
use crate::engine::Running;
use crate::status::WritingMode;

/// A site counts as disconnected once it has asked for a lease for this long, and so many round trips.
const LEASE_PATIENCE: Duration = Duration::from_secs(5);
const LEASE_ROUND_TRIPS: u32 = 8;
/// So does one whose catalog has not shown for this long what the lease speaks of.
const CATALOG_PATIENCE: Duration = Duration::from_secs(60);
/// A weak link has to be this much better than its limits to count as good again.
const RECOVERY: f64 = 0.75;
/// Loss is measured only by sending. So in each cycle of this length,
const WEAK_CYCLE_SECONDS: u64 = 140;
/// a link that is weak by its loss alone counts as good for the last so many seconds.
const TRIAL_SECONDS: u64 = 20;

impl Scribe {
    pub(super) fn is_in_touch(&self) -> bool {
        self.share.subscription().is_none_or(|share| share.is_in_touch())
    }

    pub(super) fn is_weak(&self) -> bool {
        let (rules, Running::Subscription(share)) = (self.rules(), &self.share) else { return false };
        rules.own.weak.unwrap_or_else(|| {
            let Some(path) = share.herald().map(|link| link.stats()) else { return false };
            let mut since = self.weak_since.lock();
            let leeway = if since.is_some() { RECOVERY } else { 1.0 };
            let is_slow = path.min_rtt > rules.own.weak_rtt.mul_f64(leeway);
            let is_lossy = path.loss * 100.0 > f64::from(rules.own.weak_loss_percent) * leeway;
            *since = (is_slow || is_lossy).then(|| since.unwrap_or_else(Instant::now));
            is_slow
                || since.is_some_and(|it| {
                    (it.elapsed().as_secs() % WEAK_CYCLE_SECONDS) + TRIAL_SECONDS < WEAK_CYCLE_SECONDS
                })
        })
    }

    /// Never `Reintegrating`, which differs from `Connected` only in what is left to send.
    pub(crate) fn mode(&self) -> WritingMode {
        let patience = || {
            let link = self.share.herald();
            LEASE_PATIENCE + link.map_or(Duration::ZERO, |link| link.stats().min_rtt * LEASE_ROUND_TRIPS)
        };
        let (asking, floor) = (*self.tenancy.asking.lock(), self.holder.borrow().sight().floor);
        let is_behind = |(cursor, then): (_, Instant)| {
            then.elapsed() > CATALOG_PATIENCE && !super::shows(&self.share.share().view.borrow(), cursor)
        };
        if !self.is_in_touch() {
            WritingMode::Disconnected
        } else if self.is_weak() {
            WritingMode::Weak
        } else if asking.is_some_and(|since| since.elapsed() > patience()) || floor.is_some_and(is_behind) {
            WritingMode::Disconnected
        } else {
            WritingMode::Connected
        }
    }

    /// `None` if the site turns out not to be connected.
    pub(crate) async fn while_connected<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.while_in(&[WritingMode::Connected], work).await
    }

    pub(crate) async fn while_in<T>(
        &self,
        modes: &[WritingMode],
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let ended = async {
            while modes.contains(&self.mode()) && !self.stopping.is_cancelled() {
                sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = ended => None,
        }
    }
}
