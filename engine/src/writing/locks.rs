//! The byte-range locks of a site's clients.
//!
//! The site decides between its own clients, and holds all their ranges together at the origin. It keeps a range for
//! a moment after its last holder, unless another site is after that file. The table is in the journal, so no client
//! has to reclaim anything after a restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use longhaul_lar::{Claim, escape};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Scribe;
use super::letters::{Ask, Locks, MAX_CLAIMS, Ruling, Told};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::files::Fault;
use crate::status::WritingMode;
use crate::transient::Transient;
use crate::wire;

/// A range is kept this long after each release, but no longer than that in all, so that programs at the origin
/// get their turn.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER: Duration = Duration::from_secs(10);
const CONTEST_TIME: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(100);
/// The origin answers only between its scans.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_secs(2);

/// One process on one client.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct LockOwner {
    /// As the client calls itself.
    #[prost(bytes = "vec", tag = "1")]
    pub host: Vec<u8>,
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(uint32, tag = "3")]
    pub process: u32,
    /// It changes when the client restarts, and is no part of who the owner is.
    #[prost(uint32, tag = "4")]
    pub boot: u32,
}

impl LockOwner {
    pub(crate) fn is(&self, other: &Self) -> bool {
        (&self.host, &self.address, self.process) == (&other.host, &other.address, other.process)
    }
}

/// What is in the way of a lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockHolder {
    pub claim: Claim,
    /// `None` if it is at another site, or is a program at the origin.
    pub owner: Option<LockOwner>,
}

#[derive(Clone, PartialEq, Message)]
struct Lock {
    #[prost(message, required, tag = "1")]
    owner: LockOwner,
    #[prost(message, required, tag = "2")]
    claim: Claim,
}

/// What is stored of one file.
#[derive(Clone, PartialEq, Message)]
struct Locked {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(uint64, tag = "2")]
    id: u64,
    #[prost(bytes = "vec", tag = "3")]
    name: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    locks: Vec<Lock>,
}

#[derive(Clone, PartialEq, Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    files: Vec<Locked>,
}

#[derive(Clone, Default)]
struct File {
    locked: Locked,
    /// What the origin has, and in which epoch. With none, that is unknown.
    at_origin: Vec<Claim>,
    epoch: Option<u64>,
    /// Whether the origin has been told that we may keep what is released.
    lingers: bool,
    /// Of the first and the last release that the origin has not been told of.
    released: Option<(Instant, Instant)>,
    contested: Option<Instant>,
    /// When the origin last refused what our clients hold.
    lost: Option<Instant>,
    /// When it last had no such file, which may be yet to be sent.
    absent: Option<Instant>,
}

impl File {
    fn needed(&self) -> Vec<Claim> {
        Claim::union(self.locked.locks.iter().map(|lock| lock.claim))
    }

    fn obstacle(&self, owner: &LockOwner, claim: Claim) -> Option<LockHolder> {
        let lock = self
            .locked
            .locks
            .iter()
            .find(|lock| !lock.owner.is(owner) && lock.claim.conflicts_with(&claim))?;
        Some(LockHolder { claim: lock.claim, owner: Some(lock.owner.clone()) })
    }

    /// Takes a range out of the locks of some owners.
    fn release(&mut self, is_meant: impl Fn(&LockOwner) -> bool, range: Claim) {
        let (before, now) = (self.needed(), Instant::now());
        for Lock { owner, claim } in std::mem::take(&mut self.locked.locks) {
            let rest = match is_meant(&owner) {
                true => vec![
                    Claim { end: claim.end.min(range.start), ..claim },
                    Claim { start: claim.start.max(range.end), ..claim },
                ],
                false => vec![claim],
            };
            self.locked.locks.extend(
                rest.into_iter().filter(Claim::is_sound).map(|claim| Lock { owner: owner.clone(), claim }),
            );
        }
        if self.needed() != before {
            self.released = Some((self.released.map_or(now, |it| it.0), now));
        }
    }

    fn is_contested(&self) -> bool {
        self.contested.is_some_and(|then| then.elapsed() < CONTEST_TIME)
    }

    fn is_due(&self, epoch: u64) -> bool {
        let has_lingered = self
            .released
            .is_none_or(|(first, last)| last.elapsed() >= LINGER || first.elapsed() >= MAX_LINGER);
        let differs = self.epoch != Some(epoch)
            || (self.at_origin != self.needed() && (has_lingered || self.is_contested()));
        (differs || (self.lingers && self.is_contested()))
            && self.lost.max(self.absent).is_none_or(|then| then.elapsed() >= RETRY)
    }
}

#[derive(Default)]
pub(super) struct Table {
    /// By number.
    files: Mutex<BTreeMap<u64, File>>,
    turns: Transient<u64, tokio::sync::Mutex<()>>,
    serial: AtomicU64,
    pub(super) wake: Notify,
}

impl Table {
    pub(super) fn load(stored: &[u8]) -> Self {
        let files = Stored::decode(stored).unwrap_or_default().files.into_iter();
        Self {
            files: Mutex::new(
                files.map(|locked| (locked.number, File { locked, ..File::default() })).collect(),
            ),
            ..Self::default()
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.files.lock().values().all(|file| file.locked.locks.is_empty() && file.at_origin.is_empty())
    }

    pub(super) fn count(&self) -> usize {
        self.files.lock().values().map(|file| file.locked.locks.len()).sum()
    }

    /// For a check-in. It is 0 while the origin may lack some.
    pub(super) fn epoch(&self) -> Option<u64> {
        let files = self.files.lock();
        let epochs = files.values().filter(|file| !file.locked.locks.is_empty() && file.lost.is_none());
        epochs.map(|file| file.epoch.unwrap_or(0)).reduce(|a, b| if a == b { a } else { 0 })
    }

    pub(super) fn problem(&self) -> Option<String> {
        let files = self.files.lock();
        let file = files.values().find(|file| file.lost.is_some())?;
        Some(format!(
            "a lock on {} holds only at this site: another took it while we were cut off",
            escape(&file.locked.name)
        ))
    }

    fn file(&self, number: u64) -> File {
        self.files.lock().get(&number).cloned().unwrap_or_default()
    }
}

impl Scribe {
    /// With `is_test` it only says what is in the way.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        inode: &longhaul_lar::Inode,
        owner: &LockOwner,
        claim: Claim,
        is_test: bool,
    ) -> Result<Option<LockHolder>, Fault> {
        let (rules, mode, turn) =
            (self.rules(), self.join().await, self.locks.turns.get(inode.number, Default::default));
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
        if self.locks.count() >= MAX_CLAIMS && !is_test {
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
            match self
                .while_connected(timeout(PATIENCE, asking))
                .await
                .and_then(Result::ok)
                .ok_or(Fault::Busy)?
            {
                Ok(Some(claim)) => return Ok(Some(LockHolder { claim, owner: None })),
                Ok(None) => {}
                Err(error) => return Err(if error.is_passing() { Fault::Busy } else { error.into() }),
            }
        }
        if !is_test {
            file.release(|other| other.is(owner), claim);
            file.locked.locks.push(Lock { owner: owner.clone(), claim });
            self.store_locks(file).await?;
        }
        Ok(None)
    }

    /// Takes a range out of the locks of some owners, on one file or on all.
    pub(crate) async fn unlock(
        self: &Arc<Self>,
        number: Option<u64>,
        is_meant: impl Fn(&LockOwner) -> bool,
        range: Claim,
    ) -> Result<()> {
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
            file.release(&is_meant, range);
            let is_contested = file.is_contested();
            self.store_locks(file).await?;
            if is_contested {
                self.while_connected(self.bring_locks_in_line(number)).await;
            }
        }
        Ok(())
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

    async fn store_locks(self: &Arc<Self>, file: File) -> Result<()> {
        let own = self.clone();
        self.with_journal(move |journal| {
            let (number, mut files) = (file.locked.number, own.locks.files.lock().clone());
            files.insert(number, file.clone());
            let files =
                files.into_values().map(|file| file.locked).filter(|it| !it.locks.is_empty()).collect();
            journal.keep_locks(Stored { files }.encode_to_vec())?;
            own.locks.files.lock().insert(number, file);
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
        if test.is_none() {
            // If no answer comes, the origin may have them all the same.
            self.locks.files.lock().insert(number, File { epoch: None, ..file.clone() });
            self.locks.wake.notify_one();
        }
        let ruling = match self.ask(Ask::Locks(locks), None).await? {
            Told::Ruling(ruling) => ruling,
            Told::NotNow(()) => return Err(Error::Stopped),
            _ => return Err(wire::unexpected()),
        };
        if test.is_none() {
            if ruling.obstacle.is_none() {
                let held = if ruling.is_absent { Vec::new() } else { claims };
                (file.at_origin, file.epoch, file.lost) = (held, Some(ruling.epoch), None);
                file.absent = ruling.is_absent.then(Instant::now);
            } else if file.epoch != Some(ruling.epoch) && file.locked.locks.is_empty() {
                (file.at_origin, file.epoch) = (Vec::new(), Some(ruling.epoch));
            }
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
            Err(error) if error.is_passing() || error == Error::Stopped => return sleep(TICK).await,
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
                        own.while_connected(own.bring_locks_in_line(number)).await
                    });
                }
            }
            let _ = timeout(
                if numbers.is_empty() || epoch.is_none() { Duration::MAX } else { TICK },
                self.locks.wake.notified(),
            )
            .await;
        }
    }
}
