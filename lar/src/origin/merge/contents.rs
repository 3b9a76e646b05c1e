//! Gives files their new bytes.
//!
//! New bytes go into a file with a reserved name near their place. All are synced together, and only then renamed.

use rustix::fs::OFlags;

use super::attributes::{claimant, copy_xattrs, dress, is_root};
use super::objects::given;
use super::sorting::Work;
use super::syncing::Syncer;
use super::{Merge, Step, changed_meanwhile, number_of};
use crate::change::{Batch, Name};
use crate::chunker::{Digest, digest};
use crate::content::Content;
use crate::entry::{Attributes, Kind, kept_as};
use crate::error::{Doing, Result};
use crate::folder::{Folder, Stat, copy_data};
use crate::path::{MAX_DEPTH, TEMPORARY_PREFIX};
use crate::source::Directory;
use crate::state::{Held, Key};

/// A file that is ready to be given its name. A service takes all of one in a single step, and has nothing yet.
pub(super) struct Staged {
    folder: Key,
    temporary: Vec<u8>,
    content: Content,
    attributes: Attributes,
}

impl<'a> Merge<'a> {
    /// Whether the inbox has all that the batch needs. It also stores their manifests.
    pub(super) fn check_contents(&mut self, batch: &Batch) -> Result<bool> {
        self.digests.insert(Content::empty(), Digest { content: Content::empty(), hole_bytes: 0 });
        for content in batch.bodies.iter().filter(|body| body.draft != 0).map(|body| body.traits.content()) {
            if self.digests.contains_key(&content) {
                continue;
            }
            let Some(file) = self.terms.inbox.file(self.terms.site_key, content)? else { return Ok(false) };
            let (index, progress) = (&self.origin.index, &self.origin.progress);
            let found =
                digest(&file, content.size, |page| index.keep_page(page), |bytes| progress.hashed(bytes))?;
            if found.content != content {
                self.terms.inbox.remove(self.terms.site_key, content);
                return Ok(false);
            }
            self.digests.insert(content, found);
        }
        Ok(true)
    }

    /// Of a file that is new, or is made anew.
    pub(super) fn content_of(&self, name: &Name) -> Content {
        self.bodies
            .get(&name.number)
            .filter(|body| body.draft != 0)
            .map_or_else(Content::empty, |it| it.traits.content())
    }

    /// A file that others know by its inode cannot be replaced.
    fn keeps_its_inode(&self, held: &Held) -> bool {
        let is_anothers = !is_root()
            && held.claimant.is_none()
            && held.node.attributes.uid != rustix::process::geteuid().as_raw();
        let is_known =
            self.origin.locked.contains(&held.key) || held.node.file().is_some_and(|file| file.link != 0);
        self.top.remote().is_none() && (is_anothers || is_known)
    }

    pub(super) fn stage_all(&mut self, work: &Work<'a>) -> Result<()> {
        let mut syncer = Syncer::default();
        self.each(&work.updates, |merge, name| {
            let (body, held) = (merge.bodies[&name.number], merge.held(merge.keys[&name.id])?);
            if body.draft == 0
                || held.node.content() == Some(body.traits.content())
                || merge.keeps_its_inode(&held)
            {
                return Ok(());
            }
            merge.stage(
                name,
                held.parent,
                &merge.merged_attributes(body, &held),
                Some(&held.name),
                &mut syncer,
            )
        })?;
        self.each(&work.arrivals, |merge, name| {
            if !name.is_file()
                || merge.carriers.contains_key(&name.number)
                || merge.staged.contains_key(&name.number)
            {
                return Ok(());
            }
            // The nearest folder that there is already will be on the same file system.
            let above =
                std::iter::successors(Some(name.place.parent), |id| Some(merge.names.get(id)?.place.parent));
            let folder =
                above.take(2 * MAX_DEPTH).find_map(|id| merge.keys.get(&id)).map_or(Key::TOP, |key| *key);
            merge.stage(name, folder, &merge.fresh_attributes(name, &merge.held(folder)?), None, &mut syncer)
        })?;
        syncer.finish()
    }

    fn stage(
        &mut self,
        name: &Name,
        folder: Key,
        attributes: &Attributes,
        old: Option<&[u8]>,
        syncer: &mut Syncer,
    ) -> Step {
        let (handle, content) = (self.folder(folder)?, self.content_of(name));
        // The same name as in an attempt that a crash has cut short.
        let temporary =
            format!("{TEMPORARY_PREFIX}{:.8}-{:x}", self.terms.site_key, name.number).into_bytes();
        let source = self.terms.inbox.file(self.terms.site_key, content)?;
        if source.is_none() && content.size > 0 {
            return Err(changed_meanwhile());
        }
        if let Directory::Local(handle) = handle {
            let old = old.map(|old| handle.file(old)).transpose().doing("open it")?;
            let mut write = || {
                handle.remove(&temporary)?;
                let file = handle.open_file(&temporary, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
                source.iter().try_for_each(|source| copy_data(source, &file, content.size))?;
                old.iter().for_each(|(old, _)| copy_xattrs(old, &file));
                dress(&file, attributes).and_then(|()| syncer.add(file))
            };
            write().inspect_err(|_| drop(handle.remove(&temporary))).doing("write it")?;
        }
        self.staged.insert(name.number, Staged { folder, temporary, content, attributes: *attributes });
        self.touched.insert(folder);
        Ok(())
    }

    /// Removes what has not been used.
    pub(super) fn unstage(&mut self) {
        for Staged { folder, temporary, .. } in std::mem::take(&mut self.staged).into_values() {
            let _ = self.folder(folder).map(|folder| folder.local()?.remove(&temporary));
        }
    }

    /// Gives a staged file a name.
    pub(super) fn place_staged(
        &mut self,
        number: u64,
        to: Key,
        name: &[u8],
        replaces: Option<&Held>,
    ) -> Step<Stat> {
        let Staged { folder: from, temporary, content, attributes } =
            self.staged.get(&number).ok_or_else(changed_meanwhile)?;
        let folder = self.folder(to)?;
        if !replaces.map_or(Ok(true), |held| self.is_at_rest(held))? {
            return Err(changed_meanwhile());
        }
        let stat = match &folder {
            Directory::Local(local) => {
                let from = self.folder(*from)?;
                let place = |from: &Folder| {
                    let handle = from.handle(temporary)?;
                    from.rename(temporary, local, name, replaces.is_some()).and_then(|()| Stat::of(&handle))
                };
                from.local().and_then(place)
            }
            Directory::Remote(prefix) => {
                let file = self.terms.inbox.file(self.terms.site_key, *content)?;
                prefix
                    .put(name, file.as_ref(), content.size, replaces.is_some())
                    .map(|stat| given(stat, *attributes))
            }
        };
        let stat = stat.doing("put it in place")?;
        self.staged.remove(&number);
        self.touched.insert(to);
        Ok(stat)
    }

    /// Gives a file or symlink that stays its new body: a staged file in its place, or else a change to its own inode.
    pub(super) fn update(&mut self, name: &'a Name) -> Step {
        let (body, mut held) = (self.bodies[&name.number], self.held(self.keys[&name.id])?);
        let (wanted, content) = (self.merged_attributes(body, &held), body.traits.content());
        let (is_at_rest, has_bytes) =
            (self.is_at_rest(&held)?, body.draft != 0 && held.node.content() != Some(content));
        // It may be a hard link of a file that this batch has changed already.
        if has_bytes && held.node.content() != Some(body.base.content()) {
            return Err(changed_meanwhile());
        }
        let stat = if self.staged.contains_key(&name.number) {
            self.place_staged(name.number, held.parent, &held.name, Some(&held))?
        } else {
            let (Directory::Local(top), Directory::Local(folder)) = (&self.top, self.folder(held.parent)?)
            else {
                return self.dress_object(held, wanted).map(|()| self.updated.extend([name.number]));
            };
            if has_bytes {
                let source = self.terms.inbox.file(self.terms.site_key, content)?.filter(|_| is_at_rest);
                if source.is_none() && (content.size > 0 || !is_at_rest) {
                    return Err(changed_meanwhile());
                }
                self.origin.rewrite(self.terms.inbox, top, &held, source.as_ref(), content.size)?;
            }
            let handle = folder.handle(&held.name).doing("open it")?;
            let stat = Stat::of(&handle).doing("examine it")?;
            if !held.is_same_inode(&stat) {
                return Err(changed_meanwhile());
            }
            // What is being written has a time of its own.
            let modified = if is_at_rest { wanted.modified } else { stat.attributes.modified };
            dress(&handle, &Attributes { modified, ..wanted }).doing("set its attributes")?;
            self.touched.insert(held.key);
            Stat::of(&handle).doing("examine it")?
        };
        self.updated.insert(name.number);
        held.claimant = held.claimant.and(claimant(&wanted));
        if is_at_rest {
            self.republish(held, &stat, has_bytes.then(|| self.digests[&content]))
        } else {
            Ok(())
        }
    }

    /// Records what has been done to a row that was at rest, and so to its hard links. They keep their handles.
    pub(super) fn republish(&mut self, held: Held, stat: &Stat, digest: Option<Digest>) -> Step {
        let mut rows = match held.node.file() {
            Some(file) if file.link != 0 => {
                self.origin.index.held_all("SELECT * FROM held WHERE inode = ?", [held.stamp.inode as i64])?
            }
            _ => Vec::new(),
        };
        rows.retain(|twin| twin.key != held.key && (twin.stamp, twin.device) == (held.stamp, held.device));
        let claimant = held.claimant;
        for mut row in rows.into_iter().chain([held]) {
            let (id, number) = (row.id(), number_of(&row));
            row.claimant = claimant;
            row.restamp(stat);
            self.origin.note_coarseness(row.key, stat, true)?;
            if let Kind::File(file) = &mut row.node.kind {
                if digest.is_some() || file.link != stat.link() {
                    file.kept = Some(kept_as(file.version(), number, id));
                }
                if let Some(Digest { content, hole_bytes }) = digest {
                    (file.content, file.hole_bytes, file.unannounced) = (content, hole_bytes, false);
                }
                file.link = stat.link();
            }
            self.origin.history.publish(&self.origin.index, &mut row)?;
        }
        Ok(())
    }
}
