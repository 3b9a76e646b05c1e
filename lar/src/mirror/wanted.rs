//! A subscriber's copy of the catalog, with how far each entry has come.

use std::collections::BTreeSet;
use std::time::SystemTime;

use rusqlite::{Params, Row, params};

use crate::catalog::{CatalogPage, Charter, Notes};
use crate::content::{Content, MAX_CHUNK_BYTES};
use crate::entry::{Entry, EntryId, EntryMessage};
use crate::error::{Error, Result};
use crate::path::{MAX_DEPTH, escape, join};
use crate::state::{Held, Index, Key, Owner, pack, unpack};

/// `since` is the version at which an unfinished entry stopped matching the disk. `touched` has the time
/// here at which each folder's entries last changed.
pub(super) const SCHEMA: &str = "
    CREATE INDEX held_by_owner ON held (owner);
    CREATE TABLE wanted (
        id INTEGER PRIMARY KEY, state INTEGER NOT NULL, body BLOB NOT NULL, since INTEGER NOT NULL,
        parent INTEGER NOT NULL, name BLOB NOT NULL, folder INTEGER NOT NULL,
        content INTEGER, size INTEGER, link INTEGER, rank INTEGER NOT NULL);
    CREATE INDEX wanted_by_name ON wanted (parent, name);
    CREATE INDEX wanted_by_parent ON wanted (parent);
    CREATE TABLE touched (id INTEGER PRIMARY KEY, nanoseconds INTEGER NOT NULL);
    CREATE INDEX wanted_unfinished ON wanted (state, rank, id) WHERE state > 0;
    CREATE INDEX wanted_by_content ON wanted (content) WHERE state > 0 AND content NOT NULL;
    CREATE INDEX excluded_by_content ON wanted (content) WHERE state < 0 AND content NOT NULL;
    CREATE INDEX wanted_by_link ON wanted (link, state) WHERE link NOT NULL;
    CREATE INDEX wanted_large ON wanted (since) WHERE state IN (1, 2) AND size > 262144;
    CREATE TABLE totals AS SELECT 0 AS files, 0 AS bytes, 0 AS pending_files, 0 AS pending_bytes;
    CREATE TRIGGER file_added AFTER INSERT ON wanted WHEN new.size NOT NULL BEGIN
        UPDATE totals SET files = files + 1, bytes = bytes + new.size,
            pending_files = pending_files + 1, pending_bytes = pending_bytes + new.size; END;
    CREATE TRIGGER file_changed AFTER UPDATE ON wanted
    WHEN new.size <> old.size OR (new.size NOT NULL AND sign(new.state) <> sign(old.state)) BEGIN
        UPDATE totals SET files = files + (new.state >= 0) - (old.state >= 0),
            bytes = bytes + new.size * (new.state >= 0) - old.size * (old.state >= 0),
            pending_files = pending_files + (new.state > 0) - (old.state > 0),
            pending_bytes = pending_bytes + new.size * (new.state > 0) - old.size * (old.state > 0); END;
    CREATE TRIGGER file_removed AFTER DELETE ON wanted WHEN old.size NOT NULL AND old.state >= 0 BEGIN
        UPDATE totals SET files = files - 1, bytes = bytes - old.size,
            pending_files = pending_files - (old.state > 0),
            pending_bytes = pending_bytes - old.size * (old.state > 0); END;";

/// The numbers appear in SQL, where above 0 is unfinished. `state > 0 AND state = 1` is not redundant: SQLite uses
/// a partial index only for a query that repeats its condition. `+state` keeps it from choosing an index by state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// By this subscription's filter.
    Excluded = -1,
    Done = 0,
    /// To be compared with the disk.
    Unchecked = 1,
    /// Its content has been asked for.
    Fetching = 2,
    Failed = 3,
    /// The catalog is still arriving, and does not yet give it a place of its own.
    Homeless = 4,
    /// It lacks its content, which is left until somebody claims it.
    Deferred = 5,
}

pub(crate) fn read_entry(row: &Row<'_>) -> Result<Entry> {
    unpack::<EntryMessage>(row, 0)?.try_into().map_err(Error::Damaged)
}

impl Index {
    pub(super) fn entries(&self, query: &str, values: impl Params) -> Result<Vec<Entry>> {
        self.all(query, values, read_entry)
    }

    pub(super) fn entry(&self, id: EntryId) -> Result<Option<Entry>> {
        self.one("SELECT body FROM wanted WHERE id = ?", [id.0], read_entry)
    }

    pub(super) fn unchecked(&self, limit: usize) -> Result<Vec<Entry>> {
        let query = "SELECT body FROM wanted WHERE state > 0 AND state = 1
            AND rank = (SELECT min(rank) FROM wanted WHERE state > 0 AND state = 1) ORDER BY id LIMIT ?";
        self.entries(query, [limit])
    }

    pub(super) fn fetching(&self, content: Content) -> Result<Vec<Entry>> {
        let query = "SELECT body FROM wanted WHERE state > 0 AND content = ? AND +state = 2";
        let mut entries = self.entries(query, [content.hash.key()])?;
        entries.retain(|entry| entry.node.content() == Some(content));
        Ok(entries)
    }

    /// Whether an unfinished entry may need the content with this key.
    pub(super) fn awaits_content(&self, key: i64) -> Result<bool> {
        self.exists("SELECT 1 FROM wanted WHERE state > 0 AND content = ?", [key])
    }

    /// The same, but not for an entry that is left until somebody claims it.
    pub(super) fn expects_content(&self, key: i64) -> Result<bool> {
        self.exists("SELECT 1 FROM wanted WHERE state > 0 AND content = ? AND +state <> 5", [key])
    }

    pub(super) fn has_large_failure(&self) -> Result<bool> {
        self.exists("SELECT 1 FROM wanted WHERE state > 0 AND state = 3 AND size > ?", [MAX_CHUNK_BYTES])
    }

    /// The earliest version since which a file with a manifest has been on its way, other than this one. One
    /// that is [excused](super::Mirror::excuse) may never come, and does not count.
    pub(super) fn oldest_large_need(&self, except: Option<EntryId>) -> Result<Option<u64>> {
        const { assert!(MAX_CHUNK_BYTES == 262144, "the schema has it too") };
        let query = "SELECT since FROM wanted INDEXED BY wanted_large
            WHERE state IN (1, 2) AND size > 262144 AND id <> ? AND since < ? ORDER BY since LIMIT 1";
        self.one(query, (except.map_or(0, |id| id.0), i64::MAX), |row| Ok(row.get(0)?))
    }

    /// Whether the catalog has this content for an entry that is not on the disk, and if so, whether
    /// such an entry has yet to be looked at or is being fetched.
    pub(crate) fn lacks_content(&self, content: Content) -> Result<Option<bool>> {
        let query = "SELECT body, state FROM wanted WHERE state > 0 AND content = ?1
            UNION ALL SELECT body, state FROM wanted WHERE state < 0 AND content = ?1 LIMIT 16";
        let rows =
            self.all(query, [content.hash.key()], |row| Ok((read_entry(row)?, row.get::<_, i64>(1)?)))?;
        let own = rows.into_iter().filter(|(entry, _)| entry.node.content() == Some(content));
        Ok(own.map(|(_, state)| matches!(state, 1 | 2)).max())
    }

    /// The entry that has this name in a folder of the catalog.
    pub(crate) fn named(&self, folder: EntryId, name: &[u8]) -> Result<Option<Entry>> {
        self.one("SELECT body FROM wanted WHERE parent = ? AND name = ?", (folder.0, name), read_entry)
    }

    /// The version from which on an entry has differed from the disk.
    pub(super) fn since(&self, id: EntryId) -> Result<u64> {
        Ok(self.numbers::<1>("SELECT since FROM wanted WHERE id = ?", [id.0])?[0])
    }

    /// Some finished hard links of this group.
    pub(super) fn finished_links(&self, link: u64) -> Result<Vec<Entry>> {
        self.entries("SELECT body FROM wanted WHERE link = ? AND state = 0 LIMIT 16", [link as i64])
    }

    /// The entry, not excluded, that has this name in a folder of the mirror.
    pub(super) fn claimant(&self, folder: Owner, name: &[u8]) -> Result<Option<Entry>> {
        let query = "SELECT body FROM wanted WHERE parent = ? AND name = ? AND state >= 0";
        self.one(query, (folder.code(), name), read_entry)
    }

    pub(super) fn shares_its_name(&self, entry: &Entry) -> Result<bool> {
        let query = "SELECT 1 FROM wanted WHERE parent = ? AND name = ? AND id <> ?";
        self.exists(query, (entry.parent.0, &entry.name, entry.id.0))
    }

    /// `None` if it does not lead up to the top folder.
    pub(super) fn entry_path(&self, mut id: EntryId) -> Result<Option<Vec<u8>>> {
        let mut path = Vec::new();
        for _ in 0..=2 * MAX_DEPTH {
            if id == EntryId::TOP {
                return Ok(Some(path));
            }
            let Some(entry) = self.entry(id)? else { break };
            (path, id) = (join(&entry.name, &path), entry.parent);
        }
        Ok(None)
    }

    pub(crate) fn held_for(&self, id: EntryId) -> Result<Option<Held>> {
        self.held_one("SELECT * FROM held WHERE owner = ?", [id.0])
    }

    /// Returns whether the state changed.
    pub(super) fn set_state(&self, id: EntryId, state: State) -> Result<bool> {
        let statement =
            "UPDATE wanted SET state = ?2, since = since * (?2 > 0), rank = iif(?2 = 4 OR rank < 0, -1, rank)
            WHERE id = ?1 AND state <> ?2";
        Ok(self.run(statement, (id.0, state as i64))? > 0)
    }

    /// Has the owner's entry compared with the disk again, unless that is under way.
    pub(super) fn recheck(&self, owner: Owner) -> Result<()> {
        self.run("UPDATE wanted SET state = 1 WHERE id = ? AND state = 0", [owner.code()]).map(drop)
    }

    /// Marks what was placed for an entry as no longer wanted.
    pub(super) fn release(&self, id: EntryId) -> Result<()> {
        self.run("UPDATE held SET owner = ? WHERE owner = ? AND key <> 1", (Owner::Removed.code(), id.0))
            .map(drop)
    }

    /// Applies a page inside the caller's transaction, which must be rolled back on an error.
    pub(super) fn apply(
        &self,
        page: &CatalogPage,
        since: u64,
        settled: bool,
        filtered: bool,
        rank: i64,
    ) -> Result<()> {
        if page.starts_over() {
            self.run("DELETE FROM wanted", [])?;
            self.run("DELETE FROM touched", [])?;
            self.run("UPDATE held SET owner = ? WHERE owner > ?", (Owner::Orphan.code(), Key::TOP.0))?;
            self.set("notes", &Notes::default())?;
            self.set("charter", &Charter::default())?;
        }
        let mut touched = BTreeSet::new();
        for entry in &page.entries {
            touched.extend(self.want(entry, since, filtered, rank)?.into_iter().chain([entry.parent]));
        }
        for &id in &page.removed {
            let parent = |row: &Row<'_>| Ok(EntryId(row.get(0)?));
            touched.extend(self.all("DELETE FROM wanted WHERE id = ? RETURNING parent", [id.0], parent)?);
            self.run("DELETE FROM touched WHERE id = ?", [id.0])?;
            self.run("UPDATE wanted SET state = 4 WHERE parent = ?", [id.0])?;
            self.release(id)?;
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        for folder in touched.difference(&page.removed.iter().copied().collect()) {
            self.run("INSERT OR REPLACE INTO touched VALUES (?, ?)", (folder.0, now))?;
        }
        if let Some(notes) = &page.notes {
            self.set("notes", notes)?;
        }
        if let Some(charter) = &page.charter
            && charter.version >= self.setting::<Charter>("charter")?.version
        {
            self.set("charter", charter)?;
        }
        if settled {
            self.run("UPDATE wanted SET state = 1 WHERE state > 0 AND state = 4", [])?;
            self.check_tree()?;
        }
        Ok(())
    }

    /// Returns the folder that it was in.
    fn want(&self, entry: &Entry, since: u64, filtered: bool, rank: i64) -> Result<Option<EntryId>> {
        let old = self.entry(entry.id)?;
        if let Some(old) = &old {
            if std::mem::discriminant(&old.node.kind) != std::mem::discriminant(&entry.node.kind) {
                return Err(Error::BadCatalog(format!("\"{}\" changes its kind", escape(&entry.name))));
            }
            if filtered && entry.node.is_folder() && (old.parent, &old.name) != (entry.parent, &entry.name) {
                let beneath = "WITH RECURSIVE beneath (id) AS (
                        VALUES (?) UNION SELECT wanted.id FROM wanted JOIN beneath ON parent = beneath.id)
                    UPDATE wanted SET state = 1 WHERE id IN beneath";
                self.run(beneath, [entry.id.0])?;
            }
        }
        let file = entry.node.file();
        let statement = "INSERT INTO wanted VALUES (?1, 1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
            ON CONFLICT (id) DO UPDATE SET state = 1, body = ?2, since = iif(state > 0, since, ?3),
                parent = ?4, name = ?5, content = ?7, size = ?8, link = ?9, rank = ?10";
        let values = params![
            entry.id.0,
            pack(&EntryMessage::from(entry)),
            since,
            entry.parent.0,
            entry.name,
            entry.node.is_folder(),
            file.map(|file| file.content.hash.key()),
            file.map(|file| file.content.size),
            file.map(|file| file.link as i64).filter(|&link| link != 0),
            rank,
        ];
        self.run(statement, values).map(|_| old.map(|old| old.parent))
    }

    /// A settled catalog must be a tree. Only changed entries can have broken it, and those are
    /// all unchecked or were found to have a proper place when they were checked.
    fn check_tree(&self) -> Result<()> {
        let refuse =
            |name: &[u8], fault: &str| Err(Error::BadCatalog(format!("\"{}\" {fault}", escape(name))));
        let query = "SELECT id, name, folder,
                parent = 1 OR EXISTS (SELECT 1 FROM wanted AS p WHERE p.id = e.parent AND p.folder),
                EXISTS (SELECT 1 FROM wanted AS t WHERE t.parent = e.parent AND t.name = e.name AND t.id <> e.id)
            FROM wanted AS e WHERE state > 0 AND state = 1 AND id <> 1";
        self.each(query, [], |row| {
            let (id, name) = (EntryId(row.get(0)?), row.get::<_, Vec<u8>>(1)?);
            match (row.get(2)?, row.get(3)?, row.get(4)?) {
                (_, false, _) => refuse(&name, "lies beneath a symlink, a file or nothing"),
                (_, _, true) => refuse(&name, "appears twice in one folder"),
                (true, ..) if self.entry_path(id)?.is_none() => {
                    refuse(&name, "does not lead up to the top folder")
                }
                _ => Ok(()),
            }
        })
    }
}
