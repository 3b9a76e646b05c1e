//! Makes, moves and removes names, on the disk and in the catalog.

use rustix::fs::{AtFlags, Mode};

use super::attributes::{claimant, dress};
use super::conflicts::Room;
use super::objects::given;
use super::{Merge, Snag, Step, changed_meanwhile, number_of};
use crate::change::{Author, Name, brood_of};
use crate::chunker::Digest;
use crate::entry::{Attributes, EntryId, File, Kind, kept_as};
use crate::error::Doing;
use crate::folder::{Folder, Stat};
use crate::path::{MAX_DEPTH, TEMPORARY_PREFIX, is_reserved, is_too_deep, join};
use crate::source::Directory;
use crate::state::{Held, Key, Owner};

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
                let stat = make_folder(&folder, &own, &wanted).doing("make it")?;
                let key = self.admit(name, parent, &own, Kind::Folder, &stat, &wanted)?;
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
        let brings_body = self.staged.contains_key(&name.number) && !self.carriers.contains_key(&name.number);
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
        self.updated.extend(brings_body.then_some(name.number));
        Ok(())
    }

    /// Makes a file, a hard link or a symlink under the name `own`, in the place of `victim`.
    fn create_at(&mut self, name: &'a Name, parent: Key, own: &[u8], victim: Option<&Held>) -> Step<Key> {
        let (folder, wanted) = (self.folder(parent)?, self.fresh_attributes(name, &self.held(parent)?));
        if self.staged.contains_key(&name.number) {
            let stat = self.place_staged(name.number, parent, own, victim)?;
            let Digest { content, hole_bytes } = self.digests[&self.content_of(name)];
            return self.admit(
                name,
                parent,
                own,
                Kind::File(File::plain(content, hole_bytes)),
                &stat,
                &wanted,
            );
        }
        let folder = folder.local().doing("make it")?;
        let carrier = self.carriers.get(&name.number).map(|key| self.held(*key)).transpose()?;
        let twin = carrier.filter(|_| name.is_file());
        for held in twin.iter().chain(victim) {
            if !self.is_at_rest(held)? {
                return Err(changed_meanwhile());
            }
        }
        if victim.is_some() {
            folder.remove(own).doing("replace it")?;
        }
        match twin {
            Some(twin) => self.link(name, twin, parent, folder, own),
            None if name.is_file() => Err(changed_meanwhile()),
            None => {
                rustix::fs::symlinkat(&name.target[..], folder, own).doing("make it")?;
                let handle = folder.handle(own).doing("make it")?;
                dress(&handle, &wanted).doing("set its attributes")?;
                let stat = Stat::of(&handle).doing("examine it")?;
                self.admit(name, parent, own, Kind::Symlink(name.target.clone()), &stat, &wanted)
            }
        }
    }

    /// Gives `twin` the further name `own` in `folder`, whose row is `parent`.
    fn link(&mut self, name: &Name, twin: Held, parent: Key, folder: &Folder, own: &[u8]) -> Step<Key> {
        self.check_link(&name.author, &twin)?;
        let from = self.folder(twin.parent)?;
        let from = from.local().doing("link it")?;
        rustix::fs::linkat(from, &twin.name[..], folder, own, AtFlags::empty()).doing("link it")?;
        let stat = folder.stat(own).doing("examine it")?.ok_or_else(changed_meanwhile)?;
        let (file, attributes) = (*twin.node.file().ok_or_else(changed_meanwhile)?, twin.node.attributes);
        let kept = Some(kept_as(file.version(), number_of(&twin), 0));
        self.republish(twin, &stat, None)?;
        self.admit(
            name,
            parent,
            own,
            Kind::File(File { link: stat.link(), kept, ..file }),
            &stat,
            &attributes,
        )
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

    pub(super) fn rename(&mut self, mut held: Held, parent: Key, name: &[u8], victim: Option<&Held>) -> Step {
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
        let stat = to.stat(name).doing("examine it")?;
        match stat.filter(|stat| is_at_rest && held.stamp.same_but_for_rename(&stat.stamp)) {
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
}
