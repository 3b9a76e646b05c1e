//! The edits that make, move and remove names.

use super::edit::{Result, attributes, require};
use super::records::{Age, BodyRecord, NameRecord};
use super::{Journal, Lens, Making, RECORD_BYTES, Refusal, Setting, now};
use crate::browse::{After, Form, Inode};
use crate::change::{Author, Body, ENTER, NOBODY, Name, Place, SETGID, Traits, WRITE, mode_for};
use crate::entry::{MAX_FILE_BYTES, MAX_TARGET_BYTES};
use crate::path::{MAX_NEW_NAME_BYTES, is_reserved, is_too_deep, join, name_fault};

impl Journal {
    fn check_folder(author: &Author, folder: &Inode, name: &[u8]) -> Result<()> {
        require(folder.form == Form::Folder, Refusal::NotFolder)?;
        require(author.may(ENTER, &attributes(folder)), Refusal::Denied)?;
        require(name.len() <= MAX_NEW_NAME_BYTES, Refusal::NameTooLong)?;
        require(name_fault(name).is_none(), Refusal::Invalid)
    }

    /// What has a name that is about to be given up or given away.
    pub(super) fn unlinkable(
        &self,
        lens: &Lens<'_>,
        author: &Author,
        folder: &Inode,
        name: &[u8],
    ) -> Result<Option<Inode>> {
        Self::check_folder(author, folder, name)?;
        let Some(found) = self.child(lens, folder.id, name)? else { return Ok(None) };
        require(author.may(WRITE, &attributes(folder)), Refusal::Denied)?;
        require(author.may_unlink(&attributes(folder), found.uid), Refusal::NotOwner).map(|()| Some(found))
    }

    fn check_place(&self, lens: &Lens<'_>, author: &Author, folder: &Inode, name: &[u8]) -> Result<Place> {
        require(author.may(WRITE, &attributes(folder)), Refusal::Denied)?;
        let path = join(&self.path_of(lens, folder)?, name);
        require(!is_reserved(&path), Refusal::Denied)?;
        require(!is_too_deep(&path), Refusal::NameTooLong)?;
        Ok(Place { parent: folder.id, name: name.into() })
    }

    fn free_place(&self, lens: &Lens<'_>, author: &Author, folder: &Inode, name: &[u8]) -> Result<Place> {
        require(!matches!(name, b"." | b".."), Refusal::Exists)?;
        Self::check_folder(author, folder, name)?;
        require(self.child(lens, folder.id, name)?.is_none(), Refusal::Exists)?;
        self.check_place(lens, author, folder, name)
            .and_then(|place| self.check_room(RECORD_BYTES).map(|()| place))
    }

    pub(super) fn check_removable(&self, lens: &Lens<'_>, inode: &Inode, as_folder: bool) -> Result<()> {
        match (inode.form == Form::Folder, as_folder) {
            (true, true) => {
                require(self.children(lens, inode.id, &After::Id(0), 1)?.is_empty(), Refusal::NotEmpty)
            }
            (true, false) => Err(Refusal::IsFolder),
            (false, as_folder) => require(!as_folder, Refusal::NotFolder),
        }
    }

    pub(super) fn make(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        folder: &Inode,
        name: &[u8],
        (what, setting): (&Making, &Setting),
        id: u64,
    ) -> Result<()> {
        let (place, is_folder) = (self.free_place(lens, author, folder, name)?, *what == Making::Folder);
        let inherits = folder.mode & SETGID != 0;
        let own_group = if inherits { folder.gid } else { author.gids.last().copied().unwrap_or(NOBODY) };
        let gid = setting.gid.filter(|gid| author.gids.contains(gid)).unwrap_or(own_group);
        let (target, mode) = match what {
            Making::File | Making::Filled(_) => (Vec::new(), setting.mode.unwrap_or(0o644)),
            Making::Folder => (Vec::new(), setting.mode.unwrap_or(0o755) | if inherits { SETGID } else { 0 }),
            Making::Symlink(target) => {
                require(target.len() < MAX_TARGET_BYTES, Refusal::NameTooLong)?;
                require(!target.is_empty() && !target.contains(&0), Refusal::Invalid)?;
                (target.clone(), 0o777)
            }
        };
        let size = setting.size.filter(|&size| size > 0 && *what == Making::File);
        require(size.is_none_or(|size| size <= MAX_FILE_BYTES), Refusal::TooLarge)?;
        let draft =
            size.map(|size| self.new_draft().and_then(|it| it.resize(size).and(it.sync()).map(|()| it)));
        let draft = match what {
            Making::Filled(draft) => self.check_draft(draft, None).map(|()| Some(draft.clone()))?,
            _ => draft.transpose()?,
        };
        let time = now();
        let seen = Traits::new(
            mode_for(is_folder, mode),
            author.uid,
            gid,
            setting.modified.flatten().unwrap_or(time),
        );
        self.anchor(lens, folder)?;
        let body = Body { number: id, base: seen.clone(), traits: seen.clone(), ..Body::default() };
        self.records.put_body(BodyRecord::new(body, draft, self.serial));
        self.add(author, Name { id, number: id, is_folder, target, place, seen, ..Name::default() });
        Ok(())
    }

    pub(super) fn link(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        file: &Inode,
        folder: &Inode,
        name: &[u8],
        id: u64,
    ) -> Result<()> {
        require(file.form != Form::Folder, Refusal::NotOwner)?;
        require(file.content().is_some(), Refusal::Invalid)?;
        let place = self.free_place(lens, author, folder, name)?;
        // As with Linux's protected_hardlinks.
        require(author.owns(file.uid) || author.may(WRITE, &attributes(file)), Refusal::NotOwner)?;
        self.anchor(lens, folder)?;
        self.anchor(lens, file)?;
        let twin = self.records.names[&file.id].name.clone();
        self.add(author, Name { id, base: None, place, has_replaced: false, ..twin });
        Ok(())
    }

    fn add(&mut self, author: &Author, name: Name) {
        self.touch(name.place.parent);
        self.records
            .put_name(NameRecord::new(Name { author: author.clone(), time: now(), ..name }, self.serial));
    }

    pub(super) fn remove(&mut self, lens: &Lens<'_>, author: &Author, inode: &Inode) -> Result<()> {
        self.anchor(lens, inode)?;
        self.touch(inode.parent);
        if !matches!(inode.form, Form::File { links: 2.., .. }) && !self.has_other_names(lens, inode)? {
            self.records.drop_body(inode.number);
        }
        let record = &self.records.names[&inode.id];
        if record.name.base.is_none() && !record.is_sealed {
            self.records.take_name(inode.id);
        } else {
            self.alter(author, inode.id, |name| {
                (name.is_removed, name.place) = (true, name.base.clone().unwrap_or(name.place.clone()));
                name.has_replaced = false;
            });
        }
        let twins = self.records.numbered(inode.number).map(|it| it.name.id);
        self.records.prune(twins.chain([inode.parent]).collect());
        Ok(())
    }

    /// It is exact, where a count of links misses what the origin has done to them meanwhile.
    fn has_other_names(&self, lens: &Lens<'_>, inode: &Inode) -> Result<bool> {
        let (mut given_up, mut listed) = (0, 0);
        for name in self.records.numbered(inode.number).map(|it| &it.name) {
            if name.id != inode.id && !name.is_removed {
                return Ok(true);
            }
            if let Some(links) = lens.links(name.id)? {
                (given_up, listed) = (given_up + 1, listed.max(links));
            }
        }
        Ok(listed > given_up)
    }

    pub(super) fn rename(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        moved: &Inode,
        to: &Inode,
        name: &[u8],
    ) -> Result<()> {
        let (victim, is_folder) = (self.unlinkable(lens, author, to, name)?, moved.form == Form::Folder);
        if victim.as_ref().is_some_and(|victim| victim.number == moved.number) {
            return Ok(());
        }
        let place = self.check_place(lens, author, to, name)?;
        require(
            to.id != moved.id && self.ancestors(lens, to)?.iter().all(|it| it.id != moved.id),
            Refusal::Invalid,
        )?;
        self.check_room(0)?;
        let replaces = victim.is_some();
        if let Some(victim) = victim {
            self.check_removable(lens, &victim, is_folder)?;
            self.remove(lens, author, &victim)?;
        }
        self.anchor(lens, to)?;
        self.anchor(lens, moved)?;
        self.touch(moved.parent);
        self.touch(to.id);
        self.alter(author, moved.id, |name| {
            (name.place, name.has_replaced) = (place, name.has_replaced || replaces)
        });
        self.records.prune(vec![moved.id, moved.parent]);
        Ok(())
    }

    fn alter(&mut self, author: &Author, id: u64, change: impl FnOnce(&mut Name)) {
        let age = Age::new(self.serial);
        self.records.change_name(id, |record| {
            record.age = if record.overrides() { record.age.and(age) } else { age };
            (record.name.author, record.name.time, record.setback) = (author.clone(), now(), None);
            change(&mut record.name);
        });
    }

    fn touch(&mut self, folder: u64) {
        let time = now();
        self.touched.insert(folder, time);
        if let Some(mut record) = self.records.take_body(folder) {
            record.body.traits.modified = time;
            self.records.put_body(record);
        }
    }
}
