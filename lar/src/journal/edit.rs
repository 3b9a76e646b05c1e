//! The changes that people make, by the rules of a POSIX file system. One that is refused changes nothing.

use std::time::Instant;

use bytes::Bytes;

use super::records::{Age, BodyRecord, NameRecord};
use super::{Draft, Journal, Lens, RECORD_BYTES, Refusal, now};
use crate::browse::{After, Form, Inode};
use crate::change::{Author, Body, ENTER, NOBODY, Name, Place, SETGID, Traits, WRITE};
use crate::content::Content;
use crate::entry::{Attributes, MAX_FILE_BYTES, MAX_TARGET_BYTES};
use crate::path::{MAX_DEPTH, is_reserved, join, name_fault};

const MAX_NAME_BYTES: usize = 255;

type Result<T, E = Refusal> = std::result::Result<T, E>;

/// Files and folders are given by their ids.
#[derive(Clone, Debug)]
pub enum Edit {
    Make {
        folder: u64,
        name: Vec<u8>,
        what: Making,
        setting: Setting,
    },
    Link {
        file: u64,
        folder: u64,
        name: Vec<u8>,
    },
    Remove {
        folder: u64,
        name: Vec<u8>,
        is_folder: bool,
    },
    Rename {
        folder: u64,
        name: Vec<u8>,
        to_folder: u64,
        to_name: Vec<u8>,
    },
    /// With `changed`, only if that is still its ctime.
    Set {
        id: u64,
        setting: Setting,
        changed: Option<i128>,
    },
    Write {
        id: u64,
        offset: u64,
        bytes: Bytes,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Making {
    File,
    Folder,
    Symlink(Vec<u8>),
}

/// Attributes to set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Setting {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    /// In nanoseconds since 1970, or `Some(None)` for now.
    pub modified: Option<Option<i64>>,
}

#[derive(Debug)]
pub enum Edited {
    /// The id of what it has concerned.
    Done(u64),
    /// Nothing is done until a copy of this many of the inode's bytes is [offered](Journal::offer_copy).
    NeedsCopy(Inode, u64),
}

fn attributes(inode: &Inode) -> Attributes {
    Attributes { mode: inode.mode, uid: inode.uid, gid: inode.gid, ..Attributes::default() }
}

fn require(holds: bool, otherwise: Refusal) -> Result<()> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// A file from a branch never runs as somebody else.
fn mode_for(is_folder: bool, mode: u32) -> u32 {
    mode & if is_folder { 0o3777 } else { 0o1777 }
}

impl Journal {
    /// The numbers of what an edit would change, and the paths by which it would.
    pub fn scope(&self, lens: &Lens<'_>, edit: &Edit) -> Result<(Vec<u64>, Vec<Vec<u8>>)> {
        let (mut numbers, mut paths) = (Vec::new(), Vec::new());
        let places = match edit {
            Edit::Make { folder, name, .. } | Edit::Remove { folder, name, .. } => vec![(folder, Some(name))],
            Edit::Link { file, folder, name } => vec![(folder, Some(name)), (file, None)],
            Edit::Rename { folder, name, to_folder, to_name } => {
                vec![(to_folder, Some(to_name)), (folder, Some(name))]
            }
            Edit::Set { id, .. } | Edit::Write { id, .. } => vec![(id, None)],
        };
        for (&id, name) in places {
            let inode = self.inode(lens, id)?.ok_or(Refusal::Stale)?;
            let child = name.map(|name| self.child(lens, id, name)).transpose()?.flatten();
            numbers.extend(child.iter().chain([&inode]).map(|inode| inode.number));
            paths.push(join(&self.path_of(lens, &inode)?, name.map_or(&[], Vec::as_slice)));
        }
        Ok((numbers, paths))
    }

    /// `new_id` is for what it may make. Follow it with [`save`](Self::save).
    pub fn edit(&mut self, lens: &Lens<'_>, author: &Author, edit: &Edit, new_id: u64) -> Result<Edited> {
        require(!self.is_outdated(lens.generation), Refusal::Stale)?;
        (self.generation, self.serial) = (lens.generation, self.serial + 1);
        let inode = |id: &u64| self.inode(lens, *id)?.ok_or(Refusal::Stale);
        match edit {
            Edit::Make { folder, name, what, setting } => {
                let folder = inode(folder)?;
                self.make(lens, author, &folder, name, (what, setting), new_id).map(|()| Edited::Done(new_id))
            }
            Edit::Link { file, folder, name } => {
                let (file, folder) = (inode(file)?, inode(folder)?);
                self.link(lens, author, &file, &folder, name, new_id).map(|()| Edited::Done(new_id))
            }
            Edit::Remove { folder, name, is_folder } => {
                let gone = self.unlinkable(lens, author, &inode(folder)?, name)?.ok_or(Refusal::NotFound)?;
                self.check_removable(lens, &gone, *is_folder)?;
                self.remove(lens, author, &gone).map(|()| Edited::Done(gone.id))
            }
            Edit::Rename { folder, name, to_folder, to_name } => {
                let moved = self.unlinkable(lens, author, &inode(folder)?, name)?.ok_or(Refusal::NotFound)?;
                let to = inode(to_folder)?;
                self.rename(lens, author, &moved, &to, to_name).map(|()| Edited::Done(moved.id))
            }
            Edit::Set { id, setting, changed } => {
                let inode = inode(id)?;
                require(changed.is_none_or(|changed| changed == inode.changed), Refusal::Stale)?;
                self.set(lens, author, inode, setting)
            }
            Edit::Write { id, offset, bytes } => {
                let inode = inode(id)?;
                self.write(lens, author, inode, *offset, bytes)
            }
        }
    }

    /// `draft` is synced, and holds the start of what the inode with that number had when it was `of`.
    pub fn offer_copy(&mut self, number: u64, of: Content, draft: Draft) {
        self.spares.insert(number, (of, draft, Instant::now()));
    }

    /// Notes that all writes to a file are about to be made stable, and gives its draft for that.
    pub fn stabilise(&mut self, number: u64) -> Option<Draft> {
        let record = self.records.bodies.get_mut(&number)?;
        record.is_unstable = false;
        record.draft.clone()
    }

    fn check_folder(author: &Author, folder: &Inode, name: &[u8]) -> Result<()> {
        require(folder.form == Form::Folder, Refusal::NotFolder)?;
        require(author.may(ENTER, &attributes(folder)), Refusal::Denied)?;
        require(name.len() <= MAX_NAME_BYTES, Refusal::NameTooLong)?;
        require(name_fault(name).is_none(), Refusal::Invalid)
    }

    /// What has a name that is about to be given up or given away.
    fn unlinkable(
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
        require(path.iter().filter(|&&byte| byte == b'/').count() < MAX_DEPTH, Refusal::NameTooLong)?;
        Ok(Place { parent: folder.id, name: name.into() })
    }

    fn free_place(&self, lens: &Lens<'_>, author: &Author, folder: &Inode, name: &[u8]) -> Result<Place> {
        require(!matches!(name, b"." | b".."), Refusal::Exists)?;
        Self::check_folder(author, folder, name)?;
        require(self.child(lens, folder.id, name)?.is_none(), Refusal::Exists)?;
        self.check_place(lens, author, folder, name)
            .and_then(|place| self.check_room(RECORD_BYTES).map(|()| place))
    }

    fn check_removable(&self, lens: &Lens<'_>, inode: &Inode, as_folder: bool) -> Result<()> {
        match (inode.form == Form::Folder, as_folder) {
            (true, true) => {
                require(self.children(lens, inode.id, &After::Id(0), 1)?.is_empty(), Refusal::NotEmpty)
            }
            (true, false) => Err(Refusal::IsFolder),
            (false, as_folder) => require(!as_folder, Refusal::NotFolder),
        }
    }

    fn make(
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
            Making::File => (Vec::new(), setting.mode.unwrap_or(0o644)),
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
        let (draft, time) = (draft.transpose()?, now());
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

    fn link(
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

    fn remove(&mut self, lens: &Lens<'_>, author: &Author, inode: &Inode) -> Result<()> {
        self.anchor(lens, inode)?;
        self.touch(inode.parent);
        if !matches!(inode.form, Form::File { links: 2.., .. }) {
            self.records.drop_body(inode.number);
        }
        let record = &self.records.names[&inode.id];
        if record.name.base.is_none() && !record.is_sealed {
            self.records.take_name(inode.id);
        } else {
            self.alter(author, inode.id, |name| {
                (name.is_removed, name.place) = (true, name.base.clone().unwrap_or(name.place.clone()));
            });
        }
        let twins = self.records.numbered(inode.number).map(|it| it.name.id);
        self.records.prune(twins.chain([inode.parent]).collect());
        Ok(())
    }

    fn rename(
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

    fn set(&mut self, lens: &Lens<'_>, author: &Author, inode: Inode, setting: &Setting) -> Result<Edited> {
        let (owns, is_folder) = (author.owns(inode.uid), inode.form == Form::Folder);
        let mode = setting
            .mode
            .filter(|_| !matches!(inode.form, Form::Symlink(_)))
            .map(|it| mode_for(is_folder, it));
        let gid = setting.gid.filter(|&gid| gid != inode.gid);
        require(setting.uid.is_none_or(|uid| uid == inode.uid), Refusal::NotOwner)?;
        require(owns || (mode, gid, setting.modified.flatten()) == (None, None, None), Refusal::NotOwner)?;
        require(gid.is_none_or(|gid| author.uid == 0 || author.gids.contains(&gid)), Refusal::NotOwner)?;
        let size = setting.size.filter(|&size| Some(size) != inode.content().map(|it| it.size));
        setting.size.map(|size| Self::check_writable(author, &inode, size)).transpose()?;
        let modified = setting.modified.or(size.map(|_| None)).map(|time| time.unwrap_or_else(now));
        require(modified.is_none() || owns || author.may(WRITE, &attributes(&inode)), Refusal::Denied)?;
        if (mode, gid, modified) == (None, None, None) {
            return Ok(Edited::Done(inode.id));
        }
        self.check_room(0)?;
        let draft = match size.map(|size| self.writable(&inode, size, 0)).transpose()? {
            Some(Err(bytes)) => return Ok(Edited::NeedsCopy(inode, bytes)),
            draft => draft.and_then(Result::ok),
        };
        self.change_body(lens, &inode, draft, |record| {
            let Body { traits, writer, keeper, .. } = &mut record.body;
            (traits.mode, traits.gid) = (mode.unwrap_or(traits.mode), gid.unwrap_or(traits.gid));
            traits.modified = modified.unwrap_or(traits.modified);
            *writer = modified.map(|_| author.clone()).or(writer.take());
            *keeper = mode.or(gid).map(|_| author.clone()).or(keeper.take());
            match size.zip(record.draft.as_ref()) {
                // Emptying a file is mostly the start of saving it.
                Some((size, draft)) => {
                    draft.resize(size).and(draft.sync()).map(|()| record.is_unstable |= size == 0)
                }
                None => Ok(()),
            }
        })
    }

    fn write(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        inode: Inode,
        offset: u64,
        bytes: &[u8],
    ) -> Result<Edited> {
        let end = offset.saturating_add(bytes.len() as u64);
        Self::check_writable(author, &inode, end)?;
        if bytes.is_empty() {
            return Ok(Edited::Done(inode.id));
        }
        let Form::File { content, data_bytes, .. } = inode.form else { return Err(Refusal::Invalid) };
        let growth = if data_bytes < content.size {
            bytes.len() as u64
        } else {
            end.saturating_sub(content.size.max(offset))
        };
        // What is about to be overwritten whole need not be fetched.
        let kept = if offset == 0 && end >= content.size && inode.draft.is_none() { 0 } else { content.size };
        let draft =
            match self.writable(&inode, kept, growth.max(if kept == 0 { bytes.len() as u64 } else { 0 }))? {
                Ok(draft) => draft,
                Err(bytes) => return Ok(Edited::NeedsCopy(inode, bytes)),
            };
        if kept < content.size {
            // Or a crash could leave the file empty.
            draft.write(offset, bytes).and_then(|()| draft.sync())?;
        }
        self.change_body(lens, &inode, Some(draft.clone()), |record| {
            let Body { traits, writer, .. } = &mut record.body;
            (traits.modified, *writer, record.is_unstable) = (now(), Some(author.clone()), true);
            draft.write(offset, bytes)
        })
    }

    /// An owner may have opened the file before it was made read-only, and the server cannot know (RFC 1813, 4.4).
    fn check_writable(author: &Author, inode: &Inode, end: u64) -> Result<()> {
        require(inode.form != Form::Folder, Refusal::IsFolder)?;
        require(inode.content().is_some(), Refusal::Invalid)?;
        require(author.owns(inode.uid) || author.may(WRITE, &attributes(inode)), Refusal::Denied)?;
        require(end <= MAX_FILE_BYTES, Refusal::TooLarge)
    }

    /// A draft that has a file's first `bytes` and may take `growth` more, or else how many must be copied for one.
    fn writable(&mut self, inode: &Inode, bytes: u64, growth: u64) -> Result<Result<Draft, u64>> {
        let Form::File { content, data_bytes, .. } = inode.form else { return Err(Refusal::Invalid) };
        let bytes = bytes.min(content.size);
        self.check_room(growth + if inode.draft.is_none() { bytes.min(data_bytes) } else { 0 })?;
        if let Some(draft) = inode.draft.clone().filter(|draft| !draft.is_frozen()) {
            return Ok(Ok(draft));
        }
        Ok(match self.spares.remove(&inode.number) {
            _ if bytes == 0 => Ok(self.new_draft()?),
            Some((of, draft, _)) if of == content && draft.size() == bytes => Ok(draft),
            _ => Err(bytes),
        })
    }

    fn change_body(
        &mut self,
        lens: &Lens<'_>,
        inode: &Inode,
        draft: Option<Draft>,
        change: impl FnOnce(&mut BodyRecord) -> Result<(), crate::Error>,
    ) -> Result<Edited> {
        self.anchor(lens, inode)?;
        let (seen, age) = (Traits::of(inode), Age::new(self.serial));
        let mut record = self.records.take_body(inode.number).unwrap_or_else(|| {
            let body =
                Body { number: inode.number, base: seen.clone(), traits: seen.clone(), ..Body::default() };
            BodyRecord::new(body, None, self.serial)
        });
        if draft.is_some() && record.draft != draft {
            if record.draft.is_none() {
                record.body.base.set_content(seen.content());
                self.records.change_name(inode.id, |record| record.name.version = inode.version);
            }
            self.records.retired.extend(std::mem::replace(&mut record.draft, draft));
        }
        (record.age, record.changed) = (record.age.and(age), now());
        let changed = change(&mut record);
        self.records.put_body(record);
        Ok(changed.map(|()| Edited::Done(inode.id))?)
    }

    /// Gives an inode and the folders above it records, and brings those up to date that are only anchors.
    fn anchor(&mut self, lens: &Lens<'_>, inode: &Inode) -> Result<()> {
        for id in self.ancestors(lens, inode)?.iter().chain([inode]).map(|it| it.id) {
            let record = self.records.names.get(&id);
            let has_draft =
                |name: &Name| self.records.bodies.get(&name.number).is_some_and(|it| it.draft.is_some());
            let is_own = record.is_some_and(|it| it.is_sealed || it.name.base.is_none());
            let Some(listed) = lens.inode(id)?.filter(|_| !is_own) else { continue };
            let fresh = match record.map(|it| &it.name) {
                Some(name) => {
                    let listed = Name::anchor(&listed);
                    let placed = if name.is_changed() {
                        name.clone()
                    } else {
                        Name { base: listed.base, place: listed.place, ..name.clone() }
                    };
                    let number = if self.records.keeps_number(id) { name.number } else { listed.number };
                    let (version, seen) = (listed.version, listed.seen);
                    if has_draft(name) { placed } else { Name { number, version, seen, ..placed } }
                }
                None => Name::anchor(&listed),
            };
            match record {
                Some(record) if record.name == fresh => {}
                Some(_) => self.records.change_name(id, |record| record.name = fresh),
                None => self.records.put_name(NameRecord::new(fresh, self.serial)),
            }
        }
        Ok(())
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
