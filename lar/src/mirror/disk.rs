//! A mirror's folders on disk: the work folder, attributes, and what must be synced.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, FlockOperation, Gid, OFlags, Uid};
use rustix::io::Errno;

use crate::change::SETUID_AND_SETGID;
use crate::entry::Attributes;
use crate::error::{Doing, Result};
use crate::folder::{Folder, Stat, modified_at, set_mode};
use crate::path::{WORK_FOLDER, shown};

pub(super) const STAGING: &str = "staging";
pub(super) const PARKED: &str = "parked";
/// Exists if the mirror's top folder was empty at first, and so takes the origin's attributes.
const OWN_TOP: &[u8] = b"own-top";
/// Up to this many files or folders are synced one by one; more, by syncing the file system.
pub(super) const MAX_SINGLE_SYNCS: usize = 8;

pub(super) struct Disk {
    pub(super) top: Arc<Folder>,
    pub(super) work: Folder,
    /// Content on its way in.
    pub(super) staging: Arc<Folder>,
    /// Files and folders of ours that had to make way before their new place was ready.
    pub(super) parked: Arc<Folder>,
    pub(super) owns_top: bool,
    pub(super) is_root: bool,
    setuid: bool,
    /// Locked for as long as this mirror is open.
    lock: File,
    unsynced: Vec<Arc<Folder>>,
    sync_everything: bool,
}

impl Disk {
    pub(super) fn open(path: &Path, setuid: bool) -> Result<Self> {
        let action = format!("use the mirror {}", shown(path));
        std::fs::create_dir_all(path).doing(&action)?;
        Self::open_within(Folder::open(path).doing(&action)?, setuid).doing(&action)
    }

    fn open_within(top: Folder, setuid: bool) -> io::Result<Self> {
        let work = private_folder(&top, WORK_FOLDER)?;
        let user = rustix::process::geteuid();
        let lock = work.open_file(b"mirror.lock", OFlags::RDWR | OFlags::CREATE)?;
        match rustix::fs::flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => return Err(io::Error::other("another longhaul is using it")),
            result => result?,
        }
        if work.stat(STAGING.as_bytes())?.is_none() && top.list()?.len() == 1 {
            work.open_file(OWN_TOP, OFlags::WRONLY | OFlags::CREATE)?;
        }
        Ok(Self {
            staging: Arc::new(private_folder(&work, STAGING)?),
            parked: Arc::new(private_folder(&work, PARKED)?),
            owns_top: work.stat(OWN_TOP)?.is_some()
                && (user.is_root() || Stat::of(&top)?.attributes.uid == user.as_raw()),
            top: Arc::new(top),
            work,
            is_root: user.is_root(),
            setuid,
            lock,
            unsynced: Vec::new(),
            sync_everything: false,
        })
    }

    /// Whether `path` still leads to the folders that are open here.
    pub(super) fn is_at(&self, path: &Path) -> bool {
        [(STAGING, &self.staging), (PARKED, &self.parked)].iter().all(|(name, open)| {
            let found = Folder::open(&path.join(WORK_FOLDER).join(name)).and_then(Stat::of);
            matches!((found, Stat::of(open)), (Ok(a), Ok(b)) if (a.device, a.stamp.inode) == (b.device, b.stamp.inode))
        })
    }

    /// The file system's block size, if files on it can share blocks. Cloning an empty file only asks that.
    pub(super) fn clone_bytes(&self) -> Option<u64> {
        rustix::fs::ioctl_ficlone(&self.lock, &self.lock).ok()?;
        Some(rustix::fs::fstatvfs(&self.lock).ok()?.f_bsize.max(1))
    }

    pub(super) fn may_change(&self, stat: &Stat) -> bool {
        self.is_root || stat.attributes.uid == rustix::process::geteuid().as_raw()
    }

    /// Gives the owner these permission bits, for as long as work in a folder needs them.
    pub(super) fn open_up(&self, folder: &Folder, bits: u32) -> io::Result<()> {
        if self.is_root {
            return Ok(());
        }
        match Stat::of(folder)?.attributes.mode {
            mode if mode & bits == bits => Ok(()),
            mode => set_mode(folder, mode | bits),
        }
    }

    /// Sets the attributes that differ, on what `handle` holds and `folder` calls `name`.
    /// Returns whether any did.
    pub(super) fn dress(
        &self,
        handle: impl AsFd,
        folder: &Folder,
        name: &[u8],
        wanted: &Attributes,
    ) -> Result<bool> {
        let stat = Stat::of(&handle).doing("examine it")?;
        let (now, mut mode) = (stat.attributes, wanted.mode);
        let (mut chowned, mut may_setuid) = (false, self.setuid);
        if self.is_root && (now.uid, now.gid) != (wanted.uid, wanted.gid) {
            let (uid, gid) = (Uid::from_raw(wanted.uid), Gid::from_raw(wanted.gid));
            match rustix::fs::chownat(&handle, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH) {
                // Root in a container, or squashed by a file server, is no more than a user.
                Err(Errno::PERM | Errno::INVAL) => may_setuid = false,
                result => chowned = result.map(|()| true).doing("set its owner")?,
            }
        }
        if !may_setuid && !stat.is_folder() {
            mode &= !SETUID_AND_SETGID;
        }
        // Changing the owner clears setuid and setgid.
        let remode = stat.kind != FileType::Symlink
            && (now.mode != mode || (chowned && mode & SETUID_AND_SETGID != 0));
        if remode {
            set_mode(&handle, mode).doing("set its mode")?;
        }
        if now.modified != wanted.modified {
            let times = modified_at(wanted.modified);
            rustix::fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW).doing("set its time")?;
        }
        Ok(chowned || remode || now.modified != wanted.modified)
    }

    /// Notes that names in this folder are about to change.
    pub(super) fn changing(&mut self, folder: &Arc<Folder>) {
        if self.unsynced.iter().any(|known| Arc::ptr_eq(known, folder)) {
            return;
        }
        if self.unsynced.len() < MAX_SINGLE_SYNCS {
            self.unsynced.push(folder.clone());
        } else {
            self.sync_everything = true;
        }
    }

    /// Notes that something outside the changing folders must be made durable as well.
    pub(super) fn changing_elsewhere(&mut self) {
        self.sync_everything = true;
    }

    /// Makes every noted change durable.
    pub(super) fn sync(&mut self) -> Result<()> {
        let folders = std::mem::take(&mut self.unsynced);
        // A folder that cannot be opened or synced alone is covered by syncing everything.
        let singly = |folder: &Arc<Folder>| match folder.readable().map(rustix::fs::fsync) {
            Err(_) | Ok(Err(Errno::INVAL | Errno::NOTSUP)) => Ok(false),
            Ok(result) => result.map(|()| true).doing("sync the mirror"),
        };
        let mut everything = std::mem::take(&mut self.sync_everything);
        for folder in &folders {
            everything = everything || !singly(folder)?;
        }
        if everything { rustix::fs::syncfs(&self.lock).doing("sync the mirror") } else { Ok(()) }
    }
}

/// The nearest folder at or above `path` where a file system is mounted, as `path` spells it.
pub(super) fn mount_point(path: &Path) -> Vec<u8> {
    let found = path.ancestors().find(|folder| is_mount_point(folder));
    found.unwrap_or(Path::new("")).as_os_str().as_bytes().to_vec()
}

fn is_mount_point(folder: &Path) -> bool {
    Folder::open(folder).and_then(Stat::of).is_ok_and(|stat| stat.is_mount_point())
}

/// Keeps a share from being fetched anew onto the disk beneath its own disk's mount point.
pub(super) fn check_mounted(path: &Path, last_mount_point: &[u8]) -> Result<()> {
    let (mount_point, work) =
        (Path::new(std::ffi::OsStr::from_bytes(last_mount_point)), path.join(WORK_FOLDER));
    if last_mount_point.is_empty()
        || !path.starts_with(mount_point)
        || is_mount_point(mount_point)
        || work.exists()
    {
        return Ok(());
    }
    let (mount_point, work) = (shown(mount_point), shown(&work));
    let cause =
        format!("{mount_point} seems to be unmounted; mount it, or create the folder {work} to start afresh");
    Err(io::Error::other(cause)).doing(format_args!("use the mirror {}", shown(path)))
}

/// Staged files are trusted once they are checked, so nobody else may be able to swap them.
fn private_folder(parent: &Folder, name: &str) -> io::Result<Folder> {
    let folder = parent.make_child(name.as_bytes(), 0o700)?;
    let (now, user) = (Stat::of(&folder)?.attributes, rustix::process::geteuid());
    if (now.uid, now.mode & 0o777) != (user.as_raw(), 0o700) {
        // These fail only where the file system has no owners or modes of ours to keep.
        let _ = rustix::fs::chownat(&folder, "", Some(user), None, AtFlags::EMPTY_PATH);
        let _ = set_mode(&folder, 0o700);
    }
    Ok(folder)
}
