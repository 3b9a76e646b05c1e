//! Writes new bytes into a file that has to keep its inode, since it is locked, linked or another user's.
//!
//! The new bytes are durable in the inbox before the first is written, so a crash in the middle is made good before
//! anything is published.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use prost::Message;
use rustix::fs::{FallocateFlags, OFlags};

use super::Inbox;
use crate::error::{Doing, Result};
use crate::folder::{Folder, Stamp, Stat, absent_as_none, copy_data};
use crate::origin::Origin;
use crate::path::{escape, split};

const INTENT: &str = "rewrite";
const BYTES: &[u8] = b"rewrite.bytes";
const STEP_BYTES: u64 = 64 << 10;
/// A file that was changed later than rewriting it could have taken has been changed by somebody else.
const LEAST_TIME: Duration = Duration::from_secs(10);
const LEAST_BYTES_PER_SECOND: u64 = 10 << 20;

#[derive(Clone, PartialEq, Message)]
struct Intent {
    #[prost(bytes = "vec", tag = "1")]
    path: Vec<u8>,
    #[prost(message, required, tag = "2")]
    stamp: Stamp,
    /// Nanoseconds since 1970.
    #[prost(int64, tag = "3")]
    deadline: i64,
}

fn open(top: &Folder, path: &[u8]) -> io::Result<File> {
    let (folder, name) = split(path);
    top.descend(folder)?.open_file(name, OFlags::RDWR)
}

/// Writes only what differs, so holes stay and little is synced.
fn overwrite(file: &File, source: &File) -> io::Result<()> {
    let size = source.metadata()?.len();
    let (mut new, mut old) = (vec![0; STEP_BYTES as usize], vec![0; STEP_BYTES as usize]);
    file.set_len(size)?;
    for offset in (0..size).step_by(STEP_BYTES as usize) {
        let length = STEP_BYTES.min(size - offset) as usize;
        source.read_exact_at(&mut new[..length], offset)?;
        file.read_exact_at(&mut old[..length], offset)?;
        if new[..length] != old[..length] {
            file.write_all_at(&new[..length], offset)?;
        }
    }
    file.sync_all()
}

impl Origin {
    pub(super) fn rewrite(
        &mut self,
        inbox: &Inbox,
        top: &Folder,
        path: &[u8],
        source: Option<&File>,
        size: u64,
    ) -> Result<()> {
        let (file, folder) = (open(top, path).doing("open it")?, inbox.folder()?);
        let stat = Stat::of(&file).doing("examine it")?;
        let prepare = || {
            let growth = size.saturating_sub(stat.stamp.size);
            match rustix::fs::fallocate(&file, FallocateFlags::KEEP_SIZE, stat.stamp.size, growth) {
                Err(error @ (rustix::io::Errno::NOSPC | rustix::io::Errno::DQUOT)) => {
                    return Err(error.into());
                }
                _ => folder.remove(BYTES)?,
            }
            let bytes = folder.open_file(BYTES, OFlags::RDWR | OFlags::CREATE)?;
            source.iter().try_for_each(|source| copy_data(source, &bytes, size))?;
            bytes.sync_data().map(|()| bytes)
        };
        let bytes = prepare().doing("write it")?;
        let time = LEAST_TIME + Duration::from_secs(size / LEAST_BYTES_PER_SECOND);
        let deadline = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + time).as_nanos() as i64;
        inbox
            .keep_note(INTENT, &Intent { path: path.into(), stamp: stat.stamp, deadline }.encode_to_vec())?;
        overwrite(&file, &bytes).doing("write it")?;
        inbox.keep_note(INTENT, &[]).and_then(|()| folder.remove(BYTES).doing("tidy the inbox"))
    }

    /// Finishes what a crash has interrupted. Call it before the first scan.
    pub fn recover(&mut self, inbox: &Inbox) -> Result<()> {
        let intent = Intent::decode(&inbox.note(INTENT)[..]).unwrap_or_default();
        if intent.path.is_empty() {
            return Ok(());
        }
        let folder = inbox.folder()?;
        let finish = || {
            let Some(file) = absent_as_none(open(&Folder::open(&self.settings.path)?, &intent.path))? else {
                return Ok(());
            };
            let stamp = Stat::of(&file)?.stamp;
            let is_torn = stamp.same_inode(&intent.stamp)
                && stamp != intent.stamp
                && stamp.change_key() <= intent.deadline;
            if is_torn { overwrite(&file, &folder.file(BYTES)?.0) } else { Ok(()) }
        };
        finish().doing(format_args!("finish writing {}", escape(&intent.path)))?;
        inbox.keep_note(INTENT, &[]).and_then(|()| folder.remove(BYTES).doing("tidy the inbox"))
    }
}
