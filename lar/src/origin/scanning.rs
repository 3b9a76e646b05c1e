//! The course of a scan: the [walk](super::walk), the judgement on what is gone, and then the
//! [hashing](super::hashing), committed in parts. A scan that fails freezes the catalog at its last commit.

use std::time::{Duration, Instant};

use super::guard::Loss;
use super::hashing::Calm;
use super::history::History;
use super::walk::Walker;
use super::watch::{self, Scope};
use super::{Arrival, Origin};
use crate::catalog::Reports;
use crate::change::FIRST_MINTED;
use crate::error::{Error, Result};
use crate::progress::Summary;
use crate::source::Directory;
use crate::state::Key;

/// How long a file must be left alone before a scan that somebody awaits publishes it.
pub(super) const AWAITED_CALM: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 200 });
/// A frozen catalog is compared with the folder again this often,
const FROZEN_RETRY: Duration = Duration::from_secs(2);
/// unless that would spend more than one part in this many of the time on scanning.
const MAX_SCAN_SHARE: u32 = 10;
/// While small files are hashed, commits take no more of the time than that either, but come at least this often.
const MAX_COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// How often changes that came during a walk are followed up before anything counts as gone.
const MAX_FOLLOW_UPS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scan {
    /// What [`Origin::is_due`] found to do.
    Due,
    /// The changes known so far, without waiting for a pause in them.
    Known,
    Full,
    /// A full scan that lets a mass deletion through.
    Confirmed,
    /// A full scan that trusts no stamp.
    Verify,
}

impl Scan {
    /// Whether it is everyday upkeep. Any other is one that somebody has asked for, and looks at everything.
    pub(super) fn is_routine(self) -> bool {
        matches!(self, Self::Due | Self::Known)
    }
}

impl Origin {
    /// Brings the catalog up to date, calling `on_commit` as each part becomes visible. Returns
    /// the files that a verification found to differ. After [`Error::Io`] or [`Error::DeletionHeld`] the
    /// catalog is frozen and the origin remains usable; after any other error, open it again.
    pub fn scan(&mut self, scan: Scan, mut on_commit: impl FnMut(Summary)) -> Result<Reports> {
        self.index.check_present()?;
        let started = self.drain_events();
        let everything = !scan.is_routine() || self.frozen.is_some() || started >= self.next_full_scan;
        if !everything && self.changes.is_empty() {
            return Ok(Reports::default());
        }
        let mut scope = self.changes.take();
        scope.everything |= everything;
        if scope.everything {
            self.next_full_scan = started + self.settings.rescan;
        }
        let result = self.scan_scope(scan, scope, &mut on_commit);
        self.frozen = match &result {
            Ok(()) => None,
            Err(Error::DeletionHeld(why)) => Some(why.clone()),
            Err(error @ Error::Io { .. }) => {
                Some(format!("{error}; nothing is deleted, and it is tried again"))
            }
            Err(_) => return result.map(|()| Reports::default()),
        };
        if result.is_err() {
            self.index.roll_back()?;
            (self.history, self.unhashed) = (History::load(&self.index)?, [0; 2]);
            self.next_full_scan = Instant::now() + FROZEN_RETRY.max(started.elapsed() * MAX_SCAN_SHARE);
            self.index.begin()?;
        }
        let notes = self.notes()?;
        self.history.set_notes(&self.index, &notes)?;
        self.commit(&mut on_commit)?;
        let mismatched = std::mem::take(&mut self.mismatched);
        result.map(|()| if scan == Scan::Verify { mismatched } else { Reports::default() })
    }

    fn scan_scope(&mut self, scan: Scan, scope: Scope, on_commit: &mut impl FnMut(Summary)) -> Result<()> {
        if scan == Scan::Verify {
            self.check_index()?;
        }
        self.finish_rewriting()?;
        let top = self.settings.source.open()?;
        self.index.begin()?;
        self.index.script("DELETE FROM unhashed; DELETE FROM gone")?;
        let last_old_key = self.history.last_key;
        let mut remounted = self.walk(&top, scope)?;
        for _ in 0..MAX_FOLLOW_UPS {
            self.drain_events();
            if self.changes.is_empty() || !self.index.exists("SELECT 1 FROM gone", [])? {
                break;
            }
            // Something may have moved from where the walk had not been to where it had.
            let scope = self.changes.take();
            remounted.extend(self.walk(&top, scope)?);
        }
        self.check_reach(&top)?;
        self.remove_gone(scan, &remounted, last_old_key)?;
        self.list_doubted(scan)?;
        self.list_rereads(scan)?;
        self.unhashed = self.index.numbers("SELECT count(*), total(size) FROM unhashed", [])?;
        let calm = match scan {
            Scan::Due if last_old_key > 0 => Calm { time: watch::QUIET, awaited: false, closed: true },
            _ => Calm { time: AWAITED_CALM, awaited: true, closed: scan.is_routine() },
        };
        self.hash_all(&top, calm, on_commit)?;
        self.settle()
    }

    fn hash_all(&mut self, top: &Directory, calm: Calm, on_commit: &mut impl FnMut(Summary)) -> Result<()> {
        let mut commit_at = Instant::now();
        while self.unhashed[0] > 0 {
            // A commit writes a page of each index for nearly every file, unless there are many files to each page.
            if Instant::now() >= commit_at || !self.is_next_batch_quick(top)? {
                let began = Instant::now();
                self.commit(on_commit)?;
                self.index.begin()?;
                commit_at = Instant::now() + MAX_COMMIT_INTERVAL.min(began.elapsed() * MAX_SCAN_SHARE);
            }
            self.drain_events();
            if !self.hash_batch(top, calm)? {
                break;
            }
        }
        Ok(())
    }

    /// Returns the folders that are on another device than before, with their paths.
    fn walk(&mut self, top: &Directory, scope: Scope) -> Result<Vec<(Key, String)>> {
        let mut walker = Walker::new(self, top);
        walker.walk(scope)?;
        Ok(walker.remounted)
    }

    /// Takes what the walk has found gone out of the catalog, and fails if the guard objects to that.
    fn remove_gone(&mut self, scan: Scan, remounted: &[(Key, String)], last_old_key: i64) -> Result<()> {
        let gone = self.index.all("SELECT key FROM gone", [], |row| Ok(Key(row.get(0)?)))?;
        let mut loss = Loss::default();
        for (key, path) in remounted {
            let kept = "SELECT count(*), total(key NOT IN gone) FROM held WHERE parent = ?
                AND key NOT BETWEEN ? + 1 AND ? - 1";
            let [before, kept] = self.index.numbers(kept, [key.0, last_old_key, FIRST_MINTED as i64])?;
            if before > 0 && kept == 0 {
                loss.unmounted = Some(path.clone());
            }
        }
        let before = self.index.numbers("SELECT files, bytes FROM totals", [])?;
        for &key in &gone {
            self.history.remove(&self.index, key)?;
        }
        if !gone.is_empty() && scan != Scan::Confirmed {
            let left: [u64; 2] = self.index.numbers("SELECT files, bytes FROM totals", [])?;
            let arrivals = "SELECT count(*), total(size) FROM unhashed WHERE arrival = ?";
            let new: [u64; 2] = self.index.numbers(arrivals, [Arrival::New as u8])?;
            let relinked: [u64; 2] = self.index.numbers(arrivals, [Arrival::Link as u8])?;
            [loss.files_before, loss.bytes_before] = before;
            [loss.files_lost, loss.bytes_lost] =
                [0, 1].map(|unit| (before[unit] - left[unit]).saturating_sub(relinked[unit]));
            [loss.files_new, loss.bytes_new] = new;
            loss.nothing_left =
                new[0] + relinked[0] == 0 && !self.index.exists("SELECT 1 FROM held WHERE key > 1", [])?;
            if let Some(objection) =
                self.guard.objection(&loss, self.settings.max_deletion_percent, Instant::now())
            {
                return Err(Error::DeletionHeld(format!(
                    "{objection}, so nothing is deleted and no change is published; \
                     put the files back, or confirm with `{}`",
                    self.settings.confirm_command
                )));
            }
        }
        if self.guard.is_holding() || !scan.is_routine() {
            self.guard.reset();
        }
        Ok(())
    }

    fn list_doubted(&mut self, scan: Scan) -> Result<()> {
        let list = "INSERT OR REPLACE INTO unhashed SELECT parent, name, size, 0, 1 FROM held
                    WHERE size NOT NULL AND key BETWEEN ? AND ?";
        if scan == Scan::Verify {
            self.index.run(list, [0, i64::MAX])?;
        }
        std::mem::take(&mut self.doubted)
            .iter()
            .try_for_each(|key| self.index.run(list, [key.0, key.0]).map(drop))
    }
}
