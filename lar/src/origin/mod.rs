//! Keeps a catalog equal to a published folder or service. It writes there only what a branch [writes back](merge).
//!
//! Every committed version is a proper tree. A scan that would delete most of it commits nothing.

mod guard;
mod hashing;
mod history;
mod merge;
mod objects;
mod walk;
mod watch;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use guard::is_mass_deletion;
use guard::{Guard, Loss};
use hashing::Calm;
use history::History;
pub use history::is_outrun;
pub(crate) use history::{head_for, page_after};
pub use merge::{Inbox, Lack, MergeTerms, Policy, Slice};
use walk::Walker;
use watch::{Changes, Scope, Watcher};

use crate::catalog::{Notes, Reports};
use crate::change::FIRST_MINTED;
use crate::error::{Doing, Error, Result};
use crate::filter::Filter;
use crate::path::{escape, join};
use crate::position::Cursor;
use crate::progress::{Progress, Summary};
use crate::source::{Directory, Source};
use crate::state::{Index, Key};
use crate::store::{Names, Store, Suspect};

const SCHEMA: &str = "
    CREATE INDEX held_by_version ON held (version);
    CREATE INDEX held_by_parent ON held (parent);
    CREATE TABLE removals (version INTEGER PRIMARY KEY, id INTEGER NOT NULL);
    CREATE INDEX removals_by_id ON removals (id) WHERE id >= 1 << 61;
    CREATE TABLE runs (run INTEGER NOT NULL UNIQUE, last INTEGER NOT NULL);
    CREATE TABLE totals AS SELECT 0 AS files, 0 AS bytes;
    CREATE TRIGGER file_added AFTER INSERT ON held WHEN new.size NOT NULL
        BEGIN UPDATE totals SET files = files + 1, bytes = bytes + new.size; END;
    CREATE TRIGGER file_resized AFTER UPDATE ON held WHEN new.size <> old.size
        BEGIN UPDATE totals SET bytes = bytes + new.size - old.size; END;
    CREATE TRIGGER file_removed AFTER DELETE ON held WHEN old.size NOT NULL
        BEGIN UPDATE totals SET files = files - 1, bytes = bytes - old.size; END;";

/// A scan's lists are temporary tables, so that they can outgrow memory. `rereads` is for the scans to come.
const SCRATCH: &str = "
    PRAGMA synchronous = FULL;
    CREATE TABLE IF NOT EXISTS rereads (key INTEGER PRIMARY KEY, due INTEGER NOT NULL);
    CREATE TEMP TABLE unhashed (parent, name, size, arrival, doubted, UNIQUE (parent, name));
    CREATE TEMP TABLE gone (key INTEGER PRIMARY KEY);
    CREATE TEMP TABLE notes (parent, name, outstanding, reason, PRIMARY KEY (parent, name));";

/// How long a file must be left alone before a scan that somebody awaits publishes it.
const AWAITED_CALM: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 200 });
/// A frozen catalog is compared with the folder again this often,
const FROZEN_RETRY: Duration = Duration::from_secs(2);
/// unless that would spend more than one part in this many of the time on scanning.
const MAX_SCAN_SHARE: u32 = 10;
/// While small files are hashed, commits take no more of the time than that either, but come at least this often.
const MAX_COMMIT_INTERVAL: Duration = Duration::from_secs(2);
/// How often changes that came during a walk are followed up before anything counts as gone.
const MAX_FOLLOW_UPS: usize = 3;
const MAX_DOUBTED_FILES: usize = 10_000;

#[derive(Clone, Debug)]
pub struct OriginSettings {
    pub source: Source,
    pub filter: Filter,
    pub rescan: Duration,
    pub watch: bool,
    pub max_deletion_percent: u8,
    pub confirm_command: String,
    /// What every holder of the share is to know, under the origin's signature.
    pub charter: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scan {
    /// What [`Origin::is_due`] found to do.
    Due,
    /// The changes known so far, without waiting for a pause in them.
    Known,
    Full,
    /// A full scan that lets a mass deletion through.
    Confirmed,
    /// A full scan that trusts no stamp.
    Verify,
}

/// How a file that is to be hashed came by its name.
#[derive(Clone, Copy)]
enum Arrival {
    Known = 0,
    New = 1,
    /// A new name for a file that has others. With many links, that is how a rename looks.
    Link = 2,
}

enum Note {
    Busy,
    Failed(String),
    Special(&'static str),
}

impl Note {
    fn unreadable(error: &io::Error) -> Self {
        Self::Failed(format!("unreadable: {error}"))
    }
}

pub struct Origin {
    index: Index,
    settings: OriginSettings,
    progress: Arc<Progress>,
    history: History,
    guard: Guard,
    /// The threads that wait for a service.
    pool: Option<rayon::ThreadPool>,
    /// Where the empty files are that are locked in the place of a service's.
    stand_ins: std::path::PathBuf,
    watcher: Option<Watcher>,
    /// Why some changes are noticed only by the periodic scan.
    unwatched: Option<String>,
    changes: Changes,
    doubted: BTreeSet<Key>,
    /// The files that branches have locked in this run. They keep their inodes and their handles.
    locked: BTreeSet<Key>,
    /// The inbox that has the rest of a file which is half rewritten.
    torn: Option<Inbox>,
    next_full_scan: Instant,
    /// Set while the folder is unusable or a deletion is held.
    frozen: Option<String>,
    /// The files and bytes that the running scan has yet to read.
    unhashed: [u64; 2],
    mismatched: Reports,
}

impl Origin {
    pub fn open(state: &Path, settings: OriginSettings, progress: Arc<Progress>) -> Result<(Self, Store)> {
        let index = Index::open(state, "origin", SCHEMA)?;
        index.script(SCRATCH)?;
        index.begin()?;
        let mut history = History::begin_run(&index, 0)?;
        history.set_charter(&index, &settings.charter)?;
        history.save(&index)?;
        index.commit()?;
        let store = Store::new(state, settings.source.clone(), Names::Held);
        let pool = settings
            .source
            .remote()
            .map(|remote| rayon::ThreadPoolBuilder::new().num_threads(remote.concurrency()).build());
        let mut origin = Self {
            index,
            progress,
            history,
            guard: Guard::default(),
            pool: pool.transpose().map_err(io::Error::other).doing("start threads")?,
            stand_ins: state.with_extension("locks"),
            watcher: None,
            unwatched: None,
            changes: Changes::default(),
            doubted: BTreeSet::new(),
            locked: BTreeSet::new(),
            torn: None,
            next_full_scan: Instant::now(),
            frozen: None,
            unhashed: [0; 2],
            mismatched: Reports::default(),
            settings,
        };
        if origin.settings.watch && origin.settings.source.folder().is_some() {
            origin.watcher = Watcher::new().inspect_err(|error| origin.cannot_watch(error, "instances")).ok();
        }
        Ok((origin, store))
    }

    /// Takes in change events, and says whether it is time for a [`Scan::Due`]. Call it often.
    pub fn is_due(&mut self) -> bool {
        let now = self.drain_events();
        now >= self.next_full_scan || (self.frozen.is_none() && self.changes.are_ripe(now))
    }

    /// Reads the whole index, and fails if it is damaged.
    pub fn check_index(&self) -> Result<()> {
        self.index.check_present()?;
        self.index.check_whole()?;
        self.index.each_held("SELECT * FROM held", drop)?;
        self.summary().map(drop)
    }

    pub fn set_charter(&mut self, charter: &[u8]) -> Result<Summary> {
        self.index.begin()?;
        self.history.set_charter(&self.index, charter)?;
        self.commit(&mut drop)?;
        self.summary()
    }

    /// Begins a later run, if [`is_outrun`] says so. A full scan is then due.
    pub fn outrun(&mut self, by: &Cursor) -> Result<Summary> {
        if is_outrun(&self.history.head, by) {
            self.index.begin()?;
            (self.history, self.next_full_scan) = (History::begin_run(&self.index, by.run)?, Instant::now());
            self.commit(&mut drop)?;
        }
        self.summary()
    }

    /// Has the next scan read this file again, whatever its stamp says.
    pub fn doubt(&mut self, Suspect { key, .. }: Suspect) -> Result<()> {
        let (Some(held), Some(path)) = (self.index.held(key)?, self.index.held_path(key)?) else {
            return Ok(());
        };
        match self.settings.source.open().and_then(|top| top.stat_path(&path).doing("examine it")) {
            // Only a look at everything can tell whether it was renamed.
            Ok(None) => self.changes.add_everything(Instant::now()),
            Ok(Some(_)) | Err(_) => self.changes.add(held.parent, &held.name, Instant::now()),
        }
        if self.doubted.len() < MAX_DOUBTED_FILES {
            self.doubted.insert(key);
        }
        Ok(())
    }

    /// Brings the catalog up to date, calling `on_commit` as each part becomes visible. Returns
    /// the files that a verification found to differ. After [`Error::Io`] or [`Error::DeletionHeld`] the
    /// catalog is frozen and the origin remains usable; after any other error, open it again.
    pub fn scan(&mut self, scan: Scan, mut on_commit: impl FnMut(Summary)) -> Result<Reports> {
        self.index.check_present()?;
        let started = self.drain_events();
        let everything = !matches!(scan, Scan::Due | Scan::Known)
            || self.frozen.is_some()
            || started >= self.next_full_scan;
        if !everything && self.changes.is_empty() {
            return Ok(Reports::default());
        }
        let mut scope = self.changes.take();
        scope.everything |= everything;
        if scope.everything {
            self.next_full_scan = started + self.settings.rescan;
        }
        let result = self.scan_scope(scan, scope, &mut on_commit);
        self.frozen = match &result {
            Ok(()) => None,
            Err(Error::DeletionHeld(why)) => Some(why.clone()),
            Err(error @ Error::Io { .. }) => {
                Some(format!("{error}; nothing is deleted, and it is tried again"))
            }
            Err(_) => return result.map(|()| Reports::default()),
        };
        if result.is_err() {
            self.index.roll_back()?;
            (self.history, self.unhashed) = (History::load(&self.index)?, [0; 2]);
            self.next_full_scan = Instant::now() + FROZEN_RETRY.max(started.elapsed() * MAX_SCAN_SHARE);
            self.index.begin()?;
        }
        let notes = self.notes()?;
        self.history.set_notes(&self.index, &notes)?;
        self.commit(&mut on_commit)?;
        let mismatched = std::mem::take(&mut self.mismatched);
        result.map(|()| if scan == Scan::Verify { mismatched } else { Reports::default() })
    }

    fn scan_scope(&mut self, scan: Scan, scope: Scope, on_commit: &mut impl FnMut(Summary)) -> Result<()> {
        if scan == Scan::Verify {
            self.check_index()?;
        }
        self.finish_rewriting()?;
        let top = self.settings.source.open()?;
        self.index.begin()?;
        self.index.script("DELETE FROM unhashed; DELETE FROM gone")?;
        let last_old_key = self.history.last_key;
        let mut remounted = self.walk(&top, scope)?;
        for _ in 0..MAX_FOLLOW_UPS {
            self.drain_events();
            if self.changes.is_empty() || !self.index.exists("SELECT 1 FROM gone", [])? {
                break;
            }
            // Something may have moved from where the walk had not been to where it had.
            let scope = self.changes.take();
            remounted.extend(self.walk(&top, scope)?);
        }
        self.check_reach(&top)?;
        self.remove_gone(scan, &remounted, last_old_key)?;
        self.list_doubted(scan)?;
        self.list_rereads(scan)?;
        self.unhashed = self.index.numbers("SELECT count(*), total(size) FROM unhashed", [])?;
        let calm = match scan {
            Scan::Due if last_old_key > 0 => Calm { time: watch::QUIET, awaited: false, closed: true },
            _ => Calm { time: AWAITED_CALM, awaited: true, closed: matches!(scan, Scan::Due | Scan::Known) },
        };
        let mut commit_at = Instant::now();
        while self.unhashed[0] > 0 {
            // A commit writes a page of each index for nearly every file, unless there are many files to each page.
            if Instant::now() >= commit_at || !self.is_next_batch_quick(&top)? {
                let began = Instant::now();
                self.commit(on_commit)?;
                self.index.begin()?;
                commit_at = Instant::now() + MAX_COMMIT_INTERVAL.min(began.elapsed() * MAX_SCAN_SHARE);
            }
            self.drain_events();
            if !self.hash_batch(&top, calm)? {
                break;
            }
        }
        let [files] = self.index.numbers("SELECT files FROM totals", [])?;
        self.history.settle(&self.index, files)
    }

    fn walk(&mut self, top: &Directory, scope: Scope) -> Result<Vec<(Key, String)>> {
        let mut walker = Walker::new(self, top);
        walker.walk(scope)?;
        Ok(walker.remounted)
    }

    fn remove_gone(&mut self, scan: Scan, remounted: &[(Key, String)], last_old_key: i64) -> Result<()> {
        let gone = self.index.all("SELECT key FROM gone", [], |row| Ok(Key(row.get(0)?)))?;
        let mut loss = Loss::default();
        for (key, path) in remounted {
            let kept = "SELECT count(*), total(key NOT IN gone) FROM held WHERE parent = ?
                AND key NOT BETWEEN ? + 1 AND ? - 1";
            let [before, kept] = self.index.numbers(kept, [key.0, last_old_key, FIRST_MINTED as i64])?;
            if before > 0 && kept == 0 {
                loss.unmounted = Some(path.clone());
            }
        }
        let before = self.index.numbers("SELECT files, bytes FROM totals", [])?;
        for &key in &gone {
            self.history.remove(&self.index, key)?;
        }
        if !gone.is_empty() && scan != Scan::Confirmed {
            let left: [u64; 2] = self.index.numbers("SELECT files, bytes FROM totals", [])?;
            let arrivals = "SELECT count(*), total(size) FROM unhashed WHERE arrival = ?";
            let new: [u64; 2] = self.index.numbers(arrivals, [Arrival::New as u8])?;
            let relinked: [u64; 2] = self.index.numbers(arrivals, [Arrival::Link as u8])?;
            [loss.files_before, loss.bytes_before] = before;
            [loss.files_lost, loss.bytes_lost] =
                [0, 1].map(|unit| (before[unit] - left[unit]).saturating_sub(relinked[unit]));
            [loss.files_new, loss.bytes_new] = new;
            loss.nothing_left =
                new[0] + relinked[0] == 0 && !self.index.exists("SELECT 1 FROM held WHERE key > 1", [])?;
            if let Some(objection) =
                self.guard.objection(&loss, self.settings.max_deletion_percent, Instant::now())
            {
                return Err(Error::DeletionHeld(format!(
                    "{objection}, so nothing is deleted and no change is published; \
                     put the files back, or confirm with `{}`",
                    self.settings.confirm_command
                )));
            }
        }
        if self.guard.is_holding() || !matches!(scan, Scan::Due | Scan::Known) {
            self.guard.reset();
        }
        Ok(())
    }

    fn list_doubted(&mut self, scan: Scan) -> Result<()> {
        let list = "INSERT OR REPLACE INTO unhashed SELECT parent, name, size, 0, 1 FROM held
                    WHERE size NOT NULL AND key BETWEEN ? AND ?";
        if scan == Scan::Verify {
            self.index.run(list, [0, i64::MAX])?;
        }
        std::mem::take(&mut self.doubted)
            .iter()
            .try_for_each(|key| self.index.run(list, [key.0, key.0]).map(drop))
    }

    fn commit(&mut self, on_commit: &mut impl FnMut(Summary)) -> Result<()> {
        if History::load(&self.index)? != self.history {
            self.history.save(&self.index)?;
        }
        self.index.commit()?;
        on_commit(self.summary()?);
        Ok(())
    }

    pub fn summary(&self) -> Result<Summary> {
        let [files, bytes] = self.index.numbers("SELECT files, bytes FROM totals", [])?;
        let mut notes: Notes = self.index.setting("notes")?;
        if let Some(why) = &self.unwatched {
            notes.notices.add("", why);
        }
        Ok(Summary {
            cursor: Some(self.history.head),
            settled: self.history.settled,

            files,
            bytes,
            pending_files: self.unhashed[0],
            pending_bytes: self.unhashed[1],
            hashed_bytes: self.progress.hashed_bytes(),
            held: self.frozen.clone().filter(|_| self.guard.is_holding()),
            notes,
            ..Summary::default()
        })
    }

    /// An empty `name` stands for the folder itself.
    fn note(&mut self, parent: Key, name: &[u8], note: Note) -> Result<()> {
        let (outstanding, reason) = match note {
            Note::Busy => {
                self.changes.add(parent, name, Instant::now());
                (true, "busy: it keeps changing, and is published once it rests".into())
            }
            Note::Failed(reason) => (true, reason),
            Note::Special(what) => (false, format!("skipped: it is {what}")),
        };
        self.index
            .run("INSERT OR REPLACE INTO notes VALUES (?, ?, ?, ?)", (parent.0, name, outstanding, reason))?;
        Ok(())
    }

    fn notes(&self) -> Result<Notes> {
        let mut notes = Notes { frozen: self.frozen.clone(), ..Notes::default() };
        self.index.each("SELECT * FROM notes ORDER BY parent, name", [], |row| {
            let reports = if row.get(2)? { &mut notes.outstanding } else { &mut notes.notices };
            let folder = if reports.is_full() { None } else { self.index.held_path(Key(row.get(0)?))? };
            let path = join(&folder.unwrap_or_default(), &row.get::<_, Vec<u8>>(1)?);
            reports.add(&escape(&path), &row.get::<_, String>(3)?);
            Ok(())
        })?;
        Ok(notes)
    }

    fn drain_events(&mut self) -> Instant {
        let now = Instant::now();
        self.drain_announcements(now);
        let known = self.changes.covers_everything();
        if self.watcher.as_mut().is_some_and(|watcher| watcher.drain(&mut self.changes, now)) && !known {
            tracing::warn!("the queue of change events overflowed; a full rescan follows");
        }
        now
    }

    fn bind_watch(&mut self, folder: Key, watch: Option<io::Result<i32>>) {
        match (watch, &mut self.watcher) {
            (Some(Ok(watch)), Some(watcher)) => watcher.bind(watch, folder),
            (Some(Err(error)), _) => self.cannot_watch(&error, "watches"),
            _ => {}
        }
    }

    fn cannot_watch(&mut self, error: &io::Error, limit: &str) {
        if self.unwatched.is_none() {
            let why = format!(
                "cannot watch for changes ({error}), so some wait for the periodic scan; \
                 raise the sysctl fs.inotify.max_user_{limit}"
            );
            tracing::warn!("{why}");
            self.unwatched = Some(why);
        }
    }
}
