//! What a scan does otherwise for a service than for a folder: it has no stamp to watch while a file is read, and
//! may have only rough times.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rayon::prelude::*;
use rustix::fs::FileType;

use super::hashing::{Calm, Reading};
use super::scanning::AWAITED_CALM;
use super::{Origin, Scan};
use crate::chunker::digest;
use crate::error::{Doing, Error, Result};
use crate::folder::{Stat, is_absent};
use crate::manifest::Page;
use crate::selection::names;
use crate::source::{Directory, Medium, Prefix};
use crate::state::{Held, Key};

/// A server that gives times to the minute shows no second change within this time of the first.
const COARSE_SECONDS: u64 = 65;

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs()
}

/// Runs parallel work on threads that may wait for a service, if there are any.
pub(super) fn widely<T: Send>(pool: &Option<rayon::ThreadPool>, work: impl FnOnce() -> T + Send) -> T {
    match pool {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

impl Origin {
    /// A reading counts if the service shows the same file afterwards as before.
    pub(super) fn read_objects(
        &mut self,
        top: &Directory,
        prefix: &Prefix,
        paths: &[&[u8]],
        calm: Calm,
    ) -> Result<Vec<Reading>> {
        let (began, later) = (Instant::now(), self.settings.source.open()?);
        let (index, progress) = (Mutex::new(&mut self.index), &self.progress);
        let file = |top: &Directory, path: &[u8]| {
            let stat = top.stat_path(path).map(|stat| stat.filter(|stat| stat.kind == FileType::RegularFile));
            stat.and_then(|stat| stat.ok_or(io::ErrorKind::NotFound.into())).doing("examine it")
        };
        let read = |path: &&[u8]| {
            let (stat, stream) = (file(top, path)?, prefix.stream(path));
            stream.expect(0..stat.stamp.size);
            let keep = |page: &Page| index.lock().keep_page(page);
            Ok((digest(&stream, stat.stamp.size, keep, |bytes| progress.hashed(bytes)), stat))
        };
        let confirm = |(path, reading): (&&[u8], Result<(Result<_>, Stat)>)| match reading? {
            (Err(error), _) if !matches!(error, Error::Io { .. }) => Err(error),
            (_, stat) if file(&later, path)?.stamp != stat.stamp => Ok(None),
            (Err(Error::Io { action, cause }), _) if is_absent(&cause) => {
                Err(io::Error::other(cause.to_string())).doing(action)
            }
            (digest, stat) => Ok(Some((digest?, stat))),
        };
        let readings: Vec<_> = widely(&self.pool, || paths.par_iter().with_max_len(1).map(read).collect());
        std::thread::sleep(calm.time.min(AWAITED_CALM).saturating_sub(began.elapsed()));
        let readings =
            widely(&self.pool, || paths.par_iter().zip(readings).with_max_len(1).map(confirm).collect());
        self.check_reach(top).and(self.check_reach(&later)).map(|()| readings)
    }

    /// Call it before acting on what a service has failed to say.
    pub(super) fn check_reach(&self, top: &Directory) -> Result<()> {
        self.progress.check()?;
        top.remote().map_or(Ok(()), Prefix::check).doing(format_args!("use {}", self.settings.source))
    }

    /// Notes whether a file that has just been read or written may yet change without a trace.
    pub(super) fn note_coarseness(&self, key: Key, stat: &Stat, is_new_stamp: bool) -> Result<()> {
        if self.pool.is_none() {
            Ok(())
        } else if is_new_stamp && stat.is_coarse {
            self.index
                .run("INSERT OR REPLACE INTO rereads VALUES (?, ?)", (key.0, now() + COARSE_SECONDS))
                .map(drop)
        } else {
            self.index.run("DELETE FROM rereads WHERE key = ? AND due <= ?", (key.0, now())).map(drop)
        }
    }

    /// A file with a coarse stamp is read again once its time is up, and by any scan that somebody has asked for.
    pub(super) fn list_rereads(&mut self, scan: Scan) -> Result<()> {
        let until = if scan.is_routine() { now() } else { i64::MAX as u64 };
        let list = "INSERT OR IGNORE INTO unhashed SELECT parent, name, size, 0, 0 FROM rereads CROSS JOIN held USING (key)
            WHERE size NOT NULL AND due <= ?";
        self.index
            .run("DELETE FROM rereads WHERE NOT EXISTS (SELECT 1 FROM held WHERE key = rereads.key)", [])?;
        self.index.run(list, [until]).map(drop)
    }

    /// Has the next scan read a file again, if its stamp cannot vouch for it.
    pub(super) fn doubt_if_coarse(&mut self, held: &Held, now: Instant) -> Result<()> {
        if self.pool.is_some() && self.index.exists("SELECT 1 FROM rereads WHERE key = ?", [held.key.0])? {
            self.doubted.insert(held.key);
            self.changes.add(held.parent, &held.name, now);
        }
        Ok(())
    }

    /// Takes in the changes that the source knows of.
    pub(super) fn drain_announcements(&mut self, now: Instant) {
        for path in self.settings.source.remote().map(|remote| remote.take_changes()).unwrap_or_default() {
            let (mut folder, steps) = (Key::TOP, names(&path));
            for (depth, name) in (1..).zip(&steps) {
                let held = self.index.held_at(folder, name).ok().flatten();
                match held.filter(|held| held.node.is_folder() && depth < steps.len()) {
                    Some(held) => folder = held.key,
                    None => {
                        self.changes.add(folder, name, now);
                        break;
                    }
                }
            }
            if steps.is_empty() {
                self.changes.add_everything(now);
            }
        }
    }
}
