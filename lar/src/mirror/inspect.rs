//! Finds out what really has a name in the mirror, and corrects the records to match.
//!
//! Nothing is overwritten, moved or deleted on the word of a record alone.

use std::io;
use std::sync::Arc;

use rustix::fs::FileType;

use super::{Mirror, PARKED_KEY};
use crate::chunker::digest;
use crate::entry::{File, Kind};
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, Stat, is_absent};
use crate::path::escape;
use crate::state::{Held, Key, Owner};

/// The handles kept during one operation.
const MAX_OPEN_FOLDERS: usize = 128;

/// What has a name.
pub(super) struct Occupant {
    pub(super) stat: Stat,
    /// Its record, if there is one that is true.
    pub(super) held: Option<Held>,
}

impl Occupant {
    pub(super) fn owner(&self) -> Owner {
        self.held.as_ref().map_or(Owner::Foreign, |held| held.owner)
    }
}

impl Mirror {
    /// A recorded folder, readable until the next tidying restores its mode.
    pub(super) fn folder(&mut self, key: Key) -> Result<Arc<Folder>> {
        if let Some(folder) = self.handles.get(&key) {
            return Ok(folder.clone());
        }
        let folder = match key {
            PARKED_KEY => return Ok(self.disk.parked.clone()),
            Key::TOP => self.disk.top.clone(),
            _ => {
                let held = self.index.held(key)?.ok_or(io::ErrorKind::NotFound).doing("open its folder")?;
                Arc::new(self.folder(held.parent)?.child(&held.name).doing("open its folder")?)
            }
        };
        self.open_up(key, &folder, 0o500)?;
        if self.handles.len() >= MAX_OPEN_FOLDERS {
            self.handles.clear();
        }
        self.handles.insert(key, folder.clone());
        Ok(folder)
    }

    /// A recorded folder in which names are about to change.
    pub(super) fn writable(&mut self, key: Key) -> Result<Arc<Folder>> {
        let folder = self.folder(key)?;
        self.open_up(key, &folder, 0o700)?;
        self.disk.changing(&folder);
        Ok(folder)
    }

    fn open_up(&mut self, key: Key, folder: &Folder, bits: u32) -> Result<()> {
        self.touched.insert(key);
        if key == Key::TOP && !self.disk.owns_top {
            return Ok(());
        }
        self.disk.open_up(folder, bits).doing("make its folder writable")
    }

    pub(super) fn occupant(&mut self, parent: Key, name: &[u8]) -> Result<Option<Occupant>> {
        let folder = self.folder(parent)?;
        let stat = folder.stat(name).doing("examine it")?;
        let held = match (self.index.held_at(parent, name)?, &stat) {
            (Some(held), Some(stat)) if held.is_same_kind(stat) => {
                self.confirm(&folder, held, stat, false)?
            }
            (Some(held), _) => self.forget(held.key).map(|()| None)?,
            (None, Some(stat)) if self.was_spelt_otherwise(parent, &folder, stat)? => return Ok(None),
            (None, _) => None,
        };
        if let (Some(held), Some(stat)) = (&held, stat.filter(|stat| stat.links > 1 && !stat.is_folder())) {
            self.sound_links.insert(stat.stamp.inode, held.clone());
        }
        Ok(stat.map(|stat| Occupant { stat, held }))
    }

    /// On a file system that ignores case or normal form, a name can lead to what is recorded under
    /// another. That is parked if it is leaving anyway. Otherwise the two would evict each other.
    fn was_spelt_otherwise(&mut self, parent: Key, folder: &Folder, stat: &Stat) -> Result<bool> {
        let others = if stat.links == 1 || stat.is_folder() {
            self.index.held_with_inode(stat.stamp.inode)?
        } else {
            Vec::new()
        };
        let is_alias = |other: &Held| {
            let there = || folder.stat(&other.name).ok().flatten();
            other.parent == parent && there().is_some_and(|there| there.stamp == stat.stamp)
        };
        let Some(other) = others.into_iter().find(is_alias) else { return Ok(false) };
        let folder_owner = self.index.held(parent)?.map_or(Owner::Foreign, |held| held.owner);
        match other.owner {
            Owner::Foreign => self.forget(other.key).map(|()| false),
            Owner::Entry(id)
                if self.index.claimant(folder_owner, &other.name)?.is_some_and(|entry| entry.id == id) =>
            {
                let cause = format!("this file system cannot tell its name from \"{}\"", escape(&other.name));
                Err(io::Error::other(cause)).doing("make it")
            }
            _ => self.park(other).map(|()| true),
        }
    }

    /// What a record describes, if it is still there and still has that owner.
    pub(super) fn find(&mut self, held: &Held) -> Result<Option<(Held, Stat)>> {
        let found = match self.occupant(held.parent, &held.name) {
            Err(Error::Io { cause, .. }) if is_absent(&cause) => self.forget(held.key).map(|()| None),
            found => found,
        };
        let same = |now: &Held| (now.key, now.owner) == (held.key, held.owner);
        Ok(found?.and_then(|found| Some((found.held.filter(same)?, found.stat))))
    }

    /// The record, corrected: a file that has been changed here becomes foreign.
    pub(super) fn confirm(
        &mut self,
        folder: &Folder,
        mut held: Held,
        stat: &Stat,
        doubt: bool,
    ) -> Result<Option<Held>> {
        let unchanged = held.stamp == stat.stamp;
        if stat.is_folder() || (unchanged && !doubt) {
            return Ok(Some(held));
        }
        let same_size = held.stamp.size == stat.stamp.size;
        let now = if same_size { self.read(folder, &held.name, stat, doubt) } else { Ok(None) };
        let now = match now {
            Err(Error::Io { cause, .. }) if unchanged && cause.kind() == io::ErrorKind::PermissionDenied => {
                return Ok(Some(held));
            }
            Err(Error::Io { .. }) => None,
            now => now?,
        };
        let Some(kind) = now else { return self.forget(held.key).map(|()| None) };
        if !same_substance(&kind, &held.node.kind) {
            self.index.recheck(held.owner)?;
            let was_ours = held.owner != Owner::Foreign || held.is_damaged;
            held.is_damaged = was_ours && held.stamp.same_but_for_rename(&stat.stamp);
            (held.owner, held.node.kind, self.strays_changed) = (Owner::Foreign, kind, true);
        } else if unchanged {
            return Ok(Some(held));
        } else if held.node.attributes != stat.attributes || !held.is_same_inode(stat) {
            self.index.recheck(held.owner)?;
        }
        held.restamp(stat);
        self.index.hold(&mut held)?;
        Ok(Some(held))
    }

    /// Reads a file or symlink that has no record, and records it as foreign.
    pub(super) fn learn(&mut self, parent: Key, name: &[u8], stat: &Stat) -> Result<Option<Held>> {
        let folder = self.folder(parent)?;
        let kind = match self.read(&folder, name, stat, false) {
            Ok(Some(kind)) => kind,
            Ok(None) | Err(Error::Io { .. }) => return Ok(None),
            Err(error) => return Err(error),
        };
        let mut held = Held::new(parent, name, Owner::Foreign, kind, stat);
        self.index.hold(&mut held)?;
        Ok(Some(held))
    }

    /// What a file or symlink holds; `None` if it is neither, or is no longer as `stat` says.
    fn read(&self, folder: &Folder, name: &[u8], stat: &Stat, doubt: bool) -> Result<Option<Kind>> {
        match stat.kind {
            FileType::RegularFile => {}
            FileType::Symlink => return Ok(Some(Kind::Symlink(folder.target(name).doing("read it")?))),
            _ => return Ok(None),
        }
        let sound = self.sound_links.get(&stat.stamp.inode).filter(|_| !doubt);
        if let Some(twin) = sound.filter(|twin| twin.stamp.same_but_for_rename(&stat.stamp)) {
            return Ok(Some(twin.node.kind.clone()));
        }
        if !doubt
            && stat.links > 1
            && let Some(twin) = self.index.held_with_stamp(stat)?
        {
            return Ok(Some(twin.node.kind));
        }
        let (file, _) = folder.file(name).doing("read it")?;
        let found =
            digest(&file, stat.stamp.size, |page| self.index.keep_page(page), |n| self.progress.hashed(n))?;
        let file_now = Stat::of(&file).doing("read it")?;
        let kind = Kind::File(File::plain(found.content, found.hole_bytes));
        Ok((file_now.stamp == stat.stamp).then_some(kind))
    }

    /// Drops a record and all beneath it, and has their entries checked again.
    pub(super) fn forget(&mut self, key: Key) -> Result<()> {
        let (index, handles, places) = (&self.index, &mut self.handles, &mut self.places);
        index.drop_held(key, |key, owner| {
            handles.remove(&key);
            if let Owner::Entry(id) = owner {
                places.remove(&id);
            }
            index.recheck(owner)
        })
    }
}

/// Whether two files have the same bytes, or two symlinks the same target.
pub(super) fn same_substance(a: &Kind, b: &Kind) -> bool {
    match (a, b) {
        (Kind::File(a), Kind::File(b)) => a.content == b.content,
        _ => a == b,
    }
}
