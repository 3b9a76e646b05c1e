//! A folder in the guise of a service, so that the models of writing can be run against both.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Hash, Object, Origin, OriginSettings, Ownership, Remote, Scan, Source};

/// As at a bucket, equal files have equal tags.
pub(super) struct Service {
    pub(super) top: PathBuf,
    pub(super) can_stat: bool,
    /// A bit for each coming change, the lowest first. Where it is set, the change fails.
    pub(super) mishaps: Arc<AtomicU64>,
}

impl Service {
    fn path(&self, path: &[u8]) -> PathBuf {
        self.top.join(OsStr::from_bytes(path))
    }

    fn object(&self, path: PathBuf) -> Option<Object> {
        let file = |bytes: Vec<u8>| Object {
            size: bytes.len() as u64,
            tag: Some(Hash::of(&bytes).to_string()),
            ..Object::default()
        };
        if path.is_dir() { Some(Object::folder()) } else { fs::read(path).ok().map(file) }
    }

    fn risk_mishap(&self) -> io::Result<()> {
        let bits = self.mishaps.swap(self.mishaps.load(Relaxed) >> 1, Relaxed);
        if bits & 1 == 1 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// Nothing else is at work during a merge, so a condition that fails is the merge's own mistake.
    fn expect(&self, path: &[u8], expected: Option<&Object>) -> PathBuf {
        assert_eq!(self.object(self.path(path)).as_ref(), expected);
        self.path(path)
    }
}

impl Remote for Service {
    fn address(&self) -> String {
        "the service".into()
    }

    fn fingerprint(&self) -> Hash {
        Hash::of(b"")
    }

    fn ownership(&self) -> Ownership {
        Ownership { uid: 1, gid: 1, umask: 0 }
    }

    fn concurrency(&self) -> usize {
        1
    }

    fn list(&self, folder: &[u8]) -> io::Result<Vec<(Vec<u8>, Object)>> {
        let entries = fs::read_dir(self.path(folder))?.map(Result::unwrap);
        let entries =
            entries.filter(|entry| entry.file_name() != "unlisted" || !self.top.join("hide").exists());
        Ok(entries.map(|entry| (entry.file_name().into_vec(), self.object(entry.path()).unwrap())).collect())
    }

    fn stat(&self, path: &[u8]) -> io::Result<Option<Object>> {
        if self.can_stat { Ok(self.object(self.path(path))) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    fn is_unlisted(&self, path: &[u8]) -> io::Result<bool> {
        Ok(self.path(path).exists())
    }

    fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(Cursor::new(
            fs::read(self.path(path))?[range.start as usize..range.end as usize].to_vec(),
        )))
    }

    fn put(
        &self,
        path: &[u8],
        file: Option<&fs::File>,
        size: u64,
        replaces: Option<&Object>,
    ) -> io::Result<()> {
        self.risk_mishap()?;
        let mut bytes = vec![0; size as usize];
        file.iter().try_for_each(|file| file.read_exact_at(&mut bytes, 0))?;
        fs::write(self.expect(path, replaces), bytes)
    }

    fn make_folder(&self, path: &[u8]) -> io::Result<()> {
        self.risk_mishap()?;
        fs::create_dir(self.expect(path, None))
    }

    fn remove(&self, path: &[u8], object: &Object) -> io::Result<()> {
        self.risk_mishap()?;
        let path = self.expect(path, Some(object));
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    }

    fn rename(&self, from: &[u8], object: &Object, to: &[u8], replaces: Option<&Object>) -> io::Result<()> {
        self.risk_mishap()?;
        fs::rename(self.expect(from, Some(object)), self.expect(to, replaces))
    }
}

#[test]
fn a_name_that_every_listing_lacks_stays_for_as_long_as_the_service_has_it() {
    for can_stat in [false, true] {
        let scratch = super::scratch();
        let top = scratch.path().join("source");
        let service = Service { top: top.clone(), can_stat, mishaps: Arc::default() };
        let settings = OriginSettings::for_tests(Source::Remote(Arc::new(service)));
        let (mut origin, _) =
            Origin::open(&scratch.path().join("service.db"), settings, Arc::default()).unwrap();
        let mut files = || origin.scan(Scan::Full, drop).and_then(|_| origin.summary()).unwrap().files;
        fs::write(top.join("unlisted"), "text").unwrap();
        assert_eq!(files(), 1);
        fs::write(top.join("hide"), "").unwrap();
        assert_eq!(files(), 2);
        fs::remove_file(top.join("unlisted")).unwrap();
        assert_eq!(files(), 1);
    }
}
