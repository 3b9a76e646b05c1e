//! The catalog as it is with a journal's changes made. A name here hides the same name there.

use super::Journal;
use crate::browse::{After, Form, Inode, TOP_INODE};
use crate::change::{Name, Place};
use crate::error::Result;
use crate::path::{MAX_DEPTH, join};
use crate::store::Reader;

/// The catalog under a journal. Take hold of the journal before the reader's first use, or a record may go that the
/// reader's older catalog does not replace.
pub struct Lens<'a> {
    pub reader: &'a Reader<'a>,
    pub generation: u64,
    /// Whether a mirror shows the versions that it has.
    pub as_placed: bool,
}

impl Lens<'_> {
    /// How many names a file has in the catalog.
    pub(super) fn links(&self, id: u64) -> Result<Option<u32>> {
        Ok(match self.reader.inode(id)? {
            Some(Inode { form: Form::File { links, .. }, .. }) => Some(links),
            _ => None,
        })
    }
}

impl Journal {
    fn is_shown(&self, lens: &Lens<'_>) -> bool {
        !self.is_empty() && self.generation == lens.generation
    }

    pub fn inode(&self, lens: &Lens<'_>, id: u64) -> Result<Option<Inode>> {
        self.overlay(lens, id, self.listed(lens, id)?)
    }

    /// An inode without the journal's changes.
    pub(super) fn listed(&self, lens: &Lens<'_>, id: u64) -> Result<Option<Inode>> {
        lens.reader.inode(id)?.map(|inode| self.version_shown(lens, inode)).transpose()
    }

    /// A mirror does not go back behind what was written here: the next write would build on the wrong bytes.
    fn version_shown(&self, lens: &Lens<'_>, inode: Inode) -> Result<Inode> {
        let is_own = || inode.content().is_some_and(|content| self.accepted.has(content));
        let older = if lens.as_placed { lens.reader.older_version(&inode)? } else { None };
        Ok(older.filter(|_| !is_own()).unwrap_or(inode))
    }

    pub fn child(&self, lens: &Lens<'_>, folder: u64, name: &[u8]) -> Result<Option<Inode>> {
        let is_here = |inode: &Inode| inode.parent == folder && inode.name == name;
        let mut anchored = None;
        if self.is_shown(lens) {
            for id in self.records.placed_at(&Place { parent: folder, name: name.into() }) {
                let inode = self.inode(lens, id)?.filter(is_here);
                let record = &self.records.names[&id];
                if inode.is_some()
                    && (record.overrides() || self.records.bodies.contains_key(&record.name.number))
                {
                    return Ok(inode);
                }
                anchored = anchored.or(inode);
            }
        }
        let listed =
            lens.reader.child(folder, name)?.map(|inode| self.version_shown(lens, inode)).transpose()?;
        let listed = listed.map(|inode| self.overlay(lens, inode.id, Some(inode))).transpose()?.flatten();
        Ok(anchored.or(listed.filter(is_here)))
    }

    /// Fewer than `limit` only at the end.
    pub fn children(&self, lens: &Lens<'_>, folder: u64, after: &After, limit: usize) -> Result<Vec<Inode>> {
        let (mut found, mut from) = (Vec::new(), Some(after.clone()));
        let has_own = self.is_shown(lens) && self.records.placed_in(folder, 0).next().is_some();
        let has_its_name = |inode: &Inode| -> Result<bool> {
            let place = || Place { parent: folder, name: inode.name.clone() };
            let has_rival = has_own && self.records.placed_at(&place()).next().is_some();
            Ok(!has_rival || self.child(lens, folder, &inode.name)?.is_some_and(|it| it.id == inode.id))
        };
        while let Some(start) = from.filter(|_| found.len() < limit) {
            let page = lens.reader.children(folder, &start, limit)?;
            from = page.get(limit - 1).map(|last| match start {
                After::Id(_) => After::Id(last.id),
                After::Name(_) => After::Name(last.name.clone()),
            });
            for inode in page {
                let overrides =
                    self.is_shown(lens) && self.records.names.get(&inode.id).is_some_and(|it| it.overrides());
                let inode = self.version_shown(lens, inode)?;
                let inode = self.overlay(lens, inode.id, Some(inode))?.filter(|_| !overrides);
                if let Some(inode) = inode
                    && has_its_name(&inode)?
                {
                    found.push(inode);
                }
            }
        }
        if has_own {
            let own: Box<dyn Iterator<Item = u64>> = match after {
                After::Id(id) => Box::new(self.records.placed_in(folder, *id)),
                After::Name(name) => {
                    Box::new(self.records.placed_beyond(Place { parent: folder, name: name.clone() }))
                }
            };
            let most = found.len() + limit;
            for id in own {
                let listed = self.listed(lens, id)?;
                let is_own = listed.is_none() || self.records.names[&id].overrides();
                if let Some(inode) = self.overlay(lens, id, listed)?.filter(|_| is_own)
                    && has_its_name(&inode)?
                {
                    found.push(inode);
                }
                if found.len() == most {
                    break;
                }
            }
            match after {
                After::Id(_) => found.sort_by_key(|inode| inode.id),
                After::Name(_) => found.sort_by(|a, b| a.name.cmp(&b.name)),
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// The folders above an inode, the nearest first, as far as they lead up. The top is not among them.
    pub(super) fn ancestors(&self, lens: &Lens<'_>, inode: &Inode) -> Result<Vec<Inode>> {
        let (mut ancestors, mut parent) = (Vec::new(), inode.parent);
        while parent != TOP_INODE
            && ancestors.len() < 2 * MAX_DEPTH
            && let Some(folder) = self.inode(lens, parent)?
        {
            parent = folder.parent;
            ancestors.push(folder);
        }
        Ok(ancestors)
    }

    pub fn path_of(&self, lens: &Lens<'_>, inode: &Inode) -> Result<Vec<u8>> {
        Ok(self
            .ancestors(lens, inode)?
            .iter()
            .fold(inode.name.clone(), |path, folder| join(&folder.name, &path)))
    }

    /// `listed` is what the catalog has under that id.
    fn overlay(&self, lens: &Lens<'_>, id: u64, listed: Option<Inode>) -> Result<Option<Inode>> {
        if !self.is_shown(lens) {
            return Ok(listed.map(|inode| self.with_touch(inode)));
        }
        let mut inode = match (self.records.names.get(&id), listed) {
            (None, Some(inode)) => inode,
            (None, None) => return Ok(None),
            (Some(record), _) if record.name.is_removed => return Ok(None),
            (Some(record), Some(mut inode)) => {
                if record.overrides() {
                    (inode.parent, inode.name) = (record.name.place.parent, record.name.place.name.clone());
                }
                if self.records.keeps_number(id) {
                    inode.number = record.name.number;
                }
                if self.records.has_draft(record.name.number) {
                    inode.version = record.name.version;
                }
                inode
            }
            (Some(record), None) => {
                let Name { base, is_folder, number, .. } = &record.name;
                // What the origin has removed is gone, unless it holds something of ours.
                if base.is_some() && !is_folder && !self.records.has_draft(*number) {
                    return Ok(None);
                }
                let twin =
                    self.records.numbered(*number).find(|it| it.name.base.is_some() && it.name.id != id);
                let links = twin.map(|twin| lens.links(twin.name.id)).transpose()?.flatten();
                unlisted(&record.name, links.unwrap_or(1))
            }
        };
        if let Some(record) = self.records.bodies.get(&inode.number) {
            let (base, traits) = (&record.body.base, &record.body.traits);
            if record.body.keeper.is_some() || record.draft.is_some() {
                (inode.mode, inode.gid) = (traits.mode, traits.gid);
            }
            if traits.modified != base.modified || record.draft.is_some() {
                inode.modified = traits.modified.into();
            }
            (inode.changed, inode.draft) = (inode.changed.max(record.changed.into()), record.draft.clone());
        }
        if let Form::File { content, data_bytes, links } = &mut inode.form {
            if let Some(draft) = &inode.draft {
                (*content, *data_bytes) = (draft.state(), draft.stored_bytes());
            }
            *links = self.count_links(inode.number, *links);
        }
        Ok(Some(self.with_touch(inode)))
    }

    /// The names that a file has here, given that it has so many in the catalog.
    fn count_links(&self, number: u64, listed: u32) -> u32 {
        let names = || self.records.numbered(number).map(|it| &it.name);
        let is_new = names().all(|it| it.base.is_none()) && names().next().is_some();
        let gained = names().filter(|it| it.base.is_none() && !it.is_removed).count() as u32;
        let lost = names().filter(|it| it.base.is_some() && it.is_removed).count() as u32;
        (gained + if is_new { 0 } else { listed }).saturating_sub(lost).max(1)
    }

    fn with_touch(&self, mut inode: Inode) -> Inode {
        if let Some(&time) = self.touched.get(&inode.id).filter(|_| inode.form == Form::Folder) {
            inode.changed = inode.changed.max(time.into());
        }
        inode
    }
}

/// For a name that the catalog lacks. That has so many `links` to the same file.
fn unlisted(name: &Name, links: u32) -> Inode {
    let content = name.seen.content();
    let form = match name.is_folder {
        true => Form::Folder,
        false if name.is_file() => Form::File { content, data_bytes: content.size, links },
        false => Form::Symlink(name.target.clone()),
    };
    Inode {
        id: name.id,
        parent: name.place.parent,
        name: name.place.name.clone(),
        form,
        mode: name.seen.mode,
        uid: name.seen.uid,
        gid: name.seen.gid,
        modified: name.seen.modified.into(),
        changed: name.seen.modified.into(),
        number: name.number,
        version: name.version,
        draft: None,
    }
}
