//! The owners, modes and times that a merge gives to what it makes or changes.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Gid, Uid, XattrFlags};

use super::{Merge, Step};
use crate::change::{Body, Name, SETUID_AND_SETGID, mode_for};
use crate::entry::{Attributes, Time};
use crate::error::Doing;
use crate::folder::{Stat, handle_path, modified_at, set_mode};
use crate::source::Directory;
use crate::state::{Claimant, Held};

const MAX_XATTR_BYTES: usize = 64 << 10;

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Sets the attributes that differ, as far as this agent may.
pub(super) fn dress(handle: impl AsFd, wanted: &Attributes) -> io::Result<()> {
    let stat = Stat::of(&handle)?;
    let (uid, gid) = (Uid::from_raw(wanted.uid), Gid::from_raw(wanted.gid));
    if (stat.attributes.uid, stat.attributes.gid) != (wanted.uid, wanted.gid) {
        let given =
            rustix::fs::chownat(&handle, "", is_root().then_some(uid), Some(gid), AtFlags::EMPTY_PATH);
        given.or_else(|error| if is_root() { Err(error) } else { Ok(()) })?;
    }
    if stat.kind != rustix::fs::FileType::Symlink && stat.attributes.mode != wanted.mode {
        set_mode(&handle, wanted.mode)?;
    }
    if stat.attributes.modified == wanted.modified {
        return Ok(());
    }
    let times = modified_at(wanted.modified);
    match rustix::fs::utimensat(rustix::fs::CWD, handle_path(&handle), &times, AtFlags::empty()) {
        // Only an owner may choose the time, and a write has set it to now.
        Err(rustix::io::Errno::PERM) => Ok(()),
        result => Ok(result?),
    }
}

/// An agent that is not root cannot give a file away, so the catalog keeps its owner instead.
pub(super) fn claimant(wanted: &Attributes) -> Option<Claimant> {
    (!is_root()).then_some(Claimant { uid: wanted.uid, gid: wanted.gid })
}

/// They hold access control lists, among other things. One that cannot be set is left out.
pub(super) fn copy_xattrs(from: &File, to: &File) {
    let (mut names, mut value) = (vec![0; MAX_XATTR_BYTES], vec![0; MAX_XATTR_BYTES]);
    let length = rustix::fs::flistxattr(from, &mut names[..]).unwrap_or(0);
    for name in names[..length].split(|&byte| byte == 0).filter(|name| *name != b"security.capability") {
        if let Ok(length) = rustix::fs::fgetxattr(from, name, &mut value[..]) {
            let _ = rustix::fs::fsetxattr(to, name, &value[..length], XattrFlags::empty());
        }
    }
}

impl<'a> Merge<'a> {
    /// For something new. It belongs to root only as far as the folder's group makes it.
    pub(super) fn fresh_attributes(&self, name: &'a Name, folder: &Held) -> Attributes {
        let traits = self.bodies.get(&name.number).map_or(&name.seen, |body| &body.traits);
        Attributes {
            mode: mode_for(name.is_folder, traits.mode),
            uid: self.squashed(traits.uid),
            gid: if traits.gid == folder.node.attributes.gid {
                traits.gid
            } else {
                self.squashed(traits.gid)
            },
            modified: Time::from_nanoseconds(traits.modified),
        }
    }

    /// Only what the branch has changed is changed.
    pub(super) fn merged_attributes(
        &self,
        Body { base, traits, draft, writer, .. }: &Body,
        held: &Held,
    ) -> Attributes {
        let mut attributes = held.node.attributes;
        if traits.mode != base.mode {
            attributes.mode = mode_for(held.node.is_folder(), traits.mode);
        }
        if traits.gid != base.gid {
            attributes.gid = traits.gid;
        }
        if *draft != 0 {
            attributes.mode &= !SETUID_AND_SETGID;
        }
        let is_the_same = held.node.content().is_none_or(|content| content == base.content());
        if *draft != 0 || (traits.modified != base.modified && is_the_same && writer.is_some()) {
            attributes.modified = Time::from_nanoseconds(traits.modified);
        }
        attributes
    }

    /// Last of all, since making its entries has changed its time and may have needed another mode.
    pub(super) fn dress_folder(&mut self, name: &'a Name) -> Step {
        let Some(&key) = self.keys.get(&name.id) else { return Ok(()) };
        let Some(mut held) = self.origin.index.held(key)? else { return Ok(()) };
        let folder = self.folder(key)?;
        held.restamp(&folder.own_stat().doing("examine it")?);
        let wanted = match self.made.contains(&key) {
            true => self.fresh_attributes(name, &self.held(held.parent)?),
            // It was there already, and is another's.
            false if name.base.is_none() => return Ok(()),
            false => self.merged_attributes(self.bodies[&name.number], &held),
        };
        let Directory::Local(folder) = folder else { return self.dress_object(held, wanted) };
        dress(&folder, &wanted).doing("set its attributes")?;
        held.claimant = held.claimant.and(claimant(&wanted));
        self.touched.insert(key);
        Ok(self.origin.index.hold(&mut Held { node: self.held(key)?.node, ..held })?)
    }
}
