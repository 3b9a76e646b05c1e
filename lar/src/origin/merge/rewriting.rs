//! Writes new bytes into a file that has to keep its inode, since it is locked, linked or another user's.
//!
//! The new bytes are durable in the inbox before the first is written, so a crash in the middle is made good before
//! anything is published.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use prost::Message;
use rustix::fs::{FallocateFlags, OFlags};

use super::Inbox;
use crate::error::{Doing, Result};
use crate::folder::{Folder, Stamp, Stat, absent_as_none, copy_data};
use crate::origin::Origin;
use crate::path::{escape, split};
use crate::source::Medium;
use crate::state::Held;

const INTENT: &str = "rewrite";
const BYTES: &[u8] = b"rewrite.bytes";
const STEP_BYTES: u64 = 64 << 10;
/// A file that was changed later than rewriting it could have taken has been changed by somebody else.
const LEAST_TIME: Duration = Duration::from_secs(10);
const LEAST_BYTES_PER_SECOND: u64 = 10 << 20;

/// Which file is being rewritten, and its stamp before that.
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

/// The start of `rest`, leaving out what is a hole in all the files. A hole costs a client nothing, however large.
fn next_step(files: &[&File], rest: Range<u64>) -> io::Result<Option<Range<u64>>> {
    let mut start = rest.end;
    for file in files {
        start = start.min(file.next_data(rest.start)?.unwrap_or(start));
    }
    Ok((start < rest.end).then(|| start..rest.end.min(start + STEP_BYTES)))
}

/// Takes room for the data that `source` has in that range, if the file system can.
fn reserve(file: &File, source: &File, mut rest: Range<u64>) -> io::Result<()> {
    while let Some(step) = next_step(&[source], rest.clone())? {
        match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, step.start, step.end - step.start) {
            Ok(()) => rest.start = step.end,
            Err(error @ (rustix::io::Errno::NOSPC | rustix::io::Errno::DQUOT)) => return Err(error.into()),
            Err(_) => break,
        }
    }
    Ok(())
}

/// Writes only what differs, so holes stay and little is synced.
fn overwrite(file: &File, source: &File) -> io::Result<()> {
    let size = source.metadata()?.len();
    let (mut new, mut old) = (vec![0; STEP_BYTES as usize], vec![0; STEP_BYTES as usize]);
    file.set_len(size)?;
    let mut done = 0;
    while let Some(Range { start: offset, end }) = next_step(&[source, file], done..size)? {
        let length = (end - offset) as usize;
        FileExt::read_exact_at(source, &mut new[..length], offset)?;
        FileExt::read_exact_at(file, &mut old[..length], offset)?;
        done = end;
        if new[..length] != old[..length] {
            file.write_all_at(&new[..length], offset)?;
        }
    }
    file.sync_all()
}

impl Origin {
    /// If it fails in the middle, nothing is published until a scan has finished it.
    pub(super) fn rewrite(
        &mut self,
        inbox: &Inbox,
        top: &Folder,
        held: &Held,
        source: Option<&File>,
        size: u64,
    ) -> Result<()> {
        self.finish_rewriting()?;
        let (path, folder) = (self.index.held_path(held.key)?.unwrap_or_default(), inbox.folder()?);
        let file = open(top, &path).doing("open it")?;
        let keep = || {
            folder.remove(BYTES)?;
            let bytes = folder.open_file(BYTES, OFlags::RDWR | OFlags::CREATE)?;
            source.iter().try_for_each(|source| copy_data(source, &bytes, size))?;
            bytes.sync_data().map(|()| bytes)
        };
        let (bytes, time) =
            (keep().doing("write it")?, LEAST_TIME + Duration::from_secs(size / LEAST_BYTES_PER_SECOND));
        let deadline = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + time).as_nanos() as i64;
        inbox.keep_note(INTENT, &Intent { path, stamp: held.stamp, deadline }.encode_to_vec())?;
        let prepare = || {
            if Stat::of(&file)?.stamp != held.stamp {
                return Err(io::Error::other("it is being changed there"));
            }
            reserve(&file, &bytes, held.stamp.size..size)
        };
        let prepared = prepare().doing("write it");
        if prepared.is_ok() {
            self.torn = Some(inbox.clone());
            overwrite(&file, &bytes).doing("write it")?;
            self.torn = None;
        }
        forget(inbox).and(prepared)
    }

    /// Finishes what a crash has interrupted. Call it before the first scan.
    pub fn recover(&mut self, inbox: &Inbox) -> Result<()> {
        self.finish(inbox, false)
    }

    pub(in crate::origin) fn finish_rewriting(&mut self) -> Result<()> {
        if let Some(inbox) = &self.torn {
            self.finish(inbox, true)?;
            self.torn = None;
        }
        Ok(())
    }

    /// Unless the file `is_known` to be torn, its stamp has to show that.
    fn finish(&self, inbox: &Inbox, is_known: bool) -> Result<()> {
        let intent: Intent = inbox.message(INTENT)?;
        let Some(top) = self.settings.source.folder().filter(|_| !intent.path.is_empty()) else {
            return Ok(());
        };
        let folder = inbox.folder()?;
        let finish = || {
            let Some(file) = absent_as_none(open(&Folder::open(top)?, &intent.path))? else {
                return Ok(());
            };
            let stamp = Stat::of(&file)?.stamp;
            let is_torn = is_known || (stamp != intent.stamp && stamp.change_key() <= intent.deadline);
            if is_torn && stamp.same_inode(&intent.stamp) {
                overwrite(&file, &folder.file(BYTES)?.0)
            } else {
                Ok(())
            }
        };
        finish().doing(format_args!("finish writing {}", escape(&intent.path))).and_then(|()| forget(inbox))
    }
}

fn forget(inbox: &Inbox) -> Result<()> {
    inbox.keep_note(INTENT, &[]).and_then(|()| inbox.folder()?.remove(BYTES).doing("tidy the inbox"))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::MetadataExt;

    use super::*;
    use crate::origin::{OriginSettings, Scan};
    use crate::source::Source;

    #[test]
    fn a_hole_takes_neither_room_nor_time_and_still_replaces_old_bytes() {
        const FAR: u64 = 1 << 30;
        let [file, source] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        file.write_all_at(b"old", 0).and_then(|()| source.write_all_at(b"new", FAR)).unwrap();
        reserve(&file, &source, 3..FAR + 3).and_then(|()| overwrite(&file, &source)).unwrap();
        assert!(file.metadata().unwrap().blocks() * 512 < 1 << 20);
        assert_eq!(next_step(&[&source, &file], 1 << 20..FAR + 3).unwrap(), Some(FAR..FAR + 3));
        for (offset, expected) in [(0, [0; 3]), (FAR, *b"new")] {
            let mut bytes = [1; 3];
            FileExt::read_exact_at(&file, &mut bytes, offset).unwrap();
            assert_eq!(bytes, expected);
        }
    }

    #[test]
    fn the_golden_intent_names_its_file_its_stamp_and_its_deadline() {
        let intent = Intent { path: b"a/file".into(), stamp: Stamp::of_object(1, 2, 3, 4), deadline: 5 };
        let kept = longhaul_fuzz::golden::kept("rewrite-intent", &intent.encode_to_vec());
        assert_eq!(Intent::decode(&kept[..]).unwrap(), intent);
    }

    #[test]
    fn a_file_that_a_crash_has_left_half_written_is_finished_before_it_is_published() {
        let scratch = tempfile::tempdir().unwrap();
        let (path, inbox) = (scratch.path().join("source"), Inbox::new(&scratch.path().join("inbox")));
        fs::create_dir(&path).and_then(|()| fs::write(path.join("file"), "old old old")).unwrap();
        let stamp = Stat::of(File::open(path.join("file")).unwrap()).unwrap().stamp;
        let intent = Intent { path: b"file".into(), stamp, deadline: i64::MAX };
        inbox.keep_note("rewrite.bytes", b"new new").and_then(|()| inbox.keep_note(INTENT, b"\xff")).unwrap();
        fs::write(path.join("file"), "new old").unwrap();
        let settings = OriginSettings::for_tests(Source::Folder(path.clone()));
        let (mut origin, _) =
            Origin::open(&scratch.path().join("index"), settings, Default::default()).unwrap();
        assert!(origin.recover(&inbox).unwrap_err().to_string().contains("inbox/rewrite"));
        inbox.keep_note(INTENT, &intent.encode_to_vec()).unwrap();
        origin.recover(&inbox).and_then(|()| origin.scan(Scan::Full, drop)).unwrap();
        assert_eq!(fs::read(path.join("file")).unwrap(), b"new new");
        fs::write(path.join("file"), "later").unwrap();
        origin.recover(&inbox).unwrap();
        assert_eq!(fs::read(path.join("file")).unwrap(), b"later");
    }
}
