//! The origin's side: who holds what, who waits for what, and whom that waits for.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use longhaul_lar::{Cursor, brood_of};
use longhaul_transport::PeerId;

use super::{CheckIn, EVERYTHING, MAX_LEASES, Notice, Scope, Want, overlap, overlapping};

const MAX_SITES: usize = 16_384;
/// All of them are named in every notice.
const MAX_ALL_LEASES: usize = 16_384;
/// A site that takes longer over a flush loses its lease, and its changes may then meet conflicts.
const MAX_FLUSH_TIME: Duration = Duration::from_secs(600);

pub(crate) struct Grantor {
    term: Duration,
    tenants: BTreeMap<PeerId, Tenant>,
    leases: BTreeMap<u64, Lease>,
    /// The session and serial of the last check-in of each site that has gone, so that no relay can bring it back.
    departed: BTreeMap<PeerId, (u64, u64)>,
    /// The oldest first.
    queue: Vec<Request>,
    edition: u64,
    /// The sites that may have leases from before a restart. Until they have said which, nothing is granted.
    absent: BTreeSet<PeerId>,
    grace_end: Instant,
}

struct Tenant {
    session: u64,
    serial: u64,
    epoch: u64,
    expiry: Instant,
    told: Option<Told>,
    is_reclaiming: bool,
    contested: BTreeSet<u64>,
}

/// What a tenant's last notice has said.
struct Told {
    scope: Scope,
    /// It differs when a lease has been granted anew, which the scope does not show.
    mark: u64,
    /// The first that said so.
    edition: u64,
}

impl Told {
    fn is(&self, scope: &Scope, mark: u64) -> bool {
        self.scope == *scope && self.mark == mark
    }
}

struct Lease {
    site: PeerId,
    since: u64,
    /// Later notices withhold it.
    edition: u64,
    /// The sites that have yet to confirm that, each with the end of the term in which it may not know.
    unaware: BTreeMap<PeerId, Instant>,
    recalled: Option<Instant>,
}

struct Request {
    site: PeerId,
    want: Want,
    is_served: bool,
}

impl Grantor {
    /// `absent` were tenants when the origin stopped, for at most `former_term`.
    pub(crate) fn new(now: Instant, term: Duration, absent: BTreeSet<PeerId>, former_term: Duration) -> Self {
        let (tenants, leases, departed, queue) = Default::default();
        Self { term, tenants, leases, departed, queue, edition: 0, absent, grace_end: now + former_term }
    }

    pub(crate) fn term(&self) -> Duration {
        self.term
    }

    pub(crate) fn set_term(&mut self, term: Duration) {
        self.term = term;
    }

    /// Those that a restart would have to wait for.
    pub(crate) fn sites(&self) -> BTreeSet<PeerId> {
        self.tenants.keys().chain(&self.absent).copied().collect()
    }

    pub(crate) fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    /// The epoch of a site's tenancy, if it has one in that session.
    pub(crate) fn epoch(&self, site: PeerId, session: u64) -> Option<u64> {
        self.tenants.get(&site).filter(|tenant| tenant.session == session).map(|tenant| tenant.epoch)
    }

    /// Whether locks that a site took in some epoch still stand.
    pub(crate) fn upholds(&self, site: PeerId, epoch: u64) -> bool {
        self.tenants.get(&site).is_some_and(|tenant| tenant.epoch == epoch || tenant.is_reclaiming)
    }

    /// Whether some site may yet come for the locks that it had before a restart.
    pub(crate) fn awaits_reclaims(&self, now: Instant) -> bool {
        now < self.grace_end
            && (!self.absent.is_empty() || self.tenants.values().any(|tenant| tenant.is_reclaiming))
    }

    pub(crate) fn set_contested(&mut self, site: PeerId, id: u64, is_contested: bool) {
        if let Some(Tenant { contested, .. }) = self.tenants.get_mut(&site) {
            if is_contested {
                contested.insert(id)
            } else {
                contested.remove(&id)
            };
        }
    }

    /// `epoch` is for a tenancy that this may begin. Returns `false` if it is an old one, which renews nothing.
    pub(crate) fn on_check_in(
        &mut self,
        now: Instant,
        site: PeerId,
        may_write: bool,
        message: &CheckIn,
        epoch: u64,
    ) -> Result<bool, &'static str> {
        self.review(now);
        if message.held.len().max(message.wants.len()) > MAX_LEASES {
            return Err("it names too many leases");
        }
        match self.tenants.get(&site) {
            Some(tenant) if tenant.session > message.session => {
                return Err("a later run of that site holds its lease");
            }
            Some(tenant) if tenant.session == message.session && tenant.serial >= message.serial => {
                return Ok(false);
            }
            Some(tenant) if tenant.session == message.session => {}
            None if self
                .departed
                .get(&site)
                .is_some_and(|it| it.0 == message.session && it.1 >= message.serial) =>
            {
                return Ok(false);
            }
            None if self.tenants.len() >= MAX_SITES && !may_write => {
                return Err("too many sites hold leases");
            }
            // A site that has restarted keeps its write leases, since its journal has outlasted it.
            _ => {
                let (session, expiry, contested) = (message.session, now + self.term, BTreeSet::new());
                let tenant =
                    Tenant { session, serial: 0, epoch, expiry, told: None, is_reclaiming: false, contested };
                self.tenants.insert(site, tenant);
                self.leases.retain(|_, lease| lease.site != site || lease.unaware.is_empty());
                self.queue.retain(|request| request.site != site);
            }
        }
        let was_absent = self.absent.remove(&site);
        let tenant = self.tenants.get_mut(&site).expect("it has just been admitted");
        (tenant.serial, tenant.is_reclaiming) =
            (message.serial, message.locks_epoch.is_some_and(|it| it != tenant.epoch));
        let is_current = message.epoch == tenant.epoch;
        if message.is_leaving {
            self.evict(site);
        } else {
            self.take_holdings(now, site, message, is_current, was_absent && may_write);
            self.leases.retain(|_, lease| lease.site != site || may_write);
            self.take_wants(site, message, may_write);
        }
        self.review(now);
        Ok(true)
    }

    fn take_holdings(
        &mut self,
        now: Instant,
        site: PeerId,
        message: &CheckIn,
        is_current: bool,
        may_reclaim: bool,
    ) {
        for &object in message.held.iter().filter(|&&object| object != EVERYTHING) {
            let brood = brood_of(object).and_then(|brood| self.leases.get(&brood));
            let is_narrowed = brood.is_some_and(|lease| lease.site == site && lease.unaware.is_empty());
            if is_narrowed || (may_reclaim && overlapping(&self.leases, object).all(|it| it.1.site == site)) {
                // A claim is good for a flush and no more, since other sites may not know of it.
                let recalled = may_reclaim.then_some(now);
                let lease = Lease { site, since: 0, edition: 0, unaware: BTreeMap::new(), recalled };
                self.leases.entry(object).or_insert(lease);
            }
        }
        if !is_current {
            return;
        }
        let held = BTreeSet::from_iter(&message.held);
        self.leases.retain(|object, lease| {
            lease.unaware.retain(|other, _| *other != site || message.edition <= lease.edition);
            let want = Want { object: *object, is_write: true, since: lease.since };
            lease.site != site || held.contains(object) || message.wants.contains(&want)
        });
    }

    /// A want that has been served and is still there goes to the back: its notice may have been lost.
    fn take_wants(&mut self, site: PeerId, message: &CheckIn, may_write: bool) {
        self.queue.retain(|it| it.site != site || (!it.is_served && message.wants.contains(&it.want)));
        let mut known = Vec::from_iter(self.queue.iter().filter(|it| it.site == site).map(|it| it.want));
        for &want in message.wants.iter().filter(|want| may_write || !want.is_write) {
            if !known.contains(&want) {
                known.push(want);
                self.queue.push(Request { site, want, is_served: false });
            }
        }
    }

    fn evict(&mut self, site: PeerId) {
        if self.departed.len() >= MAX_SITES {
            self.departed.pop_first();
        }
        self.departed
            .extend(self.tenants.remove(&site).map(|tenant| (site, (tenant.session, tenant.serial))));
        self.queue.retain(|request| request.site != site);
        self.leases.retain(|_, lease| {
            lease.unaware.remove(&site);
            lease.site != site
        });
    }

    /// The origin's folder has been changed, directly or by a site that may have held no lease.
    pub(crate) fn on_change(&mut self, now: Instant, numbers: Option<&[u64]>, by: Option<PeerId>) {
        for (object, lease) in self.leases.iter_mut().filter(|it| Some(it.1.site) != by) {
            if numbers.is_none_or(|numbers| numbers.iter().any(|number| overlap(*object, *number))) {
                lease.recalled.get_or_insert(now);
            }
        }
    }

    /// Call it several times in each term.
    pub(crate) fn review(&mut self, now: Instant) {
        if now >= self.grace_end {
            self.absent.clear();
        }
        for site in Vec::from_iter(self.tenants.iter().filter(|it| now >= it.1.expiry).map(|it| *it.0)) {
            self.evict(site);
        }
        self.leases.retain(|_, lease| {
            lease.unaware.retain(|_, expiry| now < *expiry);
            lease.recalled.is_none_or(|then| now < then + MAX_FLUSH_TIME)
        });
        for at in 0..self.queue.len() {
            let Request { site, want: Want { object, is_write, since }, is_served: false } = self.queue[at]
            else {
                continue;
            };
            let rivals = Vec::from_iter(
                overlapping(&self.leases, object).filter(|it| it.1.site != site).map(|it| *it.0),
            );
            for rival in &rivals {
                self.leases.entry(*rival).and_modify(|lease| lease.recalled = lease.recalled.or(Some(now)));
            }
            // A change takes its leases in ascending order, and keeps the earlier ones while it waits.
            let waits_for_site = |wanted: u64| {
                overlapping(&self.leases, wanted).any(|(&own, lease)| lease.site == site && own < object)
            };
            let is_ahead = |other: &Request| {
                !other.is_served
                    && other.site != site
                    && overlap(other.want.object, object)
                    && !waits_for_site(other.want.object)
            };
            let is_free =
                rivals.is_empty() && self.absent.is_empty() && !self.queue[..at].iter().any(is_ahead);
            if is_write && is_free && self.leases.len() < MAX_ALL_LEASES {
                let unaware =
                    self.tenants.iter().filter(|it| *it.0 != site).map(|it| (*it.0, it.1.expiry)).collect();
                let lease = Lease { site, since, edition: self.edition, unaware, recalled: None };
                self.leases.entry(object).or_insert(lease).since = since;
                self.queue[at].is_served = true;
            }
        }
    }

    /// With its [mark](Told::mark).
    fn scope(&self, site: PeerId, tenant: &Tenant) -> (Scope, u64) {
        let mut scope = Scope { contested: tenant.contested.iter().copied().collect(), ..Scope::default() };
        let mut mark = 0u64;
        scope.withheld.extend((!self.absent.is_empty()).then_some(EVERYTHING));
        for (&object, lease) in &self.leases {
            if lease.site != site {
                scope.withheld.push(object);
            } else if lease.unaware.is_empty() {
                scope.granted.push(object);
                scope.recalled.extend(lease.recalled.map(|_| object));
                mark = mark.wrapping_add(lease.since);
            }
        }
        (scope, mark)
    }

    /// It changes whenever any site may have news, and not with each renewal.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (object, lease) in &self.leases {
            (object, lease.site, lease.since, lease.unaware.len(), lease.recalled.is_some())
                .hash(&mut hasher);
        }
        self.queue
            .iter()
            .for_each(|it| (it.site, it.want.object, it.want.since, it.is_served).hash(&mut hasher));
        self.tenants.values().for_each(|tenant| (tenant.epoch, &tenant.contested).hash(&mut hasher));
        self.absent.len().hash(&mut hasher);
        hasher.finish()
    }

    /// Whether a check-in should be answered now.
    pub(crate) fn has_news(&self, site: PeerId, message: &CheckIn) -> bool {
        let Some(tenant) = self.tenants.get(&site).filter(|it| it.session == message.session) else {
            return true;
        };
        let (scope, mark) = self.scope(site, tenant);
        let is_told = |told: &Told| told.is(&scope, mark) && told.edition <= message.edition;
        let is_owed = |it: &Request| it.site == site && !it.is_served && self.may_read(site, it.want);
        tenant.serial > message.serial
            || tenant.epoch != message.epoch
            || !tenant.told.as_ref().is_some_and(is_told)
            || self.queue.iter().any(is_owed)
            || self.leases.values().any(|lease| lease.unaware.contains_key(&site))
    }

    fn may_read(&self, site: PeerId, want: Want) -> bool {
        !want.is_write
            && self.absent.is_empty()
            && overlapping(&self.leases, want.object).all(|it| it.1.site == site)
    }

    /// Renews a site's lease. `cursor` is the catalog's, as of now. `None` if that session has no tenancy.
    pub(crate) fn notice(
        &mut self,
        now: Instant,
        site: PeerId,
        session: u64,
        cursor: Cursor,
    ) -> Option<Notice> {
        let (scope, mark) = self.scope(site, self.tenants.get(&site).filter(|it| it.session == session)?);
        for at in 0..self.queue.len() {
            self.queue[at].is_served |=
                self.queue[at].site == site && self.may_read(site, self.queue[at].want);
        }
        self.edition += 1;
        let tenant = self.tenants.get_mut(&site)?;
        tenant.expiry = tenant.expiry.max(now + self.term);
        if tenant.told.as_ref().is_none_or(|told| !told.is(&scope, mark)) {
            tenant.told = Some(Told { scope: scope.clone(), mark, edition: self.edition });
        }
        let (epoch, serial, term_ms) = (tenant.epoch, tenant.serial, self.term.as_millis() as u32);
        let notice = Notice { epoch, edition: self.edition, serial, term_ms, cursor, scope };
        self.review(now);
        Some(notice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_does_not_queue_behind_another_that_waits_for_it() {
        let (now, term, brood) = (Instant::now(), Duration::from_secs(15), longhaul_lar::mint_brood());
        let mut grantor = Grantor::new(now, term, BTreeSet::new(), term);
        let mut check_in = |site: u8, serial, held: &[u64], object| {
            let (site, wants) =
                (PeerId::from_bytes([site; 32]), vec![Want { object, is_write: true, since: serial }]);
            let message =
                CheckIn { session: 1, serial, epoch: 1, held: held.into(), wants, ..CheckIn::default() };
            assert_eq!(grantor.on_check_in(now, site, true, &message, 1), Ok(true));
            Vec::from_iter(grantor.leases.keys().map(|object| object - brood))
        };
        assert_eq!(check_in(1, 1, &[], brood + 2), [2]);
        assert_eq!(check_in(2, 1, &[], brood), [2]);
        assert_eq!(check_in(1, 2, &[brood + 2], brood + 1), [2], "no change takes its leases in this order");
        assert_eq!(check_in(1, 3, &[brood + 2], brood + 3), [2, 3]);
    }

    #[test]
    fn a_want_that_a_check_in_repeats_is_queued_once() {
        let (now, term) = (Instant::now(), Duration::from_secs(15));
        let mut grantor = Grantor::new(now, term, BTreeSet::new(), term);
        for serial in 1..=3 {
            let want = |at: u64| Want { object: at.min(serial), is_write: false, since: 0 };
            let wants = (1..=MAX_LEASES as u64).map(want).collect();
            let message = CheckIn { session: 1, serial, wants, ..CheckIn::default() };
            assert_eq!(grantor.on_check_in(now, PeerId::from_bytes([1; 32]), false, &message, 1), Ok(true));
            assert_eq!(grantor.queue.len() as u64, serial);
        }
    }
}
