//! Where content is put together before it takes its name.
//!
//! A staged file is named by its content, and there is no record of how much of it is there:
//! after a restart each chunk is checked where it lies, so nothing unsynced is ever believed.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags};

use super::disk::STAGING;
use super::flusher::Flusher;
use super::space::{Reservation, Space};
use crate::basis::{Basis, Tree};
use crate::chunker::is_zero;
use crate::content::{Content, Hash};
use crate::error::{Doing, Result};
use crate::folder::{Folder, Stat, set_mode};
use crate::manifest::Extent;
use crate::path::WORK_FOLDER;
use crate::store::read_chunk;

/// Zeros are left unwritten in units of this size, so that small holes stay holes too.
const PAGE_BYTES: u64 = 4096;
const COPY_BYTES: u64 = 1 << 20;
/// A file this large is written back as it arrives, so that its last sync is short.
const WRITE_BEHIND_FROM_BYTES: u64 = 8 << 20;
/// This much of it stays in the page cache.
const KEEP_CACHED_BYTES: u64 = 48 << 20;
/// The kernel frees only whole folios, so the ranges that it is asked to free overlap by one.
const FOLIO_BYTES: u64 = 2 << 20;

/// A shorter run is copied, since sharing it would only scatter the file.
const MIN_CLONE_BYTES: u64 = 256 << 10;

/// Content that a mirror lacks.
#[derive(Clone, Debug)]
pub struct Need {
    pub content: Content,
    /// The size without the holes.
    pub data_bytes: u64,
    /// It came into the catalog at this version or a later one.
    pub since: u64,
    /// One of the paths that wait for it, escaped.
    pub path: String,
    /// What now has its name.
    pub basis: Option<Basis>,
}

/// A mirror's staging folder, for use from any thread.
pub struct Staging {
    pub(super) tree: Arc<Tree>,
    folder: Arc<Folder>,
    space: Space,
    /// The file system's block size, if files on it can share blocks.
    clone_bytes: Option<u64>,
}

/// The path from the mirror's top of something in staging.
pub(super) fn staged_path(name: &str) -> Vec<u8> {
    format!("{WORK_FOLDER}/{STAGING}/{name}").into_bytes()
}

impl Staging {
    pub(super) fn new(tree: Arc<Tree>, folder: Arc<Folder>, clone_bytes: Option<u64>) -> Self {
        Self { tree, folder, space: Space::default(), clone_bytes }
    }

    /// Sets aside the disk space that is still to be written for a need.
    pub fn reserve(&self, need: &Need) -> Result<Reservation> {
        let earlier = || self.folder.stat(need.content.hash.to_string().as_bytes()).ok().flatten();
        let stored_bytes =
            need.content.has_manifest().then(earlier).flatten().map_or(0, |stat| stat.stored_bytes);
        self.space.reserve(&self.folder, need.data_bytes.saturating_sub(stored_bytes))
    }

    /// Lets some content begin from what was staged for an earlier version. Every chunk of it is
    /// checked, as after a restart. Nothing may still be writing to either.
    pub fn inherit(&self, earlier: Hash, content: Content) {
        // If it fails, the content starts from what it has itself, or from nothing.
        let _ = self.folder.rename(
            earlier.to_string().as_bytes(),
            &self.folder,
            content.hash.to_string().as_bytes(),
            false,
        );
    }

    /// Opens the file for some content, keeping what an earlier attempt left in it.
    pub fn open(&self, content: Content, data_bytes: u64) -> Result<Staged> {
        let name = content.hash.to_string();
        let (file, stored_bytes) =
            match self.folder.open_file(name.as_bytes(), OFlags::RDWR | OFlags::CREATE | OFlags::EXCL) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => self.reopen(name.as_bytes()),
                result => result.map(|file| (file, 0)),
            }
            .doing("write it")?;
        file.set_len(content.size).doing("write it")?;
        let write_behind = (data_bytes >= WRITE_BEHIND_FROM_BYTES).then(Mutex::default);
        Ok(Staged { file, resumed: stored_bytes > 0, write_behind, clone_bytes: self.clone_bytes })
    }

    fn reopen(&self, name: &[u8]) -> io::Result<(File, u64)> {
        // It may have been given its final mode just before a crash.
        set_mode(self.folder.handle(name)?, 0o600)?;
        let file = self.folder.open_file(name, OFlags::RDWR)?;
        let stored_bytes = Stat::of(&file)?.stored_bytes.max(1);
        Ok((file, stored_bytes))
    }

    /// Stages content that is a single chunk, which the caller has checked.
    pub fn put(&self, content: Content, bytes: &[u8]) -> Result<()> {
        let staged = self.open(content, content.size)?;
        staged.erase(0, content.size)?;
        staged.write(0, bytes)
    }

    /// Whether an earlier attempt has staged content that is a single chunk.
    pub fn holds(&self, content: Content) -> bool {
        let earlier = self.folder.file(content.hash.to_string().as_bytes());
        earlier.is_ok_and(|(file, stat)| {
            stat.stamp.size == content.size && read_chunk(&file, Extent::whole(content), &mut Vec::new())
        })
    }

    /// What has been staged of some content, to be read with [`Reader::read_from`](crate::Reader::read_from).
    pub fn file(&self, content: Content) -> Option<File> {
        self.folder.file(content.hash.to_string().as_bytes()).ok().map(|(file, _)| file)
    }

    /// The same to copy from. It follows the file to its name.
    pub fn basis(&self, content: Content) -> Basis {
        self.tree.basis(content, staged_path(&content.hash.to_string()))
    }

    /// Copies a staged file to another name in staging, keeping its holes.
    pub(super) fn duplicate(&self, name: &[u8], copy: &[u8]) -> Result<()> {
        let (source, stat) = self.folder.file(name).doing("copy it")?;
        self.folder.remove(copy).doing("copy it")?;
        let file =
            self.folder.open_file(copy, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL).doing("copy it")?;
        if self.clone_bytes.is_some() && rustix::fs::ioctl_ficlone(&file, &source).is_ok() {
            return Ok(());
        }
        file.set_len(stat.stamp.size).doing("copy it")?;
        let copy = Staged { file, resumed: false, write_behind: None, clone_bytes: None };
        each_stored(&source, 0, stat.stamp.size, |offset, bytes| copy.write(offset, bytes))
    }
}

/// A file being put together. Any thread may write to it.
pub struct Staged {
    file: File,
    resumed: bool,
    write_behind: Option<Mutex<Flusher>>,
    clone_bytes: Option<u64>,
}

impl Staged {
    /// Whether an earlier attempt left this extent here. If not, its place is left ready for it.
    pub fn holds(&self, extent: Extent) -> Result<bool> {
        let end = extent.offset + extent.length;
        if !self.resumed
            || crate::source::Medium::next_data(&self.file, extent.offset)
                .doing("read it")?
                .is_none_or(|data| data >= end)
        {
            return Ok(extent.hash.is_none());
        }
        if extent.hash.is_some() && read_chunk(&self.file, extent, &mut Vec::new()) {
            return Ok(true);
        }
        self.erase(extent.offset, end).map(|()| extent.hash.is_none())
    }

    /// Whether a range here could share its blocks with one at `offset` in another file.
    pub fn may_clone(&self, range: &Range<u64>, offset: u64) -> bool {
        self.clone_bytes.is_some_and(|block| offset % block == range.start % block)
            && range.end - range.start >= MIN_CLONE_BYTES
    }

    /// Takes chunks that follow each other from `offset` in another file, sharing its blocks if it can. They are
    /// checked where they then lie, since that file may change. Returns which were right.
    pub fn clone_from(&self, chunks: &[Extent], source: &File, offset: u64) -> Result<Vec<bool>> {
        let (Some(first), Some(last), Some(block)) = (chunks.first(), chunks.last(), self.clone_bytes) else {
            return Ok(vec![false; chunks.len()]);
        };
        let (mut from, mut to, end) = (offset, first.offset, last.offset + last.length);
        // The kernel shares a range only if it begins at a block, and copies it otherwise.
        for stop in [to.next_multiple_of(block).min(end), end - end % block, end] {
            while let length @ 1.. = stop.saturating_sub(to) as usize
                && rustix::fs::copy_file_range(source, Some(&mut from), &self.file, Some(&mut to), length)
                    .is_ok_and(|copied| copied > 0)
            {}
        }
        let mut bytes = Vec::new();
        let check = |chunk: &Extent| {
            bytes.clear();
            let is_right = read_chunk(&self.file, *chunk, &mut bytes);
            if is_right {
                Ok(true)
            } else {
                self.wipe(chunk.offset, chunk.offset + chunk.length).map(|()| false)
            }
        };
        chunks.iter().map(check).collect()
    }

    /// Writes bytes that the caller has checked, to a place that holds only zeros.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (mut run, mut at) = (0, 0);
        while at < bytes.len() {
            let next = bytes.len().min(at + (PAGE_BYTES - (offset + at as u64) % PAGE_BYTES) as usize);
            if is_zero(&bytes[at..next]) {
                self.file.write_all_at(&bytes[run..at], offset + run as u64).doing("write it")?;
                run = next;
            }
            at = next;
        }
        self.file.write_all_at(&bytes[run..], offset + run as u64).doing("write it")?;
        if let Some(flusher) = &self.write_behind {
            // On dirty pages this advice starts the write-back. On those written a while ago it frees
            // them for the next blocks, so that a large file does not push all else out of memory.
            let length = bytes.len() as u64;
            let behind = offset.checked_sub(KEEP_CACHED_BYTES).map(|start| (start, length + FOLIO_BYTES));
            for (start, length) in behind.into_iter().chain([(offset, length)]) {
                let _ =
                    rustix::fs::fadvise(&self.file, start, std::num::NonZero::new(length), Advice::DontNeed);
            }
            flusher.lock().on_written(&self.file, length).doing("write it")?;
        }
        Ok(())
    }

    /// Call it once every extent is written. A large file is synced here, on the caller's thread,
    /// so that it does not hold up the mirror's.
    pub fn finish(&self) -> Result<()> {
        self.write_behind
            .as_ref()
            .map_or(Ok(()), |flusher| flusher.lock().finish(&self.file))
            .doing("write it")
    }

    fn erase(&self, start: u64, end: u64) -> Result<()> {
        if self.resumed { self.wipe(start, end) } else { Ok(()) }
    }

    fn wipe(&self, start: u64, end: u64) -> Result<()> {
        each_stored(&self.file, start, end, |offset, bytes| {
            if is_zero(bytes) {
                Ok(())
            } else {
                self.file.write_all_at(&vec![0; bytes.len()], offset).doing("write it")
            }
        })
    }
}

/// Reads a range in pieces, skipping its holes.
fn each_stored(
    file: &File,
    start: u64,
    end: u64,
    mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut offset, mut buffer) = (start, Vec::new());
    while let Some(data) =
        crate::source::Medium::next_data(file, offset).doing("read it")?.filter(|&data| data < end)
    {
        let hole = rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(data)).unwrap_or(end).max(data + 1);
        offset = end.min(hole).min(data + COPY_BYTES);
        buffer.resize((offset - data) as usize, 0);
        file.read_exact_at(&mut buffer, data).doing("read it")?;
        visit(data, &buffer)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resumed_file_keeps_what_is_right_and_loses_what_is_not() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Arc::new(Folder::open(scratch.path()).unwrap());
        let staging = Staging::new(Tree::new(scratch.path()), folder, None);
        let (ones, mostly_zeros) = (vec![1; 200_000], [vec![0; 199_999], vec![2]].concat());
        let chunk = |offset, bytes: &[u8]| Extent { offset, length: 200_000, hash: Some(Hash::of(bytes)) };
        let content = Content { hash: Hash::of(b"manifest"), size: 800_000 };
        let path = scratch.path().join(content.hash.to_string());
        staging.open(content, 600_000).unwrap().write(0, &vec![1; 600_000]).unwrap();
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o400)).unwrap();

        let staged = staging.open(content, 600_000).unwrap();
        assert!(staged.holds(chunk(0, &ones)).unwrap());
        assert!(!staged.holds(chunk(200_000, &mostly_zeros)).unwrap());
        assert!(staged.holds(Extent { hash: None, ..chunk(400_000, &[]) }).unwrap());
        assert!(!staged.holds(chunk(600_000, &ones)).unwrap());
        staged.write(200_000, &mostly_zeros).unwrap();
        assert!(std::fs::read(path).unwrap() == [ones, mostly_zeros, vec![0; 400_000]].concat());
    }
}
