//! A copy of a catalog with no folder, for a share whose content is only cached.

use std::path::Path;

use super::following::{Arrival, Footing, Notebook, Subscriber};
use crate::catalog::{CatalogPage, Notes};
use crate::error::Result;
use crate::position::Position;
use crate::progress::Summary;
use crate::source::Source;
use crate::state::Index;
use crate::store::{Names, Store};

/// It fetches nothing: an entry is unchecked until a settled catalog has been found to be a tree, and then deferred.
pub struct Listing {
    index: Index,
    footing: Footing,
}

impl Listing {
    pub fn open(state: &Path, origin: &str) -> Result<(Self, Store)> {
        let (index, footing) = Footing::open_index(state, &format!("listing of {origin}"))?;
        Ok((Self { index, footing }, Store::new(state, Source::Folder(Default::default()), Names::Wanted)))
    }

    pub fn summary(&self) -> Result<Summary> {
        let summary = self.footing.summary(&self.index)?;
        let mut notes = Notes { frozen: summary.notes.frozen.clone(), ..Notes::default() };
        notes.extend_from_origin(&summary.notes);
        Ok(Summary { pending_files: 0, pending_bytes: 0, notes, ..summary })
    }
}

impl Subscriber for Listing {
    fn position(&self) -> Position {
        self.footing.position
    }

    fn apply(&mut self, page: &CatalogPage, arrival: &Arrival) -> Result<bool> {
        self.index.check_present()?;
        self.index.begin()?;
        let trimmed = self.footing.apply(&self.index, page, arrival, false, 0)?;
        if self.footing.settled {
            self.index.run("UPDATE wanted SET state = 5 WHERE state > 0 AND state = 1", [])?;
            self.index.collect_pages(Names::Wanted, [])?;
        }
        self.index.commit().map(|()| trimmed)
    }

    fn notebook(&self) -> Notebook<'_> {
        Notebook(&self.index)
    }
}
