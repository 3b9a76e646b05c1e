//! Who at a site has locked what, and how much of that the origin has been told.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use longhaul_lar::{Claim, Journal, escape};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use super::letters::Ruling;
use crate::error::Result;
use crate::transient::Transient;

/// A range is kept this long after each release, but no longer than that in all, so that programs at the origin
/// get their turn.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGER: Duration = Duration::from_secs(10);
const CONTEST_TIME: Duration = Duration::from_secs(30);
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
pub(super) struct Lock {
    #[prost(message, required, tag = "1")]
    pub(super) owner: LockOwner,
    #[prost(message, required, tag = "2")]
    pub(super) claim: Claim,
}

/// What is stored of one file.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Locked {
    #[prost(uint64, tag = "1")]
    pub(super) number: u64,
    #[prost(uint64, tag = "2")]
    pub(super) id: u64,
    #[prost(bytes = "vec", tag = "3")]
    pub(super) name: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    pub(super) locks: Vec<Lock>,
}

#[derive(Clone, PartialEq, Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    files: Vec<Locked>,
}

#[derive(Clone, Default)]
pub(super) struct File {
    pub(super) locked: Locked,
    /// What the origin has, and in which epoch. With none, that is unknown.
    pub(super) at_origin: Vec<Claim>,
    pub(super) epoch: Option<u64>,
    /// Whether the origin has been told that we may keep what is released.
    pub(super) lingers: bool,
    /// Of the first and the last release that the origin has not been told of.
    pub(super) released: Option<(Instant, Instant)>,
    pub(super) contested: Option<Instant>,
    /// When the origin last refused what our clients hold.
    pub(super) lost: Option<Instant>,
    /// When it last had no such file, which may be yet to be sent.
    pub(super) absent: Option<Instant>,
}

impl File {
    pub(super) fn needed(&self) -> Vec<Claim> {
        Claim::union(self.locked.locks.iter().map(|lock| lock.claim))
    }

    pub(super) fn obstacle(&self, owner: &LockOwner, claim: Claim) -> Option<LockHolder> {
        let lock = self
            .locked
            .locks
            .iter()
            .find(|lock| !lock.owner.is(owner) && lock.claim.conflicts_with(&claim))?;
        Some(LockHolder { claim: lock.claim, owner: Some(lock.owner.clone()) })
    }

    /// How many locks [`release`](Self::release) would cut in two.
    pub(super) fn splits(&self, is_meant: impl Fn(&LockOwner) -> bool, range: Claim) -> usize {
        let surrounds = |claim: &Claim| claim.start < range.start && range.end < claim.end;
        self.locked.locks.iter().filter(|lock| is_meant(&lock.owner) && surrounds(&lock.claim)).count()
    }

    /// Takes a range out of the locks of some owners.
    pub(super) fn release(&mut self, is_meant: impl Fn(&LockOwner) -> bool, range: Claim) {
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

    /// `was_unsure` if the letter before this one has had no answer. An obstacle leaves the origin with what it had.
    pub(super) fn on_ruling(&mut self, ruling: &Ruling, claims: Vec<Claim>, was_unsure: bool) {
        if ruling.obstacle.is_none() {
            let held = if ruling.is_absent { Vec::new() } else { claims };
            (self.at_origin, self.epoch, self.lost) = (held, Some(ruling.epoch), None);
            self.absent = ruling.is_absent.then(Instant::now);
        } else if self.epoch != Some(ruling.epoch) && self.locked.locks.is_empty() && !was_unsure {
            (self.at_origin, self.epoch) = (Vec::new(), Some(ruling.epoch));
        }
    }

    pub(super) fn is_contested(&self) -> bool {
        self.contested.is_some_and(|then| then.elapsed() < CONTEST_TIME)
    }

    pub(super) fn is_due(&self, epoch: u64) -> bool {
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
    pub(super) files: Mutex<BTreeMap<u64, File>>,
    pub(super) turns: Transient<u64, tokio::sync::Mutex<()>>,
    pub(super) serial: AtomicU64,
    /// Those that came before the journal could be opened, each with its file's id.
    pub(super) early_releases: Mutex<Vec<(u64, LockOwner, Claim)>>,
    /// The journal has yet to take a release.
    pub(super) is_unstored: AtomicBool,
    pub(super) wake: Notify,
}

impl Table {
    pub(super) fn load(&self, journal: &Journal) {
        let releases = std::mem::take(&mut *self.early_releases.lock());
        for locked in Stored::decode(journal.locks()).unwrap_or_default().files {
            let (id, mut file) = (locked.id, File { locked, ..File::default() });
            for (_, owner, range) in releases.iter().filter(|it| it.0 == id) {
                file.release(|other| other.is(owner), *range);
                self.is_unstored.store(true, Relaxed);
            }
            self.files.lock().insert(file.locked.number, file);
        }
        self.wake.notify_one();
    }

    /// With one file as it is about to be.
    pub(super) fn store(&self, journal: &mut Journal, changed: Option<&File>) -> Result<()> {
        let mut files = self.files.lock().clone();
        files.extend(changed.map(|file| (file.locked.number, file.clone())));
        let files = files.into_values().map(|file| file.locked).filter(|it| !it.locks.is_empty()).collect();
        journal.keep_locks(Stored { files }.encode_to_vec())?;
        self.is_unstored.store(false, Relaxed);
        Ok(())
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

    pub(super) fn file(&self, number: u64) -> File {
        self.files.lock().get(&number).cloned().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_that_may_have_been_lost_is_sent_again_though_a_lock_has_been_denied_since() {
        let claim = Claim::new(0, 10, true);
        let denial = Ruling { obstacle: Some(claim), epoch: 7, ..Ruling::default() };
        for was_unsure in [false, true] {
            let mut file = File::default();
            file.on_ruling(&denial, vec![claim], was_unsure);
            assert_eq!(file.is_due(7), was_unsure);
        }
    }

    #[test]
    fn the_locks_that_a_release_is_going_to_add_are_known_before() {
        for (start, length) in [(0, 0), (10, 5), (12, 3), (15, 5), (19, 30), (35, 1), (35, 0), (25, 2)] {
            let (mut file, range) = (File::default(), Claim::new(start, length, true));
            let lock = |claim| Lock { owner: LockOwner::default(), claim };
            file.locked.locks = [Claim::new(10, 10, true), Claim::new(30, 0, false)].map(lock).into();
            let splits = file.splits(|_| true, range);
            file.release(|_| true, range);
            assert_eq!(splits, file.locked.locks.len().saturating_sub(2), "{start}+{length}");
        }
    }
}
