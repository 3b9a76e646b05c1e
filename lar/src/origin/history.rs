//! An origin's version numbers, and the pages that bring a subscriber from any of them to the last.

use std::time::SystemTime;

use prost::Message;

use crate::catalog::{CatalogPage, Charter, Notes};
use crate::entry::{Entry, EntryId, Kind};
use crate::error::Result;
use crate::position::{Cursor, Moment, Span};
use crate::state::{Held, Index, Key, Owner};
use crate::store::Names;

/// A subscriber that was last here more restarts ago than this takes the whole catalog again.
const MAX_REMEMBERED_RUNS: u64 = 10_000;
/// Likewise one that has missed more removals than this, or than the share has files.
const MIN_REMEMBERED_REMOVALS: u64 = 100_000;
/// A page names this many runs that its own continues.
const MAX_ANCESTORS: usize = 16;
/// A subscriber may know a run that is this far ahead of the clock, in microseconds: a century.
const MAX_CLOCK_ERROR: u64 = 100 * 365 * 86_400_000_000;
/// A page ends once its names and targets take this much.
const MAX_PAGE_TEXT_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct History {
    #[prost(message, required, tag = "1")]
    pub(super) head: Cursor,
    #[prost(bool, tag = "2")]
    pub(super) settled: bool,
    #[prost(int64, tag = "3")]
    pub(super) last_key: i64,
    /// Removals up to this version have been forgotten.
    #[prost(uint64, tag = "4")]
    floor: u64,
    #[prost(uint64, tag = "5")]
    notes_version: u64,
    /// Whether a scan has finished in this run. Until then the index may be an old backup.
    #[prost(bool, tag = "6")]
    scanned: bool,
}

impl History {
    pub(super) fn load(index: &Index) -> Result<Self> {
        index.setting("history")
    }

    pub(super) fn save(&self, index: &Index) -> Result<()> {
        index.set("history", self)
    }

    /// Its number is above `after`, and above that of the last run.
    pub(super) fn begin_run(index: &Index, after: u64) -> Result<Self> {
        let mut history = Self::load(index)?;
        if history.head.generation == 0 {
            history.head.generation = microseconds();
        } else {
            index.run(
                "INSERT INTO runs (run, last) VALUES (?, ?)",
                (history.head.run as i64, history.head.version),
            )?;
            index.run("DELETE FROM runs WHERE rowid <= last_insert_rowid() - ?", [MAX_REMEMBERED_RUNS])?;
        }
        let (last, now) = (after.max(history.head.run), microseconds());
        // With the clock behind, chance keeps two runs from one backup apart.
        history.head.run = if now > last { now } else { last + rand::random_range(1..1 << 20) };
        history.scanned = false;
        Ok(history)
    }

    fn next_version(&mut self) -> u64 {
        self.head.version += 1;
        self.head.version
    }

    /// Stores `held` as a change to the catalog.
    pub(super) fn publish(&mut self, index: &Index, held: &mut Held) -> Result<()> {
        self.admit(held);
        (held.version, self.settled) = (self.next_version(), false);
        index.hold(held)
    }

    /// Gives a new row the next id.
    pub(super) fn admit(&mut self, held: &mut Held) {
        if held.key == Key::NONE {
            self.last_key += 1;
            (held.key, held.owner) = (Key(self.last_key), Owner::Entry(EntryId(self.last_key as u64)));
        }
    }

    /// Takes a row and all beneath it out of the catalog.
    pub(super) fn remove(&mut self, index: &Index, key: Key) -> Result<()> {
        index.drop_held(key, |key, _| {
            self.settled = false;
            index.run("DELETE FROM notes WHERE parent = ?", [key.0])?;
            index.run("INSERT INTO removals VALUES (?, ?)", (self.next_version(), key.0)).map(drop)
        })
    }

    pub(super) fn set_notes(&mut self, index: &Index, notes: &Notes) -> Result<()> {
        if index.setting::<Notes>("notes")? != *notes {
            self.notes_version = self.next_version();
            index.set("notes", notes)?;
        }
        Ok(())
    }

    pub(super) fn set_charter(&mut self, index: &Index, text: &[u8]) -> Result<()> {
        if index.setting::<Charter>("charter")?.text != text {
            index.set("charter", &Charter { version: self.next_version(), text: text.to_vec().into() })?;
        }
        Ok(())
    }

    /// Marks the end of a scan.
    pub(super) fn settle(&mut self, index: &Index, files: u64) -> Result<()> {
        self.scanned = true;
        if self.settled {
            return Ok(());
        }
        self.next_version();
        self.settled = true;
        let oldest = "SELECT version FROM removals ORDER BY version DESC LIMIT 1 OFFSET ?";
        let [floor] = index.numbers(oldest, [files.max(MIN_REMEMBERED_REMOVALS)])?;
        if floor > 0 {
            self.floor = floor;
            index.run("DELETE FROM removals WHERE version <= ?", [floor])?;
        }
        index.collect_pages(Names::Held, [])
    }

    /// Whether `cursor` is a point of this history from which every later change is still known.
    fn continues(&self, index: &Index, cursor: &Cursor) -> Result<bool> {
        let [last] = if cursor.run == self.head.run {
            [self.head.version]
        } else {
            index.numbers("SELECT last FROM runs WHERE run = ?", [cursor.run as i64])?
        };
        let knows_removals = cursor.version.max(cursor.base) >= self.floor;
        Ok(cursor.generation == self.head.generation && knows_removals && cursor.seen().version <= last)
    }
}

/// At an origin, the record of what is on the disk is the catalog, and its keys are the ids.
impl From<Held> for Entry {
    fn from(Held { key, parent, name, node, .. }: Held) -> Self {
        Self { id: EntryId(key.0 as u64), parent: EntryId(parent.0 as u64), name, node }
    }
}

fn microseconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_micros() as u64)
}

/// Whether a subscriber knows a run that seems later than the origin's. That happens when state is
/// lost or restored while the clock is behind, and relays would then take new pages for old ones.
pub fn is_outrun(head: &Cursor, by: &Cursor) -> bool {
    head.run < by.run && by.run < microseconds() + MAX_CLOCK_ERROR
}

/// The origin's version, if a subscriber at `cursor` can get there.
pub(crate) fn head_for(index: &Index, cursor: Option<Cursor>) -> Result<Option<Cursor>> {
    let history = History::load(index)?;
    let reachable = history.scanned || cursor.map_or(Ok(true), |cursor| history.continues(index, &cursor))?;
    // A scan that has begun since will settle at a later version, which does as well.
    Ok(((history.settled || history.scanned) && reachable).then_some(history.head))
}

/// The next page for a subscriber at `cursor`, and whether more follows. `index` must be inside
/// a read transaction.
pub(crate) fn page_after(
    index: &Index,
    cursor: Option<Cursor>,
    max_changes: usize,
) -> Result<Option<(CatalogPage, bool)>> {
    let history = History::load(index)?;
    let from = match cursor {
        Some(cursor) if history.continues(index, &cursor)? => Some(cursor),
        Some(_) if !history.scanned => return Ok(None),
        _ => None,
    };
    let (start, base) = from.map_or((0, history.head.version), |from| (from.version, from.base));

    let changed = "SELECT * FROM held WHERE version > ? ORDER BY version LIMIT ?";
    let mut changed = index.held_all(changed, (start, max_changes))?;
    let removed = "SELECT version, id FROM removals WHERE version > ? ORDER BY version LIMIT ?";
    let read = |row: &rusqlite::Row<'_>| Ok((row.get::<_, u64>(0)?, EntryId(row.get(1)?)));
    let mut removed = index.all(removed, (start.max(base), max_changes), read)?;

    let mut text_bytes = 0;
    let overflowing = changed.iter().find(|held| {
        text_bytes +=
            held.name.len() + if let Kind::Symlink(target) = &held.node.kind { target.len() } else { 0 };
        text_bytes > MAX_PAGE_TEXT_BYTES
    });
    let limits = [
        overflowing.map(|held| held.version),
        changed.get(max_changes - 1).map(|held| held.version),
        removed.get(max_changes - 1).map(|(version, _)| *version),
    ];
    let end = limits.into_iter().flatten().fold(history.head.version, u64::min);
    changed.retain(|held| held.version <= end);
    removed.retain(|(version, _)| *version <= end);

    let more = end < history.head.version;
    let has_notes = (start + 1..=end).contains(&history.notes_version);
    let charter: Charter = index.setting("charter")?;
    // Ahead of its turn, since it may have replaced one that shut a reader out before this page.
    let has_charter = from.is_none() || charter.version > start;
    let ancestors = match from {
        Some(from) if from.run != history.head.run => {
            let since = "SELECT run, last FROM runs WHERE run >= ? ORDER BY run DESC LIMIT ?";
            index.all(since, (from.run, MAX_ANCESTORS), |row| {
                Ok(Moment { run: row.get(0)?, version: row.get(1)? })
            })?
        }
        _ => Vec::new(),
    };
    let to = Cursor { version: end, base, horizon: history.head.version, ..history.head };
    let page = CatalogPage {
        span: Span { from, to, ancestors },
        charter: has_charter.then_some(charter),
        settled: history.settled && !more,
        entries: changed.into_iter().map(Entry::from).collect(),
        removed: removed.into_iter().map(|(_, id)| id).collect(),
        notes: has_notes.then(|| index.setting("notes")).transpose()?,
    };
    Ok(Some((page, more)))
}
