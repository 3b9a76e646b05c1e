//! What status shows of writing: unsent changes, the mode, leases and locks, and journals that no share has.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_lar::Journal;

use super::Scribe;
use crate::engine::Running;
use crate::share::reports;
use crate::status::{ShareState, ShareStatus, WritingMode, WritingStatus};

const MAX_LISTED_PATHS: usize = 20;
/// Status shows what it last knew, if the journal is busy for longer.
const STATUS_PATIENCE: Duration = Duration::from_millis(100);

impl Scribe {
    /// Adds what it knows to its share's status.
    pub(crate) fn describe(&self, status: &mut ShareStatus) {
        let rules = self.rules();
        if let Some(journal) = self.journal.try_read_for(STATUS_PATIENCE) {
            let unsent = journal.unsent(&|path, is_folder| rules.is_local(path, is_folder), MAX_LISTED_PATHS);
            *self.last_unsent.lock() = (unsent, journal.free_bytes().min(rules.own.journal_bytes));
        }
        let (unsent, journal_free_bytes) = self.last_unsent.lock().clone();
        let fault = self.fault.lock().clone();
        if !rules.has_writers && unsent.used_bytes == 0 && fault.is_none() {
            return;
        }
        status.outstanding.extend(reports(&unsent.refused));
        status.outstanding_count += unsent.refused.count;
        status.notices.extend(reports(&unsent.undone));
        status.notice_count += unsent.undone.count;
        if status.state == ShareState::Current && unsent.refused.count > 0 {
            status.state = ShareState::Incomplete;
        }
        let mode = match self.mode() {
            WritingMode::Connected if unsent.changes > 0 && self.is_reintegrating.load(Relaxed) => {
                WritingMode::Reintegrating
            }
            mode => mode,
        };
        let sending = self.problem.lock().clone().or_else(|| self.pause()).filter(|_| unsent.changes > 0);
        let of_other_sites = || match &self.share {
            Running::Publication(origin) => origin.registry.fault(),
            Running::Subscription(_) => None,
        };
        status.writing = Some(WritingStatus {
            may_write: rules.may_write,
            mode,
            unsent_changes: unsent.changes,
            unsent_bytes: unsent.bytes,
            unsent_paths: unsent.paths,
            unsent_seconds: unsent.oldest.map(|then| then.elapsed().as_secs()),
            local_changes: unsent.local_changes,
            journal_bytes: unsent.used_bytes,
            journal_free_bytes,
            leases: self.holder.borrow().lease_count() as u64,
            locks: self.locks.count() as u64,
            conflicts: self.conflicts.load(Relaxed),
            sent_bytes: self.sent_bytes.load(Relaxed),
            problem: fault.or(sending).or_else(|| self.locks.problem()).or_else(of_other_sites),
        });
    }
}

/// A warning for each journal in a folder that has unsent changes and is not among those `in_use`. It may block.
pub(crate) fn stranded(folder: &Path, in_use: &[PathBuf]) -> Vec<String> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let others = paths.filter(|path| !in_use.contains(path) && path.join("records.db").exists());
    let warning = |path: PathBuf| {
        format!(
            "{} has unsent changes to a share that is no longer configured; put that back to send them",
            path.display()
        )
    };
    others.filter(|path| !Journal::open(path).is_ok_and(|journal| journal.is_empty())).map(warning).collect()
}
