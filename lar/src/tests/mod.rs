//! An origin and a mirror joined directly, with no network and no threads between them.

mod claims;
mod finding;
mod fuzz;
mod history;
mod hostile;
mod leftovers;
mod model;
mod relayed;
mod samples;
mod service;
mod world;
mod writing;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::Result;
use crate::*;

const FIRSTHAND: Arrival = Arrival { signed: None, firsthand: true, more: false };

/// A temporary folder, with an empty `source` in it.
fn scratch() -> tempfile::TempDir {
    // These tests sync thousands of times, so they prefer memory, unless told otherwise.
    let in_memory = std::env::var_os("TMPDIR").is_none().then(|| tempfile::tempdir_in("/dev/shm").ok());
    let scratch = in_memory.flatten().unwrap_or_else(|| tempfile::tempdir().unwrap());
    fs::create_dir(scratch.path().join("source")).unwrap();
    scratch
}

struct Pair {
    scratch: tempfile::TempDir,
    origin: Option<(Origin, Store)>,
    mirror: Option<Mirror>,
    mirror_store: Option<Store>,
    progress: Arc<Progress>,
    needs: Vec<Need>,
    fetched_bytes: u64,
}

impl Pair {
    fn new() -> Self {
        Self {
            scratch: scratch(),
            origin: None,
            mirror: None,
            mirror_store: None,
            progress: Arc::default(),
            needs: Vec::new(),
            fetched_bytes: 0,
        }
    }

    fn path(&self, path: &str) -> PathBuf {
        self.scratch.path().join(path)
    }

    fn origin(&mut self) -> &mut (Origin, Store) {
        let (state, path) = (self.path("origin.db"), self.path("source"));
        self.origin.get_or_insert_with(|| {
            let settings = OriginSettings { watch: true, ..OriginSettings::for_tests(Source::Folder(path)) };
            Origin::open(&state, settings, Arc::default()).unwrap()
        })
    }

    fn mirror_settings(&self) -> MirrorSettings {
        MirrorSettings {
            path: self.path("mirror"),
            origin: "hq".into(),
            filter: Filter::default(),
            setuid: false,
            confirm_command: "confirm".into(),
        }
    }

    fn mirror(&mut self) -> Result<&mut Mirror> {
        if self.mirror.is_none() {
            let settings = self.mirror_settings();
            self.needs.clear();
            (self.mirror, self.mirror_store) =
                Some(Mirror::open(&self.path("mirror.db"), settings, self.progress.clone())?).unzip();
            self.mirror.as_mut().unwrap().first_audit()?;
            self.check_entries()?;
        }
        Ok(self.mirror.as_mut().unwrap())
    }

    /// Stops the origin, and copies one index over another, as a backup or a restore does.
    fn copy_state(&mut self, from: &str, to: &str) {
        self.origin = None;
        discard_state(&self.path(to)).unwrap();
        for end in ["", "-wal"] {
            drop(fs::copy(self.path(&format!("{from}{end}")), self.path(&format!("{to}{end}"))));
        }
    }

    fn scan(&mut self, scan: Scan) {
        self.origin().0.scan(scan, |_| {}).unwrap();
    }

    /// Returns the page that was applied, and whether more follows.
    fn pass_page(&mut self, max_changes: usize) -> Result<(CatalogPage, bool)> {
        let cursor = self.mirror()?.cursor();
        let (page, more) = self.origin().1.reader()?.catalog_page(cursor, max_changes)?.unwrap();
        self.mirror()?.apply(&CatalogPage::decode(&page.encode()?)?, &FIRSTHAND)?;
        Ok((page, more))
    }

    fn check_entries(&mut self) -> Result<()> {
        self.mirror()?;
        let (mirror, needs) = (self.mirror.as_mut().unwrap(), &mut self.needs);
        while mirror.has_unchecked()? {
            mirror.step(
                || false,
                |need, _| {
                    needs.retain(|other| other.content != need.content);
                    needs.push(need);
                },
            )?;
        }
        Ok(())
    }

    fn fetch(&mut self, at_most: usize) -> Result<()> {
        let staging = self.mirror()?.staging();
        let mut staged = Vec::new();
        for need in self.needs.split_off(self.needs.len().saturating_sub(at_most)) {
            let (content, mut bytes) = (need.content, Vec::new());
            let whole = Extent::whole(content);
            let bases = Finder::new(self.mirror_store.as_ref().unwrap().reader()?, true).bases(content)?;
            if let Some(bytes) = need.basis.iter().chain(&bases).find_map(|basis| basis.read(whole, 0)) {
                staging.put(content, &bytes)?;
            } else if !staging.holds(content) {
                if !self.origin().1.reader()?.read(content.hash, 0, content.size, &mut bytes)? {
                    self.mirror()?.fail(content, "gone")?;
                    continue;
                }
                self.fetched_bytes += content.size;
                staging.put(content, &bytes)?;
            }
            staged.push(content);
        }
        self.mirror()?.place(&staged).map(drop)
    }

    fn tidy(&mut self) -> Result<()> {
        let in_use = self.needs.iter().map(|need| need.content.hash).collect();
        self.mirror()?.tidy(&in_use, false)
    }

    fn sync(&mut self) -> Summary {
        while self.pass_page(1000).unwrap().1 {}
        self.mirror().unwrap().retry().unwrap();
        for _ in 0..10 {
            self.check_entries().unwrap();
            self.fetch(usize::MAX).unwrap();
            self.tidy().unwrap();
            let mirror = self.mirror().unwrap();
            if !mirror.is_working_on(u64::MAX >> 1).unwrap() {
                return mirror.summary().unwrap();
            }
        }
        panic!("the mirror does not come to rest");
    }

    fn assert_equal(&self) {
        assert_eq!(snapshot(&self.path("source")), snapshot(&self.path("mirror")));
    }
}

/// Every path beneath `top`, itself included, parents first.
fn paths_under(top: &Path) -> Vec<PathBuf> {
    let mut paths = vec![top.to_owned()];
    if fs::symlink_metadata(top).unwrap().is_dir() {
        let mut children: Vec<_> = fs::read_dir(top).unwrap().map(|entry| entry.unwrap().path()).collect();
        children.sort();
        paths.extend(
            children.iter().filter(|path| !path.ends_with(WORK_FOLDER)).flat_map(|path| paths_under(path)),
        );
    }
    paths
}

/// Everything that a copy must keep, with each file's first hard link standing for its inode.
fn snapshot(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut first_links = BTreeMap::new();
    let describe = |path: PathBuf| {
        let (stat, name) = (fs::symlink_metadata(&path).unwrap(), path.strip_prefix(top).unwrap().to_owned());
        let substance = match stat.file_type() {
            kind if kind.is_dir() => String::new(),
            kind if kind.is_symlink() => format!("{:?}", fs::read_link(&path).unwrap()),
            _ => format!(
                "{:?} {:?}",
                fs::read_to_string(&path).unwrap(),
                first_links.entry(stat.ino()).or_insert(name.clone())
            ),
        };
        (name, format!("{:o} {}.{} {substance}", stat.mode(), stat.mtime(), stat.mtime_nsec()))
    };
    paths_under(top).into_iter().map(describe).collect()
}
