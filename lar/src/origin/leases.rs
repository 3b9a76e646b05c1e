//! What an origin does for the sites that hold locks and leases on its files. Who holds which is the caller's concern.

use std::fs::File;
use std::time::Duration;

use rustix::fs::OFlags;

use super::hashing::Calm;
use super::locks::is_locked;
use super::{Origin, number_of};
use crate::error::{Doing, Result};
use crate::folder::{Folder, absent_as_none};
use crate::path::split;
use crate::progress::Summary;
use crate::ranges::ClaimedFile;
use crate::state::Key;

impl Origin {
    /// Opens a file to be locked for a site. `None` if there is none with that id. Unless a lock is only being
    /// tested, the file keeps its inode from now on.
    pub fn open_for_locks(&mut self, id: u64, is_test: bool) -> Result<Option<ClaimedFile>> {
        let key = Key(id as i64);
        let file = self.lockable(key)?;
        if !is_test && file.is_some() {
            let mut locked = std::mem::take(&mut self.locked);
            locked.add(key, |old| self.lockable(old).ok().flatten().is_some_and(is_locked));
            self.locked = locked;
        }
        Ok(file.map(ClaimedFile::new))
    }

    /// The file that bears the locks of a row.
    fn lockable(&self, key: Key) -> Result<Option<File>> {
        let Some(path) = self.index.held_path(key)?.filter(|path| !path.is_empty()) else { return Ok(None) };
        let open = || {
            let (folder, name) = split(&path);
            let Some(top) = self.settings.source.folder() else { return self.stand_ins.open(key) };
            let folder = Folder::open(top)?.descend(folder)?;
            folder.file(name).map(|(file, _)| folder.open_file(name, OFlags::RDWR).unwrap_or(file))
        };
        absent_as_none(open()).doing("open it")
    }

    /// Publishes a file as it is now, even if its writer still has it open. A lock says that it is at rest.
    pub fn refresh(&mut self, id: u64, mut on_commit: impl FnMut(Summary)) -> Result<()> {
        let top = self.settings.source.open()?;
        let held = self.index.held(Key(id as i64))?.filter(|held| held.node.file().is_some());
        let Some(held) =
            held.filter(|_| self.frozen.is_none() && self.torn.is_none() && self.history.settled)
        else {
            return Ok(());
        };
        if self.stat_of(&top, &held)?.is_none_or(|stat| stat.stamp == held.stamp) {
            return Ok(());
        }
        self.in_transaction(&mut on_commit, |origin| {
            origin.index.run("DELETE FROM unhashed", [])?;
            origin.index.run("INSERT INTO unhashed VALUES (?, ?, 0, 0, 0)", (held.parent.0, &held.name))?;
            origin.hash_batch(&top, Calm { time: Duration::ZERO, awaited: true, closed: false })?;
            origin.settle()
        })
    }

    /// The numbers of what has changed since a version, and the ids of what has been removed: up to `limit` of each.
    pub fn changed_since(&self, version: u64, limit: usize) -> Result<Vec<u64>> {
        let changed =
            self.index.held_all("SELECT * FROM held WHERE version > ? LIMIT ?", (version, limit))?;
        let removed = "SELECT id FROM removals WHERE version > ? LIMIT ?";
        let mut numbers = self.index.all(removed, (version, limit), |row| Ok(row.get(0)?))?;
        numbers.extend(changed.iter().map(number_of));
        Ok(numbers)
    }
}
