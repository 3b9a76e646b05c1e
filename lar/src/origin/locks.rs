//! What an origin remembers of locks: which files they were on, and the empty files that stand in for a service's.
//!
//! Neither grows for ever, and neither lets go of a file while a lock is held on it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::OFlags;

use crate::folder::Folder;
use crate::ranges::{Claim, ClaimedFile};
use crate::state::Key;

const MAX_LOCKED_FILES: usize = 100_000;
/// The files that one new lock has examined, in search of some to forget.
const MAX_EXAMINED_FILES: usize = 16;
/// Far longer than it takes to lock a stand-in that has been opened.
const STAND_IN_IDLE_TIME: Duration = Duration::from_secs(3600);

/// If that cannot be told, it is taken to be.
pub(super) fn is_locked(file: File) -> bool {
    !matches!(ClaimedFile::new(file).obstacle(Claim::new(0, 0, true)), Ok(None))
}

/// The files that have been locked most recently.
#[derive(Default)]
pub(super) struct Locked {
    turns: BTreeMap<Key, u64>,
    by_turn: BTreeMap<u64, Key>,
}

impl Locked {
    pub(super) fn contains(&self, key: &Key) -> bool {
        self.turns.contains_key(key)
    }

    /// Makes room by forgetting the files that were locked longest ago, unless they still are.
    pub(super) fn add(&mut self, key: Key, is_still_locked: impl Fn(Key) -> bool) {
        self.put_last(key);
        for _ in 0..MAX_EXAMINED_FILES {
            if self.turns.len() > MAX_LOCKED_FILES
                && let Some((_, oldest)) = self.by_turn.pop_first()
            {
                self.turns.remove(&oldest);
                if is_still_locked(oldest) {
                    self.put_last(oldest);
                }
            }
        }
    }

    fn put_last(&mut self, key: Key) {
        let turn = self.by_turn.last_key_value().map_or(0, |(last, _)| last + 1);
        if let Some(earlier) = self.turns.insert(key, turn) {
            self.by_turn.remove(&earlier);
        }
        self.by_turn.insert(turn, key);
    }
}

/// The empty files that are locked in the place of a service's. The time of each is when it was last opened.
pub(super) struct StandIns {
    folder: PathBuf,
    next_sweep: Instant,
}

impl StandIns {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, next_sweep: Instant::now() }
    }

    pub(super) fn open(&self, key: Key) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        let name = (key.0 as u64).to_string();
        let file = Folder::open(&self.folder)?.open_file(name.as_bytes(), OFlags::RDWR | OFlags::CREATE)?;
        file.set_modified(SystemTime::now())?;
        Ok(file)
    }

    /// Removes those that are idle, if it is time to look.
    pub(super) fn sweep(&mut self, now: Instant) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + STAND_IN_IDLE_TIME;
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            // One that stays takes no room, and is tried again.
            remove_if_idle(&entry.path()).ok();
        }
    }
}

fn remove_if_idle(path: &Path) -> io::Result<()> {
    let age = fs::symlink_metadata(path)?.modified()?.elapsed().unwrap_or_default();
    if age >= STAND_IN_IDLE_TIME && !is_locked(File::open(path)?) {
        fs::remove_file(path)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_lock_displaces_the_oldest_that_is_no_longer_held() {
        let (mut locked, last) = (Locked::default(), MAX_LOCKED_FILES as i64);
        for key in [0, 1, 2, 1].into_iter().chain(3..=last) {
            locked.add(Key(key), |key| key == Key(0));
        }
        assert_eq!([0, 1, 2, last].map(|key| locked.contains(&Key(key))), [true, true, false, true]);
        assert_eq!([locked.turns.len(), locked.by_turn.len()], [MAX_LOCKED_FILES; 2]);
    }

    #[test]
    fn a_stand_in_goes_once_it_is_neither_locked_nor_recently_opened() {
        let scratch = tempfile::tempdir().unwrap();
        let mut stand_ins = StandIns::new(scratch.path().into());
        let [idle, held, reopened] = [1, 2, 3].map(|key| stand_ins.open(Key(key)).unwrap());
        for file in [&idle, &held, &reopened] {
            file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }
        let mut held = ClaimedFile::new(held);
        assert_eq!(held.hold(&[Claim::new(5, 1, false)]).unwrap(), None);
        stand_ins.open(Key(3)).unwrap();
        stand_ins.sweep(Instant::now());
        assert_eq!(["1", "2", "3"].map(|name| scratch.path().join(name).exists()), [false, true, true]);
    }
}
