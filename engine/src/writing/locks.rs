//! The byte-range locks of a site's clients.
//!
//! The site decides between its own clients, and holds all their ranges together at the origin. It keeps a range for
//! a moment after its last holder, unless another site is after that file. The table is in the journal, so no client
//! has to reclaim anything after a restart.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use longhaul_lar::Claim;
use tokio::time::{sleep, timeout};

use super::Scribe;
use super::letters::{Ask, Locks, MAX_CLAIMS, Ruling, Told};
use super::lock_table::{File, Lock, LockHolder, LockOwner, Locked};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::files::Fault;
use crate::status::WritingMode;
use crate::wire;

const TICK: Duration = Duration::from_millis(100);
/// The origin answers only between its scans.
const PATIENCE: Duration = Duration::from_secs(20);

impl Scribe {
    /// With `is_test` it only says what is in the way.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        inode: &longhaul_lar::Inode,
        owner: &LockOwner,
        claim: Claim,
        is_test: bool,
    ) -> Result<Option<LockHolder>, Fault> {
        // The locks that are held already are in the journal.
        self.fault.lock().clone().map_or(Ok(()), |fault| Err(Fault::Unavailable(fault)))?;
        let rules = self.rules();
        let mode = self.join().await;
        let turn = self.locks.turns.get(inode.number, Default::default);
        if rules.has_writers
            && mode == WritingMode::Disconnected
            && !rules.own.when_disconnected
            && claim.is_exclusive
        {
            return Err(Fault::ReadOnly);
        }
        let _turn = turn.lock().await;
        let mut file = self.locks.file(inode.number);
        if let Some(obstacle) = file.obstacle(owner, claim) {
            return Ok(Some(obstacle));
        }
        if self.locks.count() + file.splits(|other| other.is(owner), claim) >= MAX_CLAIMS && !is_test {
            return Err(longhaul_lar::Refusal::NoSpace.into());
        }
        if file.locked.id == 0 {
            file.locked =
                Locked { number: inode.number, id: inode.id, name: inode.name.clone(), locks: Vec::new() };
        }
        let is_shared = rules.has_writers && mode == WritingMode::Connected;
        let epoch = is_shared.then(|| self.epoch().ok_or(Fault::Busy)).transpose()?;
        let held = if file.epoch == epoch { file.at_origin.clone() } else { file.needed() };
        let wanted = Claim::union(held.iter().copied().chain([claim]));
        if epoch.is_some() && (file.epoch != epoch || wanted != held) {
            let asking = async {
                // The origin can lock only what it has.
                let _ = self.flush(Some(inode.number), 0, Class::Interactive).await;
                let ruling = self.tell_locks(&mut file, wanted, is_test.then_some(claim), false).await?;
                self.reach(ruling.cursor).await;
                Ok::<_, Error>(ruling.obstacle)
            };
            let Some(Ok(answer)) = self.while_connected(timeout(PATIENCE, Box::pin(asking))).await else {
                return Err(Fault::Busy);
            };
            match answer {
                Ok(Some(claim)) => return Ok(Some(LockHolder { claim, owner: None })),
                Ok(None) => {}
                Err(error) => return Err(if error.is_passing() { Fault::Busy } else { error.into() }),
            }
        }
        if !is_test {
            file.release(|other| other.is(owner), claim);
            file.locked.locks.push(Lock { owner: owner.clone(), claim });
            self.store_locks(file, false).await?;
        }
        Ok(None)
    }

    /// Takes a range out of the locks of some owners, on one file or on all. As in POSIX, it fails if that would split
    /// a lock in two and there is no room for another.
    pub(crate) async fn unlock(
        self: &Arc<Self>,
        number: Option<u64>,
        is_meant: impl Fn(&LockOwner) -> bool,
        range: Claim,
    ) -> Result<(), Fault> {
        let is_concerned = |file: &&File| {
            number.is_none_or(|it| it == file.locked.number)
                && file.locked.locks.iter().any(|it| is_meant(&it.owner))
        };
        let numbers =
            Vec::from_iter(self.locks.files.lock().values().filter(is_concerned).map(|it| it.locked.number));
        for number in numbers {
            let turn = self.locks.turns.get(number, Default::default);
            let _turn = turn.lock().await;
            let mut file = self.locks.file(number);
            let splits = file.splits(&is_meant, range);
            if splits > 0 && self.locks.count() + splits > MAX_CLAIMS {
                return Err(longhaul_lar::Refusal::NoSpace.into());
            }
            file.release(&is_meant, range);
            let is_contested = file.is_contested();
            self.store_locks(file, true).await?;
            if is_contested {
                self.while_connected(Box::pin(self.bring_locks_in_line(number))).await;
            }
        }
        Ok(())
    }

    /// Call it before an [unlock](Self::unlock), which finds no locks while the journal cannot be opened.
    pub(crate) fn note_unlock(&self, id: u64, owner: &LockOwner, range: Claim) {
        let (fault, mut early) = (self.fault.lock(), self.locks.early_releases.lock());
        if fault.is_some() && early.len() < MAX_CLAIMS {
            early.push((id, owner.clone(), range));
        }
    }

    pub(crate) fn claims_of(&self, number: u64, owner: &LockOwner) -> Vec<Claim> {
        self.locks
            .file(number)
            .locked
            .locks
            .iter()
            .filter(|lock| lock.owner.is(owner))
            .map(|lock| lock.claim)
            .collect()
    }

    /// The number that a file had when it was locked.
    pub(crate) fn locked_as(&self, id: u64) -> Option<u64> {
        self.locks.files.lock().values().find(|file| file.locked.id == id).map(|file| file.locked.number)
    }

    pub(crate) fn lock_owners(&self) -> Vec<LockOwner> {
        self.locks
            .files
            .lock()
            .values()
            .flat_map(|file| &file.locked.locks)
            .map(|lock| lock.owner.clone())
            .collect()
    }

    /// A release takes effect even if it cannot be stored yet, since no client asks for one twice.
    async fn store_locks(self: &Arc<Self>, file: File, is_release: bool) -> Result<()> {
        let own = self.clone();
        self.with_journal(move |journal| {
            match own.locks.store(journal, Some(&file)) {
                Err(_) if is_release => own.locks.is_unstored.store(true, Relaxed),
                stored => stored?,
            }
            own.locks.files.lock().insert(file.locked.number, file);
            own.locks.wake.notify_one();
            Ok(())
        })
        .await
    }

    /// Call it in the file's turn.
    async fn tell_locks(
        &self,
        file: &mut File,
        claims: Vec<Claim>,
        test: Option<Claim>,
        is_reclaim: bool,
    ) -> Result<Ruling> {
        let (session, serial) = (self.holder.borrow().session(), self.locks.serial.fetch_add(1, Relaxed) + 1);
        let (id, lingers, number) = (file.locked.id, !file.is_contested(), file.locked.number);
        let locks = Locks {
            session,
            serial,
            id,
            claims: if test.is_some() { Vec::new() } else { claims.clone() },
            test,
            lingers,
            is_reclaim,
        };
        let mut was_unsure = false;
        if test.is_none() {
            // If no answer comes, the origin may have them all the same.
            let before = self.locks.files.lock().insert(number, File { epoch: None, ..file.clone() });
            was_unsure = before.is_some_and(|it| it.epoch.is_none());
            self.locks.wake.notify_one();
        }
        let ruling = match self.ask(Ask::Locks(locks), None).await? {
            Told::Ruling(ruling) => ruling,
            Told::NotNow(()) => return Err(Error::Stopped),
            _ => return Err(wire::unexpected()),
        };
        if test.is_none() {
            file.on_ruling(&ruling, claims, was_unsure);
            file.lingers = lingers && !file.at_origin.is_empty();
            self.locks.files.lock().insert(number, file.clone());
        }
        Ok(ruling)
    }

    /// Has the origin hold just what our clients do. Call it in the file's turn.
    async fn bring_locks_in_line(self: &Arc<Self>, number: u64) {
        let mut file = self.locks.file(number);
        let needed = file.needed();
        // Programs at the origin hold no leases, and read the file as soon as they have the lock.
        let lets_go = file.at_origin.iter().any(|claim| claim.is_exclusive && !needed.contains(claim));
        let _ = self.flush(Some(number), if lets_go { u64::MAX } else { 0 }, Class::Interactive).await;
        let epochs = self.locks.epoch();
        file.released = None;
        let has_failed = match self.tell_locks(&mut file, needed, None, true).await {
            Err(error) if error.is_interruption() => return sleep(TICK).await,
            ruling => !ruling.is_ok_and(|ruling| ruling.obstacle.is_none()),
        };
        if has_failed {
            let was_lost = file.lost.replace(Instant::now()).is_some();
            self.locks.files.lock().insert(number, file);
            self.locks
                .problem()
                .filter(|_| !was_lost)
                .inspect(|why| tracing::warn!("share {}: {why}", self.share.share().name));
        }
        if self.locks.epoch() != epochs {
            self.holder.send_modify(|holder| holder.repeat());
            self.tenancy.wake.notify_one();
        }
    }

    /// It never returns.
    pub(super) async fn keep_locks(self: &Arc<Self>) {
        loop {
            let (epoch, has_writers) = (self.epoch(), self.rules().has_writers);
            let numbers = Vec::from_iter(self.locks.files.lock().keys().copied());
            for &number in &numbers {
                let Ok(turn) = self.locks.turns.get(number, Default::default).try_lock_owned() else {
                    continue;
                };
                let mut file = self.locks.file(number);
                if self.holder.borrow().is_contested(file.locked.id) {
                    file.contested = Some(Instant::now());
                    self.locks.files.lock().insert(number, file.clone());
                }
                let is_spent = file.at_origin.is_empty() && file.epoch.is_some() && !file.is_contested();
                if file.locked.locks.is_empty() && (is_spent || !has_writers) {
                    self.locks.files.lock().remove(&number);
                } else if epoch.is_some_and(|epoch| file.is_due(epoch)) {
                    let own = self.clone();
                    self.spawn(async move {
                        let _turn = turn;
                        own.while_connected(Box::pin(own.bring_locks_in_line(number))).await
                    });
                }
            }
            let is_unstored = self.locks.is_unstored.load(Relaxed);
            if is_unstored {
                let own = self.clone();
                let _ = self.with_journal(move |journal| own.locks.store(journal, None)).await;
            }
            let rest =
                if is_unstored || (!numbers.is_empty() && epoch.is_some()) { TICK } else { Duration::MAX };
            let _ = timeout(rest, self.locks.wake.notified()).await;
        }
    }
}
