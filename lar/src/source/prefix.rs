//! A service's folder, as one scan or one merge sees it.
//!
//! That a listing lacks a name proves nothing: the service is asked about that name before it counts as gone.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::fs::FileType;

use super::stream::Stream;
use super::{Object, ObjectKind, Ownership, Remote, is_outage};
use crate::content::Hash;
use crate::entry::{Attributes, MAX_FILE_BYTES, Time};
use crate::folder::{Keeper, Stamp, Stat, is_absent};
use crate::path::{join, name_fault, split};

const MAX_KNOWN_PATHS: usize = 200_000;
/// A file may have been written just now if its time is this near, since a server's times may have no zone.
const YOUTH_SECONDS: u64 = 27 * 60 * 60;

pub(crate) struct Prefix {
    visit: Arc<Visit>,
    path: Vec<u8>,
    listing: OnceLock<Listing>,
}

type Listing = BTreeMap<Vec<u8>, Object>;

struct Visit {
    remote: Arc<dyn Remote>,
    known: Mutex<Known>,
    /// After an outage, nothing more is asked.
    outage: OnceLock<String>,
}

#[derive(Default)]
struct Known {
    paths: HashMap<Vec<u8>, Option<Object>>,
    /// The folders that have been listed in the place of a look at one name.
    whole: HashSet<Vec<u8>>,
}

impl Visit {
    fn call<T>(&self, call: impl FnOnce(&dyn Remote) -> io::Result<T>) -> io::Result<T> {
        self.check()?;
        call(&*self.remote).inspect_err(|error| {
            if is_outage(error) {
                self.outage.get_or_init(|| error.to_string());
            }
        })
    }

    fn check(&self) -> io::Result<()> {
        self.outage.get().map_or(Ok(()), |why| Err(io::Error::new(Object::OUTAGE, why.clone())))
    }

    fn list(&self, folder: &[u8]) -> io::Result<Listing> {
        let mut listing = Listing::new();
        for (name, mut object) in self.call(|remote| remote.list(folder))? {
            if name_fault(&name).is_some() || object.size > MAX_FILE_BYTES {
                object.kind = ObjectKind::Other;
            }
            // In a bucket, a file may have the name of a folder.
            if listing.get(&name).is_none_or(|twin| twin.kind != ObjectKind::Folder) {
                listing.insert(name, object);
            }
        }
        Ok(listing)
    }

    fn look(&self, path: &[u8]) -> io::Result<Option<Object>> {
        let (folder, name) = split(path);
        let (known, is_listed) = {
            let known = self.known.lock();
            (known.paths.get(path).cloned(), known.whole.contains(folder))
        };
        if let Some(found) = known {
            return Ok(found);
        }
        let (found, siblings) = match self.call(|remote| remote.stat(path)) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported && is_listed => {
                (self.unlisted(path)?, None)
            }
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                let listing = self.list_unless_gone(folder)?;
                let found =
                    listing.get(name).map_or_else(|| self.unlisted(path), |it| Ok(Some(it.clone())))?;
                (found, Some(listing))
            }
            found => (found.map_err(firm)?, None),
        };
        let mut known = self.known.lock();
        if known.paths.len() >= MAX_KNOWN_PATHS {
            *known = Known::default();
        }
        if let Some(siblings) = siblings {
            known
                .paths
                .extend(siblings.into_iter().map(|(name, object)| (join(folder, &name), Some(object))));
            known.whole.insert(folder.into());
        }
        known.paths.insert(path.into(), found.clone());
        Ok(found)
    }

    /// To some servers, a folder that may not be read is not there. So it counts as gone only if its own folder
    /// lacks it too.
    fn list_unless_gone(&self, folder: &[u8]) -> io::Result<Listing> {
        match self.list(folder) {
            Err(error) if is_absent(&error) && !folder.is_empty() && self.look(folder)?.is_none() => {
                Ok(Listing::new())
            }
            listing => listing.map_err(firm),
        }
    }

    fn unlisted(&self, path: &[u8]) -> io::Result<Option<Object>> {
        match self.call(|remote| remote.is_unlisted(path)).map_err(firm)? {
            true => Err(io::Error::other("the service has it, but leaves it out of its listings")),
            false => Ok(None),
        }
    }

    /// Whatever its result, the path is asked about again.
    fn change(&self, path: &[u8], call: impl FnOnce(&dyn Remote) -> io::Result<()>) -> io::Result<()> {
        let result = self.call(call);
        let mut known = self.known.lock();
        known.paths.remove(path);
        known.whole.remove(split(path).0);
        result
    }
}

/// An error that will not be taken to mean that something is gone.
fn firm(error: io::Error) -> io::Error {
    if is_absent(&error) { io::Error::other(error.to_string()) } else { error }
}

impl Prefix {
    pub(super) fn top(remote: Arc<dyn Remote>) -> Self {
        let visit = Arc::new(Visit { remote, known: Mutex::default(), outage: OnceLock::new() });
        Self { visit, path: Vec::new(), listing: OnceLock::new() }
    }

    pub(super) fn descend(&self, path: &[u8]) -> Self {
        Self { visit: self.visit.clone(), path: join(&self.path, path), listing: OnceLock::new() }
    }

    /// Fails if there has been an outage, whatever was made of it then.
    pub(crate) fn check(&self) -> io::Result<()> {
        self.visit.check()
    }

    pub(super) fn own_stat(&self) -> Stat {
        self.describe(&self.path, &Object::folder())
    }

    pub(super) fn list(&self) -> io::Result<Vec<Vec<u8>>> {
        let listing = match self.visit.list(&self.path) {
            Err(error)
                if !self.path.is_empty() && is_absent(&error) && self.visit.look(&self.path)?.is_some() =>
            {
                return Err(firm(error));
            }
            listing => listing?,
        };
        let mut known = self.visit.known.lock();
        let room = MAX_KNOWN_PATHS.saturating_sub(known.paths.len() + 1);
        let objects = listing.iter().filter(|(_, object)| object.kind != ObjectKind::Other).take(room);
        known.paths.extend(objects.map(|(name, object)| (join(&self.path, name), Some(object.clone()))));
        Ok(self.listing.get_or_init(|| listing).keys().cloned().collect())
    }

    fn object(&self, name: &[u8]) -> io::Result<Option<Object>> {
        match self.listing.get().and_then(|listing| listing.get(name)) {
            Some(object) => Ok(Some(object.clone())),
            None => self.visit.look(&join(&self.path, name)),
        }
    }

    pub(super) fn stat(&self, name: &[u8]) -> io::Result<Option<Stat>> {
        Ok(self.object(name)?.map(|object| self.describe(&join(&self.path, name), &object)))
    }

    fn describe(&self, path: &[u8], object: &Object) -> Stat {
        let Ownership { uid, gid, umask } = self.visit.remote.ownership();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let number = |bytes: &[u8]| Hash::of(bytes).key() as u64;
        let Object { size, modified, tag, .. } = object;
        let (kind, mode, seconds, stamp) = match object.kind {
            ObjectKind::Folder => (FileType::Directory, 0o777, now, Stamp::of_object(number(path), 0, 0, 0)),
            kind => {
                let mark = format!("{size} {}", tag.clone().unwrap_or_else(|| modified.to_string()));
                let stamp = Stamp::of_object(number(mark.as_bytes()), *size, *modified, number(path));
                (
                    if kind == ObjectKind::File { FileType::RegularFile } else { FileType::Unknown },
                    0o666,
                    *modified,
                    stamp,
                )
            }
        };
        Stat {
            kind,
            attributes: Attributes { mode: mode & !umask, uid, gid, modified: Time { seconds, nanos: 0 } },
            keeper: Keeper::Nobody,
            is_coarse: tag.is_none() && modified.abs_diff(now) < YOUTH_SECONDS,
            stamp,
            device: 0,
            links: 1,
            stored_bytes: *size,
        }
    }

    pub(crate) fn stream(&self, name: &[u8]) -> Stream {
        let (visit, path) = (self.visit.clone(), join(&self.path, name));
        Stream::new(move |range| visit.call(|remote| remote.read(&path, range)))
    }

    /// What is to be replaced, as it was last seen.
    fn occupant(&self, name: &[u8], replace: bool) -> io::Result<Option<Object>> {
        let occupant = self.object(name)?;
        if occupant.is_some() && !replace { Err(io::ErrorKind::AlreadyExists.into()) } else { Ok(occupant) }
    }

    pub(crate) fn put(&self, name: &[u8], file: Option<&File>, size: u64, replace: bool) -> io::Result<Stat> {
        let (path, occupant) = (join(&self.path, name), self.occupant(name, replace)?);
        self.visit.change(&path, |remote| remote.put(&path, file, size, occupant.as_ref()))?;
        let stat = self.stat(name)?.filter(|stat| stat.stamp.size == size);
        stat.ok_or_else(|| io::Error::other("the service does not show what it has just been given"))
    }

    pub(crate) fn make_folder(&self, name: &[u8]) -> io::Result<Stat> {
        let path = join(&self.path, name);
        self.visit.change(&path, |remote| remote.make_folder(&path))?;
        let stat = self.stat(name)?.filter(Stat::is_folder);
        stat.ok_or_else(|| {
            io::Error::new(io::ErrorKind::PermissionDenied, "the service has not made the folder")
        })
    }

    /// Returns `false` for a folder that is not empty.
    pub(super) fn remove(&self, name: &[u8]) -> io::Result<bool> {
        let (path, Some(object)) = (join(&self.path, name), self.object(name)?) else { return Ok(true) };
        if object.kind == ObjectKind::Folder && !self.visit.list(&path)?.is_empty() {
            return Ok(false);
        }
        self.visit.change(&path, |remote| remote.remove(&path, &object)).map(|()| true)
    }

    pub(super) fn rename(&self, name: &[u8], to: &Self, new_name: &[u8], replace: bool) -> io::Result<()> {
        let (old, new) = (join(&self.path, name), join(&to.path, new_name));
        let (object, occupant) =
            (self.object(name)?.ok_or(io::ErrorKind::NotFound)?, to.occupant(new_name, replace)?);
        let result = self.visit.change(&old, |_| {
            self.visit.change(&new, |remote| remote.rename(&old, &object, &new, occupant.as_ref()))
        });
        if object.kind == ObjectKind::Folder {
            *self.visit.known.lock() = Known::default();
        }
        result
    }
}
