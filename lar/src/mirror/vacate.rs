//! Frees names. Only what longhaul wrote, is unchanged, and was removed or replaced by the origin
//! is ever destroyed; anything else is parked or moved aside.

use super::inspect::{Occupant, same_substance};
use super::{Mirror, PARKED_KEY};
use crate::catalog::{Notes, Reports};
use crate::content::MAX_CHUNK_BYTES;
use crate::entry::Entry;
use crate::error::{Doing, Error, Result};
use crate::folder::Stat;
use crate::origin::is_mass_deletion;
use crate::path::join;
use crate::state::{Held, Key, Owner};

const ROWS_AT_ONCE: usize = 1024;
/// Orphans beyond this share of the files stay until their removal is confirmed.
const MAX_ORPHANS_PERCENT: u8 = 50;

impl Mirror {
    /// Makes way for `arriving`. Returns `true` if the occupant is still there, to be replaced by
    /// a rename, which keeps the name from ever being empty. Follow that with [`on_replaced`](Self::on_replaced).
    pub(super) fn make_room(&mut self, parent: Key, name: &[u8], arriving: Option<&Entry>) -> Result<bool> {
        let Some(Occupant { stat, held }) = self.occupant(parent, name)? else { return Ok(false) };
        let Some(held) = held else { return self.set_aside(parent, name).map(|()| false) };
        let replaces = arriving.filter(|entry| !entry.node.is_folder());
        let suspect = replaces
            .and_then(|entry| entry.node.file())
            .is_some_and(|file| file.unannounced && held.node.content() != Some(file.content));
        let identical = replaces.is_some_and(|entry| same_substance(&entry.node.kind, &held.node.kind));
        match held.owner {
            Owner::Entry(id) if replaces.is_none_or(|entry| entry.id != id) => self.park(held)?,
            Owner::Foreign | Owner::Orphan if !identical => self.set_aside(parent, name)?,
            _ if suspect => self.set_aside(parent, name)?,
            _ if stat.is_folder() => {
                self.each_child(held.key, |mirror, child| {
                    mirror.make_room(held.key, &child.name, None).map(drop)
                })?;
                if !self.remove(&held)? {
                    self.set_aside(parent, name)?;
                }
            }
            Owner::Removed if self.is_awaited(&held)? => self.park(held)?,
            // Renaming one hard link over another of the same file would do nothing.
            Owner::Removed if replaces.is_none() || stat.links > 1 => drop(self.discard(&held, &stat)?),
            Owner::Foreign | Owner::Orphan if stat.links > 1 => drop(self.remove(&held)?),
            _ => {
                if stat.links == 1 && !identical {
                    self.spare(&held, arriving.map(|entry| entry.id))?;
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Drops the record of what had a name. Until the rename has succeeded, that is still ours.
    pub(super) fn on_replaced(&self, parent: Key, name: &[u8]) -> Result<()> {
        self.index.held_at(parent, name)?.map_or(Ok(()), |old| self.index.drop_held(old.key, |_, _| Ok(())))
    }

    pub(super) fn move_to(
        &mut self,
        mut held: Held,
        parent: Key,
        name: &[u8],
        replace: bool,
    ) -> Result<Held> {
        if held.node.is_folder() {
            // Its entry for the parent changes.
            self.writable(held.key)?;
        }
        let (from, to) = (self.writable(held.parent)?, self.writable(parent)?);
        if let (Some(content), Some(folder)) = (held.node.content(), self.index.held_path(parent)?) {
            self.staging.tree.on_move(content.hash, join(&folder, name));
        }
        from.rename(&held.name, &to, name, replace).doing("move it")?;
        if replace {
            self.on_replaced(parent, name)?;
        }
        (held.parent, held.name) = (parent, name.to_vec());
        if let Some(stat) =
            to.stat(name).doing("move it")?.filter(|stat| stat.stamp.same_but_for_rename(&held.stamp))
        {
            held.stamp = stat.stamp;
        }
        self.index.hold(&mut held)?;
        Ok(held)
    }

    pub(super) fn park(&mut self, held: Held) -> Result<()> {
        let slot = held.key.0.to_string();
        self.make_room(PARKED_KEY, slot.as_bytes(), None)?;
        self.index.recheck(held.owner)?;
        self.move_to(held, PARKED_KEY, slot.as_bytes(), false).map(drop)
    }

    /// Removes what the origin has removed, and returns as [`remove`](Self::remove) does.
    fn discard(&mut self, held: &Held, stat: &Stat) -> Result<bool> {
        if stat.links == 1 {
            self.spare(held, None)?;
        }
        self.remove(held)
    }

    /// Returns `false` for a folder that is not empty.
    fn remove(&mut self, held: &Held) -> Result<bool> {
        let folder = self.writable(held.parent)?;
        let removed = if held.node.is_folder() {
            folder.remove_folder(&held.name)
        } else {
            folder.remove(&held.name).map(|()| true)
        };
        if removed.doing("remove it")? { self.forget(held.key).map(|()| true) } else { Ok(false) }
    }

    fn is_awaited(&self, held: &Held) -> Result<bool> {
        held.node.content().map_or(Ok(false), |content| self.index.awaits_content(content.hash.key()))
    }

    /// Deletes what the origin has removed, and moves aside what a replaced catalog left behind and damaged files
    /// that no entry will replace.
    pub(super) fn clear_unwanted(&mut self, confirmed: bool) -> Result<()> {
        self.held = if confirmed { None } else { self.objection_to_orphans()? };
        self.stuck = Reports::default();
        self.clear_all_of(Owner::Removed)?;
        if self.held.is_none() {
            self.clear_all_of(Owner::Foreign)?;
            self.clear_all_of(Owner::Orphan)?;
        }
        Ok(())
    }

    fn clear_all_of(&mut self, owner: Owner) -> Result<()> {
        let query = "SELECT * FROM held WHERE owner = ? AND key > ? ORDER BY key LIMIT ?";
        let mut after = Key::NONE;
        loop {
            let rows = self.index.held_all(query, (owner.code(), after.0, ROWS_AT_ONCE))?;
            let Some(last) = rows.last() else { return Ok(()) };
            after = last.key;
            for held in rows.into_iter().filter(|held| owner != Owner::Foreign || held.is_damaged) {
                // Those in an unwanted folder go with it.
                if self.index.held(held.parent)?.is_some_and(|parent| parent.owner != owner) {
                    self.clear(&held)?;
                }
            }
        }
    }

    fn objection_to_orphans(&self) -> Result<Option<String>> {
        let [orphans] =
            self.index.numbers("SELECT count(size) FROM held WHERE owner = ?", [Owner::Orphan.code()])?;
        if orphans == 0 {
            return Ok(None);
        }
        let [files] =
            self.index.numbers("SELECT count(size) FROM held WHERE owner >= ?", [Owner::Orphan.code()])?;
        let origin_is_whole = self.index.setting::<Notes>("notes")?.outstanding.count == 0;
        let passes =
            origin_is_whole && orphans < files && !is_mass_deletion(orphans, files, MAX_ORPHANS_PERCENT);
        Ok((!passes).then(|| {
            format!(
                "the origin has begun a new catalog that lacks {orphans} of the {files} files here, so they are kept; \
                 put them back at the origin, or confirm with `{}`",
                self.settings.confirm_command
            )
        }))
    }

    fn clear(&mut self, held: &Held) -> Result<()> {
        self.progress.check()?;
        match self.try_clear(held) {
            Err(error @ Error::Io { .. }) => self.report_stuck(held.key, &error),
            result => result,
        }
    }

    fn try_clear(&mut self, held: &Held) -> Result<()> {
        let folder = self.index.held(held.parent)?.map_or(Owner::Foreign, |parent| parent.owner);
        // What an unfinished entry will replace or copy from stays until then.
        if self.index.claimant(folder, &held.name)?.is_some() || self.is_awaited(held)? {
            return Ok(());
        }
        let Some((held, stat)) = self.find(held)? else { return Ok(()) };
        if stat.is_folder() {
            self.each_child(
                held.key,
                |mirror, child| {
                    if child.owner == held.owner { mirror.clear(&child) } else { Ok(()) }
                },
            )?;
            // That may have found some of them damaged.
            self.each_child(held.key, |mirror, child| match child.owner {
                Owner::Foreign if child.is_damaged => mirror.clear(&child),
                Owner::Foreign => mirror.forget(child.key),
                _ => Ok(()),
            })?;
            if self.index.exists("SELECT 1 FROM held WHERE parent = ?", [held.key.0])? {
                return Ok(());
            }
        } else if held.owner == Owner::Foreign {
            let path = self.index.held_path(held.key)?.unwrap_or_default();
            let is_ours = held.is_damaged && self.settings.filter.wants_with_folders(&path, Some(false));
            return if is_ours { self.set_aside(held.parent, &held.name) } else { self.forget(held.key) };
        } else if held.owner == Owner::Orphan {
            let may_lend = stat.stamp.size > MAX_CHUNK_BYTES && self.index.oldest_large_need(None)?.is_some();
            return if may_lend { Ok(()) } else { self.set_aside(held.parent, &held.name) };
        }
        if !self.discard(&held, &stat)? {
            // It holds something foreign, and from now on is foreign itself.
            self.strays_changed = true;
            self.forget(held.key)?;
        }
        Ok(())
    }

    fn each_child(
        &mut self,
        folder: Key,
        mut visit: impl FnMut(&mut Self, Held) -> Result<()>,
    ) -> Result<()> {
        let query = "SELECT * FROM held WHERE parent = ? AND name > ? ORDER BY name LIMIT ?";
        let mut after = Vec::new();
        loop {
            let children = self.index.held_all(query, (folder.0, &after, ROWS_AT_ONCE))?;
            let Some(last) = children.last() else { return Ok(()) };
            after = last.name.clone();
            children.into_iter().try_for_each(|child| visit(self, child))?;
        }
    }
}
