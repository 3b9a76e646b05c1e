//! What a mirror could not do. A failure concerns one entry or one record: it is reported, and the rest goes on.

use super::Mirror;
use super::wanted::State;
use crate::catalog::Report;
use crate::content::Content;
use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::path::escape;
use crate::state::Key;

const MAX_REMEMBERED_FAILURES: usize = 200;

impl Mirror {
    /// Gives up on some content until the next [`retry`](Self::retry).
    pub fn fail(&mut self, content: Content, reason: &str) -> Result<()> {
        self.index.begin()?;
        self.index.fetching(content)?.iter().try_for_each(|entry| self.record_failure(entry, reason))?;
        self.index.commit()
    }

    /// Has everything that failed tried again.
    pub fn retry(&mut self) -> Result<()> {
        self.index.run("UPDATE wanted SET state = 1 WHERE state > 0 AND state = 3", []).map(drop)
    }

    /// Whether anything here has failed, as opposed to at the origin.
    pub fn has_failures(&self) -> Result<bool> {
        let listed = !self.failures.is_empty() || self.stuck.count > 0;
        Ok(listed || self.index.exists("SELECT 1 FROM wanted WHERE state > 0 AND state = 3", [])?)
    }

    /// Goes on fetching some content, but reports it and has nobody wait for it.
    pub fn excuse(&mut self, content: Content, reason: &str) -> Result<()> {
        for entry in self.index.fetching(content)? {
            self.report(&entry, reason)?;
            self.index.run("UPDATE wanted SET since = ? WHERE id = ?", (i64::MAX, entry.id.0))?;
        }
        Ok(())
    }

    pub(super) fn record_failure(&mut self, entry: &Entry, reason: &str) -> Result<()> {
        self.report(entry, reason)?;
        self.index.set_state(entry.id, State::Failed).map(drop)
    }

    /// For something on the disk that could not be removed or given its attributes.
    pub(super) fn report_stuck(&mut self, key: Key, error: &Error) -> Result<()> {
        let path = self.index.held_path(key)?.unwrap_or_default();
        self.stuck.add(&escape(&path), &error.to_string());
        Ok(())
    }

    fn report(&mut self, entry: &Entry, reason: &str) -> Result<()> {
        if self.failures.len() < MAX_REMEMBERED_FAILURES || self.failures.contains_key(&entry.id) {
            let path = escape(&self.index.entry_path(entry.id)?.unwrap_or_else(|| entry.name.clone()));
            if !self.failures.contains_key(&entry.id) {
                tracing::warn!("{path}: {reason}");
            }
            self.failures.insert(entry.id, Report { path, reason: reason.into() });
        }
        Ok(())
    }
}
