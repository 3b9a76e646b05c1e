//! Content that no mirror here wants, kept within a size for whoever may ask for it again.
//!
//! Each content has one sparse file, and a row for each span of it that is there. [`eviction`] chooses which go first,
//! and spares those that are [pinned](pins). Nothing is synced: every chunk is checked when it is read, and a cache
//! that does not add up is emptied.

mod census;
mod eviction;
mod pins;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use eviction::Ledger;
pub use eviction::{Eviction, Space};
use rustix::fs::{FlockOperation, OFlags};

use crate::basis::{Basis, Tree};
use crate::content::{Content, Hash};
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, create_private};
use crate::path::shown;
use crate::state::{Index, discard_state};
use crate::table::Holding;

/// `used` and `born` are by the cache's clock. The span of least `worth` goes first; a pinned one has none.
const SCHEMA: &str = "
    CREATE TABLE spans (content BLOB NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
        size INTEGER NOT NULL, used INTEGER NOT NULL, born INTEGER NOT NULL, uses INTEGER NOT NULL, worth REAL,
        PRIMARY KEY (content, start)) WITHOUT ROWID;
    CREATE INDEX spans_by_worth ON spans (worth, used) WHERE worth NOT NULL;
    CREATE TABLE pins (content BLOB NOT NULL, owner TEXT NOT NULL, PRIMARY KEY (content, owner)) WITHOUT ROWID;";
const TUNING: &str =
    "PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 64; PRAGMA journal_size_limit = 262144;
    PRAGMA cache_size = -2048";
/// What the index takes beyond its rows: mostly its write-ahead log.
const INDEX_BYTES: u64 = 384 << 10;
/// What a span takes beyond its length: a partly used page of the disk, its row, and its file's name.
const SPAN_OVERHEAD_BYTES: u64 = 4096 + 384;
/// Chunks that come one after another share a span up to this size.
const MAX_SPAN_BYTES: u64 = 1 << 20;

/// The spans of content `?1` that touch the range from `?2` to `?3`.
const TOUCHED: &str = "content = ?1 AND start < ?3 AND end > ?2
    AND start >= coalesce((SELECT max(start) FROM spans WHERE content = ?1 AND start <= ?2), 0)";

pub struct Cache {
    index: Index,
    folder: Folder,
    tree: Arc<Tree>,
    size_bytes: u64,
    used_bytes: u64,
    /// Counts uses.
    clock: u64,
    ledger: Ledger,
    lock: File,
}

/// What has been evicted.
pub type Evicted = Vec<(Content, Range<u64>)>;

impl Cache {
    /// The folder is the cache's own. It takes nothing in until it is [resized](Self::resize).
    pub fn open(path: &Path) -> Result<Self> {
        let action = format!("use the cache {}", shown(path));
        create_private(path).doing(&action)?;
        let folder = Folder::open(path).doing(&action)?;
        let lock = folder.open_file(b"cache.lock", OFlags::RDWR | OFlags::CREATE).doing(&action)?;
        rustix::fs::flock(&lock, FlockOperation::NonBlockingLockExclusive)
            .map_err(|_| std::io::Error::other("another longhaul is using it"))
            .doing(&action)?;
        let state = path.join("index.db");
        let load = || {
            let index = Index::open(&state, "cache", SCHEMA)?;
            index.script(TUNING)?;
            index.check_whole()?;
            let [bytes, spans, clock] =
                index.numbers("SELECT total(end - start), count(*), max(used) FROM spans", [])?;
            let ledger = Ledger::open(&index)?;
            Ok((index, bytes + spans * SPAN_OVERHEAD_BYTES, clock, ledger))
        };
        let (index, used_bytes, clock, ledger) = match load() {
            Err(Error::Damaged(_)) => discard_state(&state).and_then(|()| load()),
            loaded => loaded,
        }?;
        for name in folder.list().doing(&action)? {
            let is_recorded = |hash: Hash| index.exists("SELECT 1 FROM spans WHERE content = ?", [hash.0]);
            if !Hash::from_hex(&name).map_or(Ok(true), is_recorded)? {
                folder.remove(&name).doing(&action)?;
            }
        }
        Ok(Self { index, folder, tree: Tree::new(path), size_bytes: 0, used_bytes, clock, ledger, lock })
    }

    /// Whether it has been removed from under us, and is to be opened anew.
    pub fn is_lost(&self) -> bool {
        self.index.check_present().is_err()
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    /// About what so many bytes take in it.
    pub fn cost(bytes: u64) -> u64 {
        bytes + bytes.div_ceil(MAX_SPAN_BYTES / 2) * SPAN_OVERHEAD_BYTES
    }

    /// Call it now and then even with the same space, since others may be filling the disk.
    pub fn resize(&mut self, space: Space, evicted: &mut Evicted) -> Result<()> {
        self.size_bytes = space.size_bytes.saturating_sub(INDEX_BYTES);
        self.adopt(space)?;
        self.make_room(0, evicted).map(drop)
    }

    /// A call that makes all that is here durable. It does not borrow the cache, which can be used meanwhile.
    pub fn syncer(&self) -> Result<impl FnOnce() -> Result<()> + use<>> {
        let file = self.folder.open_file(b"cache.lock", OFlags::RDONLY).doing("sync the cache")?;
        Ok(move || rustix::fs::syncfs(file).doing("sync the cache"))
    }

    /// Keeps whole chunks that the caller has checked. Returns `false` if there is no room to be made.
    pub fn put(
        &mut self,
        content: Content,
        offset: u64,
        bytes: &[u8],
        evicted: &mut Evicted,
    ) -> Result<bool> {
        let (length, key) = (bytes.len() as u64, content.hash.0);
        if length + SPAN_OVERHEAD_BYTES > self.size_bytes
            || !self.make_room(length + SPAN_OVERHEAD_BYTES, evicted)?
        {
            return Ok(false);
        }
        // The rows go first, so that a crash leaves no bytes that nothing counts.
        self.clock += 1;
        self.ledger.on_put(self.clock, length, self.size_bytes);
        let worth = (!self.is_pinned(content)?).then(|| self.ledger.worth(content).0);
        let (range, known) =
            (offset..offset + length, format!("SELECT start, end FROM spans WHERE {TOUCHED}"));
        for gap in self.spans(&known, (key, range.start, range.end))?.ranges.gaps(&range) {
            let extend = "UPDATE spans SET end = ?3, used = ?4, born = ?4, worth = max(worth, ?6)
                WHERE content = ?1 AND start >= ?3 - ?5 AND start < ?2 AND end = ?2";
            let most = MAX_SPAN_BYTES.min(self.size_bytes / 8);
            if self.index.run(extend, (key, gap.start, gap.end, self.clock, most, worth))? == 0 {
                let insert = "INSERT INTO spans VALUES (?1, ?2, ?3, ?4, ?5, ?5, 0, ?6)";
                self.index.run(insert, (key, gap.start, gap.end, content.size, self.clock, worth))?;
                self.used_bytes += SPAN_OVERHEAD_BYTES;
            }
            self.used_bytes += gap.end - gap.start;
        }
        let file = self.folder.open_file(name(content).as_bytes(), OFlags::WRONLY | OFlags::CREATE);
        let written = file.and_then(|file| file.write_all_at(bytes, offset)).doing("write to the cache");
        written.or_else(|error| self.forget(content, evicted).and(Err(error))).map(|()| true)
    }

    /// What is here of the spans that touch a range. That counts as a use of them.
    pub fn touch(&mut self, content: Content, range: &Range<u64>) -> Result<Holding> {
        self.clock += 1;
        // A span that is read piece by piece is used once.
        let statement = format!(
            "UPDATE spans SET used = ?4, uses = uses + (start >= ?2),
                worth = iif(worth NOT NULL, ?5 + ?6 * (uses - (start < ?2 AND uses > 0)), NULL)
            WHERE {TOUCHED} RETURNING start, end"
        );
        let (first, each_further) = self.ledger.worth(content);
        self.spans(&statement, (content.hash.0, range.start, range.end, self.clock, first, each_further))
    }

    /// To be read with [`Reader::read_from`](crate::Reader::read_from).
    pub fn file(&self, content: Content) -> Option<File> {
        self.folder.file(name(content).as_bytes()).ok().map(|(file, _)| file)
    }

    /// It has what [`holding`](Self::holding) says.
    pub fn basis(&self, content: Content) -> Basis {
        self.tree.basis(content, name(content).into_bytes())
    }

    pub fn holding(&self, content: Content) -> Result<Holding> {
        self.spans("SELECT start, end FROM spans WHERE content = ?", [content.hash.0])
    }

    /// The same, but it notices a file that has been removed.
    pub fn checked_holding(&mut self, content: Content, evicted: &mut Evicted) -> Result<Holding> {
        let holding = self.holding(content)?;
        let is_gone = || {
            self.folder
                .file(name(content).as_bytes())
                .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
        };
        if holding.bytes() > 0 && is_gone() {
            return self.forget(content, evicted).map(|()| Holding::default());
        }
        Ok(holding)
    }

    /// Some of the contents with a manifest of which anything is here, the last used first.
    pub fn large_contents(&self, limit: usize) -> Result<Vec<Content>> {
        let query =
            "SELECT content, size FROM spans WHERE size > ? GROUP BY content ORDER BY max(used) DESC LIMIT ?";
        let read = |row: &rusqlite::Row<'_>| Ok(Content { hash: Hash(row.get(0)?), size: row.get(1)? });
        self.index.all(query, (crate::content::MAX_CHUNK_BYTES, limit), read)
    }

    pub fn forget(&mut self, content: Content, evicted: &mut Evicted) -> Result<()> {
        self.folder.remove(name(content).as_bytes()).doing("remove a file from the cache")?;
        let statement = "DELETE FROM spans WHERE content = ? RETURNING end - start";
        for length in self.index.all(statement, [content.hash.0], |row| Ok(row.get::<_, u64>(0)?))? {
            self.used_bytes = self.used_bytes.saturating_sub(length + SPAN_OVERHEAD_BYTES);
        }
        evicted.push((content, 0..content.size));
        Ok(())
    }

    fn spans(&self, query: &str, values: impl rusqlite::Params) -> Result<Holding> {
        let mut holding = Holding::default();
        self.index.each(query, values, |row| {
            holding.add(row.get(0)?..row.get(1)?);
            Ok(())
        })?;
        Ok(holding)
    }
}

fn name(content: Content) -> String {
    content.hash.to_string()
}
