//! Old versions that have been replaced or removed, kept out of sight while files that are on their way may have
//! chunks in common with them. They go as soon as those have come, or the disk is short of room.

use std::time::{Duration, Instant};

use super::Mirror;
use super::staging::staged_path;
use crate::content::{Content, Hash};
use crate::entry::EntryId;
use crate::error::{Doing, Result};
use crate::state::Held;

const SUFFIX: &str = ".spare";
const MAX_SPARES: usize = 32 << 10;
/// One part in this many of the disk must stay free once all that is on its way has come.
const FREE_SHARE: u64 = 20;
/// While a large file is going to be tried again, or another share is fetching, a spare is kept up to this age.
const LONG_PATIENCE: Duration = Duration::from_secs(600);
/// A file that the origin has moved to another share turns up there within this time.
const MOVE_PATIENCE: Duration = Duration::from_secs(30);

/// The other mirrors that may take content from this one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Borrowers {
    #[default]
    None,
    Idle,
    Fetching,
}

pub(super) struct Spare {
    since: Instant,
    /// The settled version whose needs it is kept for, once that is known.
    until: Option<u64>,
}

pub(super) fn spared_hash(name: &[u8]) -> Option<Hash> {
    Hash::from_hex(name.strip_suffix(SUFFIX.as_bytes())?)
}

fn name_of(hash: Hash) -> String {
    format!("{hash}{SUFFIX}")
}

impl Mirror {
    pub fn set_borrowers(&mut self, borrowers: Borrowers) {
        self.borrowers = borrowers;
    }

    /// If so, [`tidy`](Self::tidy) should be called now and then.
    pub fn has_spares(&self) -> bool {
        !self.spares.is_empty()
    }

    pub(super) fn find_spares(&mut self) -> Result<()> {
        let names = self.disk.staging.list().doing("list the staged files")?;
        names.iter().filter_map(|name| spared_hash(name)).for_each(|hash| self.list_spare(hash));
        Ok(())
    }

    /// Call it before a file loses its only name, perhaps to the `arriving` entry.
    pub(super) fn spare(&mut self, held: &Held, arriving: Option<EntryId>) -> Result<()> {
        let Some(content) = held.node.content().filter(|it| it.size > 0 && self.spares.len() < MAX_SPARES)
        else {
            return Ok(());
        };
        if self.may_be_of_use(content, arriving)? && self.has_room_to_spare()? {
            let (folder, name, flags) =
                (self.folder(held.parent)?, name_of(content.hash), rustix::fs::AtFlags::empty());
            // Where there are no hard links, there are no spares.
            if rustix::fs::linkat(&*folder, &held.name[..], &*self.disk.staging, name, flags).is_ok() {
                self.list_spare(content.hash);
            }
        }
        Ok(())
    }

    /// Removes the spares that are of no more use.
    pub(super) fn review_spares(&mut self) -> Result<()> {
        let is_checked = self.footing.settled && !self.has_unchecked()?;
        let (version, has_room) = (self.cursor().map_or(0, |it| it.version), self.has_room_to_spare()?);
        let oldest_need = self.index.oldest_large_need(None)?;
        let patience = match self.borrowers {
            _ if self.has_spares() && self.index.has_large_failure()? => LONG_PATIENCE,
            Borrowers::Fetching => LONG_PATIENCE,
            Borrowers::Idle => MOVE_PATIENCE,
            Borrowers::None => Duration::ZERO,
        };
        let mut useless = Vec::new();
        for (&hash, spare) in &mut self.spares {
            let mut is_of_use = || -> Result<bool> {
                let until = *spare.until.get_or_insert(version);
                Ok(oldest_need.is_some_and(|since| since <= until)
                    || spare.since.elapsed() < patience
                    || self.index.expects_content(hash.key())?)
            };
            if !has_room || (is_checked && !is_of_use()?) {
                useless.push(hash);
            }
        }
        for hash in useless {
            self.spares.remove(&hash);
            self.staging.tree.spares.lock().remove(&hash);
            // If it fails, sweeping the staged files tries again.
            let _ = self.disk.staging.remove(name_of(hash).as_bytes());
        }
        Ok(())
    }

    fn list_spare(&mut self, hash: Hash) {
        self.spares.insert(hash, Spare { since: Instant::now(), until: None });
        self.staging.tree.spares.lock().insert(hash, staged_path(&name_of(hash)));
    }

    fn may_be_of_use(&self, content: Content, arriving: Option<EntryId>) -> Result<bool> {
        let may_lend = content.has_manifest() && self.index.oldest_large_need(arriving)?.is_some();
        let may_have_moved = arriving.is_none() && self.borrowers > Borrowers::None;
        Ok(!self.footing.settled
            || may_lend
            || may_have_moved
            || self.index.expects_content(content.hash.key())?)
    }

    fn has_room_to_spare(&self) -> Result<bool> {
        let [pending_bytes] = self.index.numbers("SELECT pending_bytes FROM totals", [])?;
        Ok(rustix::fs::fstatvfs(&*self.disk.staging).is_ok_and(|disk| {
            disk.f_bavail.saturating_sub(disk.f_blocks / FREE_SHARE).saturating_mul(disk.f_frsize)
                > pending_bytes
        }))
    }
}
