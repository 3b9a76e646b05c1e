//! A share's catalog as a tree of inodes, for those who show it as a file system. It reads no file.

use crate::catalog::Reports;
use crate::content::Content;
use crate::entry::{Attributes, Entry, EntryId, Kind, Node};
use crate::error::Result;
use crate::journal::Draft;
use crate::mirror::read_entry;
use crate::path::{MAX_DEPTH, escape, join};
use crate::selection::Selection;
use crate::store::{Names, Reader};

pub const TOP_INODE: u64 = EntryId::TOP.0;
const CHILDREN_AT_ONCE: usize = 1024;

/// One name in the catalog. Its id survives renames, and is never used again within a generation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inode {
    pub id: u64,
    /// The top folder is its own.
    pub parent: u64,
    pub name: Vec<u8>,
    pub form: Form,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Nanoseconds since 1970.
    pub modified: i128,
    /// For a folder, it differs after any change to its entries.
    pub changed: i128,
    /// The same for all hard links to one file. For all else it is the id.
    pub number: u64,
    /// Of a file. It changes with its content, unless that is written in place from a branch or under a lock.
    pub version: u64,
    /// Where its bytes are, if this site has written them and the origin may lack them. Its content's hash then
    /// only tells one state of them from another.
    pub draft: Option<Draft>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Folder,
    File {
        content: Content,
        /// Its size without holes.
        data_bytes: u64,
        /// How many names it has.
        links: u32,
    },
    Symlink(Vec<u8>),
}

/// Where a listing goes on, and so in which order it is.
#[derive(Clone, Debug)]
pub enum After {
    Id(u64),
    Name(Vec<u8>),
}

impl Inode {
    pub fn content(&self) -> Option<Content> {
        if let Form::File { content, .. } = self.form { Some(content) } else { None }
    }
}

impl Reader<'_> {
    pub fn inode(&self, id: u64) -> Result<Option<Inode>> {
        let found = self.inodes("ID = ?", [id as i64])?.pop();
        if found.is_some() || id != TOP_INODE {
            return Ok(found);
        }
        let node =
            Node { kind: Kind::Folder, attributes: Attributes { mode: 0o755, ..Attributes::default() } };
        self.describe(Entry { id: EntryId::TOP, parent: EntryId::TOP, name: Vec::new(), node }).map(Some)
    }

    pub fn child(&self, folder: u64, name: &[u8]) -> Result<Option<Inode>> {
        Ok(self.inodes("parent = ? AND name = ?", (folder as i64, name))?.pop())
    }

    pub fn children(&self, folder: u64, after: &After, limit: usize) -> Result<Vec<Inode>> {
        match after {
            After::Id(id) => {
                self.inodes("parent = ? AND ID > ? ORDER BY ID LIMIT ?", (folder as i64, *id as i64, limit))
            }
            After::Name(name) => {
                self.inodes("parent = ? AND name > ? ORDER BY name LIMIT ?", (folder as i64, name, limit))
            }
        }
    }

    /// In a catalog that is still arriving, it may not lead all the way up to the top.
    pub fn path_of(&self, inode: &Inode) -> Result<Vec<u8>> {
        let (mut path, mut parent) = (inode.name.clone(), inode.parent);
        for _ in 0..2 * MAX_DEPTH {
            let Some(folder) = self.inode(parent)?.filter(|folder| folder.id != TOP_INODE) else { break };
            (path, parent) = (join(&folder.name, &path), folder.parent);
        }
        Ok(path)
    }

    /// What has a name that a conflict may have given it.
    pub fn conflict_candidates(&self, limit: usize) -> Result<Vec<Inode>> {
        self.inodes("instr(name, ?) > 0 LIMIT ?", (crate::conflict::MARK, limit))
    }

    /// The version of a file that a mirror has on its disk, if that is not the catalog's.
    pub(crate) fn older_version(&self, inode: &Inode) -> Result<Option<Inode>> {
        let held = inode.content().map(|_| self.index().held_for(EntryId(inode.id))).transpose()?.flatten();
        let older = held.filter(|held| held.node.content().is_some_and(|it| Some(it) != inode.content()));
        let (id, parent) = (EntryId(inode.id), EntryId(inode.parent));
        older
            .map(|held| self.describe(Entry { id, parent, name: inode.name.clone(), node: held.node }))
            .transpose()
    }

    /// Shows each selected file to `visit`. Returns the selection's paths that lead to nothing.
    pub fn select(&self, selection: &Selection, mut visit: impl FnMut(&Inode)) -> Result<Reports> {
        let mut missing = Reports::default();
        for names in selection.roots() {
            let (path, mut found) = (names.join(&b'/'), self.inode(TOP_INODE)?);
            for name in names {
                found = found.map(|folder| self.child(folder.id, name)).transpose()?.flatten();
            }
            match found {
                Some(inode) => self.select_from(&inode, &path, 0, selection, &mut visit)?,
                None => missing.add(&escape(&path), "the share has no such path"),
            }
        }
        Ok(missing)
    }

    fn select_from(
        &self,
        inode: &Inode,
        path: &[u8],
        depth: u32,
        selection: &Selection,
        visit: &mut impl FnMut(&Inode),
    ) -> Result<()> {
        if inode.content().is_some_and(|content| selection.wants(path, content.size)) {
            visit(inode);
        }
        let max_depth = selection.depth.unwrap_or(u32::MAX).min(2 * MAX_DEPTH as u32);
        let mut after = (inode.form == Form::Folder && depth < max_depth).then(Vec::new);
        while let Some(name) = after {
            let children = self.children(inode.id, &After::Name(name), CHILDREN_AT_ONCE)?;
            for child in &children {
                self.select_from(child, &join(path, &child.name), depth + 1, selection, visit)?;
            }
            after = children.get(CHILDREN_AT_ONCE - 1).map(|last| last.name.clone());
        }
        Ok(())
    }

    /// In `condition`, `ID` stands for the table's key.
    fn inodes(&self, condition: &str, values: impl rusqlite::Params) -> Result<Vec<Inode>> {
        let entries = match self.store().names {
            Names::Wanted => {
                let query = format!(
                    "SELECT body FROM wanted WHERE +state >= 0 AND {}",
                    condition.replace("ID", "id")
                );
                self.index().all(&query, values, read_entry)?
            }
            Names::Held => {
                let query =
                    format!("SELECT * FROM held WHERE +version > 0 AND {}", condition.replace("ID", "key"));
                self.index().held_all(&query, values)?.into_iter().map(Entry::from).collect()
            }
        };
        entries.into_iter().map(|entry| self.describe(entry)).collect()
    }

    fn describe(&self, Entry { id, parent, name, node }: Entry) -> Result<Inode> {
        let Attributes { mode, uid, gid, modified } = node.attributes;
        let modified = modified.nanoseconds();
        let (number, version) = node.file().map_or((id.0, 0), |file| (file.number(id.0), file.version()));
        let (form, changed) = match node.kind {
            Kind::Folder => (Form::Folder, self.last_change(id, modified)?),
            Kind::Symlink(target) => (Form::Symlink(target), modified),
            Kind::File(file) => {
                let links = if file.link == 0 { 1 } else { self.count_links(id, file.link)? };
                // Under an unchanged handle, only this tells a client of new content that has the old time.
                let mark = file.kept.map_or(0, |_| file.content.hash.key().rem_euclid(1_000_000_000));
                let (content, data_bytes) = (file.content, file.content.size - file.hole_bytes);
                (Form::File { content, data_bytes, links }, modified + i128::from(mark))
            }
        };
        let (id, parent) = (id.0, parent.0.max(TOP_INODE));
        Ok(Inode { id, parent, name, form, mode, uid, gid, modified, changed, number, version, draft: None })
    }

    /// A folder's own time will not do: it may come before its entries, or have been set back.
    fn last_change(&self, folder: EntryId, modified: i128) -> Result<i128> {
        let number = |query, values: &[u64]| {
            let found = self
                .index()
                .one(query, rusqlite::params_from_iter(values), |row| Ok(row.get::<_, Option<i64>>(0)?));
            found.map(|number| number.flatten().map(i128::from))
        };
        Ok(match self.store().names {
            Names::Wanted => {
                number("SELECT nanoseconds FROM touched WHERE id = ?", &[folder.0])?.unwrap_or(modified)
            }
            Names::Held => {
                let version = "SELECT coalesce((SELECT max(version) FROM held), 0) + coalesce((SELECT max(version) FROM removals), 0)";
                modified.max(0) + number(version, &[])?.unwrap_or(0)
            }
        })
    }

    /// Counting stops at 64, since each name of a listing pays for it.
    fn count_links(&self, id: EntryId, link: u64) -> Result<u32> {
        let (names, key) = match self.store().names {
            Names::Wanted => {
                ("SELECT count(*) FROM (SELECT 1 FROM wanted WHERE link = ? AND state >= 0 LIMIT 64)", link)
            }
            Names::Held => (
                "SELECT count(*) FROM (SELECT 1 FROM held WHERE inode = (SELECT inode FROM held WHERE key = ?) LIMIT 64)",
                id.0,
            ),
        };
        Ok(self.index().numbers::<1>(names, [key as i64])?[0].max(1) as u32)
    }
}
