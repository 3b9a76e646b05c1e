//! A stash's values as the cache holds them, and as a share's source shows them. Every call may block.
//!
//! A value is one content, named by a mark and its label. Each piece ends with a hash of that name, its place and its bytes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use longhaul_lar::{Content, Evicted, Hash, Object, Ownership, Remote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::{Receiver, error::TryRecvError};

use crate::fetcher::Fetcher;

/// Its last byte is the format.
const MARK: [u8; 8] = *b"\xffstash\x00\x01";
const CHECK_BYTES: u64 = 32;
const SLOT_BYTES: u64 = 256 << 10;
pub(super) const PIECE_BYTES: u64 = SLOT_BYTES - CHECK_BYTES;
const UNKNOWN_SIZE: u64 = 1 << 42;
const MAX_CHANGES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Label([u8; 24]);

impl Label {
    pub fn of(name: &[u8]) -> Self {
        Self(std::array::from_fn({
            let hash = Hash::of(name);
            move |at| hash.0[at]
        }))
    }

    pub fn random() -> Self {
        Self(rand::random())
    }

    fn name(self) -> Hash {
        Hash(std::array::from_fn(|at| if at < MARK.len() { MARK[at] } else { self.0[at - MARK.len()] }))
    }

    fn named(name: Hash) -> Option<Self> {
        name.0.strip_prefix(&MARK)?.try_into().ok().map(Self)
    }

    /// In the share, whose 256 folders are named after the first byte.
    pub(super) fn path(self) -> Vec<u8> {
        let hex = String::from_iter(self.0.iter().map(|byte| format!("{byte:02x}")));
        format!("{}/{hex}", &hex[..2]).into()
    }

    fn at(path: &[u8]) -> Option<Self> {
        let bytes = path.get(3..)?.chunks(2).map(byte_in).collect::<Option<Vec<_>>>()?;
        Some(Self(bytes.try_into().ok()?)).filter(|label| label.path() == path)
    }

    fn check(self, index: u64, piece: &[u8]) -> blake3::Hash {
        blake3::Hasher::new_keyed(&self.name().0).update(&index.to_le_bytes()).update(piece).finalize()
    }

    fn content(self, size: Option<u64>) -> Content {
        let size = size.map_or(UNKNOWN_SIZE, |size| size + size.div_ceil(PIECE_BYTES) * CHECK_BYTES);
        Content { hash: self.name(), size }
    }

    /// `None` unless it is what was put there.
    fn read(self, file: &File, index: u64, size: u64) -> Option<Bytes> {
        let length = PIECE_BYTES.min(size.checked_sub(index * PIECE_BYTES)?) as usize;
        let mut slot = vec![0; length + CHECK_BYTES as usize];
        file.read_exact_at(&mut slot, index * SLOT_BYTES).ok()?;
        (self.check(index, &slot[..length]) == slot[length..]).then(|| Bytes::from(slot).slice(..length))
    }
}

fn byte_in(digits: &[u8]) -> Option<u8> {
    u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok().filter(|_| digits.len() == 2)
}

fn value_size(content: Content) -> u64 {
    content.size.saturating_sub(content.size.div_ceil(SLOT_BYTES) * CHECK_BYTES)
}

#[derive(Clone)]
pub(crate) struct Shelf {
    fetcher: Arc<Fetcher>,
    changes: Arc<Mutex<Changes>>,
}

struct Changes {
    written: BTreeSet<Label>,
    evictions: Receiver<Arc<Evicted>>,
}

impl Shelf {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        let changes = Changes { written: BTreeSet::new(), evictions: fetcher.cache.evictions() };
        Arc::new(Self { fetcher, changes: Arc::new(Mutex::new(changes)) })
    }

    pub(super) fn cache_bytes(&self) -> u64 {
        self.fetcher.cache.space().size_bytes
    }

    fn objects(&self, first: Label, last: Label) -> Vec<(Label, Object)> {
        let wholes = self.fetcher.cache.if_used(|cache, _| cache.wholes(first.name()..=last.name()));
        let object = |(content, serial): (Content, u64)| {
            let (label, size) = (Label::named(content.hash)?, value_size(content));
            Some((
                label,
                Object { size, tag: Some(format!("{} {serial}", content.hash)), ..Object::default() },
            ))
        };
        wholes.unwrap_or_default().into_iter().filter_map(object).collect()
    }

    /// If it is whole.
    pub(super) fn size(&self, label: Label) -> Option<u64> {
        self.objects(label, label).pop().map(|(_, object)| object.size)
    }

    /// The cache is held throughout, since the value may be replaced.
    pub(super) fn get(&self, label: Label) -> Option<Bytes> {
        let get = self.fetcher.cache.if_used(|cache, _| {
            let Some((content, _)) = cache.wholes(label.name()..=label.name())?.pop() else {
                return Ok(None);
            };
            cache.touch(content, &(0..content.size))?;
            Ok(cache.file(content).and_then(|file| label.read(&file, 0, value_size(content))))
        });
        get.flatten()
    }

    pub(super) fn piece(&self, label: Label, index: u64, size: u64) -> Option<Bytes> {
        let (content, start) = (label.content(Some(size)), index * SLOT_BYTES);
        let open = |cache: &mut longhaul_lar::Cache, _: &mut Evicted| {
            cache.touch(content, &(start..start + SLOT_BYTES)).map(|_| cache.file(content))
        };
        self.fetcher.cache.if_used(open).flatten().and_then(|file| label.read(&file, index, size))
    }

    pub(super) fn put(
        &self,
        label: Label,
        index: u64,
        piece: &[u8],
        size: Option<u64>,
        replaces: bool,
    ) -> Option<()> {
        let (content, slot) = (label.content(size), [piece, label.check(index, piece).as_bytes()].concat());
        let is_last = Some(index * PIECE_BYTES + piece.len() as u64) == size;
        let is_kept = self.fetcher.cache.if_sized(|cache, evicted| {
            if replaces {
                cache.forget(content, &mut Evicted::new())?;
            }
            let is_kept =
                slot.len() as u64 <= SLOT_BYTES && cache.put(content, index * SLOT_BYTES, &slot, evicted)?;
            if is_last {
                cache.set_size(content)?;
            }
            Ok(is_kept)
        });
        let written = &mut self.changes.lock().written;
        written.extend((is_last && written.len() < MAX_CHANGES).then_some(label));
        is_kept?.then_some(())
    }

    pub(super) fn forget(&self, label: Label) -> Option<()> {
        self.fetcher.cache.if_used(|cache, evicted| cache.forget(label.content(None), evicted))
    }
}

impl Remote for Shelf {
    fn address(&self) -> String {
        "the cache".into()
    }

    fn fingerprint(&self) -> Hash {
        Hash::of(&MARK)
    }

    fn ownership(&self) -> Ownership {
        Ownership { uid: 0, gid: 0, umask: 0o077 }
    }

    fn concurrency(&self) -> usize {
        2
    }

    fn list(&self, folder: &[u8]) -> io::Result<Vec<(Vec<u8>, Object)>> {
        let Some(first) = byte_in(folder) else {
            return Ok((0..=u8::MAX).map(|byte| (format!("{byte:02x}").into(), Object::folder())).collect());
        };
        let bound = |rest| Label(std::array::from_fn(|at| if at == 0 { first } else { rest }));
        let objects = self.objects(bound(0), bound(u8::MAX)).into_iter();
        Ok(objects.map(|(label, object)| (label.path().split_off(folder.len() + 1), object)).collect())
    }

    fn stat(&self, path: &[u8]) -> io::Result<Option<Object>> {
        let file =
            || Label::at(path).and_then(|label| self.objects(label, label).pop()).map(|(_, object)| object);
        Ok(byte_in(path).map(|_| Object::folder()).or_else(file))
    }

    fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Box<dyn Read>> {
        let (label, size) = Label::at(path)
            .and_then(|label| Some((label, self.size(label)?)))
            .ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(Reading { shelf: self.clone(), label, size, offset: range.start, rest: Bytes::new() }))
    }

    fn take_changes(&self) -> Vec<Vec<u8>> {
        let Changes { written, evictions } = &mut *self.changes.lock();
        let (mut labels, mut is_all) = (std::mem::take(written), false);
        is_all |= labels.len() >= MAX_CHANGES;
        loop {
            match evictions.try_recv() {
                Ok(evicted) => {
                    labels.extend(evicted.iter().filter_map(|(content, _)| Label::named(content.hash)))
                }
                Err(TryRecvError::Lagged(_)) => is_all = true,
                Err(_) => break,
            }
        }
        if is_all { vec![Vec::new()] } else { labels.into_iter().map(Label::path).collect() }
    }
}

struct Reading {
    shelf: Shelf,
    label: Label,
    size: u64,
    offset: u64,
    /// Of the piece at the offset.
    rest: Bytes,
}

impl Read for Reading {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.rest.is_empty() && self.offset < self.size {
            let piece = self
                .shelf
                .piece(self.label, self.offset / PIECE_BYTES, self.size)
                .ok_or(io::ErrorKind::NotFound)?;
            self.rest = piece.slice((self.offset % PIECE_BYTES) as usize..);
        }
        let count = out.len().min(self.rest.len());
        self.rest.copy_to_slice(&mut out[..count]);
        self.offset += count as u64;
        Ok(count)
    }
}
