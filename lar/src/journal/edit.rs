//! The changes that people make, by the rules of a POSIX file system. One that is refused changes nothing.

use bytes::Bytes;

use super::records::NameRecord;
use super::{Draft, Journal, Lens, Refusal};
use crate::browse::Inode;
use crate::change::{Author, Name};
use crate::content::Content;
use crate::entry::Attributes;
use crate::path::join;

pub(super) type Result<T, E = Refusal> = std::result::Result<T, E>;

/// Files and folders are given by their ids.
#[derive(Clone, Debug)]
#[non_exhaustive]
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
    /// Gives a file all new bytes at once, from a draft that is synced. With `of`, only if it still has that content.
    Fill {
        id: u64,
        draft: Draft,
        of: Option<Content>,
        modified: Option<i64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Making {
    File,
    /// With the bytes of a draft that is synced.
    Filled(Draft),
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

pub(super) fn attributes(inode: &Inode) -> Attributes {
    Attributes { mode: inode.mode, uid: inode.uid, gid: inode.gid, ..Attributes::default() }
}

pub(super) fn require(holds: bool, otherwise: Refusal) -> Result<()> {
    if holds { Ok(()) } else { Err(otherwise) }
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
            Edit::Set { id, .. } | Edit::Write { id, .. } | Edit::Fill { id, .. } => vec![(id, None)],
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
            Edit::Fill { id, draft, of, modified } => {
                let inode = inode(id)?;
                require(of.is_none_or(|of| Some(of) == inode.content()), Refusal::Stale)?;
                self.fill(lens, author, &inode, draft, *modified)
            }
            Edit::Write { id, offset, bytes } => {
                let inode = inode(id)?;
                self.write(lens, author, inode, *offset, bytes)
            }
        }
    }

    /// Gives an inode and the folders above it records, and brings those up to date that are only anchors.
    pub(super) fn anchor(&mut self, lens: &Lens<'_>, inode: &Inode) -> Result<()> {
        for id in self.ancestors(lens, inode)?.iter().chain([inode]).map(|it| it.id) {
            let record = self.records.names.get(&id);
            let is_own = record.is_some_and(|it| it.is_sealed || it.name.base.is_none());
            let Some(listed) = self.listed(lens, id)?.filter(|_| !is_own) else { continue };
            let listed = Name::anchor(&listed);
            let fresh = match record {
                Some(record) => self.refreshed(&record.name, listed),
                None => listed,
            };
            match record {
                Some(record) if record.name == fresh => {}
                Some(_) => self.records.change_name(id, |record| record.name = fresh),
                None => self.records.put_name(NameRecord::new(fresh, self.serial)),
            }
        }
        Ok(())
    }

    /// A name with what the catalog now has, as far as this site has not changed that.
    fn refreshed(&self, name: &Name, listed: Name) -> Name {
        let mut fresh = name.clone();
        if !name.is_changed() {
            (fresh.base, fresh.place) = (listed.base, listed.place);
        }
        if !self.records.has_draft(name.number) {
            (fresh.version, fresh.seen) = (listed.version, listed.seen);
            if !self.records.keeps_number(name.id) {
                fresh.number = listed.number;
            }
        }
        fresh
    }
}
