//! What is left to do once entries are in place: staging is swept, and folders get back the attributes that
//! work in them has changed.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::{Mirror, spares};
use crate::content::Hash;
use crate::error::{Doing, Error, Result};
use crate::folder::is_absent;
use crate::state::{Key, Owner};
use crate::store::Names;

impl Mirror {
    /// Deletes what is no longer wanted and gives folders their attributes back. `in_use` names
    /// the staged files that downloads are working with.
    pub fn tidy(&mut self, in_use: &HashSet<Hash>, confirm_deletions: bool) -> Result<()> {
        self.begin()?;
        if self.footing.settled && !self.has_unchecked()? {
            self.clear_unwanted(confirm_deletions)?;
            self.sweep_staging(in_use)?;
            if in_use.is_empty() {
                self.index.collect_pages(Names::Wanted, self.spares.keys())?;
                if self.strays_changed {
                    self.audit(false)?;
                }
            }
        }
        self.review_spares()?;
        self.restore_folders()?;
        self.commit()
    }

    /// Removes the staged files that no entry waits for.
    fn sweep_staging(&mut self, in_use: &HashSet<Hash>) -> Result<()> {
        for name in self.disk.staging.list().doing("list the staged files")? {
            let needed = |hash: Hash| {
                if in_use.contains(&hash) { Ok(true) } else { self.index.awaits_content(hash.key()) }
            };
            let is_spare = spares::spared_hash(&name).is_some_and(|hash| self.spares.contains_key(&hash));
            if !Hash::from_hex(&name).map_or(Ok(is_spare), needed)? {
                // Whatever cannot be removed is not ours, and does no harm.
                let _ = self.disk.staging.remove(&name);
            }
        }
        Ok(())
    }

    /// Deepest first, since a folder's own mode may shut us out of those beneath it.
    fn restore_folders(&mut self) -> Result<()> {
        let mut folders = BTreeSet::new();
        loop {
            for key in std::mem::take(&mut self.touched) {
                folders.extend(self.index.held_path(key)?.map(|path| (path.len(), key)));
            }
            let Some((_, key)) = folders.pop_last() else { return Ok(()) };
            match self.restore_folder(key) {
                Err(Error::Io { cause, .. }) if is_absent(&cause) => {}
                Err(error @ Error::Io { .. }) => self.report_stuck(key, &error)?,
                result => result?,
            }
        }
    }

    fn restore_folder(&mut self, key: Key) -> Result<()> {
        let Some(held) = self.index.held(key)? else { return Ok(()) };
        let Owner::Entry(id) = held.owner else { return Ok(()) };
        let Some(entry) = self.index.entry(id)?.filter(|_| key != Key::TOP || self.disk.owns_top) else {
            return Ok(());
        };
        let (parent, name, folder) = if key == Key::TOP {
            (self.disk.top.clone(), &b"."[..], self.disk.top.clone())
        } else {
            let parent = self.folder(held.parent)?;
            let folder = Arc::new(parent.child(&held.name).doing("open it")?);
            (parent, &held.name[..], folder)
        };
        let mut attributes = entry.node.attributes;
        if key == Key::TOP && !self.disk.is_root {
            // Or we could never reach the work folder again.
            attributes.mode |= 0o500;
        }
        if self.disk.dress(&*folder, &parent, name, &attributes)? {
            self.disk.changing(&folder);
        }
        self.handles.remove(&key);
        Ok(())
    }
}
