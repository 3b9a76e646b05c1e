//! Makes the disk match one entry: by moving what is ours, adopting what is right already, and
//! putting in place what is staged. Every step is safe to repeat.

use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, OFlags};

use super::Mirror;
use super::inspect::{Occupant, same_substance};
use super::staging::Need;
use super::wanted::State;
use crate::basis::Basis;
use crate::content::MAX_CHUNK_BYTES;
use crate::entry::{Entry, EntryId, File, Kind};
use crate::error::{Doing, Result};
use crate::folder::Stat;
use crate::path::{MAX_DEPTH, escape, join};
use crate::state::{Held, Key, Owner};

/// The name in staging of a link or empty file, for the moment before it is put in place.
const FLEETING: &[u8] = b"fleeting";

/// A folder that is where the catalog says, as are all above it.
pub(super) struct Place {
    key: Key,
    path: Vec<u8>,
}

/// The folder that an entry belongs in, or the state of an entry that has none.
type Located = Result<Arc<Place>, State>;

impl Mirror {
    /// Returns the entry's new state, and what it needs if that is [`State::Fetching`].
    pub(super) fn reconcile(&mut self, entry: &Entry) -> Result<(State, Option<Need>)> {
        if entry.node.is_folder() {
            return Ok((self.enter(entry.id, 0)?.err().unwrap_or(State::Done), None));
        }
        match self.locate(entry, 0)? {
            Err(state) => Ok((state, None)),
            Ok(place) => {
                let need = self.settle_leaf(entry, &place)?;
                Ok((if need.is_some() { State::Fetching } else { State::Done }, need))
            }
        }
    }

    /// Gives a file its content, which is durable in staging under the name `staged`.
    pub(super) fn complete(&mut self, entry: &Entry, staged: &[u8]) -> Result<State> {
        let place = match self.locate(entry, 0)? {
            Ok(place) => place,
            Err(state) => return Ok(state),
        };
        match self.leading_link(entry)? {
            Some((leader, stat)) => {
                let here = self.occupant(place.key, &entry.name)?;
                if here.is_some_and(|here| here.stat.stamp.same_inode(&stat.stamp)) {
                    return Ok(State::Unchecked);
                }
                self.link(entry, place.key, &leader)?;
            }
            None => {
                if let Some(content) = entry.node.content() {
                    self.staging.tree.on_move(content.hash, join(&place.path, &entry.name));
                }
                self.install(entry, place.key, staged)?;
            }
        }
        Ok(State::Done)
    }

    fn locate(&mut self, entry: &Entry, depth: usize) -> Result<Located> {
        let place = match self.enter(entry.parent, depth + 1)? {
            Ok(place) => place,
            homeless_or_excluded => return Ok(homeless_or_excluded),
        };
        let filter = &self.settings.filter;
        if !filter.wants_everything()
            && !filter.wants(&join(&place.path, &entry.name), entry.node.is_folder())
        {
            return Ok(Err(State::Excluded));
        }
        if !self.footing.settled && self.index.shares_its_name(entry)? {
            return Ok(Err(State::Homeless));
        }
        Ok(Ok(place))
    }

    /// Puts a folder and all above it in their places. Going from the top down is what keeps a
    /// folder from being moved into itself when parent and child have changed places.
    fn enter(&mut self, id: EntryId, depth: usize) -> Result<Located> {
        if let Some(place) = self.places.get(&id) {
            return Ok(Ok(place.clone()));
        }
        let place = if id == EntryId::TOP {
            Place { key: Key::TOP, path: Vec::new() }
        } else {
            let entry =
                self.index.entry(id)?.filter(|entry| entry.node.is_folder() && depth <= 2 * MAX_DEPTH);
            let Some(entry) = entry else { return Ok(Err(State::Homeless)) };
            let parent = match self.locate(&entry, depth)? {
                Ok(parent) => parent,
                homeless_or_excluded => return Ok(homeless_or_excluded),
            };
            Place { key: self.settle_folder(&entry, parent.key)?, path: join(&parent.path, &entry.name) }
        };
        if self.index.set_state(id, State::Done)? {
            self.failures.remove(&id);
            self.touched.insert(place.key);
            self.index.run("UPDATE wanted SET state = 1 WHERE parent = ? AND +state = 4", [id.0])?;
        }
        let place = Arc::new(place);
        self.places.insert(id, place.clone());
        Ok(Ok(place))
    }

    /// What has the entry's name, once anything that was placed for the entry has been moved there.
    fn gather(&mut self, entry: &Entry, parent: Key) -> Result<Option<Occupant>> {
        let elsewhere =
            self.index.held_for(entry.id)?.filter(|own| (own.parent, &own.name) != (parent, &entry.name));
        let outdated = elsewhere
            .as_ref()
            .and_then(|own| own.node.content())
            .filter(|old| Some(*old) != entry.node.content());
        if outdated.is_some() {
            // The new version may have been placed there just before a crash.
            self.learn_occupant(entry, parent)?;
        }
        let is_taken = || {
            self.index
                .held_at(parent, &entry.name)
                .map(|here| here.is_some_and(|it| it.node.file().is_some()))
        };
        if let Some(old) = outdated
            && (old.size == 0 || is_taken()?)
        {
            // It was written and then renamed, as editors save. Moved now, it would show unfinished under that name.
            self.index.release(entry.id)?;
        } else if let Some(own) = elsewhere
            && let Some((_, stat)) = self.find(&own)?
        {
            if stat.links > 1 && !stat.is_folder() {
                // A hard link that was made there just before a crash is the same file, and is not to be moved aside.
                self.learn_occupant(entry, parent)?;
            }
            let replace = self.make_room(parent, &entry.name, Some(entry))?;
            // Making room has moved it, if it was inside what was in the way.
            if let Some(own) = self.index.held_for(entry.id)? {
                self.move_to(own, parent, &entry.name, replace)?;
            }
        }
        self.learn_occupant(entry, parent)
    }

    /// What has the entry's name. If that has no record and could be of use to the entry, it gets one.
    fn learn_occupant(&mut self, entry: &Entry, parent: Key) -> Result<Option<Occupant>> {
        let mut here = self.occupant(parent, &entry.name)?;
        if let Some(here) = here.as_mut().filter(|it| it.held.is_none() && may_be_of_use(entry, &it.stat)) {
            here.held = self.learn(parent, &entry.name, &here.stat)?;
        }
        // It may have been placed just before a crash, and have rotted since.
        if let Some(held) =
            here.as_mut().and_then(|it| it.held.as_mut()).filter(|it| is_spoilt_copy(it, entry))
        {
            held.is_damaged = true;
            self.index.hold(held)?;
        }
        Ok(here)
    }

    fn settle_folder(&mut self, entry: &Entry, parent: Key) -> Result<Key> {
        let owner = Owner::Entry(entry.id);
        let mut held = match self.gather(entry, parent)? {
            Some(Occupant { held: Some(held), .. }) if held.owner == owner => return Ok(held.key),
            Some(here) if here.stat.is_folder() && !matches!(here.owner(), Owner::Entry(_)) => {
                self.strays_changed |= here.owner() == Owner::Foreign;
                here.held.unwrap_or_else(|| Held::new(parent, &entry.name, owner, Kind::Folder, &here.stat))
            }
            here => {
                if here.is_some() {
                    self.make_room(parent, &entry.name, Some(entry))?;
                }
                // Until it has its owner, its group is ours, and must not be let in.
                let mode = 0o700 | if self.disk.is_root { 0 } else { entry.node.attributes.mode };
                let folder = self.writable(parent)?;
                let made = folder.make_child(&entry.name, mode).doing("make it")?;
                if self.disk.is_root {
                    self.disk.dress(&made, &folder, &entry.name, &entry.node.attributes)?;
                }
                Held::new(parent, &entry.name, owner, Kind::Folder, &Stat::of(&made).doing("make it")?)
            }
        };
        held.owner = owner;
        self.index.hold(&mut held)?;
        self.touched.insert(held.key);
        Ok(held.key)
    }

    fn settle_leaf(&mut self, entry: &Entry, place: &Place) -> Result<Option<Need>> {
        let here = self.gather(entry, place.key)?;
        let leader = self.leading_link(entry)?;
        let here = here.and_then(|here| Some((here.held?, here.stat)));
        if let Some((held, stat)) = &here
            && self.fits(entry, held, stat, leader.as_ref().map(|(_, stat)| stat))?
        {
            return self.adopt(entry, held.clone()).map(|()| None);
        }
        let staging = self.disk.staging.clone();
        match (&entry.node.kind, leader) {
            (_, Some((leader, _))) => return self.link(entry, place.key, &leader).map(|()| None),
            (&Kind::File(File { content, hole_bytes, .. }), _) if content.size > 0 => {
                let basis = self.basis(here.map(|(held, _)| held))?;
                let path = escape(&join(&place.path, &entry.name));
                let (data_bytes, since) = (content.size - hole_bytes, self.index.since(entry.id)?);
                return Ok(Some(Need { content, data_bytes, since, path, basis }));
            }
            (Kind::Symlink(target), _) => {
                staging.remove(FLEETING).doing("make it")?;
                rustix::fs::symlinkat(&target[..], &*staging, FLEETING).doing("make it")?;
            }
            _ => {
                staging.remove(FLEETING).doing("make it")?;
                staging
                    .open_file(FLEETING, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)
                    .doing("make it")?;
            }
        }
        self.install(entry, place.key, FLEETING).map(|()| None)
    }

    fn basis(&self, held: Option<Held>) -> Result<Option<Basis>> {
        let Some((key, content)) = held.and_then(|held| Some((held.key, held.node.content()?))) else {
            return Ok(None);
        };
        Ok(self.index.held_path(key)?.map(|path| self.staging.tree.basis(content, path)))
    }

    /// Whether what has the entry's name needs no more than new attributes.
    fn fits(&self, entry: &Entry, held: &Held, stat: &Stat, leader: Option<&Stat>) -> Result<bool> {
        let taken = matches!(held.owner, Owner::Entry(id) if id != entry.id);
        if taken || !same_substance(&entry.node.kind, &held.node.kind) {
            return Ok(false);
        }
        if let Some(leader) = leader {
            return Ok(leader.stamp.same_inode(&stat.stamp));
        }
        let link = entry.node.file().map_or(0, |file| file.link);
        let (now, wanted) = (stat.attributes, entry.node.attributes);
        let differs = (now.mode, now.modified) != (wanted.mode, wanted.modified);
        // Another user's file cannot be changed, and one that is linked from elsewhere must not be.
        let shared = held.owner == Owner::Foreign && stat.links > 1 && link == 0;
        if differs && (shared || !self.disk.may_change(stat)) {
            return Ok(false);
        }
        let others = if stat.links > 1 { self.index.held_with_inode(stat.stamp.inode)? } else { Vec::new() };
        for other in others.iter().filter(|other| other.key != held.key) {
            let Owner::Entry(id) = other.owner else { continue };
            let their_link = self.index.entry(id)?.and_then(|entry| entry.node.file().map(|file| file.link));
            if link == 0 || their_link != Some(link) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn adopt(&mut self, entry: &Entry, mut held: Held) -> Result<()> {
        let folder = self.folder(held.parent)?;
        let handle = folder.handle(&held.name).doing("examine it")?;
        let dressed = self.disk.dress(&handle, &folder, &held.name, &entry.node.attributes)?;
        if dressed {
            held.restamp(&Stat::of(&handle).doing("examine it")?);
        }
        if dressed || held.owner == Owner::Foreign {
            self.disk.changing_elsewhere();
        }
        self.strays_changed |= held.owner == Owner::Foreign;
        (held.owner, held.is_damaged) = (Owner::Entry(entry.id), false);
        self.index.hold(&mut held)
    }

    /// A hard link of the entry that is finished.
    fn leading_link(&mut self, entry: &Entry) -> Result<Option<(Held, Stat)>> {
        let Some(file) = entry.node.file().filter(|file| file.link != 0) else { return Ok(None) };
        for other in self.index.finished_links(file.link)? {
            let held =
                self.index.held_for(other.id)?.filter(|held| held.node.content() == Some(file.content));
            if let Some(held) = held.filter(|_| other.id != entry.id)
                && let Some(found) = self.find(&held)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn link(&mut self, entry: &Entry, parent: Key, leader: &Held) -> Result<()> {
        let (from, staging) = (self.folder(leader.parent)?, &*self.disk.staging);
        staging.remove(FLEETING).doing("link it")?;
        rustix::fs::linkat(&*from, &leader.name[..], staging, FLEETING, AtFlags::empty()).doing("link it")?;
        self.install(entry, parent, FLEETING)
    }

    fn install(&mut self, entry: &Entry, parent: Key, staged: &[u8]) -> Result<()> {
        let handle = self.disk.staging.handle(staged).doing("put it in place")?;
        self.disk.dress(&handle, &self.disk.staging, staged, &entry.node.attributes)?;
        let before = Stat::of(&handle).doing("put it in place")?;
        let folder = self.writable(parent)?;
        let replace = self.make_room(parent, &entry.name, Some(entry))?;
        self.disk.staging.rename(staged, &folder, &entry.name, replace).doing("put it in place")?;
        if replace {
            self.on_replaced(parent, &entry.name)?;
        }
        // If somebody has written to it already, the old stamp gives that away later.
        let after = Stat::of(&handle).ok().filter(|after| after.stamp.same_but_for_rename(&before.stamp));
        self.index.release(entry.id)?;
        let (owner, kind) = (Owner::Entry(entry.id), entry.node.kind.clone());
        self.index.hold(&mut Held::new(parent, &entry.name, owner, kind, &after.unwrap_or(before)))
    }
}

/// Whether a foreign file has the entry's size and time, and other bytes.
fn is_spoilt_copy(held: &Held, entry: &Entry) -> bool {
    held.owner == Owner::Foreign
        && held.node.attributes.modified == entry.node.attributes.modified
        && held.node.content().zip(entry.node.content()).is_some_and(|(a, b)| a.size == b.size && a != b)
}

/// Whether an unknown thing with the entry's name could be the entry, or share bytes with it.
fn may_be_of_use(entry: &Entry, stat: &Stat) -> bool {
    match entry.node.content() {
        Some(content) => {
            stat.kind == FileType::RegularFile
                && (stat.stamp.size <= MAX_CHUNK_BYTES || content.has_manifest())
        }
        None => stat.kind == FileType::Symlink && !entry.node.is_folder(),
    }
}
