//! Where an origin gathers the content of a branch's changes before it makes them.
//!
//! Each site has a file for each content. Nothing here is synced or believed: a file is hashed before it is used, and
//! one that is missing or wrong is sent again. So an upload goes on where it was after any interruption.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use crate::content::{Content, Hash, MAX_CHUNK_BYTES};
use crate::delta;
use crate::entry::MAX_FILE_BYTES;
use crate::error::{Doing, Result};
use crate::finder::Finder;
use crate::folder::{Folder, absent_as_none, available_bytes, create_private};
use crate::manifest::{Extent, Walk};
use crate::path::shown;
use crate::store::{Presence, Reader, read_chunk};

const EXTENSION: &str = ".part";
/// What nobody has added to for this long is given up.
const KEEPING_TIME: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const RESERVE_BYTES: u64 = 64 << 20;
/// How far on each side of its likely place a changed chunk's old bytes are looked for.
const SLACK_BYTES: u64 = 32 << 10;
const MAX_OLD_BYTES: u64 = MAX_CHUNK_BYTES + 2 * SLACK_BYTES;
/// The old version's chunks are known this far on each side of those that are offered.
const REACH_BYTES: u64 = 1 << 30;
const MAX_PLACES_TRIED: usize = 4;
/// What one offer may spend on a chunk index that is behind, as a large share's is at first.
const INDEXING_TIME: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Inbox(PathBuf);

/// An offered chunk that has to be sent.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Lack {
    /// Its place in the offer.
    #[prost(uint32, tag = "1")]
    pub index: u32,
    /// Of the old version's bytes in that range, if there are any.
    #[prost(bytes = "vec", tag = "2")]
    pub signature: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub old_offset: u64,
    #[prost(uint64, tag = "4")]
    pub old_length: u64,
}

/// Some of a content's bytes.
pub struct Slice<'a> {
    pub content: Content,
    pub range: Range<u64>,
    pub bytes: &'a [u8],
    /// If present, `bytes` are a delta from this range of that content, and lead to that hash.
    pub basis: Option<(Content, Range<u64>, Hash)>,
}

fn name(site: &str, content: Content) -> Vec<u8> {
    format!("{site}.{}.{}{EXTENSION}", content.hash, content.size).into()
}

fn is_within(content: Content, offset: u64, length: u64) -> bool {
    content.size <= MAX_FILE_BYTES
        && length <= MAX_CHUNK_BYTES
        && offset.saturating_add(length) <= content.size
}

impl Inbox {
    /// The folder is made when first needed.
    pub fn new(path: &Path) -> Self {
        Self(path.into())
    }

    pub(super) fn folder(&self) -> Result<Folder> {
        let make = |_| create_private(&self.0).and_then(|()| Folder::open(&self.0));
        Folder::open(&self.0).or_else(make).doing(format_args!("use {}", shown(&self.0)))
    }

    fn create(&self, site: &str, content: Content) -> Result<File> {
        let folder = self.folder()?;
        let open = || {
            let file = folder.open_file(&name(site, content), OFlags::RDWR | OFlags::CREATE)?;
            if available_bytes(&rustix::fs::fstatvfs(&file)?).is_some_and(|bytes| bytes < RESERVE_BYTES) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            file.set_len(content.size).map(|()| file)
        };
        open().doing(format_args!("write to {}", shown(&self.0)))
    }

    /// Takes the offered chunks from the share as far as it has them, and says which are lacking. `like` is the old
    /// version, if there is one.
    pub fn offer(
        &self,
        reader: &mut Reader<'_>,
        site: &str,
        content: Content,
        like: Option<Content>,
        chunks: &[Extent],
    ) -> Result<Vec<Lack>> {
        let fits = |chunk: &Extent| is_within(content, chunk.offset, chunk.hash.map_or(0, |_| chunk.length));
        if !chunks.iter().all(fits) {
            return Err(io::Error::from(io::ErrorKind::InvalidInput)).doing("take an offer");
        }
        let file = self.create(site, content)?;
        let old = like.map_or(Ok(HashMap::new()), |like| offsets_near(reader, like, chunks))?;
        let mut finder = Finder::new(reader.store().reader()?, true);
        let deadline = Instant::now() + INDEXING_TIME;
        while content.has_manifest() && !finder.catch_up()? && Instant::now() < deadline {}
        // `shift` is how much further on the old version has the last chunk that it has in common with the new.
        let (mut lacks, mut shift, mut bytes) = (Vec::new(), 0, Vec::new());
        for (index, chunk) in (0..).zip(chunks) {
            let Some(hash) = chunk.hash else { continue };
            let known = like.zip(old.get(&hash).copied());
            shift = known.map_or(shift, |(_, offset)| offset.wrapping_sub(chunk.offset) as i64);
            bytes.clear();
            if read_chunk(&file, *chunk, &mut bytes) {
                continue;
            }
            let elsewhere = match known {
                None if content.has_manifest() => finder.places(hash)?,
                _ => vec![(Content { hash, size: chunk.length }, 0)],
            };
            if read_held(reader, *chunk, known, elsewhere, &mut bytes)? {
                file.write_all_at(&bytes, chunk.offset).doing(format_args!("write to {}", shown(&self.0)))?;
                continue;
            }
            let lack = match like {
                Some(like) => sign(reader, like, chunk.offset.saturating_add_signed(shift), chunk.length)?,
                None => Lack::default(),
            };
            lacks.push(Lack { index, ..lack });
        }
        Ok(lacks)
    }

    /// Returns the places among the slices of the deltas that do not fit.
    pub fn put(&self, reader: &mut Reader<'_>, site: &str, slices: &[Slice<'_>]) -> Result<Vec<u32>> {
        let (mut misfits, mut open) = (Vec::new(), None);
        for (index, Slice { content, range, bytes, basis }) in (0..).zip(slices) {
            let (length, mut old) = (range.end - range.start, Vec::new());
            if !is_within(*content, range.start, length) {
                return Err(io::Error::from(io::ErrorKind::InvalidInput)).doing("take a piece");
            }
            let mut patched = None;
            if let Some((like, from, hash)) = basis {
                reader.read(like.hash, from.start, MAX_OLD_BYTES.min(from.end - from.start), &mut old)?;
                patched = delta::patch(&old, bytes, length as usize).filter(|it| Hash::of(it) == *hash);
                if patched.is_none() {
                    misfits.push(index);
                    continue;
                }
            }
            let file = open.take().filter(|(of, _)| of == content).map(|(_, file)| file);
            let file = file.map_or_else(|| self.create(site, *content), Ok)?;
            let written = file.write_all_at(patched.as_deref().unwrap_or(bytes), range.start);
            written.doing(format_args!("write to {}", shown(&self.0)))?;
            open = Some((*content, file));
        }
        Ok(misfits)
    }

    /// Takes out a content that was sent as plain bytes with their own hash, if it has all come.
    pub fn take(&self, site: &str, content: Content) -> Result<Option<Vec<u8>>> {
        let (mut bytes, whole) = (Vec::new(), Extent::whole(content));
        let is_whole = self.file(site, content)?.is_some_and(|file| read_chunk(&file, whole, &mut bytes));
        self.remove(site, content);
        Ok(is_whole.then_some(bytes))
    }

    pub(super) fn file(&self, site: &str, content: Content) -> Result<Option<File>> {
        let file = absent_as_none(self.folder()?.file(&name(site, content))).doing("read the inbox")?;
        Ok(file.filter(|(_, stat)| stat.stamp.size == content.size).map(|(file, _)| file))
    }

    pub(super) fn remove(&self, site: &str, content: Content) {
        // What stays is swept up later.
        let _ = self.folder().map(|folder| folder.remove(&name(site, content)));
    }

    /// Removes the uploads that have been given up. Call it now and then.
    pub fn sweep(&self) {
        let Ok(folder) = Folder::open(&self.0) else { return };
        for name in
            folder.list().unwrap_or_default().iter().filter(|name| name.ends_with(EXTENSION.as_bytes()))
        {
            if folder.stat(name).is_ok_and(|stat| stat.and_then(|it| it.stamp.age()) > Some(KEEPING_TIME)) {
                let _ = folder.remove(name);
            }
        }
    }

    /// Notes that a batch is being made, and says whether it was already. A loss of power may forget that.
    pub(super) fn begin(&self, site: &str, sequence: u64) -> bool {
        let (name, mark) = (format!("{site}.begun"), sequence.to_be_bytes());
        let was_begun = self.note(&name).is_ok_and(|note| note == mark);
        // Not by truncating it, after which some file systems write it out at once.
        if let Ok(folder) = self.folder() {
            let file = folder.open_file(name.as_bytes(), OFlags::WRONLY | OFlags::CREATE);
            let _ = file.and_then(|file| file.write_all_at(&mark, 0));
        }
        was_begun
    }

    fn note(&self, name: &str) -> io::Result<Vec<u8>> {
        absent_as_none(std::fs::read(self.0.join(name))).map(Option::unwrap_or_default)
    }

    /// The message that has been [kept](Self::keep_note) under a name, or else the default.
    pub fn message<T: prost::Message + Default>(&self, name: &str) -> Result<T> {
        let message = self.note(name).and_then(|note| T::decode(&note[..]).map_err(io::Error::other));
        message.doing(format_args!("read {}", shown(&self.0.join(name))))
    }

    /// A small record that outlasts a loss of power.
    pub fn keep_note(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (folder, draft) = (self.folder()?, format!("{name}.new"));
        let write = || {
            let file = folder.open_file(draft.as_bytes(), OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
            file.write_all_at(bytes, 0).and_then(|()| file.sync_data())?;
            folder.rename(draft.as_bytes(), &folder, name.as_bytes(), true)?;
            File::from(folder.readable()?).sync_all()
        };
        write().doing(format_args!("write to {}", shown(&self.0)))
    }
}

/// Where `like` has each of its chunks that lie within reach of the offered ones.
fn offsets_near(reader: &Reader<'_>, like: Content, chunks: &[Extent]) -> Result<HashMap<Hash, u64>> {
    let [first, last] = [chunks.first(), chunks.last()].map(|chunk| chunk.map_or(0, |it| it.offset));
    let mut walk = Walk::new(like, first.saturating_sub(REACH_BYTES));
    let extents = walk.until(last + REACH_BYTES, |hash| reader.page(hash))?;
    Ok(extents.iter().filter_map(|extent| Some((extent.hash?, extent.offset))).collect())
}

/// Reads a chunk into `bytes` from its `known` place in the old version, or from one of the first places `elsewhere`
/// that the share holds. Returns whether any had it.
fn read_held(
    reader: &mut Reader<'_>,
    chunk: Extent,
    known: Option<(Content, u64)>,
    elsewhere: Vec<(Content, u64)>,
    bytes: &mut Vec<u8>,
) -> Result<bool> {
    let mut places = Vec::from_iter(known);
    for place in elsewhere {
        if places.len() < MAX_PLACES_TRIED && reader.presence(place.0)? == Presence::Held {
            places.push(place);
        }
    }
    for (source, offset) in places {
        bytes.clear();
        if reader.read(source.hash, offset, chunk.length, bytes)? && Some(Hash::of(bytes)) == chunk.hash {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The sums of the old bytes around `likely`, against which a chunk of that length can be sent as a delta.
fn sign(reader: &mut Reader<'_>, like: Content, likely: u64, length: u64) -> Result<Lack> {
    let range = match like.has_manifest() {
        true => {
            likely.saturating_sub(SLACK_BYTES).min(like.size)..like.size.min(likely + length + SLACK_BYTES)
        }
        false => 0..if likely < like.size { like.size } else { 0 },
    };
    let (old_offset, old_length, mut old) = (range.start, range.end - range.start, Vec::new());
    reader.read(like.hash, old_offset, old_length, &mut old)?;
    Ok(delta::signature(&old)
        .map(|signature| Lack { index: 0, signature, old_offset, old_length })
        .unwrap_or_default())
}
