//! File access beneath a directory handle. No operation here follows a symlink or blocks on a FIFO.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, RenameFlags, StatVfs, StatxAttributes, StatxFlags, StatxTimestamp,
    Timespec, Timestamps, UTIME_OMIT,
};
use rustix::io::Errno;

use crate::entry::{Attributes, Time};
use crate::path::split;
use crate::source::Medium;

const MOUNT_POINT: u64 = 1 << 63;

/// What changes whenever a file does. While it is the same, the file need not be read again.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Stamp {
    #[prost(uint64, tag = "1")]
    pub(crate) inode: u64,
    /// Tells a reused inode number from the file that had it before; 0 where it is not kept.
    #[prost(fixed64, tag = "2")]
    born: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) size: u64,
    #[prost(fixed64, tag = "4")]
    modified: u64,
    #[prost(fixed64, tag = "5")]
    changed: u64,
}

impl Stamp {
    /// For what a service holds. `identity` stands for the inode, and so is what a rename is known by. Another
    /// `place` gives another time of change.
    pub(crate) fn of_object(identity: u64, size: u64, seconds: i64, place: u64) -> Self {
        let modified = (seconds as u64).wrapping_mul(1_000_000_000);
        Self {
            inode: identity,
            born: 1,
            size,
            modified,
            changed: modified.wrapping_add(place % 1_000_000_000),
        }
    }

    pub(crate) fn same_inode(&self, other: &Self) -> bool {
        (self.inode, self.born) == (other.inode, other.born)
    }

    /// Whether this can be taken for the same file under a new name. Without a time of birth, a
    /// reused inode number can be told only by the size and time.
    pub(crate) fn follows(&self, other: &Self) -> bool {
        self.same_inode(other) && (self.born != 0 || self.same_but_for_rename(other))
    }

    /// Equal but for what a rename changes.
    pub(crate) fn same_but_for_rename(&self, other: &Self) -> bool {
        Self { changed: other.changed, ..*self } == *other
    }

    /// A number that differs between two stamps of one inode.
    pub(crate) fn change_key(&self) -> i64 {
        self.changed as i64
    }

    /// The time since the last change; `None` if the file system's clock is ahead of ours.
    pub(crate) fn age(&self) -> Option<Duration> {
        (SystemTime::UNIX_EPOCH + Duration::from_nanos(self.changed)).elapsed().ok()
    }

    /// A second change within this time of the last may leave the stamp as it is.
    pub(crate) fn resolution(&self) -> Duration {
        let whole_seconds = self.changed.is_multiple_of(1_000_000_000);
        if whole_seconds { Duration::from_secs(2) } else { Duration::from_millis(12) }
    }
}

/// Who keeps the attributes that a [`Stat`] has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keeper {
    Disk,
    /// A branch has set them on something at a service.
    Catalog,
    /// They are a service's defaults.
    Nobody,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub(crate) kind: FileType,
    pub(crate) attributes: Attributes,
    pub(crate) keeper: Keeper,
    /// Whether another change soon could leave the stamp as it is.
    pub(crate) is_coarse: bool,
    pub(crate) stamp: Stamp,
    /// Not part of the stamp, since it can change at each boot. A mount point's is marked, so that
    /// undoing a bind mount changes it too.
    pub(crate) device: u64,
    pub(crate) links: u32,
    pub(crate) stored_bytes: u64,
}

impl Stat {
    pub(crate) fn of(handle: impl AsFd) -> io::Result<Self> {
        Self::at(handle.as_fd(), b"", AtFlags::EMPTY_PATH)
    }

    fn at(folder: BorrowedFd<'_>, name: &[u8], flags: AtFlags) -> io::Result<Self> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let stat = rustix::fs::statx(folder, name, flags | AtFlags::SYMLINK_NOFOLLOW, wanted)?;
        let nanos = |time: StatxTimestamp| {
            (time.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(time.tv_nsec.into())
        };
        let mark = if stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) { MOUNT_POINT } else { 0 };
        let has_birth = stat.stx_mask & StatxFlags::BTIME.bits() != 0;
        Ok(Self {
            kind: FileType::from_raw_mode(stat.stx_mode.into()),
            attributes: Attributes {
                mode: u32::from(stat.stx_mode) & 0o7777,
                uid: stat.stx_uid,
                gid: stat.stx_gid,
                modified: Time { seconds: stat.stx_mtime.tv_sec, nanos: stat.stx_mtime.tv_nsec },
            },
            keeper: Keeper::Disk,
            is_coarse: false,
            stamp: Stamp {
                inode: stat.stx_ino,
                born: if has_birth { nanos(stat.stx_btime) } else { 0 },
                size: stat.stx_size,
                modified: nanos(stat.stx_mtime),
                changed: nanos(stat.stx_ctime),
            },
            device: u64::from(stat.stx_dev_major) << 32 | u64::from(stat.stx_dev_minor) | mark,
            links: stat.stx_nlink,
            stored_bytes: stat.stx_blocks.saturating_mul(512),
        })
    }

    /// The same for all hard links to one file; 0 for a file with one name.
    pub(crate) fn link(&self) -> u64 {
        if self.links > 1 { (self.stamp.inode ^ self.device.rotate_left(44)).max(1) } else { 0 }
    }

    pub(crate) fn is_mount_point(&self) -> bool {
        self.device & MOUNT_POINT != 0
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind == FileType::Directory
    }
}

/// An open folder. Holding it needs no permission on the folder itself.
#[derive(Debug)]
pub(crate) struct Folder(OwnedFd);

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Folder {
    /// The one place where symlinks are followed: the administrator wrote this path.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(rustix::fs::open(path, HANDLE | OFlags::DIRECTORY, Mode::empty())?))
    }

    pub(crate) fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(rustix::fs::openat(
            self,
            name,
            HANDLE | OFlags::DIRECTORY | OFlags::NOFOLLOW,
            Mode::empty(),
        )?))
    }

    pub(crate) fn descend(&self, path: &[u8]) -> io::Result<Self> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let first = names.next().map_or_else(|| self.0.try_clone().map(Self), |name| self.child(name))?;
        names.try_fold(first, |folder, name| folder.child(name))
    }

    /// Opens the child, making it first if it is missing.
    pub(crate) fn make_child(&self, name: &[u8], mode: u32) -> io::Result<Self> {
        match rustix::fs::mkdirat(self, name, Mode::from_raw_mode(mode)) {
            Ok(()) | Err(Errno::EXIST) => self.child(name),
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        absent_as_none(Stat::at(self.as_fd(), name, AtFlags::empty()))
    }

    pub(crate) fn stat_path(&self, path: &[u8]) -> io::Result<Option<Stat>> {
        let (folder, name) = split(path);
        absent_as_none(self.descend(folder))?.map_or(Ok(None), |folder| folder.stat(name))
    }

    /// Sorted.
    pub(crate) fn list(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(self.readable()?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.to_vec()),
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// A handle that can be listed and synced.
    pub(crate) fn readable(&self) -> io::Result<OwnedFd> {
        Ok(rustix::fs::openat(
            self,
            ".",
            OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?)
    }

    /// Opens a regular file for reading.
    pub(crate) fn file(&self, name: &[u8]) -> io::Result<(File, Stat)> {
        let file = self.open_file(name, OFlags::RDONLY)?;
        let stat = Stat::of(&file)?;
        if stat.kind == FileType::RegularFile {
            Ok((file, stat))
        } else {
            Err(io::ErrorKind::NotFound.into())
        }
    }

    pub(crate) fn file_at(&self, path: &[u8]) -> io::Result<(File, Stat)> {
        let (folder, name) = split(path);
        self.descend(folder)?.file(name)
    }

    /// A file that this creates is private.
    pub(crate) fn open_file(&self, name: &[u8], flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self, name, flags, Mode::from_raw_mode(0o600))?.into())
    }

    /// A handle on whatever has this name, a symlink itself included.
    pub(crate) fn handle(&self, name: &[u8]) -> io::Result<OwnedFd> {
        Ok(rustix::fs::openat(self, name, HANDLE | OFlags::NOFOLLOW, Mode::empty())?)
    }

    pub(crate) fn target(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(rustix::fs::readlinkat(self, name, Vec::new())?.into_bytes())
    }

    /// Removes anything but a folder. It is no error if it is gone already.
    pub(crate) fn remove(&self, name: &[u8]) -> io::Result<()> {
        absent_as_none(rustix::fs::unlinkat(self, name, AtFlags::empty()).map_err(Into::into)).map(drop)
    }

    /// Returns `false` if the folder is not empty.
    pub(crate) fn remove_folder(&self, name: &[u8]) -> io::Result<bool> {
        match rustix::fs::unlinkat(self, name, AtFlags::REMOVEDIR) {
            Ok(()) | Err(Errno::NOENT) => Ok(true),
            Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Fails if the new name is taken, unless `replace`.
    pub(crate) fn rename(&self, name: &[u8], to: &Folder, new_name: &[u8], replace: bool) -> io::Result<()> {
        if !replace {
            match rustix::fs::renameat_with(self, name, to, new_name, RenameFlags::NOREPLACE) {
                // NFS and some others lack the flag.
                Err(Errno::INVAL | Errno::NOSYS) if to.stat(new_name)?.is_none() => {}
                result => return Ok(result?),
            }
        }
        Ok(rustix::fs::renameat(self, name, to, new_name)?)
    }
}

/// The path by which the kernel reaches what a handle holds, for calls that take no handle.
/// It is good only while the handle is open.
pub(crate) fn handle_path(handle: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", handle.as_fd().as_raw_fd())
}

/// `fchmod` refuses the handles used here, and `fchmodat` would follow a symlink.
pub(crate) fn set_mode(handle: impl AsFd, mode: u32) -> io::Result<()> {
    Ok(rustix::fs::chmod(handle_path(&handle), Mode::from_raw_mode(mode))?)
}

/// What sets the time of modification, and leaves that of access as it is.
pub(crate) fn modified_at(time: Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
    }
}

/// Makes a folder, and those above it that are missing, for this user alone.
pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// `None` on a file system that gives no figures.
pub(crate) fn available_bytes(disk: &StatVfs) -> Option<u64> {
    (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Whether an error says that the name is gone, or has become a thing of another kind.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        || Errno::from_io_error(error) == Some(Errno::LOOP)
}

pub(crate) fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_absent(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Gives an empty file the first `size` bytes of another, holes as holes. The kernel shares blocks where it can.
pub(crate) fn copy_data(mut from: &File, mut to: &File, size: u64) -> io::Result<()> {
    use std::io::{Read, Seek, SeekFrom};
    let mut offset = 0;
    while let Some(start) = Medium::next_data(from, offset)?.filter(|&start| start < size) {
        let hole = rustix::fs::seek(from, rustix::fs::SeekFrom::Hole(start)).unwrap_or(size);
        offset = hole.clamp(start + 1, size);
        from.seek(SeekFrom::Start(start))?;
        to.seek(SeekFrom::Start(start))?;
        io::copy(&mut from.take(offset - start), &mut to)?;
    }
    to.set_len(size)
}
