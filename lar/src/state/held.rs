//! The record of what is on this disk: one row for each name, with the stamp it had when it was
//! last known to hold that content. At an origin these rows are also the catalog.

use rusqlite::{Params, Row, params};

use super::{Index, pack, unpack};
use crate::content::Hash;
use crate::entry::{Attributes, EntryId, Kind, Node, NodeMessage};
use crate::error::{Error, Result};
use crate::folder::{Keeper, Stamp, Stat};
use crate::path::{MAX_DEPTH, join};

pub(super) const SCHEMA: &str = "
    CREATE TABLE held (
        key INTEGER PRIMARY KEY, parent INTEGER NOT NULL, name BLOB NOT NULL,
        owner INTEGER NOT NULL, version INTEGER NOT NULL, body BLOB NOT NULL,
        inode INTEGER NOT NULL, changed INTEGER NOT NULL, content INTEGER, size INTEGER);
    CREATE INDEX held_by_name ON held (parent, name);
    CREATE INDEX held_by_inode ON held (inode, changed);
    CREATE INDEX held_by_content ON held (content) WHERE content IS NOT NULL;";

/// How many rows with one inode or one content are considered.
const MAX_CANDIDATES: usize = 16;

/// Names a file or folder on this disk, across renames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(pub(crate) i64);

impl Key {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const TOP: Self = Self(1);
}

/// On whose behalf something is on this disk, which decides what may be done to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Entry(EntryId),
    /// The origin removed its entry. It may be deleted.
    Removed,
    /// It was placed for a catalog that has been replaced. The origin may not have it any more.
    Orphan,
    /// Somebody else put it there.
    Foreign,
}

impl Owner {
    pub(crate) fn code(self) -> i64 {
        match self {
            Self::Entry(id) => id.0 as i64,
            Self::Removed => 0,
            Self::Orphan => -1,
            Self::Foreign => -2,
        }
    }

    fn from_code(code: i64) -> Self {
        match code {
            1.. => Self::Entry(EntryId(code as u64)),
            0 => Self::Removed,
            -1 => Self::Orphan,
            _ => Self::Foreign,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Held {
    /// [`Key::NONE`] until it is first stored.
    pub(crate) key: Key,
    pub(crate) parent: Key,
    pub(crate) name: Vec<u8>,
    pub(crate) owner: Owner,
    /// At an origin, the catalog version of its latest change; 0 if it is not published.
    pub(crate) version: u64,
    pub(crate) node: Node,
    pub(crate) stamp: Stamp,
    pub(crate) device: u64,
    /// At an origin that cannot give files away, since it is not root or they are at a service: whose it is in the catalog.
    pub(crate) claimant: Option<Claimant>,
    /// At a mirror: it was ours, and has become foreign by a change of bytes that left its size and time as they were.
    pub(crate) is_damaged: bool,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Claimant {
    #[prost(uint32, tag = "1")]
    pub(crate) uid: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) gid: u32,
}

/// Keys and names from a row up to the top folder.
type Ancestry = Vec<(Key, Vec<u8>)>;

#[derive(prost::Message)]
struct Body {
    #[prost(message, required, tag = "1")]
    node: NodeMessage,
    #[prost(message, required, tag = "2")]
    stamp: Stamp,
    #[prost(uint64, tag = "3")]
    device: u64,
    #[prost(message, optional, tag = "4")]
    claimant: Option<Claimant>,
    #[prost(bool, tag = "5")]
    is_damaged: bool,
}

impl Held {
    pub(crate) fn new(parent: Key, name: &[u8], owner: Owner, kind: Kind, stat: &Stat) -> Self {
        let node = Node { kind, attributes: stat.attributes };
        let (name, stamp, device) = (name.to_vec(), stat.stamp, stat.device);
        Self {
            key: Key::NONE,
            parent,
            name,
            owner,
            version: 0,
            node,
            stamp,
            device,
            claimant: None,
            is_damaged: false,
        }
    }

    pub(crate) fn restamp(&mut self, stat: &Stat) {
        let (before, is_unchanged) = (self.node.attributes, self.stamp == stat.stamp);
        (self.stamp, self.device, self.node.attributes) = (stat.stamp, stat.device, stat.attributes);
        let Attributes { uid, gid, .. } = stat.attributes;
        match stat.keeper {
            Keeper::Disk => drop(self.claimant.take_if(|_| uid != rustix::process::geteuid().as_raw())),
            Keeper::Catalog => self.claimant = Some(Claimant { uid, gid }),
            Keeper::Nobody => {
                if self.claimant.is_some() {
                    self.node.attributes.mode = before.mode;
                }
                if is_unchanged {
                    self.node.attributes.modified = before.modified;
                }
            }
        }
        if let Some(Claimant { uid, gid }) = self.claimant {
            (self.node.attributes.uid, self.node.attributes.gid) = (uid, gid);
        }
    }

    /// At an origin.
    pub(crate) fn id(&self) -> u64 {
        self.key.0 as u64
    }

    pub(crate) fn is_same_kind(&self, stat: &Stat) -> bool {
        use rustix::fs::FileType::{Directory, RegularFile, Symlink};
        matches!(
            (&self.node.kind, stat.kind),
            (Kind::Folder, Directory) | (Kind::File(_), RegularFile) | (Kind::Symlink(_), Symlink)
        )
    }

    /// Whether `stat` is of the very file or folder that this row describes, perhaps since edited.
    pub(crate) fn is_same_inode(&self, stat: &Stat) -> bool {
        self.is_same_kind(stat) && self.stamp.same_inode(&stat.stamp)
    }

    fn read(row: &Row<'_>) -> Result<Self> {
        let Body { node, stamp, device, claimant, is_damaged } = unpack(row, 5)?;
        Ok(Self {
            key: Key(row.get(0)?),
            parent: Key(row.get(1)?),
            name: row.get(2)?,
            owner: Owner::from_code(row.get(3)?),
            version: row.get(4)?,
            node: node.try_into().map_err(|fault| Error::Damaged(format!("a record {fault}")))?,
            stamp,
            device,
            claimant,
            is_damaged,
        })
    }
}

impl Index {
    /// `query` selects `*` from `held`.
    pub(crate) fn held_all(&self, query: &str, values: impl Params) -> Result<Vec<Held>> {
        self.all(query, values, Held::read)
    }

    pub(crate) fn held_one(&self, query: &str, values: impl Params) -> Result<Option<Held>> {
        self.one(query, values, Held::read)
    }

    pub(crate) fn each_held(&self, query: &str, mut visit: impl FnMut(Held)) -> Result<()> {
        self.each(query, [], |row| Held::read(row).map(&mut visit))
    }

    pub(crate) fn held(&self, key: Key) -> Result<Option<Held>> {
        self.held_one("SELECT * FROM held WHERE key = ?", [key.0])
    }

    pub(crate) fn held_at(&self, parent: Key, name: &[u8]) -> Result<Option<Held>> {
        self.held_one("SELECT * FROM held WHERE parent = ? AND name = ?", (parent.0, name))
    }

    pub(crate) fn held_with_inode(&self, inode: u64) -> Result<Vec<Held>> {
        self.held_all("SELECT * FROM held WHERE inode = ? LIMIT ?", (inode as i64, MAX_CANDIDATES))
    }

    /// A hard link of this file whose record is up to date, which spares reading it again.
    pub(crate) fn held_with_stamp(&self, stat: &Stat) -> Result<Option<Held>> {
        let values = (stat.stamp.inode as i64, stat.stamp.change_key());
        let held = self.held_one("SELECT * FROM held WHERE inode = ? AND changed = ?", values)?;
        Ok(held.filter(|held| held.stamp == stat.stamp && held.device == stat.device))
    }

    pub(crate) fn held_with_content(&self, hash: Hash) -> Result<Vec<Held>> {
        let mut found =
            self.held_all("SELECT * FROM held WHERE content = ? LIMIT ?", (hash.key(), MAX_CANDIDATES))?;
        found.retain(|held| held.node.content().is_some_and(|content| content.hash == hash));
        Ok(found)
    }

    /// `listed`, which is sorted, with the names that are recorded in the folder but not listed.
    pub(crate) fn with_held_names(&self, folder: Key, mut listed: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let count = listed.len();
        self.each("SELECT name FROM held WHERE parent = ?", [folder.0], |row| {
            let name = row.get(0)?;
            if listed[..count].binary_search(&name).is_err() {
                listed.push(name);
            }
            Ok(())
        })?;
        Ok(listed)
    }

    /// The row of what `stat` describes, if it has been renamed since it was recorded.
    pub(crate) fn held_before_rename(
        &self,
        stat_path: impl Fn(&[u8]) -> std::io::Result<Option<Stat>>,
        new_parent: Key,
        stat: &Stat,
    ) -> Result<Option<Held>> {
        for held in self.held_with_inode(stat.stamp.inode)? {
            let same = held.is_same_inode(stat) && (stat.is_folder() || stat.stamp.follows(&held.stamp));
            if !same || held.parent == Key::NONE || self.is_within(new_parent, held.key)? {
                continue;
            }
            let Some(path) = self.held_path(held.key)? else { continue };
            if stat_path(&path).is_ok_and(|there| there.is_none_or(|there| !held.is_same_inode(&there))) {
                return Ok(Some(held));
            }
        }
        Ok(None)
    }

    pub(crate) fn is_within(&self, key: Key, folder: Key) -> Result<bool> {
        Ok(self.held_ancestry(key)?.is_none_or(|steps| steps.iter().any(|(step, _)| *step == folder)))
    }

    fn held_ancestry(&self, mut key: Key) -> Result<Option<Ancestry>> {
        let mut steps = Vec::new();
        while key != Key::NONE {
            // A rename can put one tree of the greatest depth at the bottom of another.
            if steps.len() > 4 * MAX_DEPTH {
                return Err(Error::Damaged("a folder is recorded inside itself".into()));
            }
            let read = |row: &Row<'_>| Ok((Key(row.get(0)?), row.get(1)?));
            let Some((parent, name)) =
                self.one("SELECT parent, name FROM held WHERE key = ?", [key.0], read)?
            else {
                return Ok(None);
            };
            steps.push((key, name));
            key = parent;
        }
        Ok(Some(steps))
    }

    pub(crate) fn held_path(&self, key: Key) -> Result<Option<Vec<u8>>> {
        let steps = self.held_ancestry(key)?;
        Ok(steps.map(|steps| steps.iter().rev().fold(Vec::new(), |path, (_, name)| join(&path, name))))
    }

    /// Inserts or updates the row, giving it a key if it has none.
    pub(crate) fn hold(&self, held: &mut Held) -> Result<()> {
        let body = pack(&Body {
            node: (&held.node).into(),
            stamp: held.stamp,
            device: held.device,
            claimant: held.claimant,
            is_damaged: held.is_damaged,
        });
        let content = held.node.content();
        self.run(
            "INSERT INTO held VALUES (nullif(?1, 0), ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
             ON CONFLICT (key) DO UPDATE SET parent = ?2, name = ?3, owner = ?4, version = ?5, body = ?6,
                 inode = ?7, changed = ?8, content = ?9, size = ?10",
            params![
                held.key.0,
                held.parent.0,
                held.name,
                held.owner.code(),
                held.version,
                body,
                held.stamp.inode as i64,
                held.stamp.change_key(),
                content.map(|content| content.hash.key()),
                content.map(|content| content.size),
            ],
        )?;
        if held.key == Key::NONE {
            held.key = Key(self.sql.last_insert_rowid());
        }
        Ok(())
    }

    /// Deletes the row and all beneath it, showing each one's key and owner to `visit`.
    pub(crate) fn drop_held(&self, key: Key, mut visit: impl FnMut(Key, Owner) -> Result<()>) -> Result<()> {
        let mut keys = vec![key];
        while let Some(key) = keys.pop() {
            let owner =
                self.one("DELETE FROM held WHERE key = ? RETURNING owner", [key.0], |row| Ok(row.get(0)?))?;
            if let Some(owner) = owner {
                visit(key, Owner::from_code(owner))?;
                keys.extend(
                    self.all("SELECT key FROM held WHERE parent = ?", [key.0], |row| Ok(Key(row.get(0)?)))?,
                );
            }
        }
        Ok(())
    }
}
