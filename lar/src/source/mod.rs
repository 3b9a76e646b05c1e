//! What an origin publishes: a folder, or a service that stands in for one.
//!
//! Scanning, serving and merging go through a [`Directory`], which is either. Only what a service has no
//! counterpart for, such as links and change events, asks for the folder itself.

mod prefix;
mod remote;
mod stream;

use std::fmt;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use prefix::Prefix;
pub use remote::{Object, ObjectKind, Ownership, Remote};

use crate::error::{Doing, Result};
use crate::folder::{Folder, Stat, absent_as_none};
use crate::path::{shown, split};

#[derive(Clone)]
#[non_exhaustive]
pub enum Source {
    Folder(PathBuf),
    Remote(Arc<dyn Remote>),
}

impl Source {
    pub fn folder(&self) -> Option<&Path> {
        if let Self::Folder(path) = self { Some(path) } else { None }
    }

    pub fn remote(&self) -> Option<&Arc<dyn Remote>> {
        if let Self::Remote(remote) = self { Some(remote) } else { None }
    }

    /// A service is not asked twice about one path while this is kept, so keep it for one scan or merge.
    pub(crate) fn open(&self) -> Result<Directory> {
        Ok(match self {
            Self::Folder(path) => Directory::Local(Folder::open(path).doing(format_args!("open {self}"))?),
            Self::Remote(remote) => Directory::Remote(Prefix::top(remote.clone())),
        })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => f.write_str(&shown(path)),
            Self::Remote(remote) => f.write_str(&remote.address()),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        let fingerprint = |source: &Self| source.remote().map(|remote| remote.fingerprint());
        self.folder() == other.folder() && fingerprint(self) == fingerprint(other)
    }
}

/// Whether a whole service is out of reach, so that trying other paths is of no use.
pub(crate) fn is_outage(error: &io::Error) -> bool {
    error.kind() == Object::OUTAGE
}

/// Something that a file's bytes are read from.
pub(crate) trait Medium {
    /// Says what the next reads will cover, in order.
    fn expect(&self, _span: Range<u64>) {}

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;

    /// `false` if those bytes are not there, and `out` may then have any of them.
    fn append(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> io::Result<bool>;

    /// Where stored bytes next begin, at or after `offset`.
    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        Ok(Some(offset))
    }
}

impl Medium for File {
    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(self, bytes, offset)
    }

    #[expect(unsafe_code, reason = "zeroing the room first costs as much as reading into it")]
    fn append(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> io::Result<bool> {
        out.reserve(length);
        let mut done = 0;
        while done < length {
            match rustix::io::pread(self, &mut out.spare_capacity_mut()[done..length], offset + done as u64) {
                Ok((read, _)) if !read.is_empty() => done += read.len(),
                Err(rustix::io::Errno::INTR) => {}
                _ => return Ok(false),
            }
        }
        // SAFETY: the first `length` bytes of the spare capacity have just been read into.
        unsafe { out.set_len(out.len() + length) };
        Ok(true)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        match rustix::fs::seek(self, rustix::fs::SeekFrom::Data(offset)) {
            Ok(data) => Ok(Some(data)),
            Err(rustix::io::Errno::NXIO) => Ok(None),
            Err(rustix::io::Errno::INVAL | rustix::io::Errno::NOTSUP) => Ok(Some(offset)),
            Err(error) => Err(error.into()),
        }
    }
}

/// A folder of a [`Source`]. Its methods are those of a [`Folder`].
pub(crate) enum Directory {
    Local(Folder),
    Remote(Prefix),
}

impl Directory {
    pub(crate) fn local(&self) -> io::Result<&Folder> {
        match self {
            Self::Local(folder) => Ok(folder),
            Self::Remote(_) => {
                Err(io::Error::new(io::ErrorKind::PermissionDenied, "its source has no links"))
            }
        }
    }

    pub(crate) fn remote(&self) -> Option<&Prefix> {
        if let Self::Remote(prefix) = self { Some(prefix) } else { None }
    }

    pub(crate) fn descend(&self, path: &[u8]) -> io::Result<Self> {
        match self {
            Self::Local(folder) => folder.descend(path).map(Self::Local),
            Self::Remote(prefix) => Ok(Self::Remote(prefix.descend(path))),
        }
    }

    pub(crate) fn own_stat(&self) -> io::Result<Stat> {
        match self {
            Self::Local(folder) => Stat::of(folder),
            Self::Remote(prefix) => Ok(prefix.own_stat()),
        }
    }

    pub(crate) fn list(&self) -> io::Result<Vec<Vec<u8>>> {
        match self {
            Self::Local(folder) => folder.list(),
            Self::Remote(prefix) => prefix.list(),
        }
    }

    pub(crate) fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        match self {
            Self::Local(folder) => folder.stat(name),
            Self::Remote(prefix) => prefix.stat(name),
        }
    }

    pub(crate) fn stat_path(&self, path: &[u8]) -> io::Result<Option<Stat>> {
        let (folder, name) = split(path);
        absent_as_none(self.descend(folder))?.map_or(Ok(None), |folder| folder.stat(name))
    }

    pub(crate) fn medium(&self, name: &[u8]) -> io::Result<Box<dyn Medium>> {
        Ok(match self {
            Self::Local(folder) => Box::new(folder.file(name)?.0),
            Self::Remote(prefix) => Box::new(prefix.stream(name)),
        })
    }

    pub(crate) fn remove(&self, name: &[u8]) -> io::Result<()> {
        match self {
            Self::Local(folder) => folder.remove(name),
            Self::Remote(prefix) => prefix.remove(name).map(drop),
        }
    }

    pub(crate) fn remove_folder(&self, name: &[u8]) -> io::Result<bool> {
        match self {
            Self::Local(folder) => folder.remove_folder(name),
            Self::Remote(prefix) => prefix.remove(name),
        }
    }

    pub(crate) fn rename(&self, name: &[u8], to: &Self, new_name: &[u8], replace: bool) -> io::Result<()> {
        match (self, to) {
            (Self::Remote(from), Self::Remote(to)) => from.rename(name, to, new_name, replace),
            _ => self.local()?.rename(name, to.local()?, new_name, replace),
        }
    }
}
