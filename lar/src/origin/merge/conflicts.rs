//! Finds room for a name that may be taken. Where both sides want it, the loser is kept under the name of a
//! [`Conflict`].

use super::{Merge, Policy, Snag, Step, changed_meanwhile};
use crate::change::Name;
use crate::conflict::Conflict;
use crate::entry::Kind;
use crate::error::Doing;
use crate::path::{escape, join};
use crate::state::{Held, Key};

const MAX_LISTED_CONFLICTS: usize = 32;

/// Where something of the branch's can go.
pub(super) enum Room {
    /// Under this name, in the place of that file if there is one.
    At(Vec<u8>, Option<Box<Held>>),
    /// This is as good, and there already.
    Same(Key),
}

impl<'a> Merge<'a> {
    /// `is_new` if `name` is being made, and not moved.
    pub(super) fn make_room(
        &mut self,
        name: &'a Name,
        parent: Key,
        wished: &[u8],
        is_new: bool,
    ) -> Step<Room> {
        let Some(stat) = self.folder(parent)?.stat(wished).doing("examine its place")? else {
            // A row of what has just vanished would stand beside the new one.
            let is_free = self.origin.index.held_at(parent, wished)?.is_none();
            return if is_free { Ok(Room::At(wished.into(), None)) } else { Err(changed_meanwhile()) };
        };
        let occupant = self.origin.index.held_at(parent, wished)?.filter(|held| held.is_same_kind(&stat));
        let is_at_rest = occupant.as_ref().map_or(Ok(false), |held| self.is_at_rest(held))?;
        let leaver = occupant.as_ref().and_then(|held| self.leaving.get(&held.key).copied());
        let is_replaceable = |leaver: &Name| {
            // Renaming a file onto another of its own names does nothing.
            let is_twin = self.linked.contains(&leaver.number) || (!is_new && leaver.number == name.number);
            leaver.is_removed && !name.is_folder && !leaver.is_folder && !is_twin
        };
        match (&occupant, leaver) {
            (Some(held), Some(leaver)) if is_replaceable(leaver) && is_at_rest => {
                return Ok(Room::At(wished.into(), Some(held.clone().into())));
            }
            // If it turns out not to leave after all, it has lost a conflict.
            (Some(held), Some(leaver)) if is_at_rest || !leaver.is_removed => {
                self.put_aside(held.clone(), false)?;
                return Ok(Room::At(wished.into(), None));
            }
            _ => {}
        }
        match occupant.filter(|_| is_at_rest) {
            Some(held) if is_new && (self.is_replay || !name.is_exclusive) && self.is_same(name, &held) => {
                return Ok(Room::Same(held.key));
            }
            _ if name.is_exclusive => return Err(Snag::Taken),
            Some(held) => {
                let time = self
                    .bodies
                    .get(&name.number)
                    .filter(|_| name.is_file())
                    .map_or(name.time, |it| it.traits.modified);
                let is_locked = self.origin.locked.contains(&held.key);
                if !is_locked && self.branch_wins(time, held.node.attributes.modified.nanoseconds()) {
                    self.put_aside(held, true)?;
                    return Ok(Room::At(wished.into(), None));
                }
                self.disown(name, held)?;
            }
            None => {}
        }
        self.room_for_copy(name, parent, wished, is_new)
    }

    /// Whether a row is just what `name` would be made as.
    fn is_same(&self, name: &Name, held: &Held) -> bool {
        match &held.node.kind {
            Kind::Folder => name.is_folder,
            Kind::File(file) => {
                self.staged.contains_key(&name.number) && file.content == self.content_of(name)
            }
            Kind::Symlink(target) => *target == name.target,
        }
    }

    /// Where the branch's version goes when it has lost the name.
    fn room_for_copy(&mut self, name: &Name, parent: Key, wished: &[u8], is_new: bool) -> Step<Room> {
        // An attempt that a crash has cut short may have made the copy.
        let may_be_made = self.is_replay && is_new && !name.is_folder;
        for count in 1.. {
            let conflict = Conflict { original: wished.into(), site: self.terms.site_name.into(), count };
            let copy = conflict.name(name.is_folder);
            match self.origin.index.held_at(parent, &copy)? {
                Some(held)
                    if may_be_made && !self.leaving.contains_key(&held.key) && self.is_same(name, &held) =>
                {
                    return Ok(Room::Same(held.key));
                }
                None if self.folder(parent)?.stat(&copy).doing("examine its place")?.is_none() => {
                    self.report(parent, &copy)?;
                    return Ok(Room::At(copy, None));
                }
                _ => {}
            }
        }
        Err(changed_meanwhile())
    }

    pub(super) fn branch_wins(&self, its_time: i64, own_time: i128) -> bool {
        match self.terms.policy {
            Policy::Origin => false,
            Policy::Branch => true,
            Policy::Newest => i128::from(its_time) > own_time,
        }
    }

    /// Gives a file that has kept its name against `name` a new version, so that those who have the branch's file
    /// open do not take this one for it.
    fn disown(&mut self, name: &Name, mut held: Held) -> Step {
        if let Kind::File(file) = &mut held.node.kind
            && self.rivals.get(&name.id) == Some(&held.key)
            && let Some(kept) = file.kept.as_mut().filter(|kept| kept.version == name.version)
        {
            kept.version = rand::random();
            self.origin.history.publish(&self.origin.index, &mut held)?;
        }
        Ok(())
    }

    /// Gives something of the origin's the name of a conflict. Unless it `has_lost`, it is about to leave anyway.
    fn put_aside(&mut self, held: Held, has_lost: bool) -> Step {
        let (folder, site) = (self.folder(held.parent)?, self.terms.own_name);
        let copy = |count| {
            Conflict { original: held.name.clone(), site: site.into(), count }.name(held.node.is_folder())
        };
        let mut names = (1..u32::MAX).map(copy).filter(|name| !matches!(folder.stat(name), Ok(Some(_))));
        let (name, key, parent) = (names.next().ok_or_else(changed_meanwhile)?, held.key, held.parent);
        self.rename(held, parent, &name, None)?;
        if !has_lost {
            return Ok(());
        }
        let mut held = self.held(key)?;
        if held.node.file().is_some() {
            // It is another file now. Whoever else has changed it fights for its name, and not for this one.
            self.origin.history.remove(&self.origin.index, key)?;
            if let Kind::File(file) = &mut held.node.kind {
                file.kept = None;
            }
            held.key = Key::NONE;
            self.origin.history.publish(&self.origin.index, &mut held)?;
            self.keys
                .values_mut()
                .chain(self.carriers.values_mut())
                .filter(|it| **it == key)
                .for_each(|it| *it = held.key);
        }
        self.report(parent, &name)
    }

    pub(super) fn report(&mut self, parent: Key, name: &[u8]) -> Step {
        let path = escape(&join(&self.path(parent)?, name));
        tracing::warn!(
            "a change from {} met another; the version that lost the name is {path}",
            self.terms.site_name
        );
        self.conflicts.extend((self.conflicts.len() < MAX_LISTED_CONFLICTS).then_some(path));
        Ok(())
    }
}
