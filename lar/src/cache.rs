//! Content that no mirror here wants, kept within a size for whoever may ask for it again.
//!
//! Each content has one sparse file, and a row for each span of it that is there. The spans used longest
//! ago go first. Nothing is synced: every chunk is checked when it is read, and a cache that does not
//! add up is emptied.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, FlockOperation, OFlags};

use crate::basis::{Basis, Tree};
use crate::content::{Content, Hash};
use crate::error::{Doing, Error, Result};
use crate::folder::Folder;
use crate::path::shown;
use crate::state::{Index, discard_state};
use crate::table::Holding;

const SCHEMA: &str = "
    CREATE TABLE spans (content BLOB NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
        size INTEGER NOT NULL, used INTEGER NOT NULL, PRIMARY KEY (content, start)) WITHOUT ROWID;
    CREATE INDEX spans_by_use ON spans (used);";
const TUNING: &str =
    "PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 64; PRAGMA journal_size_limit = 262144;
    PRAGMA cache_size = -2048";
/// What the index takes beyond its rows: mostly its write-ahead log.
const INDEX_BYTES: u64 = 384 << 10;
/// What a span takes beyond its length: a partly used page of the disk, and its row.
const SPAN_OVERHEAD_BYTES: u64 = 4096 + 128;
/// Chunks that come one after another share a span up to this size.
const MAX_SPAN_BYTES: u64 = 1 << 20;

pub struct Cache {
    index: Index,
    folder: Folder,
    tree: Arc<Tree>,
    size_bytes: u64,
    used_bytes: u64,
    /// Counts uses.
    clock: u64,
    _lock: File,
}

/// What has been evicted.
pub type Evicted = Vec<(Content, Range<u64>)>;

impl Cache {
    /// The folder is the cache's own. It holds nothing more until it is [resized](Self::resize).
    pub fn open(path: &Path) -> Result<Self> {
        let action = format!("use the cache {}", shown(path));
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path).doing(&action)?;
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
            Ok((index, bytes + spans * SPAN_OVERHEAD_BYTES, clock))
        };
        let (index, used_bytes, clock) = match load() {
            Err(Error::Damaged(_)) => discard_state(&state).and_then(|()| load()),
            loaded => loaded,
        }?;
        for name in folder.list().doing(&action)? {
            let is_recorded = |hash: Hash| index.exists("SELECT 1 FROM spans WHERE content = ?", [hash.0]);
            if !Hash::from_hex(&name).map_or(Ok(true), is_recorded)? {
                folder.remove(&name).doing(&action)?;
            }
        }
        Ok(Self { index, folder, tree: Tree::new(path), size_bytes: 0, used_bytes, clock, _lock: lock })
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn resize(&mut self, size_bytes: u64, evicted: &mut Evicted) -> Result<()> {
        self.size_bytes = size_bytes.saturating_sub(INDEX_BYTES);
        self.make_room(0, evicted)
    }

    /// Keeps whole chunks that the caller has checked. Returns `false` if they can never fit.
    pub fn put(
        &mut self,
        content: Content,
        offset: u64,
        bytes: &[u8],
        evicted: &mut Evicted,
    ) -> Result<bool> {
        let (length, key) = (bytes.len() as u64, content.hash.0);
        if length + SPAN_OVERHEAD_BYTES > self.size_bytes {
            return Ok(false);
        }
        self.make_room(length + SPAN_OVERHEAD_BYTES, evicted)?;
        // The rows go first, so that a crash leaves no bytes that nothing counts.
        self.clock += 1;
        let known = self.use_spans(content, &(offset..offset + length))?;
        for gap in known.ranges.gaps(&(offset..offset + length)) {
            let extend = "UPDATE spans SET end = ?3, used = ?4
                WHERE content = ?1 AND start >= ?3 - ?5 AND start < ?2 AND end = ?2";
            let most = MAX_SPAN_BYTES.min(self.size_bytes / 8);
            if self.index.run(extend, (key, gap.start, gap.end, self.clock, most))? == 0 {
                self.index.run(
                    "INSERT INTO spans VALUES (?, ?, ?, ?, ?)",
                    (key, gap.start, gap.end, content.size, self.clock),
                )?;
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
        self.use_spans(content, range)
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

    fn use_spans(&self, content: Content, range: &Range<u64>) -> Result<Holding> {
        let statement = "UPDATE spans SET used = ?4 WHERE content = ?1 AND start < ?3 AND end > ?2
            AND start >= coalesce((SELECT max(start) FROM spans WHERE content = ?1 AND start <= ?2), 0)
            RETURNING start, end";
        self.spans(statement, (content.hash.0, range.start, range.end, self.clock))
    }

    fn spans(&self, query: &str, values: impl rusqlite::Params) -> Result<Holding> {
        let mut holding = Holding::default();
        self.index.each(query, values, |row| {
            holding.add(row.get(0)?..row.get(1)?);
            Ok(())
        })?;
        Ok(holding)
    }

    fn make_room(&mut self, bytes: u64, evicted: &mut Evicted) -> Result<()> {
        while self.used_bytes + bytes > self.size_bytes {
            let oldest = "SELECT content, size, start, end FROM spans ORDER BY used LIMIT 1";
            let read = |row: &rusqlite::Row<'_>| {
                Ok((Content { hash: Hash(row.get(0)?), size: row.get(1)? }, row.get(2)?..row.get(3)?))
            };
            match self.index.one(oldest, [], read)? {
                Some((content, span)) => self.evict(content, span, evicted)?,
                None => return Ok(()),
            }
        }
        Ok(())
    }

    fn evict(&mut self, content: Content, span: Range<u64>, evicted: &mut Evicted) -> Result<()> {
        let around =
            "SELECT (SELECT end FROM spans WHERE content = ?1 AND start < ?2 ORDER BY start DESC LIMIT 1),
            (SELECT min(start) FROM spans WHERE content = ?1 AND start > ?2)";
        let [before, after] = self.index.numbers(around, (content.hash.0, span.start))?;
        // From neighbour to neighbour, since only whole pages are freed.
        let end = if after == 0 { content.size.next_multiple_of(4096) } else { after };
        let punch = |file| {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            Ok(rustix::fs::fallocate(file, flags, before, end.saturating_sub(before))?)
        };
        let is_alone = (before, after) == (0, 0);
        if is_alone
            || self.folder.open_file(name(content).as_bytes(), OFlags::WRONLY).and_then(punch).is_err()
        {
            return self.forget(content, evicted);
        }
        self.index.run("DELETE FROM spans WHERE content = ? AND start = ?", (content.hash.0, span.start))?;
        self.used_bytes = self.used_bytes.saturating_sub(span.end - span.start + SPAN_OVERHEAD_BYTES);
        evicted.push((content, span));
        Ok(())
    }
}

fn name(content: Content) -> String {
    content.hash.to_string()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    const CHUNK: u64 = 70_001;

    fn content(number: u8) -> Content {
        Content { hash: Hash::of(&[number]), size: 1000 * CHUNK }
    }

    fn open(path: &Path) -> Cache {
        let mut cache = Cache::open(path).unwrap();
        cache.resize(4 << 20, &mut Vec::new()).unwrap();
        cache
    }

    #[test]
    fn a_long_stream_stays_within_the_size_and_spares_what_is_in_use() {
        let scratch = tempfile::tempdir().unwrap();
        let (mut cache, mut told, bytes) = (open(scratch.path()), Holding::default(), [7; CHUNK as usize]);
        cache.put(content(1), 0, &bytes, &mut Vec::new()).unwrap();
        for start in (0..1000).map(|chunk| (chunk ^ 1) * CHUNK) {
            let mut evicted = Vec::new();
            assert!(cache.put(content(2), start, &bytes, &mut evicted).unwrap());
            evicted.into_iter().for_each(|(_, range)| told.ranges.remove(range));
            told.add(start..start + CHUNK);
            assert!(cache.touch(content(1), &(5..9)).unwrap().covers(&(0..CHUNK)));
        }
        let on_disk = |number| cache.file(content(number)).unwrap().metadata().unwrap().blocks() * 512;
        assert!(on_disk(1) + on_disk(2) <= 4 << 20 && told.bytes() > 3 << 20);
        let used_bytes = cache.used_bytes();
        drop(cache);
        let cache = open(scratch.path());
        assert_eq!((cache.used_bytes(), cache.holding(content(2)).unwrap()), (used_bytes, told));
    }

    #[test]
    fn a_damaged_index_empties_the_cache_and_touches_no_other_file() {
        let scratch = tempfile::tempdir().unwrap();
        open(scratch.path()).put(content(1), 0, b"bytes", &mut Vec::new()).unwrap();
        ["index.db", "notes.txt"]
            .iter()
            .for_each(|name| std::fs::write(scratch.path().join(name), [1; 9000]).unwrap());
        let cache = open(scratch.path());
        assert!(
            cache.file(content(1)).is_none()
                && cache.used_bytes() == 0
                && scratch.path().join("notes.txt").exists()
        );
        assert!(
            Cache::open(scratch.path()).is_err_and(|error| error.to_string().contains("another longhaul"))
        );
    }
}
