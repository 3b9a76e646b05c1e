//! What a share tells its watchers, and how they stop it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;

use crate::catalog::Notes;
use crate::error::{Error, Result};
use crate::position::Cursor;

/// Shared with a share's thread, so that it can be read in the middle of a long scan.
#[derive(Debug, Default)]
pub struct Progress {
    hashed_bytes: AtomicU64,
    stopped: AtomicBool,
    /// If above 0: stops at that many checks from now, which to the disk looks like a crash.
    #[cfg(test)]
    pub(crate) fuse: AtomicU64,
}

impl Progress {
    pub fn hashed_bytes(&self) -> u64 {
        self.hashed_bytes.load(Relaxed)
    }

    /// Makes running and later operations end with [`Error::Stopped`].
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        #[cfg(test)]
        if self.fuse.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
            return Err(Error::Stopped);
        }
        if self.stopped.load(Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(crate) fn hashed(&self, bytes: u64) -> Result<()> {
        self.hashed_bytes.fetch_add(bytes, Relaxed);
        self.check()
    }
}

/// A share at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub cursor: Option<Cursor>,
    /// Whether the catalog is the result of a finished scan.
    pub settled: bool,
    pub files: u64,
    pub bytes: u64,
    pub pending_files: u64,
    pub pending_bytes: u64,
    /// What [`Progress::hashed_bytes`] was at this moment.
    pub hashed_bytes: u64,
    /// Why a deletion here awaits confirmation.
    pub held: Option<String>,
    pub notes: Notes,
    /// At a subscriber: the origin's charter, and when the catalog was last known to be current.
    pub charter: Bytes,
    pub confirmed: Option<SystemTime>,
}
