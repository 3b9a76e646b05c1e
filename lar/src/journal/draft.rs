//! The bytes that a site has written, each file's in a plain file of the journal.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use rustix::fs::OFlags;

use crate::chunker::{digest, is_zero};
use crate::content::{Content, Hash};
use crate::error::{Doing, Result};
use crate::folder::{Folder, copy_data};
use crate::manifest::Page;

const EXTENSION: &str = ".draft";
/// Zeros in aligned runs of this size are not stored when a file is copied in.
const GRAIN_BYTES: usize = 64 << 10;

/// Its file is deleted with its last holder, unless the journal on the disk names it.
#[derive(Clone, Debug)]
pub struct Draft(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    id: u64,
    folder: Arc<Folder>,
    size: AtomicU64,
    stored_bytes: AtomicU64,
    /// It begins at random, so that no [state](Draft::state) comes again after a restart.
    writes: AtomicU64,
    /// It is being sent, so a write goes to a copy.
    is_frozen: AtomicBool,
    is_named: AtomicBool,
    /// A state of it, and the name of its bytes then.
    digested: parking_lot::Mutex<Option<(Content, Content)>>,
}

impl PartialEq for Draft {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Eq for Draft {}

impl Drop for Inner {
    fn drop(&mut self) {
        if !self.is_named.load(SeqCst) {
            // If it stays, it goes when the journal is next opened.
            let _ = self.folder.remove(name(self.id).as_bytes());
        }
    }
}

fn name(id: u64) -> String {
    format!("{id:016x}{EXTENSION}")
}

pub(super) fn id_in(name: &[u8]) -> Option<u64> {
    u64::from_str_radix(std::str::from_utf8(name).ok()?.strip_suffix(EXTENSION)?, 16).ok()
}

impl Draft {
    pub(super) fn create(folder: &Arc<Folder>) -> io::Result<Self> {
        Self::open(folder, rand::random_range(1..u64::MAX), OFlags::CREATE | OFlags::EXCL)
    }

    /// With no `flags`, it is one that the journal on the disk names.
    pub(super) fn open(folder: &Arc<Folder>, id: u64, flags: OFlags) -> io::Result<Self> {
        let file = folder.open_file(name(id).as_bytes(), OFlags::RDWR | flags)?;
        let draft = Self(Arc::new(Inner {
            id,
            folder: folder.clone(),
            size: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(0),
            writes: AtomicU64::new(rand::random()),
            is_frozen: AtomicBool::new(false),
            is_named: AtomicBool::new(flags.is_empty()),
            digested: parking_lot::Mutex::default(),
        }));
        draft.measure(&file).map(|()| draft)
    }

    pub(super) fn id(&self) -> u64 {
        self.0.id
    }

    pub fn size(&self) -> u64 {
        self.0.size.load(SeqCst)
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.0.stored_bytes.load(SeqCst)
    }

    /// It differs after each write, and is no hash of the bytes.
    pub fn state(&self) -> Content {
        let numbers = [self.0.id, self.0.writes.load(SeqCst)].map(u64::to_le_bytes);
        Content { hash: Hash::of(numbers.as_flattened()), size: self.size() }
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.0.is_frozen.load(SeqCst)
    }

    pub(super) fn freeze(&self) {
        self.0.is_frozen.store(true, SeqCst);
    }

    pub(super) fn set_named(&self, is_named: bool) {
        self.0.is_named.store(is_named, SeqCst);
    }

    fn file(&self) -> io::Result<File> {
        self.0.folder.open_file(name(self.0.id).as_bytes(), OFlags::RDWR)
    }

    fn measure(&self, file: &File) -> io::Result<()> {
        let metadata = file.metadata()?;
        self.0.size.store(metadata.len(), SeqCst);
        self.0.stored_bytes.store(metadata.len().min(metadata.blocks() * 512), SeqCst);
        Ok(())
    }

    fn change(&self, change: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        self.0.writes.fetch_add(1, SeqCst);
        let changed = self.file().and_then(|file| change(&file).and(self.measure(&file)));
        changed.doing("write to the journal")
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change(|file| file.write_all_at(bytes, offset))
    }

    pub fn resize(&self, size: u64) -> Result<()> {
        self.change(|file| file.set_len(size))
    }

    /// Like a write to a part that is still a hole.
    pub fn fill(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let grains = (offset..).step_by(GRAIN_BYTES).zip(bytes.chunks(GRAIN_BYTES));
        self.change(|file| {
            grains.filter(|it| !is_zero(it.1)).try_for_each(|(at, grain)| file.write_all_at(grain, at))
        })
    }

    /// Comes to hold the start of another.
    pub fn copy_from(&self, other: &Self, size: u64) -> Result<()> {
        self.change(|file| copy_data(&other.file()?, file, size))
    }

    /// Fewer bytes, if it has just been cut short.
    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let (mut bytes, mut done) = (vec![0; (range.end - range.start) as usize], 0);
        let file = self.file().doing("read the journal")?;
        while let more @ 1.. =
            file.read_at(&mut bytes[done..], range.start + done as u64).doing("read the journal")?
        {
            done += more;
        }
        bytes.truncate(done);
        Ok(bytes)
    }

    pub fn sync(&self) -> Result<()> {
        self.file().and_then(|file| file.sync_data()).doing("sync the journal")
    }

    /// The name of its bytes, and their manifest.
    pub fn digest(&self) -> Result<(Content, Vec<Page>)> {
        let (file, mut pages) = (self.file().doing("read the journal")?, Vec::new());
        let keep = |page: &Page| {
            pages.push(page.clone());
            Ok(())
        };
        let state = self.state();
        let content = digest(&file, state.size, keep, |_| Ok(()))?.content;
        *self.0.digested.lock() = Some((state, content));
        Ok((content, pages))
    }

    /// The name of its bytes in that [state](Self::state), if they have been [digested](Self::digest).
    pub fn content_in(&self, state: Content) -> Option<Content> {
        self.0.digested.lock().filter(|(then, _)| *then == state).map(|(_, content)| content)
    }
}
