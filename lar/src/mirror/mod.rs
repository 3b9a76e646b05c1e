//! Keeps a folder equal to a catalog.
//!
//! A name always holds one whole version: content is put together and synced in staging, renamed
//! into place, and only then recorded. A crash at any point leaves a disk that is ahead of the
//! records, and opening the mirror catches them up.

mod aside;
mod audit;
mod claims;
mod disk;
mod failures;
mod flusher;
mod following;
mod inspect;
mod listing;
mod log;
mod ranking;
mod reconcile;
mod space;
mod spares;
mod staging;
mod tidying;
mod vacate;
mod wanted;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use claims::{ClaimId, Claimed, Scope};
use disk::{Disk, MAX_SINGLE_SYNCS};
use following::Footing;
pub use following::{Arrival, Notebook, Subscriber};
pub use listing::Listing;
pub use log::Logged;
pub(crate) use log::page_after as logged_after;
pub use ranking::{Rank, Ranking, Standing};
use reconcile::Place;
pub use space::Reservation;
pub use spares::Borrowers;
pub use staging::{Need, Staged, Staging};
use wanted::State;
pub(crate) use wanted::read_entry;

use crate::catalog::{CatalogPage, Notes, Report, Reports};
use crate::content::{Content, Hash};
use crate::entry::{Entry, EntryId, Kind};
use crate::error::{Doing, Error, Result};
use crate::filter::Filter;
use crate::folder::{Folder, Stat};
use crate::path::{WORK_FOLDER, shown};
use crate::position::{Cursor, Position};
use crate::progress::{Progress, Summary};
use crate::source::Source;
use crate::state::{Held, Index, Key, Owner};
use crate::store::{Names, Store};

/// The record of the folder for parked files.
const PARKED_KEY: Key = Key(2);
/// One step checks this many entries at most, and stops early once it has taken this long.
const MAX_STEP_ENTRIES: usize = 4096;
const MAX_STEP_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub struct MirrorSettings {
    pub path: PathBuf,
    /// Names the origin. Files placed for another one count as foreign.
    pub origin: String,
    pub filter: Filter,
    pub setuid: bool,
    pub confirm_command: String,
}

/// A folder that follows a catalog. After [`Error::BadCatalog`] it remains usable; after any other error,
/// open it again.
pub struct Mirror {
    index: Index,
    disk: Disk,
    staging: Arc<Staging>,
    settings: MirrorSettings,
    progress: Arc<Progress>,
    footing: Footing,
    /// Whether a loss of power could take back some of the catalog.
    is_catalog_unsynced: bool,
    ranking: Ranking,
    claims: HashMap<ClaimId, Option<Rank>>,
    /// These three last for one operation.
    handles: HashMap<Key, Arc<Folder>>,
    places: HashMap<EntryId, Arc<Place>>,
    /// By inode, the hard links that were found sound. Removing one name changes the stamp of all
    /// the others, and is no reason to read them again.
    sound_links: HashMap<u64, Held>,
    /// Folders whose attributes may no longer be the catalog's.
    touched: BTreeSet<Key>,
    spares: HashMap<Hash, spares::Spare>,
    borrowers: Borrowers,
    failures: BTreeMap<EntryId, Report>,
    /// What could not be removed, or given its attributes.
    stuck: Reports,
    /// What is here that is not ours, as of the last audit.
    strays: Reports,
    strays_changed: bool,
    /// Why a deletion awaits confirmation.
    held: Option<String>,
}

/// An entry whose content has come.
struct Ready {
    entry: Entry,
    /// In staging.
    name: String,
    /// If not, nothing has that name, and the entry is to be a hard link of one before it.
    has_file: bool,
}

impl Mirror {
    /// The store can be read at once, since all that it gives is checked. Nothing may be changed before the
    /// [first audit](Self::first_audit).
    pub fn open(state: &Path, settings: MirrorSettings, progress: Arc<Progress>) -> Result<(Self, Store)> {
        let (index, footing) = Footing::open_index(state, &format!("mirror of {}", settings.origin))?;
        disk::check_mounted(&settings.path, &index.setting::<Vec<u8>>("mount point")?)?;
        let disk = Disk::open(&settings.path, settings.setuid)?;
        index.begin()?;
        let stat = Stat::of(&disk.top).doing("examine the mirror")?;
        let parked = format!("{WORK_FOLDER}/{}", disk::PARKED);
        for (key, name, owner) in
            [(Key::TOP, "", Owner::Entry(EntryId::TOP)), (PARKED_KEY, &parked, Owner::Foreign)]
        {
            index.hold(&mut Held {
                key,
                ..Held::new(Key::NONE, name.as_bytes(), owner, Kind::Folder, &stat)
            })?;
        }
        index.set("mount point", &disk::mount_point(&settings.path))?;
        let rules = format!("{} {} {}", settings.filter.description(), settings.setuid, disk.is_root);
        if index.setting::<String>("rules")? != rules {
            index.run("UPDATE wanted SET state = 1", [])?;
            index.set("rules", &rules)?;
        }
        let reopen = "UPDATE wanted SET state = 1, rank = iif(state = 2 OR rank = ?1, ?1, 0) WHERE state > 0";
        index.run(reopen, [ranking::INTERRUPTED])?;
        index.script(claims::SCRATCH)?;
        let store = Store::new(state, Source::Folder(settings.path.clone()), Names::Wanted);
        let mut mirror = Self {
            staging: Arc::new(Staging::new(store.tree.clone(), disk.staging.clone(), disk.clone_bytes())),
            footing,
            is_catalog_unsynced: true,
            ranking: Ranking::default(),
            claims: HashMap::new(),
            index,
            disk,
            settings,
            progress,
            handles: HashMap::new(),
            places: HashMap::new(),
            sound_links: HashMap::new(),
            touched: BTreeSet::new(),
            spares: HashMap::new(),
            borrowers: Borrowers::None,
            failures: BTreeMap::new(),
            stuck: Reports::default(),
            strays: Reports::default(),
            strays_changed: false,
            held: None,
        };
        mirror.find_spares()?;
        mirror.commit()?;
        Ok((mirror, store))
    }

    pub fn staging(&self) -> Arc<Staging> {
        self.staging.clone()
    }

    /// Where the next catalog page must begin.
    pub fn cursor(&self) -> Option<Cursor> {
        self.footing.position.cursor
    }

    /// Whether the catalog is the result of a finished scan, and nothing of it is still to come.
    pub fn is_settled(&self) -> bool {
        self.footing.settled
    }

    /// Whether [`step`](Self::step) has anything to do.
    pub fn has_unchecked(&self) -> Result<bool> {
        self.index.exists("SELECT 1 FROM wanted WHERE state > 0 AND state = 1", [])
    }

    /// Whether anything that differed at `version` is still being worked on.
    pub fn is_working_on(&self, version: u64) -> Result<bool> {
        self.index
            .exists("SELECT 1 FROM wanted WHERE state > 0 AND state IN (1, 2) AND since <= ?", [version])
    }

    pub fn awaits(&self, content: Content) -> Result<bool> {
        self.index.awaits_content(content.hash.key())
    }

    /// Does what can be done locally for some unchecked entries of the best rank, stopping early if
    /// `is_called_away`. Each need that it reports must end in [`place`](Self::place) or
    /// [`fail`](Self::fail); one content may be reported again.
    pub fn step(
        &mut self,
        is_called_away: impl Fn() -> bool,
        mut on_need: impl FnMut(Need, Standing),
    ) -> Result<()> {
        self.begin()?;
        // After a crash, only the catalog tells what was placed for it from a stranger's files.
        if self.is_catalog_unsynced {
            self.index.sync()?;
            self.is_catalog_unsynced = false;
        }
        let (started, mut folders) = (Instant::now(), HashMap::new());
        for entry in self.index.unchecked(MAX_STEP_ENTRIES)? {
            let outcome = self.reconcile(&entry).and_then(|(state, need)| {
                let Some(need) = need else { return Ok(state) };
                let Some(standing) = self.standing(&entry, &mut folders)? else { return Ok(State::Deferred) };
                on_need(need, standing);
                Ok(state)
            });
            self.conclude(&entry, outcome)?;
            if started.elapsed() > MAX_STEP_TIME || is_called_away() {
                break;
            }
        }
        self.commit()
    }

    /// Gives staged, checked content to the entries that wait for it. Returns the bytes copied for those that
    /// have the same content as another.
    pub fn place(&mut self, contents: &[Content]) -> Result<u64> {
        self.begin()?;
        let (mut ready, mut copied_bytes) = (Vec::new(), 0);
        for &content in contents {
            copied_bytes += self.share_out(content, &mut ready)?;
        }
        let syncs_singly = ready.len() <= MAX_SINGLE_SYNCS;
        if !syncs_singly {
            self.disk.changing_elsewhere();
            self.disk.sync()?;
        }
        for Ready { entry, name, has_file } in &ready {
            let sync = || self.disk.staging.file(name.as_bytes())?.0.sync_data();
            let synced = if *has_file && syncs_singly { sync().doing("write it") } else { Ok(()) };
            let outcome = synced.and_then(|()| self.complete(entry, name.as_bytes()));
            self.conclude(entry, outcome)?;
        }
        self.commit().map(|()| copied_bytes)
    }

    /// The first entry that waits for some content gets the staged file. Each further one gets a copy, unless it is
    /// a hard link of an earlier one. Returns the bytes copied.
    fn share_out(&mut self, content: Content, ready: &mut Vec<Ready>) -> Result<u64> {
        let (original, mut links, mut copied_bytes) = (content.hash.to_string(), HashSet::new(), 0);
        for (count, entry) in self.index.fetching(content)?.into_iter().enumerate() {
            let has_file = entry.node.file().is_none_or(|file| file.link == 0 || links.insert(file.link));
            let name = if count == 0 { original.clone() } else { format!("{original}.{count}") };
            if count > 0 && has_file {
                if let Err(error) = self.staging.duplicate(original.as_bytes(), name.as_bytes()) {
                    self.conclude(&entry, Err(error))?;
                    continue;
                }
                copied_bytes += entry.node.file().map_or(0, |file| content.size - file.hole_bytes);
            }
            ready.push(Ready { entry, name, has_file });
        }
        Ok(copied_bytes)
    }

    pub fn summary(&self) -> Result<Summary> {
        let summary = self.footing.summary(&self.index)?;
        let mut origin = summary.notes;
        let mut notes = Notes { frozen: origin.frozen.take(), ..Notes::default() };
        self.failures.values().for_each(|failure| notes.outstanding.add(&failure.path, &failure.reason));
        let [failed] = self.index.numbers("SELECT count(*) FROM wanted WHERE state > 0 AND state = 3", [])?;
        notes.outstanding.count = notes.outstanding.count.max(failed);
        notes.outstanding.extend(&self.stuck, "");
        if self.footing.settled {
            notes.notices.extend(&self.strays, "");
        }
        let is_wanted =
            |report: &Report| self.settings.filter.wants_with_folders(report.path.as_bytes(), None);
        for reports in [&mut origin.outstanding, &mut origin.notices] {
            let listed = reports.listed.len();
            reports.listed.retain(is_wanted);
            reports.count -= (listed - reports.listed.len()) as u64;
        }
        notes.extend_from_origin(&origin);
        Ok(Summary { hashed_bytes: self.progress.hashed_bytes(), held: self.held.clone(), notes, ..summary })
    }

    fn begin(&mut self) -> Result<()> {
        self.index.check_present()?;
        if !self.disk.is_at(&self.settings.path) {
            let cause = io::Error::other("it has been removed or replaced");
            return Err(cause).doing(format_args!("use the mirror {}", shown(&self.settings.path)));
        }
        self.index.begin()
    }

    /// The disk first, then the records that speak of it.
    fn commit(&mut self) -> Result<()> {
        self.handles.clear();
        self.places.clear();
        self.sound_links.clear();
        self.disk.sync()?;
        self.index.commit()
    }

    /// Records how work on an entry has ended. A failure on disk concerns this entry alone.
    fn conclude(&mut self, entry: &Entry, outcome: Result<State>) -> Result<()> {
        self.progress.check()?;
        match outcome {
            Ok(state) => {
                if state == State::Excluded {
                    self.exclude(entry.id)?;
                }
                if state != State::Fetching {
                    self.failures.remove(&entry.id);
                }
                self.index.set_state(entry.id, state).map(drop)
            }
            Err(error @ Error::Io { .. }) => self.record_failure(entry, &error.to_string()),
            Err(error) => Err(error),
        }
    }

    /// What the origin has moved out of reach of the filter goes. What the filter has stopped
    /// wanting where it is stays, since the origin has not given it up for us.
    fn exclude(&mut self, id: EntryId) -> Result<()> {
        let Some(held) = self.index.held_for(id)? else { return Ok(()) };
        let path = self.index.held_path(held.key)?.unwrap_or_default();
        if held.parent == PARKED_KEY
            || self.settings.filter.wants_with_folders(&path, Some(held.node.is_folder()))
        {
            return self.index.release(id);
        }
        self.strays_changed = true;
        self.forget(held.key)
    }
}

impl Subscriber for Mirror {
    fn position(&self) -> Position {
        self.footing.position
    }

    /// Follow it with [`rerank`](Self::rerank).
    fn apply(&mut self, page: &CatalogPage, arrival: &Arrival) -> Result<bool> {
        self.begin()?;
        let (filtered, rank) = (!self.settings.filter.wants_everything(), self.first_rank());
        let trimmed = self.footing.apply(&self.index, page, arrival, filtered, rank)?;
        self.is_catalog_unsynced |= !page.entries.is_empty();
        if page.starts_over() {
            self.failures.clear();
        }
        for id in page.entries.iter().map(|entry| &entry.id).chain(&page.removed) {
            self.failures.remove(id);
        }
        self.commit().map(|()| trimmed)
    }

    fn notebook(&self) -> Notebook<'_> {
        Notebook(&self.index)
    }
}
