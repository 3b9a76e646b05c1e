//! The steps of a merge that differ at a service: attributes are the catalog's alone, and a file's stamp goes
//! with its path.

use super::{Merge, Step, changed_meanwhile};
use crate::entry::Attributes;
use crate::error::Doing;
use crate::folder::{Keeper, Stat};
use crate::state::{Held, Key};

/// As the catalog is to have it.
pub(super) fn given(stat: Stat, attributes: Attributes) -> Stat {
    Stat { attributes, keeper: Keeper::Catalog, ..stat }
}

impl Merge<'_> {
    pub(super) fn dress_object(&mut self, mut held: Held, wanted: Attributes) -> Step {
        let stat = self.origin.stat_of(&self.top, &held)?.filter(|stat| held.is_same_kind(stat));
        // If its bytes have changed, the next scan is still to notice.
        held.restamp(&Stat { stamp: held.stamp, ..given(stat.ok_or_else(changed_meanwhile)?, wanted) });
        Ok(self.origin.history.publish(&self.origin.index, &mut held)?)
    }

    /// Of a row and those beneath it, the ones that are at rest, folders before what they hold.
    pub(super) fn resting_from(&self, held: &Held) -> Step<Vec<Key>> {
        let (mut resting, mut open) = (Vec::new(), vec![held.clone()]);
        while let Some(held) = open.pop() {
            if held.node.is_folder() {
                self.list_ahead(held.key)?;
                open.extend(self.origin.index.held_all("SELECT * FROM held WHERE parent = ?", [held.key.0])?);
            }
            resting.extend(self.is_at_rest(&held)?.then_some(held.key));
        }
        Ok(resting)
    }

    /// Gives rows the stamps of their new paths, so that nothing has to be read again.
    pub(super) fn follow(&mut self, resting: &[Key]) -> Step {
        for &key in resting {
            let mut held = self.held(key)?;
            if held.node.is_folder() {
                self.list_ahead(key)?;
            }
            let is_it =
                |stat: &Stat| if held.node.is_folder() { stat.is_folder() } else { held.is_same_inode(stat) };
            if let Some(stat) = self.origin.stat_of(&self.top, &held)?.filter(is_it) {
                held.stamp = stat.stamp;
                self.origin.index.hold(&mut held)?;
            }
        }
        Ok(())
    }

    /// Commits what has been done so far. No scan could tell that a folder has been renamed, so after a crash the batch
    /// would be made again on the wrong ones.
    pub(super) fn remember(&mut self) -> Step {
        self.origin.commit(&mut drop)?;
        Ok(self.origin.index.begin()?)
    }

    /// One listing spares a request for each name. If it fails, each is asked about after all.
    fn list_ahead(&self, folder: Key) -> Step {
        let _ = self.top.descend(&self.path(folder)?).doing("open its folder")?.list();
        Ok(())
    }
}
