//! A site's side: what it may read and write without asking, and what it is asking for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{BROOD_SIZE, Cursor, brood_of, mint_brood};
use tokio::sync::SetOnce;

use super::{CheckIn, EVERYTHING, MAX_LEASES, Notice, Want, overlapping};

/// A write lease that has not been used for this long is given back, if there is nothing to flush.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// After a recall, an object is written through for this long.
const CONTENTION_TIME: Duration = Duration::from_secs(30);
/// The two ends' clocks may run at rates that differ by one part in this many.
const DRIFT_DIVISOR: u32 = 50;

/// It is set once what was wanted has been granted. A write lease is not given back while anybody has its ticket.
pub(crate) type Ticket = Arc<SetOnce<()>>;

/// What may be read, as of one moment.
#[derive(Clone, Default)]
pub(crate) struct Sight {
    withheld: Arc<BTreeMap<u64, ()>>,
    /// The catalog has to reach this first. It was set then.
    pub(crate) floor: Option<(Cursor, Instant)>,
}

impl Sight {
    pub(crate) fn withholds(&self, number: u64) -> bool {
        self.withheld.contains_key(&EVERYTHING) || overlapping(&self.withheld, number).next().is_some()
    }
}

struct Lease {
    ticket: Ticket,
    used: Instant,
    /// It takes no more users, and is about to be given back.
    is_ending: bool,
    /// Somebody has been given the job of that.
    is_claimed: bool,
}

impl Lease {
    fn new(now: Instant, ticket: Ticket) -> Self {
        let _ = ticket.set(());
        Self { ticket, used: now, is_ending: false, is_claimed: false }
    }
}

pub(crate) struct Holder {
    session: u64,
    serial: u64,
    epoch: u64,
    edition: u64,
    /// The first check-in whose answer may be of another epoch than this one.
    epoch_serial: u64,
    expiry: Option<Instant>,
    sight: Sight,
    leases: BTreeMap<u64, Lease>,
    /// By object, and whether it is to be written. Each has the serial of the first check-in that names it.
    wants: BTreeMap<(u64, bool), (u64, Ticket)>,
    recalled: BTreeMap<u64, Instant>,
    contested: Vec<u64>,
    /// The last id that has been given out.
    minted: u64,
    /// Whether the origin has yet to hear of a change.
    has_news: bool,
}

impl Holder {
    /// `claims` are what the journal has changes to. They are leases only if the origin says so.
    pub(crate) fn new(now: Instant, session: u64, claims: impl IntoIterator<Item = u64>) -> Self {
        let claims = BTreeSet::from_iter(claims).into_iter().take(MAX_LEASES / 2);
        Self {
            session,
            serial: 0,
            epoch: 0,
            edition: 0,
            epoch_serial: 0,
            expiry: None,
            sight: Sight::default(),
            leases: claims.map(|object| (object, Lease::new(now, Ticket::default()))).collect(),
            wants: BTreeMap::new(),
            recalled: BTreeMap::new(),
            contested: Vec::new(),
            minted: mint_brood(),
            has_news: false,
        }
    }

    pub(crate) fn session(&self) -> u64 {
        self.session
    }

    /// Of its lease, while that lasts.
    pub(crate) fn epoch(&self, now: Instant) -> Option<u64> {
        self.expiry.filter(|expiry| now < *expiry).map(|_| self.epoch)
    }

    pub(crate) fn sight(&self) -> Sight {
        self.sight.clone()
    }

    pub(crate) fn lease_count(&self) -> usize {
        self.leases.len()
    }

    pub(crate) fn has_news(&self) -> bool {
        self.has_news
    }

    /// Calls for another check-in, since the last may not have arrived.
    pub(crate) fn repeat(&mut self) {
        self.has_news = true;
    }

    /// Whether its write lease has lately been recalled.
    pub(crate) fn is_contended(&self, now: Instant, number: u64) -> bool {
        self.recalled.get(&number).is_some_and(|then| now < *then + CONTENTION_TIME)
    }

    /// Whether another site wants a lock on that file.
    pub(crate) fn is_contested(&self, id: u64) -> bool {
        self.contested.contains(&id)
    }

    /// An id for something new. A lease on its brood covers it.
    pub(crate) fn mint(&mut self) -> u64 {
        self.minted =
            if (self.minted + 1).is_multiple_of(BROOD_SIZE) { mint_brood() } else { self.minted } + 1;
        self.minted
    }

    /// Whether a ticket is that of a lease which covers an object.
    pub(crate) fn covers(&self, ticket: &Ticket, object: u64) -> bool {
        self.covering(object).any(|(_, lease)| Arc::ptr_eq(&lease.ticket, ticket))
    }

    #[cfg(test)]
    pub(super) fn may_write(&self, object: u64) -> bool {
        self.covering(object).any(|(_, lease)| !lease.is_ending || Arc::strong_count(&lease.ticket) > 1)
    }

    fn covering(&self, object: u64) -> impl Iterator<Item = (u64, &Lease)> {
        [Some(object), brood_of(object)]
            .into_iter()
            .flatten()
            .filter_map(|key| Some((key, self.leases.get(&key)?)))
    }

    /// `None` while a lease is being given back, or there are too many. Try again when something has changed.
    pub(crate) fn want(&mut self, now: Instant, object: u64, is_write: bool) -> Option<Ticket> {
        if is_write && let Some((key, _)) = self.covering(object).min_by_key(|(_, lease)| lease.is_ending) {
            let lease = self.leases.get_mut(&key).filter(|lease| !lease.is_ending)?;
            lease.used = now;
            return Some(lease.ticket.clone());
        }
        if !is_write && !self.sight.withholds(object) {
            return Some(Arc::new(SetOnce::new_with(Some(()))));
        }
        if !self.wants.contains_key(&(object, is_write)) {
            if self.wants.len() + if is_write { self.leases.len() } else { 0 } >= MAX_LEASES {
                let oldest =
                    self.leases.values_mut().filter(|lease| !lease.is_ending).min_by_key(|lease| lease.used);
                oldest.into_iter().for_each(|lease| lease.is_ending = true);
                return None;
            }
            self.has_news = true;
        }
        let new = || (self.serial + 1, Ticket::default());
        let (_, ticket) = self.wants.entry((object, is_write)).or_insert_with(new);
        Some(ticket.clone())
    }

    pub(crate) fn check_in(&mut self) -> CheckIn {
        self.wants.retain(|_, (_, ticket)| Arc::strong_count(ticket) > 1);
        (self.serial, self.has_news) = (self.serial + 1, false);
        CheckIn {
            session: self.session,
            serial: self.serial,
            epoch: self.epoch,
            edition: self.edition,
            held: self.leases.keys().copied().collect(),
            wants: self
                .wants
                .iter()
                .map(|(&(object, is_write), it)| Want { object, is_write, since: it.0 })
                .collect(),
            locks_epoch: None,
            is_leaving: false,
        }
    }

    /// Gives up everything. No answer to an earlier check-in counts after this.
    pub(crate) fn leave(&mut self) -> CheckIn {
        self.leases.clear();
        let farewell = CheckIn { is_leaving: true, ..self.check_in() };
        (self.expiry, self.epoch, self.epoch_serial, self.minted) = (None, 0, self.serial + 1, mint_brood());
        farewell
    }

    /// It answers the check-in with that serial, which was sent then.
    pub(crate) fn on_notice(&mut self, now: Instant, serial: u64, sent: Instant, notice: Notice) {
        let is_new = notice.epoch != self.epoch;
        let is_overtaken = if is_new { serial < self.epoch_serial } else { notice.edition <= self.edition };
        if is_overtaken {
            return;
        }
        let (scope, term) = (notice.scope, Duration::from_millis(notice.term_ms.into()));
        let expiry = sent + term - term / DRIFT_DIVISOR;
        let withheld = BTreeMap::from_iter(scope.withheld.into_iter().map(|object| (object, ())));
        // After a gap, something may have been withheld and changed without our hearing of it.
        let mut is_behind = is_new
            || self.epoch(now).is_none()
            || self.sight.withheld.keys().any(|it| !withheld.contains_key(it));
        if is_new {
            (self.epoch_serial, self.expiry) = (self.serial + 1, None);
            self.leases.values_mut().for_each(|lease| *lease = Lease::new(now, Ticket::default()));
        }
        (self.epoch, self.edition, self.expiry) =
            (notice.epoch, notice.edition, self.expiry.max(Some(expiry)));
        // A write lease waits until we have confirmed this.
        self.has_news |= is_new || withheld.keys().any(|object| !self.sight.withheld.contains_key(object));
        (self.sight.withheld, self.contested) = (Arc::new(withheld), scope.contested);
        let (granted, is_valid) = (BTreeSet::from_iter(scope.granted), self.epoch(now).is_some());
        // A part of a brood that has just been kept is not yet named by itself.
        self.leases.retain(|object, _| {
            granted.contains(object) || brood_of(*object).is_some_and(|it| granted.contains(&it))
        });
        for object in granted {
            let want = self.wants.get(&(object, true)).filter(|want| is_valid && want.0 <= notice.serial);
            if let Some(ticket) = want.map(|want| want.1.clone()) {
                self.wants.remove(&(object, true));
                self.leases.insert(object, Lease::new(now, ticket));
                is_behind = true;
            } else if is_new && !self.wants.contains_key(&(object, true)) {
                self.leases.entry(object).or_insert_with(|| Lease::new(now, Ticket::default()));
            }
        }
        self.recalled.retain(|_, then| now < *then + CONTENTION_TIME);
        for object in scope.recalled {
            self.leases.entry(object).and_modify(|lease| lease.is_ending = true);
            self.recalled.insert(object, now);
        }
        if is_behind {
            self.sight.floor = Some((notice.cursor, now));
        }
        let sight = &self.sight;
        self.wants.retain(|&(object, is_write), (_, ticket)| {
            is_write || !is_valid || sight.withholds(object) || ticket.set(()).is_err()
        });
    }

    /// The leases to flush and [give back](Self::give_back), each with whether that is urgent. Those for which it is
    /// not are kept unless they are [ended](Self::end).
    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<(u64, bool)> {
        let is_due = |lease: &Lease| !lease.is_claimed && (lease.is_ending || now >= lease.used + IDLE_TIME);
        let due = self
            .leases
            .iter_mut()
            .filter(|(_, lease)| is_due(lease) && Arc::strong_count(&lease.ticket) == 1);
        let due = Vec::from_iter(due.map(|(object, lease)| {
            (lease.used, lease.is_claimed) = (now, lease.is_ending);
            (*object, lease.is_ending)
        }));
        if due.iter().any(|it| it.1 && brood_of(self.minted) == Some(it.0)) {
            self.minted = mint_brood();
        }
        due
    }

    pub(crate) fn end(&mut self, object: u64) {
        self.leases.entry(object).and_modify(|lease| lease.is_ending = true);
    }

    pub(crate) fn is_being_given_back(&self, object: u64) -> bool {
        self.leases.get(&object).is_some_and(|lease| lease.is_claimed)
    }

    /// `kept` are the members of a brood that still have changes to send.
    pub(crate) fn give_back(&mut self, now: Instant, object: u64, kept: impl IntoIterator<Item = u64>) {
        if self.is_being_given_back(object) {
            self.leases.remove(&object);
            for member in kept {
                self.leases.entry(member).or_insert_with(|| Lease::new(now, Ticket::default()));
            }
            self.has_news = true;
        }
    }
}
