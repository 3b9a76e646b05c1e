//! Keeps a catalog equal to a published folder or service. It writes there only what a branch [writes back](merge).
//!
//! Every committed version is a proper tree. A scan that would delete most of it commits nothing.

mod guard;
mod hashing;
mod history;
mod leases;
mod locks;
mod merge;
mod objects;
mod scanning;
mod walk;
mod watch;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use guard::Guard;
pub(crate) use guard::is_mass_deletion;
use history::History;
pub use history::is_outrun;
pub(crate) use history::{head_for, page_after};
use locks::{Locked, StandIns};
pub use merge::{Inbox, Lack, MergeTerms, Policy, Slice};
pub use scanning::Scan;
use watch::{Changes, Watcher};

use crate::catalog::{Notes, Reports};
use crate::error::{Doing, Result};
use crate::filter::Filter;
use crate::folder::Stat;
use crate::path::{escape, join};
use crate::position::Cursor;
use crate::progress::{Progress, Summary};
use crate::source::{Directory, Source};
use crate::state::{Held, Index, Key};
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

#[cfg(test)]
impl OriginSettings {
    /// It publishes everything, lets any deletion through, and looks only when it is asked to.
    pub(crate) fn for_tests(source: Source) -> Self {
        Self {
            source,
            filter: Filter::default(),
            rescan: Duration::from_secs(3600),
            watch: false,
            max_deletion_percent: 100,
            confirm_command: "confirm".into(),
            charter: Vec::new(),
        }
    }
}

/// How a file that is to be hashed came by its name.
#[derive(Clone, Copy)]
enum Arrival {
    Known = 0,
    New = 1,
    /// A new name for a file that has others. With many links, that is how a rename looks.
    Link = 2,
}

/// Why a name is not in the catalog as it is in the folder.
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

/// A published share: its catalog, and all that writes to it. Only the share's own thread uses it.
pub struct Origin {
    index: Index,
    settings: OriginSettings,
    progress: Arc<Progress>,
    history: History,
    guard: Guard,
    /// The threads that wait for a service.
    pool: Option<rayon::ThreadPool>,
    stand_ins: StandIns,
    watcher: Option<Watcher>,
    /// Why some changes are noticed only by the periodic scan.
    unwatched: Option<String>,
    changes: Changes,
    /// The files that the next scan reads again, whatever their stamps say.
    doubted: BTreeSet<Key>,
    /// The files that branches have locked lately, in this run. They keep their inodes and their handles.
    locked: Locked,
    /// The inbox that has the rest of a file which is half rewritten.
    torn: Option<Inbox>,
    next_full_scan: Instant,
    /// Set while the folder is unusable or a deletion is held.
    frozen: Option<String>,
    /// The files and bytes that the running scan has yet to read.
    unhashed: [u64; 2],
    /// The doubted files that the running scan has found to differ from the catalog.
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
            stand_ins: StandIns::new(state.with_extension("locks")),
            watcher: None,
            unwatched: None,
            changes: Changes::default(),
            doubted: BTreeSet::new(),
            locked: Locked::default(),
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
        self.stand_ins.sweep(now);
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

    fn settle(&mut self) -> Result<()> {
        let [files] = self.index.numbers("SELECT files FROM totals", [])?;
        self.history.settle(&self.index, files)
    }

    /// If `work` fails, its records are rolled back, and a full scan finds what it has done to the disk.
    fn in_transaction<T>(
        &mut self,
        on_commit: &mut impl FnMut(Summary),
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.index.begin()?;
        let result = work(self);
        if result.is_ok() {
            self.commit(on_commit)?;
        } else {
            self.index.roll_back()?;
            self.history = History::load(&self.index)?;
            self.changes.add_everything(Instant::now());
        }
        result
    }

    /// What is now at the path of a row.
    fn stat_of(&self, top: &Directory, held: &Held) -> Result<Option<Stat>> {
        Ok(match self.index.held_path(held.key)? {
            _ if held.key == Key::TOP => top.own_stat().ok(),
            // That a service has failed to say is no sign of a change.
            Some(path) if top.remote().is_some() => top.stat_path(&path).doing("examine it")?,
            Some(path) => top.stat_path(&path).ok().flatten(),
            None => None,
        })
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

    /// Takes in what has been reported to have changed, and returns the time.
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

/// See [`Inode::number`](crate::Inode::number).
fn number_of(held: &Held) -> u64 {
    held.node.file().map_or(held.id(), |file| file.number(held.id()))
}
