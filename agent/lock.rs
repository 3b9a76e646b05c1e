//! An exclusive claim on a folder. The kernel releases it when the holder dies, however it dies.

use std::fs::{File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use rustix::fs::{Mode, OFlags};

/// A process that was just killed holds its lock for a moment, and one that has just taken it has yet
/// to write its pid.
const HANDOVER_TIME: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);
/// The pid is padded to this, so that it overwrites the last one even on a full disk.
const RECORD_BYTES: usize = 11;

#[derive(Debug)]
pub(crate) struct Lock {
    _file: File,
}

impl Lock {
    /// Locks the file at `path`. If it is taken, `refusal` words the error, given who holds it.
    pub(crate) fn take(path: &Path, refusal: impl FnOnce(&str) -> String) -> anyhow::Result<Self> {
        let cannot = || format!("cannot lock {}", path.display());
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR).with_context(cannot)?);
        let deadline = Instant::now() + HANDOVER_TIME;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY_INTERVAL)
                }
                Err(TryLockError::WouldBlock) => bail!(refusal(&holder(&file))),
                Err(TryLockError::Error(error)) => return Err(error).with_context(cannot),
            }
        }
        // The pid only improves a message, so failing to record it does not stop us.
        let record = format!("{:<1$}\n", std::process::id(), RECORD_BYTES - 1);
        file.write_all_at(record.as_bytes(), 0).ok();
        Ok(Self { _file: file })
    }
}

fn holder(file: &File) -> String {
    let mut record = [0; RECORD_BYTES];
    let length = file.read_at(&mut record, 0).unwrap_or(0);
    match String::from_utf8_lossy(&record[..length]).trim().parse::<u32>() {
        Ok(pid) => format!("pid {pid}"),
        Err(_) => "pid unknown".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_claim_names_the_holder_and_succeeds_once_it_is_gone() {
        let scratch = tempfile::tempdir().unwrap();
        let take = || Lock::take(&scratch.path().join("lock"), str::to_owned);
        let first = take().unwrap();
        assert_eq!(take().unwrap_err().to_string(), format!("pid {}", std::process::id()));
        drop(first);
        take().unwrap();
    }
}
