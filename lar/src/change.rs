//! What a site has changed, as its journal keeps it and as the origin is told it.
//!
//! A change says what was and what is to be, not how it came about. So whatever was overwritten or taken back is
//! gone from it, and one that is applied twice does nothing the second time.

use std::collections::HashSet;

use prost::Message;

use crate::browse::{Form, Inode, TOP_INODE};
use crate::content::{Content, Hash};
use crate::entry::{Attributes, MAX_FILE_BYTES, MAX_TARGET_BYTES};
use crate::path::name_fault;
use crate::position::Cursor;

/// A site gives what it makes an id from here on, which the origin adopts. So a handle is good from the start.
pub(crate) const FIRST_MINTED: u64 = 1 << 61;
/// The ids of a brood follow its own number.
pub const BROOD_SIZE: u64 = 1 << 16;
pub(crate) const NOBODY: u32 = 65534;

/// Permission bits, as they are for others.
pub(crate) const WRITE: u32 = 2;
pub(crate) const ENTER: u32 = 1;
const STICKY: u32 = 0o1000;
pub(crate) const SETGID: u32 = 0o2000;
pub(crate) const SETUID_AND_SETGID: u32 = 0o6000;

/// A file from a branch never runs as somebody else.
pub(crate) fn mode_for(is_folder: bool, mode: u32) -> u32 {
    mode & if is_folder { 0o3777 } else { 0o1777 }
}

/// Picks a *brood* at random: a run of ids that one site gives out in turn, and that one lease can cover.
pub fn mint_brood() -> u64 {
    FIRST_MINTED + rand::random_range(0..FIRST_MINTED / BROOD_SIZE) * BROOD_SIZE
}

/// `None` if the origin chose the number.
pub fn brood_of(number: u64) -> Option<u64> {
    (FIRST_MINTED..2 * FIRST_MINTED).contains(&number).then_some(number - number % BROOD_SIZE)
}

/// Who has made a change. User 0 may do anything, and only the origin's administrator is that.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Author {
    #[prost(uint32, tag = "1")]
    pub uid: u32,
    /// The primary group comes last.
    #[prost(uint32, repeated, tag = "2")]
    pub gids: Vec<u32>,
}

impl Author {
    pub(crate) fn owns(&self, uid: u32) -> bool {
        self.uid == 0 || self.uid == uid
    }

    pub(crate) fn may(&self, bits: u32, &Attributes { mode, uid, gid, .. }: &Attributes) -> bool {
        let shift = if self.uid == uid { 6 } else { 3 * u32::from(self.gids.contains(&gid)) };
        self.uid == 0 || mode >> shift & bits == bits
    }

    /// Whether the sticky bit lets something of `owner` be taken out of a folder.
    pub(crate) fn may_unlink(&self, folder: &Attributes, owner: u32) -> bool {
        folder.mode & STICKY == 0 || self.owns(owner) || self.owns(folder.uid)
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(crate) struct Place {
    #[prost(uint64, tag = "1")]
    pub(crate) parent: u64,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) name: Vec<u8>,
}

/// All of a file or folder but its name.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Traits {
    /// Empty for no bytes.
    #[prost(bytes = "vec", tag = "1")]
    hash: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
    #[prost(uint32, tag = "3")]
    pub(crate) mode: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) uid: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) gid: u32,
    /// Nanoseconds since 1970.
    #[prost(sfixed64, tag = "6")]
    pub(crate) modified: i64,
}

impl Traits {
    pub(crate) fn new(mode: u32, uid: u32, gid: u32, modified: i64) -> Self {
        Self { mode, uid, gid, modified, ..Self::default() }
    }

    pub(crate) fn of(inode: &Inode) -> Self {
        let modified = inode.modified.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        let mut traits = Self::new(inode.mode, inode.uid, inode.gid, modified);
        inode.content().into_iter().for_each(|content| traits.set_content(content));
        traits
    }

    pub(crate) fn content(&self) -> Content {
        Hash::from_slice(&self.hash).map_or_else(Content::empty, |hash| Content { hash, size: self.size })
    }

    pub(crate) fn set_content(&mut self, Content { hash, size }: Content) {
        (self.hash, self.size) = (if size == 0 { Vec::new() } else { hash.0.into() }, size);
    }

    pub(crate) fn has_attributes_of(&self, other: &Self) -> bool {
        (self.mode, self.gid, self.modified) == (other.mode, other.gid, other.modified)
    }

    fn is_sound(&self) -> bool {
        self.mode <= 0o7777 && self.size <= MAX_FILE_BYTES && self.uid != u32::MAX && self.gid != u32::MAX
    }
}

/// One entry. If it has not changed, it is an *anchor*: it tells where something else is, and is enough to make a
/// folder again that the origin has lost meanwhile.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Name {
    #[prost(uint64, tag = "1")]
    pub(crate) id: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) number: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) version: u64,
    #[prost(bool, tag = "4")]
    pub(crate) is_folder: bool,
    /// Of a symlink.
    #[prost(bytes = "vec", tag = "5")]
    pub(crate) target: Vec<u8>,
    /// Where the origin had it. `None` if it is new.
    #[prost(message, optional, tag = "6")]
    pub(crate) base: Option<Place>,
    #[prost(message, required, tag = "7")]
    pub(crate) place: Place,
    #[prost(bool, tag = "8")]
    pub(crate) is_removed: bool,
    /// As the origin had it.
    #[prost(message, required, tag = "9")]
    pub(crate) seen: Traits,
    #[prost(message, required, tag = "10")]
    pub(crate) author: Author,
    /// Of its last change, by the site's clock.
    #[prost(sfixed64, tag = "11")]
    pub(crate) time: i64,
    /// Its maker waits to hear whether the name was free, and so wants no conflict over it.
    #[prost(bool, tag = "12")]
    pub(crate) is_exclusive: bool,
    /// It has been put in the place of something that a refusal could not bring back.
    #[prost(bool, tag = "13")]
    pub(crate) has_replaced: bool,
}

impl Name {
    pub(crate) fn anchor(inode: &Inode) -> Self {
        let place = Place { parent: inode.parent, name: inode.name.clone() };
        Self {
            id: inode.id,
            number: inode.number,
            version: inode.version,
            is_folder: inode.form == Form::Folder,
            target: if let Form::Symlink(target) = &inode.form { target.clone() } else { Vec::new() },
            base: Some(place.clone()),
            place,
            seen: Traits::of(inode),
            ..Self::default()
        }
    }

    pub(crate) fn is_file(&self) -> bool {
        !self.is_folder && self.target.is_empty()
    }

    pub(crate) fn is_changed(&self) -> bool {
        self.is_removed || self.base.as_ref() != Some(&self.place)
    }

    /// The folders that it was in and is in.
    pub(crate) fn parents(&self) -> impl Iterator<Item = u64> {
        self.base.iter().chain([&self.place]).map(|place| place.parent).filter(|_| self.id != TOP_INODE)
    }

    fn is_sound(&self) -> bool {
        let has_names = match self.id {
            TOP_INODE => {
                self.is_folder
                    && !self.is_changed()
                    && self.place == Place { parent: TOP_INODE, name: Vec::new() }
            }
            _ => self.base.iter().chain([&self.place]).all(|place| name_fault(&place.name).is_none()),
        };
        let has_target = self.target.len() <= MAX_TARGET_BYTES && !self.target.contains(&0);
        has_names
            && has_target
            && (self.is_file() || self.number == self.id)
            && self.seen.is_sound()
            && (1..2 * FIRST_MINTED).contains(&self.id)
    }
}

/// A change to what all the names with one number have in common.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Body {
    #[prost(uint64, tag = "1")]
    pub(crate) number: u64,
    #[prost(message, required, tag = "2")]
    pub(crate) base: Traits,
    /// In a journal, its content is still the base's.
    #[prost(message, required, tag = "3")]
    pub(crate) traits: Traits,
    /// The file in the journal that has its bytes; 0 if they are unchanged.
    #[prost(fixed64, tag = "4")]
    pub(crate) draft: u64,
    /// Of its bytes or its time.
    #[prost(message, optional, tag = "5")]
    pub(crate) writer: Option<Author>,
    /// Of its mode or its group.
    #[prost(message, optional, tag = "6")]
    pub(crate) keeper: Option<Author>,
}

/// Changes that the origin makes together. It has an anchor for each folder above them.
#[derive(Clone, PartialEq, Message)]
pub struct Batch {
    /// Greater than that of the site's last batch.
    #[prost(uint64, tag = "1")]
    pub(crate) sequence: u64,
    /// Of the catalog that its ids are from.
    #[prost(uint64, tag = "2")]
    pub(crate) generation: u64,
    #[prost(message, repeated, tag = "3")]
    pub(crate) names: Vec<Name>,
    #[prost(message, repeated, tag = "4")]
    pub(crate) bodies: Vec<Body>,
}

impl Batch {
    /// Whether its names and numbers are possible, and none of them could lead out of the folder.
    pub fn is_sound(&self) -> bool {
        let ids = HashSet::<u64>::from_iter(self.names.iter().map(|name| name.id));
        // Only files share numbers, and only they have bytes.
        let others =
            HashSet::<u64>::from_iter(self.names.iter().filter(|it| !it.is_file()).map(|it| it.number));
        ids.len() == self.names.len()
            && self.names.iter().all(|name| !name.is_file() || !others.contains(&name.number))
            && self.bodies.iter().all(|body| body.draft == 0 || !others.contains(&body.number))
            && self.names.iter().all(Name::is_sound)
            && self.bodies.iter().all(|body| body.base.is_sound() && body.traits.is_sound())
    }
}

/// What has become of one name of a batch.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Fate {
    /// The entry that stands for it now, if that is another or is known by other numbers. Otherwise these three are 0.
    #[prost(uint64, tag = "1")]
    pub(crate) id: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) number: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) version: u64,
    /// Why it has not been applied.
    #[prost(string, tag = "4")]
    pub(crate) refusal: String,
    /// The refusal is for lack of permission, and not for a passing fault.
    #[prost(bool, tag = "5")]
    pub(crate) is_denied: bool,
    /// The refusal is of an exclusive name that was not free, or of removing a folder that was not empty.
    #[prost(bool, tag = "6")]
    pub(crate) is_taken: bool,
    /// The refusal is only of the name, and the body has been changed.
    #[prost(bool, tag = "7")]
    pub(crate) has_body: bool,
}

impl Fate {
    /// Whether a refusal is for a passing fault.
    pub(crate) fn is_for_now(&self) -> bool {
        !self.is_denied && !self.is_taken
    }
}

/// The origin's answer to a batch. It gives the same whenever that comes again.
#[derive(Clone, PartialEq, Message)]
pub struct Settlement {
    /// Of the last batch that it has had from the site.
    #[prost(uint64, tag = "1")]
    pub(crate) sequence: u64,
    /// One for each name. There are none if it has done nothing, since content was lacking or the batch was old.
    #[prost(message, repeated, tag = "2")]
    pub(crate) fates: Vec<Fate>,
    /// From where on the catalog shows it.
    #[prost(message, required, tag = "3")]
    pub cursor: Cursor,
    /// The conflict copies that it has made, as escaped paths. The list is bounded.
    #[prost(string, repeated, tag = "4")]
    pub conflicts: Vec<String>,
    /// Of the batch.
    #[prost(bytes = "vec", tag = "5")]
    pub(crate) hash: Vec<u8>,
}

impl Settlement {
    /// Whether the origin has done nothing with the batch.
    pub fn is_void(&self) -> bool {
        self.fates.is_empty()
    }

    /// The first refusal that is for a fault at the origin.
    pub fn fault(&self) -> Option<&str> {
        self.fates.iter().filter(|it| it.is_for_now()).map(|it| &*it.refusal).find(|it| !it.is_empty())
    }
}
