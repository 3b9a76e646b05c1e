//! An origin's record of the sites that hold leases and locks, and the waiting around it.
//!
//! Only the list of those sites is stored. After a restart they are waited for, and say what they hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{Claim, ClaimedFile, Error as LarError, Inbox};
use longhaul_transport::PeerId;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::letters::{Locks, MAX_CLAIMS, Ruling, Told};
use crate::error::{Error, Result};
use crate::leases::{CheckIn, Grantor};
use crate::publication::Publication;
use crate::wire::broken;

const NOTE: &str = "tenants";
const REVIEW_INTERVAL: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
/// A check-in with no news is answered after this part of the term.
const RENEWALS_PER_TERM: u32 = 4;
/// How long a site is given to let go of the locks that it only keeps for its clients' next use.
const LINGER_PATIENCE: Duration = Duration::from_secs(5);
/// After more direct changes than this, all leases are recalled.
const MAX_DIRECT_CHANGES: usize = 4096;

#[derive(Clone, PartialEq, Message)]
struct Tenants {
    #[prost(uint64, tag = "1")]
    term_ms: u64,
    /// Joined.
    #[prost(bytes = "vec", tag = "2")]
    keys: Vec<u8>,
}

pub(crate) struct Registry {
    pub(crate) inbox: Inbox,
    grantor: watch::Sender<Grantor>,
    /// The sites and the term, as they are on the disk.
    stored: tokio::sync::Mutex<(BTreeSet<PeerId>, Duration)>,
    /// By site and file id.
    locks: Mutex<HashMap<(PeerId, u64), Holding>>,
    /// By name: why a site's last changes could not be made here.
    faults: Mutex<BTreeMap<String, String>>,
    /// By site and epoch: the serial of the last letter about a holding that has been dropped.
    floors: Mutex<HashMap<(PeerId, u64), u64>>,
}

/// One site's locks on one file. It is kept for a while with none, so that an overtaken letter cannot bring them back.
struct Holding {
    file: Option<ClaimedFile>,
    epoch: u64,
    serial: u64,
    lingers: bool,
    changed: Instant,
}

impl Registry {
    pub(crate) fn new(inbox: &Path, term: Duration) -> Self {
        let inbox = Inbox::new(inbox);
        let Tenants { term_ms, keys } = inbox.message(NOTE).unwrap_or_else(|error| {
            tracing::warn!("{error}; leases from before the restart are not waited for");
            Tenants::default()
        });
        let absent = BTreeSet::from_iter(keys.as_chunks().0.iter().map(|key| PeerId::from_bytes(*key)));
        let former_term = Duration::from_millis(term_ms.min(u32::MAX.into()));
        let grantor = watch::Sender::new(Grantor::new(Instant::now(), term, absent.clone(), former_term));
        Self {
            inbox,
            grantor,
            stored: (absent, former_term).into(),
            locks: Mutex::default(),
            faults: Mutex::default(),
            floors: Mutex::default(),
        }
    }

    /// Those who wait are woken only if it may concern them.
    fn change(&self, change: impl FnOnce(&mut Grantor)) {
        self.grantor.send_if_modified(|grantor| {
            let before = grantor.fingerprint();
            change(grantor);
            grantor.fingerprint() != before
        });
    }

    pub(super) fn set_fault(&self, site: &str, fault: Option<String>) {
        let mut faults = self.faults.lock();
        match fault.map(|why| format!("changes from {site} wait in its journal: {why}")) {
            Some(fault) if faults.insert(site.into(), fault.clone()).as_ref() != Some(&fault) => {
                tracing::warn!("{fault}")
            }
            Some(_) => {}
            None => drop(faults.remove(site)),
        }
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.faults.lock().values().next().cloned()
    }

    pub(crate) fn set_term(&self, term: Duration) {
        self.change(|grantor| grantor.set_term(term));
    }

    /// Recalls other sites' leases on what has changed. `changes` lists the numbers of that, up to the limit it is given.
    pub(crate) fn on_changes(
        &self,
        by: Option<PeerId>,
        changes: impl FnOnce(usize) -> Result<Vec<u64>, LarError>,
    ) -> Result<(), LarError> {
        if self.grantor.borrow().has_leases() {
            let numbers = Some(changes(MAX_DIRECT_CHANGES)?).filter(|it| it.len() < MAX_DIRECT_CHANGES);
            self.change(|grantor| grantor.on_change(Instant::now(), numbers.as_deref(), by));
        }
        Ok(())
    }

    /// Ends what has expired. It never returns.
    pub(crate) async fn keep(&self) {
        let mut changes = self.grantor.subscribe();
        loop {
            let inbox = self.inbox.clone();
            let _ = tokio::task::spawn_blocking(move || inbox.sweep()).await;
            let reviewing = async {
                while changes.wait_for(|grantor| !grantor.sites().is_empty()).await.is_ok() {
                    sleep(REVIEW_INTERVAL).await;
                    self.review().await;
                }
            };
            let _ = timeout(SWEEP_INTERVAL, reviewing).await;
        }
    }

    async fn review(&self) {
        self.change(|grantor| {
            grantor.review(Instant::now());
            let is_of_use = |it: &Holding| it.file.is_some() || it.changed.elapsed() < grantor.term();
            let (mut locks, mut floors) = (self.locks.lock(), self.floors.lock());
            for ((site, _), holding) in
                locks.extract_if(|key, it| !grantor.upholds(key.0, it.epoch) || !is_of_use(it))
            {
                let floor = floors.entry((site, holding.epoch)).or_default();
                *floor = holding.serial.max(*floor);
            }
            floors.retain(|(site, epoch), _| grantor.upholds(*site, *epoch));
        });
        // If it fails, a restart waits for a site too many.
        let _ = self.store().await;
    }

    async fn store(&self) -> Result<()> {
        let mut stored = self.stored.lock().await;
        let (sites, term) = {
            let grantor = self.grantor.borrow();
            (grantor.sites(), grantor.term())
        };
        if sites != stored.0 || (term > stored.1 && !sites.is_empty()) {
            let term = if stored.0.is_empty() { term } else { term.max(stored.1) };
            let keys = sites.iter().flat_map(|site| *site.as_bytes()).collect();
            let inbox = self.inbox.clone();
            let note = Tenants { term_ms: term.as_millis() as u64, keys }.encode_to_vec();
            tokio::task::spawn_blocking(move || inbox.keep_note(NOTE, &note))
                .await
                .map_err(|_| Error::Stopped)??;
            *stored = (sites, term);
        }
        Ok(())
    }

    pub(super) async fn check_in(
        &self,
        origin: &Publication,
        site: PeerId,
        may_write: bool,
        message: CheckIn,
    ) -> Result<Told> {
        origin.share.store().await?;
        let (mut admitted, mut changes) = (Ok(false), self.grantor.subscribe());
        let is_known = changes.borrow().epoch(site, message.session).is_some();
        self.change(|grantor| {
            admitted = grantor.on_check_in(
                Instant::now(),
                site,
                may_write,
                &message,
                rand::random_range(1..u64::MAX),
            );
        });
        if !admitted.map_err(|why| Error::Refused(why.into()))? {
            return Ok(Told::NotNow(()));
        }
        let patience = changes.borrow().term() / RENEWALS_PER_TERM;
        if is_known {
            let _ = timeout(patience, changes.wait_for(|grantor| grantor.has_news(site, &message))).await;
        }
        if !self.stored.lock().await.0.contains(&site) || !is_known {
            self.review().await;
            self.store().await?;
        }
        let mut notice = None;
        self.change(|grantor| {
            notice = grantor.notice(Instant::now(), site, message.session, origin.cursor())
        });
        Ok(notice.map_or(Told::NotNow(()), Told::Notice))
    }

    pub(super) async fn lock(&self, origin: &Arc<Publication>, site: PeerId, locks: Locks) -> Result<Told> {
        if locks.claims.len() > MAX_CLAIMS || !locks.claims.iter().chain(&locks.test).all(Claim::is_sound) {
            return Err(broken("it names an impossible lock"));
        }
        let (id, is_asking) = (locks.id, !locks.claims.is_empty() || locks.test.is_some());
        let epoch = {
            let grantor = self.grantor.borrow();
            let must_wait = is_asking && !locks.is_reclaim && grantor.awaits_reclaims(Instant::now());
            grantor.epoch(site, locks.session).filter(|_| !must_wait)
        };
        let Some(epoch) = epoch else { return Ok(Told::NotNow(())) };
        let is_open = self.locks.lock().get(&(site, id)).is_some_and(|holding| holding.file.is_some());
        let is_test = locks.claims.is_empty();
        let mut file = match is_asking && !is_open {
            true => origin.perform(None, move |origin, _| origin.open_for_locks(id, is_test)).await?,
            false => None,
        };
        let is_absent = is_asking && !is_open && file.is_none();
        let mut obstacle = self.try_lock(site, epoch, &locks, &mut file)?;
        let lingering = || {
            let others = self.locks.lock();
            Vec::from_iter(
                others.iter().filter(|(key, it)| key.1 == id && key.0 != site && it.lingers).map(|it| it.0.0),
            )
        };
        if obstacle.is_some() && !lingering().is_empty() {
            let mut changes = self.grantor.subscribe();
            let sites = lingering();
            self.change(|grantor| sites.into_iter().for_each(|other| grantor.set_contested(other, id, true)));
            let _ = timeout(LINGER_PATIENCE, changes.wait_for(|_| lingering().is_empty())).await;
            obstacle = self.try_lock(site, epoch, &locks, &mut file)?;
        }
        if !locks.lingers || locks.claims.is_empty() {
            self.change(|grantor| grantor.set_contested(site, id, false));
        }
        if obstacle.is_none() && !locks.claims.is_empty() {
            origin.perform(None, move |origin, show| origin.refresh(id, show)).await?;
        }
        Ok(Told::Ruling(Ruling { obstacle, cursor: origin.cursor(), epoch, is_absent }))
    }

    /// A file that the origin no longer has is in nobody's way.
    fn try_lock(
        &self,
        site: PeerId,
        epoch: u64,
        locks: &Locks,
        opened: &mut Option<ClaimedFile>,
    ) -> Result<Option<Claim>> {
        let mut all = self.locks.lock();
        if exceeds_claims(&all, site, locks) {
            return Err(Error::Stopped);
        }
        let floor =
            self.floors.lock().get(&(site, epoch)).copied().filter(|_| !all.contains_key(&(site, locks.id)));
        if floor >= Some(locks.serial) {
            return Err(Error::Stopped);
        }
        let changed = Instant::now();
        let holding = all.entry((site, locks.id)).or_insert(Holding {
            file: None,
            epoch,
            serial: 0,
            lingers: false,
            changed,
        });
        if holding.epoch == epoch && holding.serial > locks.serial {
            return Err(Error::Stopped);
        }
        let mut file = holding.file.take().or(opened.take());
        let result = match (&mut file, locks.test) {
            (Some(file), Some(claim)) => file.obstacle(claim),
            (Some(file), None) => file.hold(&locks.claims),
            (None, _) => Ok(None),
        };
        let is_used = file.as_ref().is_some_and(|file| !file.claims().is_empty());
        *(if is_used { &mut holding.file } else { opened }) = file;
        if locks.test.is_none() {
            (holding.epoch, holding.serial, holding.changed) = (epoch, locks.serial, changed);
            holding.lingers = locks.lingers && is_used;
        }
        result.map_err(|error| Error::Refused(format!("it cannot lock the file: {error}")))
    }
}

/// Beyond its clients' claims, a site may hold as many again that they have just given up. It may always let go.
fn exceeds_claims(holdings: &HashMap<(PeerId, u64), Holding>, site: PeerId, locks: &Locks) -> bool {
    let others = holdings.iter().filter(|((holder, id), _)| *holder == site && *id != locks.id);
    let count: usize = others.map(|(_, it)| it.file.as_ref().map_or(1, |file| file.claims().len())).sum();
    let lets_go = locks.claims.is_empty() && holdings.contains_key(&(site, locks.id));
    count + locks.claims.len() > 2 * MAX_CLAIMS && !lets_go
}
