//! Makes, moves and removes names, and settles who keeps one that both sides want.

use rustix::fs::{AtFlags, Mode};

use super::contents::{claimant, dress};
use super::objects::given;
use super::{Merge, Snag, Step, changed_meanwhile, number_of};
use crate::change::{Author, Name, brood_of};
use crate::conflict::Conflict;
use crate::entry::{Attributes, EntryId, File, Kind, kept_as};
use crate::error::Doing;
use crate::folder::Stat;
use crate::path::{MAX_DEPTH, TEMPORARY_PREFIX, escape, is_reserved, is_too_deep, join};
use crate::source::Directory;
use crate::state::{Held, Key, Owner};

const MAX_LISTED_CONFLICTS: usize = 32;

/// Where something of the branch's can go.
enum Room {
    /// Under this name, in the place of that file if there is one.
    At(Vec<u8>, Option<Box<Held>>),
    /// This is as good, and there already.
    Same(Key),
}

/// Its owner may write to it until it is dressed.
fn make_folder(folder: &Directory, name: &[u8], wanted: &Attributes) -> std::io::Result<Stat> {
    match folder {
        Directory::Local(folder) => {
            // It takes its name last, or a crash could leave it there shut to the user who has made it.
            let temporary =
                format!("{TEMPORARY_PREFIX}{:.16}", blake3::hash(name).to_hex().as_str()).into_bytes();
            folder.remove_folder(&temporary)?;
            rustix::fs::mkdirat(folder, &temporary[..], Mode::RWXU)?;
            let make = || {
                let made = folder.child(&temporary)?;
                dress(&made, &Attributes { mode: wanted.mode | 0o700, ..*wanted })?;
                folder.rename(&temporary, folder, name, false).and_then(|()| Stat::of(&made))
            };
            make().inspect_err(|_| drop(folder.remove_folder(&temporary)))
        }
        Directory::Remote(prefix) => prefix.make_folder(name).map(|stat| given(stat, *wanted)),
    }
}

impl<'a> Merge<'a> {
    /// The row of a folder, which is made if the origin lacks it.
    fn parent(&mut self, id: u64, author: &Author, depth: usize) -> Step<Key> {
        if let Some(key) = self.keys.get(&id) {
            return Ok(*key);
        }
        // What has lost track of its folder is kept at the top.
        let Some(name) = self.names.get(&id).copied().filter(|name| name.is_folder && depth < MAX_DEPTH)
        else {
            return Ok(Key::TOP);
        };
        if let Some(fate) = self.snags.get(&id) {
            return Err(if fate.is_denied { Snag::Denied } else { Snag::Failed }(fate.refusal.clone()));
        }
        let author = if name.base.is_none() { &name.author } else { author };
        let parent = self.parent(name.place.parent, author, depth + 1)?;
        self.check_place(name, author, parent, &name.place.name)?;
        let key = match self.make_room(name, parent, &name.place.name, true)? {
            Room::Same(key) => key,
            Room::At(own, _) => {
                let (folder, wanted) =
                    (self.folder(parent)?, self.fresh_attributes(name, &self.held(parent)?));
                let key = self.admit(
                    name,
                    parent,
                    &own,
                    Kind::Folder,
                    &make_folder(&folder, &own, &wanted).doing("make it")?,
                    &wanted,
                )?;
                self.made.insert(key);
                self.touched.insert(key);
                key
            }
        };
        self.keys.insert(id, key);
        Ok(key)
    }

    fn check_place(&self, name: &Name, author: &Author, parent: Key, own: &[u8]) -> Step {
        let path = join(&self.path(parent)?, own);
        if is_reserved(&path)
            || is_too_deep(&path)
            || !self.origin.settings.filter.wants(&path, name.is_folder)
        {
            return Err(Snag::Denied("the origin does not publish such a path".into()));
        }
        self.check_folder(author, parent)
    }

    /// Records something new, under the id that the branch has for it if that has never been used.
    fn admit(
        &mut self,
        name: &Name,
        parent: Key,
        own: &[u8],
        kind: Kind,
        stat: &Stat,
        wanted: &Attributes,
    ) -> Step<Key> {
        let (index, mut held) = (&self.origin.index, Held::new(parent, own, Owner::Removed, kind, stat));
        let is_used = index.exists("SELECT 1 FROM removals WHERE id >= 1 << 61 AND id = ?", [name.id])?;
        if name.base.is_none()
            && brood_of(name.id).is_some()
            && !is_used
            && index.held(Key(name.id as i64))?.is_none()
        {
            (held.key, held.owner) = (Key(name.id as i64), Owner::Entry(EntryId(name.id)));
        }
        held.claimant = claimant(wanted);
        held.restamp(stat);
        self.origin.history.admit(&mut held);
        if let (id, Kind::File(file)) = (held.id(), &mut held.node.kind) {
            let is_its_own = id == name.id && brood_of(name.number).is_some();
            file.kept = match file.kept {
                Some(twin) => Some(kept_as(twin.version, twin.number, id)),
                None => is_its_own.then(|| kept_as(name.version, name.number, id)),
            };
        }
        self.origin.history.publish(index, &mut held)?;
        self.origin.note_coarseness(held.key, stat, true)?;
        self.touched.insert(parent);
        Ok(held.key)
    }

    pub(super) fn create(&mut self, name: &'a Name) -> Step {
        if name.is_folder {
            return self.parent(name.id, &name.author, 0).map(drop);
        }
        let rival = self.rivals.get(&name.id).map(|key| self.origin.index.held(*key)).transpose()?.flatten();
        let writer = self.bodies.get(&name.number).and_then(|body| body.writer.as_ref());
        let author = writer.filter(|_| !name.is_changed()).unwrap_or(&name.author);
        let (parent, wished) = match rival.filter(|_| name.base.as_ref() == Some(&name.place)) {
            // Whoever may write to a file may have a copy of that beside it.
            Some(rival) => (rival.parent, rival.name),
            None => {
                let parent = self.parent(name.place.parent, author, 0)?;
                self.check_place(name, author, parent, &name.place.name)?;
                (parent, name.place.name.clone())
            }
        };
        let key = match self.make_room(name, parent, &wished, true)? {
            Room::Same(key) => key,
            Room::At(own, victim) => {
                let key = self.create_at(name, parent, &own, victim.as_deref())?;
                victim.map(|victim| self.forget(&victim)).transpose()?;
                key
            }
        };
        self.keys.insert(name.id, key);
        self.carriers.entry(name.number).or_insert(key);
        Ok(())
    }

    fn create_at(&mut self, name: &'a Name, parent: Key, own: &[u8], victim: Option<&Held>) -> Step<Key> {
        let (folder, mut wanted) = (self.folder(parent)?, self.fresh_attributes(name, &self.held(parent)?));
        let (kind, stat) = if self.staged.contains_key(&name.number) {
            let stat = self.place_staged(name.number, parent, own, victim)?;
            let crate::chunker::Digest { content, hole_bytes } = self.digests[&self.content_of(name)];
            (Kind::File(File::plain(content, hole_bytes)), stat)
        } else {
            let folder = folder.local().doing("make it")?;
            let twin = self
                .carriers
                .get(&name.number)
                .map(|key| self.held(*key))
                .transpose()?
                .filter(|_| name.is_file());
            if !twin
                .iter()
                .chain(victim)
                .try_fold(true, |all, held| self.is_at_rest(held).map(|one| all && one))?
            {
                return Err(changed_meanwhile());
            }
            victim.map(|_| folder.remove(own)).transpose().doing("replace it")?;
            match twin {
                Some(twin) => {
                    self.check_link(&name.author, &twin)?;
                    let from = self.folder(twin.parent)?;
                    rustix::fs::linkat(
                        from.local().doing("link it")?,
                        &twin.name[..],
                        folder,
                        own,
                        AtFlags::empty(),
                    )
                    .doing("link it")?;
                    let stat = folder.stat(own).doing("examine it")?.ok_or_else(changed_meanwhile)?;
                    let (number, file) = (number_of(&twin), *twin.node.file().ok_or_else(changed_meanwhile)?);
                    wanted = twin.node.attributes;
                    self.republish(twin, &stat, None)?;
                    (
                        Kind::File(File {
                            link: stat.link(),
                            kept: Some(kept_as(file.version(), number, 0)),
                            ..file
                        }),
                        stat,
                    )
                }
                None if name.is_file() => return Err(changed_meanwhile()),
                None => {
                    rustix::fs::symlinkat(&name.target[..], folder, own).doing("make it")?;
                    let handle = folder.handle(own).doing("make it")?;
                    dress(&handle, &wanted).doing("set its attributes")?;
                    (Kind::Symlink(name.target.clone()), Stat::of(&handle).doing("examine it")?)
                }
            }
        };
        self.admit(name, parent, own, kind, &stat, &wanted)
    }

    /// Returns `false` if it is a folder that would come to be inside itself.
    pub(super) fn shift(&mut self, name: &'a Name) -> Step<bool> {
        let (key, parent) = (self.keys[&name.id], self.parent(name.place.parent, &name.author, 0)?);
        if self.origin.index.is_within(parent, key)? {
            return Ok(false);
        }
        self.check_place(name, &name.author, parent, &name.place.name)?;
        let held = self.held(key)?;
        self.check_depth(&held, parent)?;
        if (held.parent, &held.name) != (parent, &name.place.name)
            && let Room::At(own, victim) = self.make_room(name, parent, &name.place.name, false)?
        {
            self.rename(self.held(key)?, parent, &own, victim.as_deref())?;
            victim.map(|victim| self.forget(&victim)).transpose()?;
        }
        self.leaving.remove(&key);
        Ok(true)
    }

    /// A move takes all that is beneath a folder along.
    fn check_depth(&self, held: &Held, parent: Key) -> Step {
        let depth = |key| self.path(key).map(|path| crate::selection::names(&path).len());
        let below = "WITH RECURSIVE beneath (key, depth) AS (
            SELECT ?, 1 UNION ALL SELECT held.key, depth + 1 FROM held JOIN beneath ON parent = beneath.key)
            SELECT max(depth) FROM beneath";
        let sinks = held.node.is_folder() && depth(parent)? > depth(held.parent)?;
        if sinks
            && depth(parent)? + self.origin.index.numbers::<1>(below, [held.key.0])?[0] as usize > MAX_DEPTH
        {
            return Err(Snag::Denied(format!("it would be more than {MAX_DEPTH} folders deep")));
        }
        Ok(())
    }

    fn rename(&mut self, mut held: Held, parent: Key, name: &[u8], victim: Option<&Held>) -> Step {
        let (from, to, is_at_rest) =
            (self.folder(held.parent)?, self.folder(parent)?, self.is_at_rest(&held)?);
        let is_there =
            from.stat(&held.name).doing("examine it")?.is_some_and(|stat| held.is_same_kind(&stat));
        if !is_there || !victim.map_or(Ok(true), |victim| self.is_at_rest(victim))? {
            return Err(changed_meanwhile());
        }
        let resting = self.top.remote().map(|_| self.resting_from(&held)).transpose()?;
        from.rename(&held.name, &to, name, victim.is_some()).doing("rename it")?;
        self.touched.extend([held.parent, parent]);
        (held.parent, held.name) = (parent, name.into());
        if let Some(resting) = resting {
            self.origin.history.publish(&self.origin.index, &mut held)?;
            self.follow(&resting)?;
            return if held.node.is_folder() { self.remember() } else { Ok(()) };
        }
        match to
            .stat(name)
            .doing("examine it")?
            .filter(|stat| is_at_rest && held.stamp.same_but_for_rename(&stat.stamp))
        {
            Some(stat) => self.republish(held, &stat, None),
            None => Ok(self.origin.history.publish(&self.origin.index, &mut held)?),
        }
    }

    /// A folder that the origin has put something in stays.
    pub(super) fn remove(&mut self, name: &'a Name) -> Step {
        let held = self.held(self.keys[&name.id])?;
        let folder = self.folder(held.parent)?;
        let is_gone = match held.node.is_folder() {
            _ if !self.is_at_rest(&held)? => false,
            // A server may remove all that a folder holds, and may have left some of that out of its listing.
            true if self.top.remote().is_some()
                && self.origin.index.exists("SELECT 1 FROM held WHERE parent = ?", [held.key.0])? =>
            {
                false
            }
            true => folder.remove_folder(&held.name).doing("remove it")?,
            false => folder.remove(&held.name).map(|()| true).doing("remove it")?,
        };
        match is_gone {
            true => self.forget(&held),
            false if held.name != name.place.name => self.report(held.parent, &held.name),
            false if held.node.is_folder() => Err(Snag::NotEmpty),
            false => Ok(()),
        }
    }

    /// Of something that is gone from the disk.
    fn forget(&mut self, held: &Held) -> Step {
        self.origin.history.remove(&self.origin.index, held.key)?;
        self.leaving.remove(&held.key);
        self.touched.insert(held.parent);
        let twins = match held.node.file() {
            Some(file) if file.link != 0 => self.origin.index.held_with_inode(held.stamp.inode)?,
            _ => Vec::new(),
        };
        let Some(twin) = twins.into_iter().find(|twin| twin.stamp == held.stamp) else { return Ok(()) };
        let stat =
            self.origin.stat_of(&self.top, &twin)?.filter(|stat| stat.stamp.same_but_for_rename(&twin.stamp));
        stat.map_or(Ok(()), |stat| self.republish(twin, &stat, None))
    }

    fn make_room(&mut self, name: &'a Name, parent: Key, wished: &[u8], is_new: bool) -> Step<Room> {
        let Some(stat) = self.folder(parent)?.stat(wished).doing("examine its place")? else {
            // A row of what has just vanished would stand beside the new one.
            let is_free = self.origin.index.held_at(parent, wished)?.is_none();
            return if is_free { Ok(Room::At(wished.into(), None)) } else { Err(changed_meanwhile()) };
        };
        let occupant = self.origin.index.held_at(parent, wished)?.filter(|held| held.is_same_kind(&stat));
        let is_at_rest = occupant.as_ref().map_or(Ok(false), |held| self.is_at_rest(held))?;
        let leaver = occupant.as_ref().and_then(|held| self.leaving.get(&held.key).copied());
        let is_replaceable = |leaver: &Name| {
            leaver.is_removed && !name.is_folder && !leaver.is_folder && !self.linked.contains(&leaver.number)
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
        let is_same = |merge: &Self, held: &Held| match &held.node.kind {
            Kind::Folder => name.is_folder,
            Kind::File(file) => {
                merge.staged.contains_key(&name.number) && file.content == merge.content_of(name)
            }
            Kind::Symlink(target) => *target == name.target,
        };
        match occupant.filter(|_| is_at_rest) {
            Some(held) if is_new && (self.is_replay || !name.is_exclusive) && is_same(self, &held) => {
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
        // An attempt that a crash has cut short may have made the copy.
        for count in 1.. {
            let copy = Conflict { original: wished.into(), site: self.terms.site_name.into(), count }
                .name(name.is_folder);
            match self.origin.index.held_at(parent, &copy)? {
                Some(held)
                    if self.is_replay
                        && is_new
                        && !name.is_folder
                        && !self.leaving.contains_key(&held.key)
                        && is_same(self, &held) =>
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

    /// A file that has kept its name against `name` must not pass for that with those who have it open.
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

    fn report(&mut self, parent: Key, name: &[u8]) -> Step {
        let path = escape(&join(&self.path(parent)?, name));
        tracing::warn!(
            "a change from {} met another; the version that lost the name is {path}",
            self.terms.site_name
        );
        self.conflicts.extend((self.conflicts.len() < MAX_LISTED_CONFLICTS).then_some(path));
        Ok(())
    }
}
