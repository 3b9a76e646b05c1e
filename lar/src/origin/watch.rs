//! Change events from inotify, gathered into the names that the next scan should look at.
//!
//! Watches are set on the handles that the scan opens, so they follow no symlink and skip what
//! is excluded. They ask for changes only: a watch that reported opens, as portable wrappers set
//! them, would have its queue overflowed by our own reading.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::folder::{Folder, handle_path};
use crate::state::Key;

/// A scan starts once events have paused for this long,
pub(super) const QUIET: Duration = Duration::from_secs(1);
/// or have kept coming for this long,
const MAX_DELAY: Duration = Duration::from_secs(3);
/// or this long if they are removals, so that a deletion is judged whole and not in slices.
const MAX_DELAY_FOR_REMOVALS: Duration = Duration::from_secs(30);
/// A file that was written and not yet closed counts as unfinished for this long after its last
/// write, since a dump or an upload can pause,
const WRITER_PAUSE: Duration = Duration::from_secs(15);
/// but only this long in all, since a log is never closed.
const MAX_WRITER_WAIT: Duration = Duration::from_secs(600);
/// With more changed names than this, everything is scanned instead.
const MAX_CHANGED_NAMES: usize = 100_000;
const MAX_EVENTS_AT_ONCE: usize = 1 << 17;

/// What a scan looks at.
#[derive(Debug, Default)]
pub(super) struct Scope {
    pub(super) everything: bool,
    pub(super) names: BTreeMap<Key, BTreeSet<Vec<u8>>>,
}

/// Changes that no scan has seen yet.
#[derive(Default)]
pub(super) struct Changes {
    scope: Scope,
    count: usize,
    /// When the first and the last of them happened.
    span: Option<(Instant, Instant)>,
    last_removal: Option<Instant>,
}

impl Changes {
    pub(super) fn add(&mut self, folder: Key, name: &[u8], now: Instant) {
        if self.count >= MAX_CHANGED_NAMES {
            return self.add_everything(now);
        }
        self.count += usize::from(self.scope.names.entry(folder).or_default().insert(name.to_vec()));
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
    }

    pub(super) fn add_everything(&mut self, now: Instant) {
        self.scope.everything = true;
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
    }

    pub(super) fn covers_everything(&self) -> bool {
        self.scope.everything
    }

    pub(super) fn is_empty(&self) -> bool {
        self.span.is_none()
    }

    pub(super) fn are_ripe(&self, now: Instant) -> bool {
        let removing = self.last_removal.is_some_and(|last| now - last < QUIET);
        let patience = if removing { MAX_DELAY_FOR_REMOVALS } else { MAX_DELAY };
        self.span.is_some_and(|(first, last)| now - last >= QUIET || now - first >= patience)
    }

    pub(super) fn take(&mut self) -> Scope {
        std::mem::take(self).scope
    }
}

pub(super) struct Watcher {
    inotify: OwnedFd,
    /// Each watch's folder, and whether the current full scan has met it.
    folders: HashMap<i32, (Key, bool)>,
    /// The first and last write to each file that has not been closed since.
    writing: HashMap<(Key, Vec<u8>), (Instant, Instant)>,
}

impl Watcher {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            folders: HashMap::new(),
            writing: HashMap::new(),
        })
    }

    /// Call it before listing the folder, so that nothing falls between the two.
    pub(super) fn watch(&self, folder: &Folder) -> io::Result<i32> {
        let events = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::MOVE
            | WatchFlags::MOVE_SELF
            | WatchFlags::DELETE_SELF
            | WatchFlags::EXCL_UNLINK;
        Ok(inotify::add_watch(&self.inotify, handle_path(folder), events)?)
    }

    pub(super) fn bind(&mut self, watch: i32, folder: Key) {
        self.folders.insert(watch, (folder, true));
    }

    /// After a full scan: drops the watches on folders that have left the share.
    pub(super) fn drop_unmet(&mut self) {
        self.folders.retain(|&watch, (_, met)| {
            if !*met {
                // It fails only if the kernel has dropped the watch already.
                let _ = inotify::remove_watch(&self.inotify, watch);
            }
            std::mem::take(met)
        });
    }

    /// Whether a writer seems to be in the middle of this file.
    pub(super) fn is_being_written(&self, folder: Key, name: &[u8]) -> bool {
        self.writing.get(&(folder, name.to_vec())).is_some_and(|(first, _)| first.elapsed() < MAX_WRITER_WAIT)
    }

    /// Returns whether events were lost.
    pub(super) fn drain(&mut self, changes: &mut Changes, now: Instant) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        self.writing.retain(|_, (_, last)| now - *last < WRITER_PAUSE);
        let (mut lost, mut renamed) = (false, None);
        for count in 0.. {
            if count >= MAX_EVENTS_AT_ONCE && reader.is_buffer_empty() {
                break;
            }
            let Ok(event) = reader.next() else { break };
            let flags = event.events();
            lost |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            if flags.intersects(ReadFlags::DELETE | ReadFlags::QUEUE_OVERFLOW) {
                changes.last_removal = Some(now);
            }
            match (self.folders.get(&event.wd()).map(|(key, _)| *key), event.file_name()) {
                _ if flags.contains(ReadFlags::IGNORED) => drop(self.folders.remove(&event.wd())),
                _ if flags.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT) => {
                    changes.add_everything(now)
                }
                (Some(folder), Some(name)) => {
                    let file = (folder, name.to_bytes().to_vec());
                    changes.add(folder, &file.1, now);
                    if flags.contains(ReadFlags::MODIFY) && self.writing.len() < MAX_CHANGED_NAMES {
                        self.writing.entry(file).or_insert((now, now)).1 = now;
                    } else if flags.contains(ReadFlags::MOVED_FROM) {
                        renamed = self.writing.remove(&file).map(|writes| (event.cookie(), writes));
                    } else if !flags.contains(ReadFlags::ATTRIB) {
                        self.writing.remove(&file);
                        let own = renamed.take_if(|(cookie, _)| *cookie == event.cookie());
                        self.writing.extend(own.map(|(_, writes)| (file, writes)));
                    }
                }
                (Some(Key::TOP), None) => changes.add_everything(now),
                // What happens to any other folder itself is also reported by its parent.
                _ => {}
            }
        }
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ripens_after(removing: bool, events: u32) -> Duration {
        let (start, step) = (Instant::now(), Duration::from_millis(100));
        let mut changes = Changes::default();
        let ripe = (0..1000).find(|&n| {
            let now = start + step * n;
            if n < events {
                changes.add(Key::TOP, b"name", now);
                changes.last_removal = removing.then_some(now);
            }
            changes.are_ripe(now)
        });
        step * ripe.unwrap()
    }

    #[test]
    fn changes_wait_for_a_pause_but_not_for_ever() {
        assert_eq!(ripens_after(false, 1), QUIET);
        assert_eq!(ripens_after(false, 1000), MAX_DELAY);
        assert_eq!(ripens_after(true, 101), Duration::from_secs(10) + QUIET);
        assert_eq!(ripens_after(true, 1000), MAX_DELAY_FOR_REMOVALS);
    }
}
