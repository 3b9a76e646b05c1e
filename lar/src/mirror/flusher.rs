//! Syncs a large file now and then while it is written, so that its last sync is short. A disk with a large write
//! cache, as a virtual machine's has, would otherwise take all of the file at the end.

use std::fs::File;
use std::io;
use std::thread::JoinHandle;

const FLUSH_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Flusher {
    unsynced_bytes: u64,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Flusher {
    /// It does not wait for the disk.
    pub(super) fn on_written(&mut self, file: &File, bytes: u64) -> io::Result<()> {
        self.unsynced_bytes += bytes;
        if self.unsynced_bytes >= FLUSH_BYTES && self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.join()?;
            let sync = |file: File| std::thread::Builder::new().spawn(move || file.sync_data());
            (self.syncing, self.unsynced_bytes) = (file.try_clone().and_then(sync).ok(), 0);
        }
        Ok(())
    }

    pub(super) fn finish(&mut self, file: &File) -> io::Result<()> {
        self.join()?;
        file.sync_data()
    }

    /// The kernel reports a failed write to one sync only, so none may go unheard.
    fn join(&mut self) -> io::Result<()> {
        self.syncing
            .take()
            .map_or(Ok(()), |it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
