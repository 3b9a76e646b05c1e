//! What a service has to do to be published.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use crate::content::Hash;

/// A bucket, a server or the like. Paths are from its top, as in a share. Every call blocks, and retries as it sees fit.
///
/// A failure is never to look like an answer: a listing is whole or an error, and `NotFound` is said only of what does
/// not exist. An error of the kind [`Object::OUTAGE`] ends the scan or the merge, and any other concerns one path.
pub trait Remote: Send + Sync {
    /// For messages. It holds no secret.
    fn address(&self) -> String;

    /// It differs whenever the settings do.
    fn fingerprint(&self) -> Hash;

    fn ownership(&self) -> Ownership;

    /// How many calls are worth making at once.
    fn concurrency(&self) -> usize;

    /// A folder's names, in any order.
    fn list(&self, folder: &[u8]) -> io::Result<Vec<(Vec<u8>, Object)>>;

    /// With `Unsupported`, its folder is listed instead.
    fn stat(&self, path: &[u8]) -> io::Result<Option<Object>>;

    /// Where there is no `stat`: whether a path that a listing lacks is there after all.
    fn is_unlisted(&self, _path: &[u8]) -> io::Result<bool> {
        Ok(false)
    }

    /// The range is not empty.
    fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Box<dyn Read>>;

    /// Gives a path the first `size` bytes of a file, all at once. As far as the service can tell, it fails unless the
    /// path still has what it `replaces`, or else nothing.
    fn put(
        &self,
        _path: &[u8],
        _file: Option<&File>,
        _size: u64,
        _replaces: Option<&Object>,
    ) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    fn make_folder(&self, _path: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    /// A folder has just been seen to be empty. The one above stays in any case.
    fn remove(&self, _path: &[u8], _object: &Object) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    fn rename(
        &self,
        _from: &[u8],
        _object: &Object,
        _to: &[u8],
        _replaces: Option<&Object>,
    ) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    /// The paths that have changed since the last call, if it knows of any. The empty one stands for all.
    fn take_changes(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Has the calls that are under way fail soon.
    fn interrupt(&self) {}
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Object {
    pub kind: ObjectKind,
    pub size: u64,
    /// In seconds since 1970.
    pub modified: i64,
    /// It changes with the bytes. With none, the size and the time have to do.
    pub tag: Option<String>,
}

impl Object {
    pub const OUTAGE: io::ErrorKind = io::ErrorKind::HostUnreachable;

    pub fn folder() -> Self {
        Self { kind: ObjectKind::Folder, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ObjectKind {
    #[default]
    File,
    Folder,
    /// It is skipped, with a notice.
    Other,
}

/// For whatever no branch has written, since a service keeps no owners or modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ownership {
    pub uid: u32,
    pub gid: u32,
    pub umask: u32,
}
