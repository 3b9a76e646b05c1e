//! Disk space, promised before content is fetched. Without that, many files would each begin and
//! none finish, and on a full disk the same bytes would cross the link again at every retry.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::{Doing, Result};
use crate::folder::Folder;

#[derive(Default)]
pub(super) struct Space {
    /// Promised and not yet written.
    promised: Arc<AtomicU64>,
}

/// Space for one content. What is not used goes back when it is dropped.
pub struct Reservation {
    promised: Arc<AtomicU64>,
    left: AtomicU64,
}

impl Space {
    pub(super) fn reserve(&self, folder: &Folder, bytes: u64) -> Result<Reservation> {
        // Before asking what is free: the other way round, bytes written in between count nowhere.
        let others = self.promised.load(Relaxed);
        let disk = rustix::fs::fstatvfs(folder).doing("write it")?;
        let bytes = bytes.next_multiple_of(disk.f_frsize.clamp(1, 4096));
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let fits = |now: u64| disk.f_blocks == 0 || bytes <= free.saturating_sub(now.max(others));
        match self.promised.fetch_update(Relaxed, Relaxed, |now| fits(now).then(|| now + bytes)) {
            Ok(_) => Ok(Reservation { promised: self.promised.clone(), left: bytes.into() }),
            Err(now) => {
                let free = free.saturating_sub(now);
                let cause =
                    format!("No space left on device: it needs {bytes} more bytes, and {free} are free");
                Err(io::Error::new(io::ErrorKind::StorageFull, cause)).doing("write it")
            }
        }
    }
}

impl Reservation {
    /// Says that this much has been written.
    pub fn spend(&self, bytes: u64) {
        let (Ok(left) | Err(left)) =
            self.left.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(bytes)));
        self.promised.fetch_sub(left.min(bytes), Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.spend(u64::MAX);
    }
}
