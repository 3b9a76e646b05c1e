//! A share's index: one SQLite database, with one writer and any number of readers.
//!
//! If it is lost, an origin scans again and a mirror takes the catalog again and recognises its
//! files. SQLite does not notice a flipped bit inside a value, so values carry their own checksum.

mod chunks;
mod held;
mod pages;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use prost::Message;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, ffi};

pub(crate) use chunks::{ChunkIndex, PageId};
pub(crate) use held::{Claimant, Held, Key, Owner};

use crate::error::{Doing, Error, Result};
use crate::path::shown;

const STATE_FORMAT: u32 = 1;
const CHECKSUM_BYTES: usize = 4;
const WRITER_CACHE_KIB: i64 = 16 << 10;
/// A statement's undo log that passes this goes to a file, and so does that of every later one in its transaction.
/// SQLite moves it there in one write, which has to be under 128 KiB.
const STATEMENT_LOG_BYTES: i32 = 127 << 10;
const LOCK_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Index {
    sql: Connection,
    path: PathBuf,
    inode: u64,
}

/// SQLite ignores this if the process has used it already, which costs only speed.
#[expect(unsafe_code, reason = "rusqlite does not wrap sqlite3_config")]
fn configure_sqlite() {
    static ONCE: Once = Once::new();
    // SAFETY: each option takes one int. Every connection of ours is opened after this has returned.
    ONCE.call_once(|| unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_STMTJRNL_SPILL, STATEMENT_LOG_BYTES);
        // Counting its memory takes one lock, for all threads, on every allocation.
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0);
    });
}

impl Index {
    /// Opens the index for writing. One made for another `purpose` is started afresh.
    pub(crate) fn open(path: &Path, purpose: &str, schema: &str) -> Result<Self> {
        let index = Self::connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
        let found = index.purpose()?;
        if found.as_ref().is_some_and(|found| found != purpose) {
            drop(index);
            discard_state(path)?;
            return Self::open(path, purpose, schema);
        }
        index.sql.pragma_update(None, "journal_mode", "WAL")?;
        index.sql.pragma_update(None, "synchronous", "NORMAL")?;
        index.sql.pragma_update(None, "cache_size", -WRITER_CACHE_KIB)?;
        index.sql.pragma_update(None, "wal_autocheckpoint", 8192)?;
        index.sql.pragma_update(None, "journal_size_limit", 64 << 20)?;
        if found.is_none() {
            index.begin()?;
            index
                .script("CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID")?;
            [held::SCHEMA, pages::SCHEMA, schema].iter().try_for_each(|part| index.script(part))?;
            index.set("purpose", &purpose.to_owned())?;
            index.set("id", &rand::random::<u64>())?;
            index.sql.pragma_update(None, "user_version", STATE_FORMAT)?;
            index.commit()?;
        }
        Ok(index)
    }

    /// What the database at `path` was made for. `None` if there is none, or nothing has been committed to it.
    pub(crate) fn purpose_at(path: &Path) -> Result<Option<String>> {
        if path.exists() {
            Self::connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?.purpose()
        } else {
            Ok(None)
        }
    }

    fn purpose(&self) -> Result<Option<String>> {
        match self.one("PRAGMA user_version", [], |row| Ok(row.get(0)?))?.unwrap_or(0) {
            0 => Ok(None),
            1..=STATE_FORMAT => self.setting("purpose").map(Some),
            found => Err(Error::NewerFormat { what: shown(&self.path), found, known: STATE_FORMAT }),
        }
    }

    pub(crate) fn open_reader(path: &Path) -> Result<Self> {
        Self::connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
    }

    fn connect(path: &Path, flags: OpenFlags) -> Result<Self> {
        configure_sqlite();
        let sql = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        sql.busy_timeout(LOCK_WAIT)?;
        sql.set_prepared_statement_cache_capacity(96);
        // Or a statement with `LIMIT ?` is parsed and planned again each time that it is used.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        let inode = std::fs::metadata(path).doing(format_args!("open {}", shown(path)))?.ino();
        Ok(Self { sql, path: path.into(), inode })
    }

    /// Fails if the file has been deleted or replaced since it was opened.
    pub(crate) fn check_present(&self) -> Result<()> {
        match std::fs::metadata(&self.path) {
            Ok(file) if file.ino() == self.inode => Ok(()),
            _ => Err(Error::Damaged("its file has been removed".into())),
        }
    }

    /// Reads the whole file, looking for damage.
    pub(crate) fn check_whole(&self) -> Result<()> {
        self.script("PRAGMA shrink_memory")?;
        match self.one("PRAGMA integrity_check(1)", [], |row| Ok(row.get::<_, String>(0)?))? {
            Some(fault) if fault != "ok" => Err(Error::Damaged(fault)),
            _ => Ok(()),
        }
    }

    pub(crate) fn begin(&self) -> Result<()> {
        if self.sql.is_autocommit() { self.run("BEGIN", []).map(drop) } else { Ok(()) }
    }

    pub(crate) fn commit(&self) -> Result<()> {
        if self.sql.is_autocommit() { Ok(()) } else { self.run("COMMIT", []).map(drop) }
    }

    /// Makes what has been committed durable, which a commit alone does only with `synchronous = FULL`.
    pub(crate) fn sync(&self) -> Result<()> {
        // SQLite holds no lock on the log, so closing it here releases none.
        let log = std::fs::File::open(beside(&self.path, "-wal"));
        log.and_then(|log| log.sync_data()).doing(format_args!("sync {}", shown(&self.path)))
    }

    pub(crate) fn roll_back(&self) -> Result<()> {
        if self.sql.is_autocommit() { Ok(()) } else { self.run("ROLLBACK", []).map(drop) }
    }

    pub(crate) fn script(&self, statements: &str) -> Result<()> {
        Ok(self.sql.execute_batch(statements)?)
    }

    /// Returns how many rows changed.
    pub(crate) fn run(&self, statement: &str, values: impl Params) -> Result<usize> {
        Ok(self.sql.prepare_cached(statement)?.execute(values)?)
    }

    pub(crate) fn each(
        &self,
        query: &str,
        values: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.sql.prepare_cached(query)?;
        let mut rows = statement.query(values)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    pub(crate) fn all<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl Fn(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.each(query, values, |row| read(row).map(|item| found.push(item)))?;
        Ok(found)
    }

    pub(crate) fn one<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.sql.prepare_cached(query)?.query_row(values, |row| Ok(read(row))).optional()?.transpose()
    }

    pub(crate) fn exists(&self, query: &str, values: impl Params) -> Result<bool> {
        Ok(self.sql.prepare_cached(query)?.exists(values)?)
    }

    /// The first `N` columns of the first row; 0 for NULL.
    pub(crate) fn numbers<const N: usize>(&self, query: &str, values: impl Params) -> Result<[u64; N]> {
        let mut numbers = [0; N];
        self.one(query, values, |row| {
            for (column, number) in numbers.iter_mut().enumerate() {
                // A sum past 64 bits becomes a float.
                *number = row.get::<_, Option<f64>>(column)?.unwrap_or(0.0) as u64;
            }
            Ok(())
        })?;
        Ok(numbers)
    }

    pub(crate) fn setting<T: Message + Default>(&self, name: &str) -> Result<T> {
        let value = self.one("SELECT value FROM settings WHERE name = ?", [name], |row| unpack(row, 0))?;
        Ok(value.unwrap_or_default())
    }

    pub(crate) fn set(&self, name: &str, value: &impl Message) -> Result<()> {
        self.run("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, pack(value))).map(drop)
    }
}

pub(crate) fn pack(value: &impl Message) -> Vec<u8> {
    let mut bytes = value.encode_to_vec();
    let checksum = blake3::hash(&bytes);
    bytes.extend_from_slice(&checksum.as_bytes()[..CHECKSUM_BYTES]);
    bytes
}

pub(crate) fn unpack<T: Message + Default>(row: &Row<'_>, column: usize) -> Result<T> {
    let sound = row.get_ref(column)?.as_blob().ok().and_then(|bytes| {
        let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        blake3::hash(body).as_bytes().starts_with(checksum).then(|| T::decode(body).ok())?
    });
    sound.ok_or_else(|| Error::Damaged("a record does not match its checksum".into()))
}

/// Deletes a share's index, so that the next [`Origin`](crate::Origin) or
/// [`Mirror`](crate::Mirror) on it starts afresh.
pub fn discard_state(path: &Path) -> Result<()> {
    // The log goes first: left behind, it would be replayed into the new file.
    for file in [&beside(path, chunks::SUFFIX), path] {
        for suffix in ["-wal", "-shm", ""] {
            crate::folder::absent_as_none(std::fs::remove_file(beside(file, suffix)))
                .doing(format_args!("remove {}", shown(file)))?;
        }
    }
    Ok(())
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

#[cfg(test)]
mod tests {
    use rusqlite::StatementStatus;

    use super::*;

    #[test]
    fn a_statement_is_planned_once_whatever_its_values() {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(&folder.path().join("index.db"), "test", "").unwrap();
        let query = "SELECT * FROM held WHERE content = ? LIMIT ?";
        (1..4).for_each(|value| assert_eq!(index.held_all(query, [value, value]).unwrap(), []));
        assert_eq!(index.sql.prepare_cached(query).unwrap().get_status(StatementStatus::RePrepare), 0);
    }
}
