//! The second half of a scan: reads the changed files, in parallel, and publishes them in batches.
//!
//! A file is published only if its stamp was the same before it was read and a while after its
//! last change. Otherwise it is busy, and the catalog keeps the version before.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rayon::prelude::*;

use super::watch::Watcher;
use super::{Note, Origin};
use crate::chunker::{Digest, digest};
use crate::entry::{File, Kind, kept_as};
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, Stat, is_absent};
use crate::path::{escape, join};
use crate::progress::Progress;
use crate::source::Directory;
use crate::state::{Held, Index, Key, Owner};

const MAX_BATCH_FILES: usize = 2048;
/// A batch ends at this size, once it has work for every thread.
const MAX_BATCH_BYTES: u64 = 64 << 20;
/// How often a large file is checked for changes while it is read.
const RECHECK_BYTES: u64 = 32 << 20;

/// How long a file must have been left alone.
#[derive(Clone, Copy)]
pub(super) struct Calm {
    pub(super) time: Duration,
    /// Wait out the rest of that time, instead of leaving a younger file for a later scan.
    pub(super) awaited: bool,
    /// Its writer must also have closed it.
    pub(super) closed: bool,
}

/// What the threads that read one batch share.
struct Batch<'a> {
    top: &'a Folder,
    calm: Calm,
    index: Mutex<&'a mut Index>,
    progress: &'a Progress,
    watcher: Option<&'a Watcher>,
    /// By inode, so that a file is read once however many of its names are in the batch.
    links: Mutex<HashMap<u64, SharedReading>>,
}

struct Job {
    row: i64,
    parent: Key,
    name: Vec<u8>,
    size: u64,
    /// Its stamp is not to be trusted.
    doubted: bool,
}

/// `None` if the file changed meanwhile.
pub(super) type Reading = Result<Option<(Digest, Stat)>>;
type SharedReading = Arc<Mutex<Option<(Digest, Stat)>>>;

impl Origin {
    /// Publishes the next batch of listed files. Returns `false` if there was none.
    pub(super) fn hash_batch(&mut self, top: &Directory, calm: Calm) -> Result<bool> {
        let jobs = self.next_jobs()?;
        let Some(last) = jobs.last() else { return Ok(false) };
        self.index.run("DELETE FROM unhashed WHERE rowid <= ?", [last.row])?;
        let mut paths = Vec::new();
        for group in jobs.chunk_by(|a, b| a.parent == b.parent) {
            let folder = self.index.held_path(group[0].parent)?;
            paths.extend(group.iter().map(|job| folder.as_ref().map(|folder| join(folder, &job.name))));
        }
        let work: Vec<_> = jobs.iter().zip(paths).filter_map(|(job, path)| Some((job, path?))).collect();
        let readings = match top {
            Directory::Local(top) => self.read_files(top, &work, calm),
            Directory::Remote(prefix) => {
                self.read_objects(top, prefix, &Vec::from_iter(work.iter().map(|(_, path)| &path[..])), calm)?
            }
        };
        for ((job, path), reading) in work.iter().zip(readings) {
            match reading {
                Ok(Some((digest, stat))) => self.publish_file(job, path, digest, &stat)?,
                Ok(None) => self.note(job.parent, &job.name, Note::Busy)?,
                Err(Error::Io { cause, .. }) if is_absent(&cause) => {
                    self.changes.add(job.parent, &job.name, Instant::now());
                }
                Err(Error::Io { cause, .. }) => self.note(job.parent, &job.name, Note::unreadable(&cause))?,
                Err(error) => return Err(error),
            }
        }
        self.unhashed = [
            self.unhashed[0].saturating_sub(jobs.len() as u64),
            self.unhashed[1].saturating_sub(jobs.iter().map(|job| job.size).sum()),
        ];
        Ok(true)
    }

    /// Whether it is of small, local files alone.
    pub(super) fn is_next_batch_quick(&self, top: &Directory) -> Result<bool> {
        let query = "SELECT total(size) FROM (SELECT size FROM unhashed ORDER BY rowid LIMIT ?)";
        let [bytes] = self.index.numbers(query, [MAX_BATCH_FILES])?;
        Ok(matches!(top, Directory::Local(_)) && bytes < MAX_BATCH_BYTES)
    }

    fn read_files(&mut self, top: &Folder, work: &[(&Job, Vec<u8>)], calm: Calm) -> Vec<Reading> {
        let (index, watcher) = (Mutex::new(&mut self.index), self.watcher.as_ref());
        let batch = Batch { top, calm, index, progress: &self.progress, watcher, links: Mutex::default() };
        let mut readings: Vec<Reading> =
            work.par_iter().with_max_len(16).map(|(job, path)| batch.read(job, path)).collect();
        if calm.awaited {
            await_calm(top, calm.time, work.iter().map(|(_, path)| &path[..]).zip(&mut readings));
        }
        readings
    }

    fn next_jobs(&self) -> Result<Vec<Job>> {
        let query = "SELECT rowid, parent, name, size, doubted FROM unhashed ORDER BY rowid LIMIT ?";
        let mut jobs = self.index.all(query, [MAX_BATCH_FILES], |row| {
            let (parent, name) = (Key(row.get(1)?), row.get(2)?);
            Ok(Job { row: row.get(0)?, parent, name, size: row.get(3)?, doubted: row.get(4)? })
        })?;
        let mut bytes = 0;
        let full = jobs.iter().position(|job| {
            bytes += job.size;
            bytes >= MAX_BATCH_BYTES
        });
        let threads = super::objects::widely(&self.pool, rayon::current_num_threads);
        jobs.truncate(full.map_or(usize::MAX, |last| threads.max(last + 1)));
        Ok(jobs)
    }

    fn publish_file(&mut self, job: &Job, path: &[u8], digest: Digest, stat: &Stat) -> Result<()> {
        let before = self.index.held_at(job.parent, &job.name)?;
        let old = before.as_ref().and_then(|held| held.node.file());
        if before.is_some() && old.is_none() {
            // The name became a file after the walk had found something else there.
            self.changes.add(job.parent, &job.name, Instant::now());
            return Ok(());
        }
        let differs = old.is_some_and(|old| old.content != digest.content);
        let is_new_stamp = before.as_ref().is_none_or(|held| held.stamp != stat.stamp);
        let silently = differs && !is_new_stamp && !stat.is_coarse;
        if silently {
            tracing::warn!(
                "{} changed without a new size or time; it is published, and mirrors keep the old version aside",
                escape(path)
            );
        }
        if differs && job.doubted {
            self.mismatched.add(&escape(path), "");
        }
        let is_same_inode = before.as_ref().is_some_and(|held| held.is_same_inode(stat));
        // Those who lock a file expect others to write to it.
        let is_locked = before.as_ref().is_some_and(|held| self.locked.contains(&held.key));
        let kept = match before.as_ref().zip(old) {
            Some((held, old)) if is_same_inode && is_locked => {
                Some(kept_as(old.version(), old.number(held.id()), held.id()))
            }
            _ => old.and_then(|old| old.kept).filter(|_| !differs),
        };
        let kind = Kind::File(File {
            kept,
            content: digest.content,
            hole_bytes: digest.hole_bytes,
            link: stat.link(),
            unannounced: silently || (!differs && old.is_some_and(|old| old.unannounced)),
        });
        let mut held = Held::new(job.parent, &job.name, Owner::Removed, kind, stat);
        if let Some(before) = &before {
            (held.key, held.owner, held.version) = (before.key, before.owner, before.version);
            (held.claimant, held.stamp, held.node.attributes) =
                (before.claimant, before.stamp, before.node.attributes);
            held.restamp(stat);
        }
        match before.is_some_and(|before| before.node == held.node) {
            true => self.index.hold(&mut held)?,
            false => self.history.publish(&self.index, &mut held)?,
        }
        self.note_coarseness(held.key, stat, is_new_stamp)
    }
}

impl Batch<'_> {
    fn read(&self, job: &Job, path: &[u8]) -> Reading {
        let (file, stat) = self.top.file_at(path).doing("open it")?;
        let age = stat.stamp.age();
        let too_young = !self.calm.awaited && age.is_some_and(|age| age < self.calm.time);
        let open =
            self.calm.closed && self.watcher.is_some_and(|it| it.is_being_written(job.parent, &job.name));
        if too_young || open {
            return Ok(None);
        }
        std::thread::sleep(age.map_or(Duration::ZERO, |age| stat.stamp.resolution().saturating_sub(age)));
        if stat.links == 1 {
            return self.digest(&file, stat);
        }
        let twin = if job.doubted { None } else { self.index.lock().held_with_stamp(&stat)? };
        if let Some(&File { content, hole_bytes, .. }) = twin.as_ref().and_then(|twin| twin.node.file()) {
            return Ok(Some((Digest { content, hole_bytes }, stat)));
        }
        let shared = self.links.lock().entry(stat.stamp.inode).or_default().clone();
        let mut reading = shared.lock();
        if reading.is_none_or(|(_, then)| (then.stamp, then.device) != (stat.stamp, stat.device)) {
            *reading = self.digest(&file, stat)?;
        }
        Ok(*reading)
    }

    fn digest(&self, file: &std::fs::File, stat: Stat) -> Reading {
        let unchanged = || Stat::of(file).is_ok_and(|now| now.stamp == stat.stamp);
        let mut unchecked = 0;
        let on_read = |bytes| {
            unchecked = (unchecked + bytes) % RECHECK_BYTES;
            if unchecked < bytes && !unchanged() {
                return Err(std::io::Error::other("it changed")).doing("read it");
            }
            self.progress.hashed(bytes)
        };
        match digest(file, stat.stamp.size, |page| self.index.lock().keep_page(page), on_read) {
            Ok(_) | Err(Error::Io { .. }) if !unchanged() => Ok(None),
            result => result.map(|digest| Some((digest, stat))),
        }
    }
}

/// Waits until the youngest file is old enough, and withdraws those that have changed again.
fn await_calm<'a>(top: &Folder, calm: Duration, readings: impl Iterator<Item = (&'a [u8], &'a mut Reading)>) {
    for (path, reading) in readings {
        let Ok(Some((_, stat))) = reading else { continue };
        // Twice the time, since earlier waits in this loop have aged the files after them.
        if let Some(age) = stat.stamp.age().filter(|&age| age < 2 * calm) {
            std::thread::sleep(calm.saturating_sub(age));
            if !top.stat_path(path).is_ok_and(|now| now.is_some_and(|now| now.stamp == stat.stamp)) {
                *reading = Ok(None);
            }
        }
    }
}
