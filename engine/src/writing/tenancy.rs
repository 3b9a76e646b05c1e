//! Keeps a site's lease on a share for as long as that is in use, by checking in with the origin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_transport::Backoff;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Scribe;
use super::letters::{Ask, Told};
use crate::leases::{Holder, Notice};
use crate::status::WritingMode;

/// The lease is given up when the share has not been used for this long.
const IDLE_TIME: Duration = Duration::from_secs(300);
pub(super) const TICK: Duration = Duration::from_millis(100);
/// An agent that has just started is given this long to find the origin.
const START_PATIENCE: Duration = Duration::from_secs(3);
const FAREWELL_PATIENCE: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const MAX_CHECK_INS_AT_ONCE: usize = 8;

pub(super) struct Tenancy {
    started: Instant,
    used: Mutex<Option<Instant>>,
    /// Since when it has been asking in vain.
    pub(super) asking: Mutex<Option<Instant>>,
    pub(super) wake: Notify,
}

impl Tenancy {
    /// With readers it checks in at once, so that the origin need not wait for an earlier run's lease to end.
    pub(super) fn new(has_readers: bool) -> Self {
        let started = Instant::now();
        Self {
            started,
            used: has_readers.then_some(started).into(),
            asking: Mutex::default(),
            wake: Notify::new(),
        }
    }
}

impl Scribe {
    pub(super) fn epoch(&self) -> Option<u64> {
        self.holder.borrow().epoch(Instant::now())
    }

    /// Waits until the site has a lease, or is known to be without. A share with no writers needs none.
    pub(crate) async fn join(&self) -> WritingMode {
        if !self.rules().has_writers {
            return self.mode();
        }
        *self.tenancy.used.lock() = Some(Instant::now());
        let mut changes = self.holder.subscribe();
        loop {
            match self.mode() {
                WritingMode::Connected if self.epoch().is_some() => return WritingMode::Connected,
                WritingMode::Connected => self.tenancy.wake.notify_one(),
                WritingMode::Disconnected if self.tenancy.started.elapsed() < START_PATIENCE => {}
                mode => return mode,
            }
            if self.stopping.is_cancelled() || !self.rules().has_writers {
                return WritingMode::Disconnected;
            }
            let _ = timeout(TICK, changes.changed()).await;
        }
    }

    /// Nobody is woken.
    pub(super) fn change_holder<T>(&self, change: impl FnOnce(&mut Holder) -> T) -> T {
        let (mut result, mut change) = (None, Some(change));
        self.holder.send_if_modified(|holder| {
            result = change.take().map(|change| change(holder));
            false
        });
        result.expect("it has been called")
    }

    fn is_in_use(&self) -> bool {
        let is_used = self.tenancy.used.lock().is_some_and(|then| then.elapsed() < IDLE_TIME);
        (is_used || self.holder.borrow().lease_count() > 0 || !self.locks.is_empty())
            && self.rules().has_writers
    }

    /// It never returns.
    pub(super) async fn keep_tenancy(self: &Arc<Self>) {
        let (mut calls, mut backoff) = (JoinSet::new(), Backoff::new(FIRST_RETRY, LONGEST_RETRY));
        let mut is_tenant = false;
        let mut next = Instant::now();
        let mut view = self.share.share().view.subscribe();
        loop {
            if !self.is_in_use() || self.is_weak() {
                calls.shutdown().await;
                *self.tenancy.asking.lock() = None;
                if std::mem::take(&mut is_tenant) {
                    self.leave().await;
                }
                // The charter may come to name writers, and a weak link may get better.
                tokio::select! {
                    () = self.tenancy.wake.notified() => {}
                    _ = view.changed() => {}
                    () = sleep(LONGEST_RETRY), if self.is_in_use() => {}
                }
                continue;
            }
            let now = Instant::now();
            let is_asking = self.epoch().is_none() && self.is_in_touch();
            {
                let mut asking = self.tenancy.asking.lock();
                *asking = is_asking.then(|| asking.unwrap_or(now));
            }
            for (object, is_urgent) in self.change_holder(|holder| holder.take_due(now)) {
                let own = self.clone();
                self.spawn(async move {
                    if is_urgent { own.give_back(object).await } else { own.end_if_sent(object).await }
                });
            }
            let has_news = self.holder.borrow().has_news() && calls.len() < MAX_CHECK_INS_AT_ONCE;
            if (calls.is_empty() || has_news) && now >= next && self.is_in_touch() {
                let (mut check_in, own) = (self.change_holder(|holder| holder.check_in()), self.clone());
                (check_in.locks_epoch, is_tenant) = (self.locks.epoch(), true);
                calls.spawn(
                    async move { (check_in.serial, now, own.ask(Ask::CheckIn(check_in), None).await) },
                );
            }
            let rest = if self.epoch().is_some() && now >= next { LONGEST_RETRY / 4 } else { TICK };
            let (serial, sent, told) = tokio::select! {
                Some(Ok(answered)) = calls.join_next() => answered,
                () = self.tenancy.wake.notified() => continue,
                () = sleep(rest) => continue,
            };
            match told {
                Ok(Told::Notice(notice)) => {
                    self.on_notice(serial, sent, notice);
                    backoff.reset();
                }
                // A later one has overtaken it.
                Ok(Told::NotNow(())) if !calls.is_empty() => {}
                other => {
                    tracing::debug!("no lease on {}: {:?}", self.share.share().name, other.err());
                    self.change_holder(|holder| holder.repeat());
                    next = Instant::now() + backoff.next_delay();
                }
            }
        }
    }

    fn on_notice(&self, serial: u64, sent: Instant, notice: Notice) {
        self.holder.send_modify(|holder| holder.on_notice(Instant::now(), serial, sent, notice));
        if self.epoch().is_some() {
            *self.tenancy.asking.lock() = None;
        }
        self.locks.wake.notify_one();
    }

    async fn leave(&self) {
        let farewell = self.change_holder(|holder| holder.leave());
        let _ = timeout(FAREWELL_PATIENCE, self.ask(Ask::CheckIn(farewell), None)).await;
    }

    /// Ends its tasks. It spares the other sites a wait for its term to end, if it has nothing for them to wait for.
    pub(super) async fn retire(&self) {
        self.stopping.cancel();
        let is_clean = !self.has_changes() && self.locks.is_empty();
        if is_clean && self.epoch().is_some() && self.is_in_touch() {
            self.leave().await;
        }
    }
}
