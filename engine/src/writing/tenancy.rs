//! Keeps a site's lease on a share for as long as that is in use, and says what follows from having it or not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::brood_of;
use longhaul_transport::Backoff;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Scribe;
use super::letters::{Ask, Told};
use crate::class::Class;
use crate::engine::Running;
use crate::error::Error;
use crate::leases::{MAX_LEASES, Notice, Sight, Ticket};
use crate::status::WritingMode;

/// The lease is given up when the share has not been used for this long.
const IDLE_TIME: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_millis(100);
/// An agent that has just started is given this long to find the origin.
const START_PATIENCE: Duration = Duration::from_secs(3);
/// A site counts as disconnected once it has asked for a lease for this long, and so many round trips.
const LEASE_PATIENCE: Duration = Duration::from_secs(5);
const LEASE_ROUND_TRIPS: u32 = 8;
/// So does one whose catalog has not shown for this long what the lease speaks of.
const CATALOG_PATIENCE: Duration = Duration::from_secs(60);
const FAREWELL_PATIENCE: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const MAX_CHECK_INS_AT_ONCE: usize = 8;
/// When a brood is recalled, a larger file of it is not flushed but gets a lease of its own.
const MAX_FLUSHED_MEMBER_BYTES: u64 = 256 << 10;
/// A weak link has to be this much better than its limits to count as good again.
const RECOVERY: f64 = 0.75;
/// Loss is measured only by sending. So writes that it holds back are let go for the last part of each such cycle.
const WEAK_CYCLE_SECONDS: u64 = 140;
const TRIAL_SECONDS: u64 = 20;

pub(super) struct Tenancy {
    started: Instant,
    used: Mutex<Option<Instant>>,
    /// Since when it has been asking in vain.
    asking: Mutex<Option<Instant>>,
    weak_since: Mutex<Option<Instant>>,
    pub(super) wake: Notify,
}

impl Tenancy {
    /// With readers it checks in at once, so that the origin need not wait for an earlier run's lease to end.
    pub(super) fn new(has_readers: bool) -> Self {
        let (started, (asking, weak_since, wake)) = (Instant::now(), Default::default());
        Self { started, used: has_readers.then_some(started).into(), asking, weak_since, wake }
    }
}

impl Scribe {
    pub(super) fn is_in_touch(&self) -> bool {
        self.share.subscription().is_none_or(|share| share.is_in_touch())
    }

    fn is_weak(&self) -> bool {
        let (rules, Running::Subscription(share)) = (self.rules(), &self.share) else { return false };
        rules.own.weak.unwrap_or_else(|| {
            let Some(path) = share.herald().map(|link| link.stats()) else { return false };
            let mut since = self.tenancy.weak_since.lock();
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
        match self.is_in_touch() {
            false => WritingMode::Disconnected,
            true if self.is_weak() => WritingMode::Weak,
            true if asking.is_some_and(|since| since.elapsed() > patience())
                || floor.is_some_and(is_behind) =>
            {
                WritingMode::Disconnected
            }
            true => WritingMode::Connected,
        }
    }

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

    /// What the catalog can be trusted for from now on. `None` if there is no lease to go by.
    pub(crate) async fn sight(&self) -> Option<Sight> {
        if !self.rules().has_writers || self.join().await != WritingMode::Connected {
            return None;
        }
        Some(self.catch_up().await)
    }

    async fn catch_up(&self) -> Sight {
        let sight = self.holder.borrow().sight();
        if let Some((cursor, _)) = sight.floor {
            self.while_connected(self.reach(cursor)).await;
        }
        sight
    }

    /// Waits until the catalog has all that another site has written to something so far.
    pub(crate) async fn recall(&self, number: u64) {
        if self.while_connected(self.obtain(number, false)).await.is_some() {
            self.catch_up().await;
        }
    }

    /// Write leases, which are kept for as long as the tickets are. `None` if the site is not connected after all.
    pub(crate) async fn lease(&self, mut objects: Vec<u64>) -> Option<Vec<Ticket>> {
        // In one order at all sites, so that no two wait for each other. A new brood is nobody else's.
        objects.sort_unstable();
        let is_brood = |object: &u64| brood_of(*object) == Some(*object);
        let ahead = objects.iter().filter(|it| is_brood(it)).filter_map(|&brood| self.want(brood, true));
        let _ahead = Vec::from_iter(ahead.filter(|ticket| !ticket.initialized()));
        let mut tickets = Vec::<Ticket>::new();
        for object in objects {
            if !tickets.iter().any(|ticket| self.holder.borrow().covers(ticket, object)) {
                tickets.push(self.while_connected(self.obtain(object, true)).await?);
            }
        }
        self.catch_up().await;
        Some(tickets)
    }

    /// Whether the leases that cover these are in force now.
    pub(crate) fn holds(&self, tickets: &[Ticket], numbers: &[u64]) -> bool {
        let holder = self.holder.borrow();
        let is_covered = |number: &u64| tickets.iter().any(|ticket| holder.covers(ticket, *number));
        holder.epoch(Instant::now()).is_some() && numbers.iter().all(is_covered)
    }

    pub(crate) fn is_contended(&self, number: u64) -> bool {
        self.holder.borrow().is_contended(Instant::now(), number)
    }

    pub(crate) fn mint(&self) -> u64 {
        self.change_holder(|holder| holder.mint())
    }

    /// Nobody is woken.
    fn change_holder<T>(&self, change: impl FnOnce(&mut crate::leases::Holder) -> T) -> T {
        let (mut result, mut change) = (None, Some(change));
        self.holder.send_if_modified(|holder| {
            result = change.take().map(|change| change(holder));
            false
        });
        result.expect("it has been called")
    }

    fn want(&self, object: u64, is_write: bool) -> Option<Ticket> {
        let ticket = self.change_holder(|holder| holder.want(Instant::now(), object, is_write));
        if ticket.as_ref().is_none_or(|ticket| !ticket.initialized()) {
            self.tenancy.wake.notify_one();
        }
        ticket
    }

    async fn obtain(&self, object: u64, is_write: bool) -> Ticket {
        let mut changes = self.holder.subscribe();
        loop {
            if let Some(ticket) = self.want(object, is_write) {
                ticket.wait().await;
                return ticket;
            }
            let _ = timeout(TICK, changes.changed()).await;
        }
    }

    /// Lets a recall go on that has waited for them.
    pub(crate) fn put_back(&self, tickets: Vec<Ticket>) {
        drop(tickets);
        self.tenancy.wake.notify_one();
    }

    fn is_in_use(&self) -> bool {
        let is_used = self.tenancy.used.lock().is_some_and(|then| then.elapsed() < IDLE_TIME);
        (is_used || self.holder.borrow().lease_count() > 0 || !self.locks.is_empty())
            && self.rules().has_writers
    }

    /// It never returns.
    pub(super) async fn keep_tenancy(self: &Arc<Self>) {
        let (mut calls, mut backoff) = (JoinSet::new(), Backoff::new(FIRST_RETRY, LONGEST_RETRY));
        let (mut is_tenant, mut next, mut view) =
            (false, Instant::now(), self.share.share().view.subscribe());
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
                self.spawn(async move { own.give_back(object, is_urgent).await });
            }
            let has_news = self.holder.borrow().has_news() && calls.len() < MAX_CHECK_INS_AT_ONCE;
            if (calls.is_empty() || has_news) && now >= next && self.is_in_touch() {
                let (mut check_in, own) = (self.change_holder(|holder| holder.check_in()), self.clone());
                (check_in.locks_epoch, is_tenant) = (self.locks.epoch(), true);
                calls.spawn(
                    async move { (check_in.serial, now, own.ask(Ask::CheckIn(check_in), None).await) },
                );
            }
            tokio::select! {
                       Some(Ok((serial, sent, told))) = calls.join_next() => match told {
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
            },
            () = self.tenancy.wake.notified() => {}
                       () = sleep(if self.epoch().is_some() && now >= next { LONGEST_RETRY / 4 } else { TICK }) => {}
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

    async fn give_back(self: &Arc<Self>, object: u64, is_urgent: bool) {
        if !is_urgent {
            if self.is_sent(object).await {
                self.change_holder(|holder| holder.end(object));
            }
            return self.tenancy.wake.notify_one();
        }
        let members = async || {
            let is_large_member = move |it: &(u64, u64)| {
                it.0 != object && brood_of(it.0) == Some(object) && it.1 > MAX_FLUSHED_MEMBER_BYTES
            };
            self.with_journal(move |journal| {
                Ok(Vec::from_iter(journal.objects().filter(is_large_member).map(|it| it.0)))
            })
            .await
        };
        let has_room =
            members().await.is_ok_and(|it| it.len() + self.holder.borrow().lease_count() < MAX_LEASES / 2);
        let narrows = brood_of(object) == Some(object) && has_room;
        let flush = self.flush(
            Some(object),
            if narrows { MAX_FLUSHED_MEMBER_BYTES } else { u64::MAX },
            Class::Interactive,
        );
        let mut changes = self.holder.subscribe();
        // What the origin refuses cannot be waited for.
        let flushed = tokio::select! {
            flushed = flush => flushed,
            _ = async { changes.wait_for(|holder| !holder.is_ending(object)).await.map(drop) } => return,
        };
        if flushed != Err(Error::Stopped) {
            let kept = if narrows { members().await.unwrap_or_default() } else { Vec::new() };
            self.holder.send_modify(|holder| holder.give_back(Instant::now(), object, kept));
            self.tenancy.wake.notify_one();
        }
    }
}
