//! A journal on the disk: a database of records, beside the drafts that they name.
//!
//! A draft's file is there before a record names it, and is deleted only after none does.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::OFlags;

use super::records::{BodyRecord, NameRecord};
use super::{Accepted, Draft, Journal, Sealed, draft};
use crate::change::{Batch, Body, Name};
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, available_bytes, create_private};
use crate::path::shown;
use crate::state::{Index, pack, unpack};

const RECORDS: &str = "records.db";
const PURPOSE: &str = "journal";
/// A setting's name has no checksum, and a damaged one would read as if it had never been set.
const UNKNOWN_SETTINGS: &str = "SELECT 1 FROM settings
    WHERE name NOT IN ('purpose', 'id', 'generation', 'sequence', 'locks', 'sealed', 'accepted')";
const SCHEMA: &str = "
    CREATE TABLE names (key INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE bodies (key INTEGER PRIMARY KEY, record BLOB NOT NULL);";
/// What drafts leave free on the disk, so that the database can still say that they have been sent.
const RESERVE_BYTES: u64 = 16 << 20;

pub(super) struct Disk {
    /// Never locked: the mutex only lets readers share the journal between threads.
    index: parking_lot::Mutex<Index>,
    folder: Arc<Folder>,
    has_new_files: bool,
}

impl Disk {
    fn open(path: &Path) -> Result<Self> {
        let (action, is_new) = (format!("use the journal {}", shown(path)), !path.exists());
        create_private(path).doing(&action)?;
        for above in path.ancestors().skip(1).take(if is_new { 2 } else { 0 }) {
            std::fs::File::open(above).and_then(|folder| folder.sync_all()).doing(&action)?;
        }
        let index = Index::open(&path.join(RECORDS), PURPOSE, SCHEMA)?;
        // Before there is a draft, so that drafts without a database are always a sign of damage.
        index.sync()?;
        index.script(
            "PRAGMA synchronous = FULL; PRAGMA cache_size = -2048; PRAGMA wal_autocheckpoint = 1024",
        )?;
        Ok(Self {
            index: index.into(),
            folder: Arc::new(Folder::open(path).doing(&action)?),
            has_new_files: true,
        })
    }
}

/// On the disk that has the journal, or is going to have it.
pub(super) fn free_bytes(path: &Path) -> u64 {
    let disk = path.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok());
    disk.as_ref().and_then(available_bytes).map_or(u64::MAX, |bytes| bytes.saturating_sub(RESERVE_BYTES))
}

impl Journal {
    pub(super) fn load(&mut self) -> Result<()> {
        let action = format!("use the journal {}", shown(&self.path));
        let files = Folder::open(&self.path).and_then(|folder| folder.list()).doing(&action)?;
        let drafts = Vec::from_iter(files.iter().filter_map(|name| Some((draft::id_in(name)?, name))));
        // In either case, opening it would start it afresh.
        match Index::purpose_at(&self.path.join(RECORDS))? {
            None if !drafts.is_empty() => {
                let cause = format!("it has drafts, but its {RECORDS} or the log beside that is gone");
                return Err(std::io::Error::other(cause)).doing(&action);
            }
            Some(found) if found != PURPOSE => return Err(Error::Damaged("it is not a journal's".into())),
            _ => {}
        }
        let mut disk = Disk::open(&self.path)?;
        let index = disk.index.get_mut();
        index.check_whole()?;
        if index.exists(UNKNOWN_SETTINGS, [])? {
            return Err(Error::Damaged("a setting has an unknown name".into()));
        }
        for name in index.all("SELECT record FROM names", [], |row| unpack::<Name>(row, 0))? {
            self.touched.extend(name.parents().filter(|_| name.is_changed()).map(|id| (id, super::now())));
            self.records.put_name(NameRecord::new(name, 0));
        }
        for body in index.all("SELECT record FROM bodies", [], |row| unpack::<Body>(row, 0))? {
            let draft = (body.draft != 0).then(|| Draft::open(&disk.folder, body.draft, OFlags::empty()));
            let draft = draft.transpose().doing(format_args!("{action}, draft {:016x}", body.draft))?;
            self.records.put_body(BodyRecord::new(body, draft, 0));
        }
        let named = HashSet::<u64>::from_iter(self.records.bodies.values().map(|it| it.body.draft));
        for (_, name) in drafts.iter().filter(|it| !named.contains(&it.0)) {
            disk.folder.remove(name).doing(&action)?;
        }
        (self.generation, self.sequence) = (index.setting("generation")?, index.setting("sequence")?);
        self.locks = index.setting("locks")?;
        self.accepted = Accepted::from_bytes(&index.setting::<Vec<u8>>("accepted")?);
        let batch: Batch = index.setting("sealed")?;
        if !batch.names.is_empty() {
            self.seal(Sealed::recovered(batch));
        }
        self.records.unsaved_names.clear();
        self.records.unsaved_bodies.clear();
        self.disk = Some(disk);
        Ok(())
    }

    fn disk(&mut self) -> Result<&mut Disk> {
        let disk = self.disk.take().map_or_else(|| Disk::open(&self.path), Ok)?;
        Ok(self.disk.insert(disk))
    }

    /// An empty file that no record names yet.
    pub fn new_draft(&mut self) -> Result<Draft> {
        let disk = self.disk()?;
        disk.has_new_files = true;
        Draft::create(&disk.folder).doing("write to the journal")
    }

    /// Makes the records durable. The bytes of a write are not, until its draft is [synced](Draft::sync).
    pub fn save(&mut self) -> Result<()> {
        let is_saved = self.records.unsaved_names.is_empty() && self.records.unsaved_bodies.is_empty();
        if is_saved { Ok(()) } else { self.save_with(|_| Ok(())) }
    }

    pub fn keep_locks(&mut self, locks: Vec<u8>) -> Result<()> {
        self.save_with(|index| index.set("locks", &locks)).map(|()| self.locks = locks)
    }

    pub(super) fn save_sealed(&mut self) -> Result<()> {
        let (batch, sequence) = (self.sealed_batch().cloned().unwrap_or_default(), self.sequence);
        self.save_with(|index| index.set("sealed", &batch).and_then(|()| index.set("sequence", &sequence)))
    }

    fn save_with(&mut self, more: impl FnOnce(&Index) -> Result<()>) -> Result<()> {
        self.disk()?;
        let Self { disk: Some(disk), records, generation, sealed, accepted, .. } = self else {
            unreachable!("it was just opened")
        };
        if disk.has_new_files {
            disk.folder
                .readable()
                .and_then(|folder| Ok(rustix::fs::fsync(folder)?))
                .doing("sync the journal")?;
            disk.has_new_files = false;
        }
        let index = disk.index.get_mut();
        let keep = |table: &str, key: u64, record: Option<Vec<u8>>| match record {
            Some(record) => {
                index.run(&format!("INSERT OR REPLACE INTO {table} VALUES (?, ?)"), (key as i64, record))
            }
            None => index.run(&format!("DELETE FROM {table} WHERE key = ?"), [key as i64]),
        };
        let write = || {
            index.check_present()?;
            index.begin()?;
            for id in &records.unsaved_names {
                keep("names", *id, records.names.get(id).map(|it| pack(&it.name)))?;
            }
            for number in &records.unsaved_bodies {
                let record = records.bodies.get(number);
                record.and_then(|it| it.draft.as_ref()).inspect(|draft| draft.set_named(true));
                keep("bodies", *number, record.map(|it| pack(&it.body)))?;
            }
            // Settled records and a sealed batch never stand together, even if the last save has failed.
            if sealed.is_none() {
                index.run("DELETE FROM settings WHERE name = 'sealed'", [])?;
            }
            if accepted.is_unsaved {
                index.set("accepted", &accepted.to_bytes())?;
            }
            index.set("generation", generation)?;
            more(index)?;
            index.commit()
        };
        write().inspect_err(|_| drop(index.roll_back()))?;
        records.unsaved_names.clear();
        records.unsaved_bodies.clear();
        accepted.is_unsaved = false;
        records.retired.drain(..).for_each(|draft| draft.set_named(false));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_that_are_damaged_emptied_or_newer_cost_no_draft() {
        for (harm, complaint) in [
            ("UPDATE settings SET name = 'purposd' WHERE name = 'purpose'", "not a journal's"),
            ("UPDATE settings SET name = 'lockr' WHERE name = 'locks'", "unknown name"),
            ("DROP TABLE settings; DROP TABLE names; DROP TABLE bodies; PRAGMA user_version = 0", "is gone"),
            ("PRAGMA user_version = 2", "upgrade longhaul"),
        ] {
            let scratch = tempfile::tempdir().unwrap();
            let (path, draft) = (scratch.path(), scratch.path().join("0000000000000001.draft"));
            Journal::open(path).and_then(|mut journal| journal.keep_locks(vec![1])).unwrap();
            std::fs::write(&draft, "the only copy").unwrap();
            rusqlite::Connection::open(path.join(RECORDS)).unwrap().execute_batch(harm).unwrap();
            for _ in 0..2 {
                let error = Journal::open(path).err().map(|error| error.to_string());
                assert!(error.as_ref().is_some_and(|it| it.contains(complaint)), "{harm}: {error:?}");
            }
            assert_eq!(std::fs::read(draft).unwrap(), b"the only copy");
        }
    }
}
