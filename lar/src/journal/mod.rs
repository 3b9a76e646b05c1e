//! What a site has written and the origin may lack, laid over the catalog.
//!
//! It has one record for each name and one for each body that differs from the catalog. A record goes only once the
//! catalog here shows what the origin has made of it. Unlike an index, a journal exists nowhere else: it is never
//! evicted or rebuilt.

mod accepted;
mod choosing;
mod disk;
mod draft;
mod edit;
mod naming;
mod plan;
mod records;
mod sealing;
mod settle;
mod view;
mod writing;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use accepted::Accepted;
use disk::Disk;
pub use draft::Draft;
pub use edit::{Edit, Edited, Making, Setting};
pub use plan::{Demand, Flush, Parcel, Plan};
use records::Records;
pub use sealing::Sealed;
pub use view::Lens;
use writing::OfferedCopy;

use crate::catalog::Reports;
use crate::change::Batch;
use crate::error::{Error, Result};
use crate::path::escape;

/// All records are in memory as well as on the disk.
const MAX_RECORDS: usize = 250_000;
/// What a record counts for against the size.
const RECORD_BYTES: u64 = 512;

/// Why a change cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("there is no such file or folder")]
    NotFound,
    #[error("it has been changed or removed")]
    Stale,
    #[error("the name is taken")]
    Exists,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("it is a folder")]
    IsFolder,
    #[error("it is not a folder")]
    NotFolder,
    #[error("permission is denied")]
    Denied,
    #[error("only its owner may do that")]
    NotOwner,
    #[error("that cannot be done to it")]
    Invalid,
    #[error("the share's source cannot keep links")]
    NoLinks,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    TooLarge,
    #[error("the journal is full")]
    NoSpace,
    #[error("{0}")]
    Failed(String),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        if error.is_for_lack_of_space() { Self::NoSpace } else { Self::Failed(error.to_string()) }
    }
}

/// What a journal holds.
#[derive(Clone, Debug, Default)]
pub struct Unsent {
    /// Files and folders that are new, changed, moved or removed, and their data.
    pub changes: u64,
    pub bytes: u64,
    /// The further ones that stay at this site.
    pub local_changes: u64,
    pub used_bytes: u64,
    pub oldest: Option<Instant>,
    /// Some of the changes.
    pub paths: Vec<String>,
    /// What the origin has refused, and why.
    pub refused: Reports,
    /// The latest of its refusals that concerned no data, and so were taken back here.
    pub undone: Reports,
}

pub struct Journal {
    path: PathBuf,
    /// Made with the first change.
    disk: Option<Disk>,
    records: Records,
    size_bytes: u64,
    /// Of the catalog that its ids are from.
    generation: u64,
    /// Of the last batch.
    sequence: u64,
    /// Counts changes and flushes.
    serial: u64,
    /// The batch that the origin may have applied. It is sent until there is an answer.
    sealed: Option<Sealed>,
    /// By number: the copies that are ready for a write.
    copies: HashMap<u64, OfferedCopy>,
    /// When folders' entries last changed here.
    touched: HashMap<u64, i64>,
    /// The entries whose makers wait for the origin, each with its refusal once that has come.
    awaited: HashMap<u64, Option<Refusal>>,
    /// The latest changes without data that the origin has denied, and that were taken back.
    undone: Reports,
    accepted: Accepted,
    /// The locks of the site's clients.
    locks: Vec<u8>,
}

impl Journal {
    /// Nothing is made on the disk until there is something to keep.
    pub fn open(path: &Path) -> Result<Self> {
        let mut journal = Self::empty(path);
        if path.exists() {
            journal.load()?;
        }
        Ok(journal)
    }

    /// For reading through while the real one cannot be opened. It must not be changed.
    pub fn empty(path: &Path) -> Self {
        Self {
            path: path.into(),
            disk: None,
            records: Records::default(),
            size_bytes: u64::MAX,
            generation: 0,
            sequence: 0,
            serial: 0,
            sealed: None,
            copies: HashMap::new(),
            touched: HashMap::new(),
            awaited: HashMap::new(),
            undone: Reports::default(),
            accepted: Accepted::default(),
            locks: Vec::new(),
        }
    }

    pub fn set_size(&mut self, size_bytes: u64) {
        self.size_bytes = size_bytes;
    }

    pub fn is_empty(&self) -> bool {
        self.records.names.is_empty() && self.sealed.is_none()
    }

    /// Whether its ids are of another catalog. It is then not shown, and all of it is sent at once.
    pub fn is_outdated(&self, generation: u64) -> bool {
        !self.is_empty() && self.generation != generation
    }

    /// What both its size and its disk still allow.
    pub fn free_bytes(&self) -> u64 {
        let own = self.size_bytes.saturating_sub(self.used_bytes());
        own.min(disk::free_bytes(&self.path))
    }

    fn used_bytes(&self) -> u64 {
        self.records.stored_bytes + self.records.names.len() as u64 * RECORD_BYTES
    }

    fn check_room(&self, bytes: u64) -> Result<(), Refusal> {
        let has_room = self.records.names.len() < MAX_RECORDS && (bytes == 0 || bytes <= self.free_bytes());
        if has_room { Ok(()) } else { Err(Refusal::NoSpace) }
    }

    /// Whether a draft that is on the disk already may be kept, in the place of another.
    pub fn check_draft(&self, draft: &Draft, instead_of: Option<&Draft>) -> Result<(), Refusal> {
        let others = self.used_bytes().saturating_sub(instead_of.map_or(0, Draft::stored_bytes));
        if others + draft.stored_bytes() > self.size_bytes {
            Err(Refusal::NoSpace)
        } else {
            self.check_room(1)
        }
    }

    pub fn locks(&self) -> &[u8] {
        &self.locks
    }

    /// The numbers of what has changed and of the folders whose entries have, each with the bytes that it has to send.
    /// One may come more than once.
    pub fn objects(&self) -> impl Iterator<Item = (u64, u64)> {
        let names = self.records.names.values().filter(|it| it.name.is_changed());
        let named = names.flat_map(|it| it.name.parents().chain([it.name.number])).map(|number| (number, 0));
        named.chain(self.records.bodies.iter().map(|(number, it)| (*number, it.size())))
    }

    /// Whether all that is left stays here, or has been refused.
    pub fn is_drained(&self, is_local: &dyn Fn(&[u8], bool) -> bool) -> bool {
        self.records
            .changes()
            .all(|(id, ..)| self.records.names[&id].setback.is_some() || self.is_local(id, is_local))
    }

    pub fn unsent(&self, is_local: &dyn Fn(&[u8], bool) -> bool, max_paths: usize) -> Unsent {
        let mut unsent =
            Unsent { used_bytes: self.used_bytes(), undone: self.undone.clone(), ..Unsent::default() };
        for (id, age, bytes) in self.records.changes() {
            if self.is_local(id, is_local) {
                unsent.local_changes += 1;
                continue;
            }
            (unsent.changes, unsent.bytes) = (unsent.changes + 1, unsent.bytes + bytes);
            unsent.oldest = Some(unsent.oldest.map_or(age.first, |oldest| oldest.min(age.first)));
            if unsent.paths.len() < max_paths {
                unsent.paths.push(escape(&self.records.path(id)));
            }
            if let Some(setback) = &self.records.names[&id].setback {
                unsent.refused.add(&escape(&self.records.path(id)), &setback.reason);
            }
        }
        unsent
    }

    fn sealed_batch(&self) -> Option<&Batch> {
        self.sealed.as_ref().map(|sealed| &*sealed.batch)
    }
}

fn now() -> i64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64)
}
