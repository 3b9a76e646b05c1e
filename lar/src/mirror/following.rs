//! What a mirror and a listing have in common: taking pages in, and keeping them for others.

use std::path::Path;
use std::time::{Duration, SystemTime};

use prost::Message;

use super::log::{self, Chain};
use super::wanted;
use crate::catalog::{CatalogPage, Charter, Notes};
use crate::error::{Error, Result};
use crate::manifest::Page;
use crate::position::Position;
use crate::progress::Summary;
use crate::state::Index;

/// How a page, whose signature the caller has checked, has come.
#[derive(Clone, Debug, Default)]
pub struct Arrival {
    /// What to pass on to others. With `None`, the page is not kept.
    pub signed: Option<Vec<u8>>,
    /// From the origin itself.
    pub firsthand: bool,
    /// The sender has later pages, so this one is not taken to settle anything.
    pub more: bool,
}

/// A copy of an origin's catalog. After [`Error::BadCatalog`] it remains usable.
pub trait Subscriber {
    fn position(&self) -> Position;

    /// Returns whether the log has had to forget its oldest pages.
    fn apply(&mut self, page: &CatalogPage, arrival: &Arrival) -> Result<bool>;

    fn notebook(&self) -> Notebook<'_>;
}

/// What a subscriber keeps beside its catalog.
pub struct Notebook<'a>(pub(super) &'a Index);

/// How much of the origin's history has been applied.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Footing {
    #[prost(message, required, tag = "1")]
    pub(super) position: Position,
    #[prost(bool, tag = "2")]
    pub(super) settled: bool,
}

impl Notebook<'_> {
    /// Keeps manifest pages, so that their content can be served and reused.
    pub fn keep_pages(&self, pages: &[Page]) -> Result<()> {
        self.0.begin()?;
        pages.iter().try_for_each(|page| self.0.keep_page(page))?;
        self.0.commit()
    }

    /// Keeps a page of a whole new copy of the catalog, for those whom the pages applied here do not
    /// suit. Returns where it leads from `position`.
    pub fn keep_snapshot(&self, position: Position, page: &CatalogPage, signed: &[u8]) -> Result<Position> {
        let next = position.after(&page.span, false).map_err(|why| Error::BadCatalog(why.into()))?;
        self.0.begin()?;
        log::append(self.0, Chain::Snapshot, &page.span, signed)?;
        self.0.commit().map(|()| next)
    }

    /// Records that the catalog was current at that time.
    pub fn confirm(&self, time: SystemTime) -> Result<()> {
        self.0.set("confirmed", &time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }

    /// Fails if the index is damaged.
    pub fn check_index(&self) -> Result<()> {
        self.0.check_present()?;
        self.0.check_whole()
    }
}

impl Footing {
    /// Opens a subscriber's index, and reads how far it has come.
    pub(super) fn open_index(path: &Path, purpose: &str) -> Result<(Index, Self)> {
        let index = Index::open(path, purpose, &[wanted::SCHEMA, log::SCHEMA].concat())?;
        let footing = index.setting("position")?;
        Ok((index, footing))
    }

    /// Inside the caller's transaction, which it rolls back on an error. Returns as [`Subscriber::apply`].
    pub(super) fn apply(
        &mut self,
        index: &Index,
        page: &CatalogPage,
        arrival: &Arrival,
        filtered: bool,
        rank: i64,
    ) -> Result<bool> {
        let attempt = || {
            let position = self.position.after(&page.span, arrival.firsthand);
            let position = position.map_err(|why| Error::BadCatalog(why.into()))?;
            let is_whole = position.cursor.is_some_and(|cursor| cursor.version >= cursor.horizon);
            let next = Self { position, settled: page.settled && is_whole && !arrival.more };
            let before = self.position.cursor.filter(|_| !page.starts_over());
            index.apply(page, before.map_or(0, |it| it.version + 1), next.settled, filtered, rank)?;
            index.set("position", &next)?;
            if page.starts_over() {
                log::clear(index, Chain::Snapshot)?;
            }
            match arrival.signed.as_ref().filter(|_| position.cursor != before) {
                Some(signed) => log::append(index, Chain::Applied, &page.span, signed)?,
                None if page.starts_over() => log::clear(index, Chain::Applied)?,
                None => {}
            }
            Ok((next, log::trim(index)?))
        };
        match attempt() {
            Ok((next, trimmed)) => {
                *self = next;
                Ok(trimmed)
            }
            Err(error) => index.roll_back().and(Err(error)),
        }
    }

    /// With the origin's notes as it sent them.
    pub(super) fn summary(&self, index: &Index) -> Result<Summary> {
        let [files, bytes, pending_files, pending_bytes] = index.numbers("SELECT * FROM totals", [])?;
        let confirmed = Some(index.setting::<u64>("confirmed")?).filter(|&seconds| seconds > 0);
        Ok(Summary {
            cursor: self.position.cursor,
            settled: self.settled,
            files,
            bytes,
            pending_files,
            pending_bytes,
            notes: index.setting::<Notes>("notes")?,
            charter: index.setting::<Charter>("charter")?.text,
            confirmed: confirmed
                .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))),
            ..Summary::default()
        })
    }
}
