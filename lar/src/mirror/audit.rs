//! Compares the whole mirror with its records: after a crash, to find what was moved but not yet
//! recorded; at other times, to find what people have changed.

use std::collections::BTreeSet;

use super::ranking::INTERRUPTED;
use super::{Mirror, PARKED_KEY};
use crate::catalog::Reports;
use crate::entry::Kind;
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, Stat};
use crate::path::{WORK_FOLDER, escape, join};
use crate::state::{Held, Key, Owner};
use crate::store::Suspect;

#[derive(Default)]
struct Audit {
    rehash: bool,
    is_first: bool,
    folders: Vec<Key>,
    /// Records whose name holds something else or nothing. They may yet turn up elsewhere.
    missing: BTreeSet<Key>,
    strays: Reports,
    mismatched: Reports,
}

struct Within<'a> {
    held: &'a Held,
    folder: &'a Folder,
    path: &'a [u8],
}

impl Mirror {
    /// Has every entry whose file is missing or changed checked again. With `rehash` it reads
    /// every file, and returns those that differ.
    pub fn audit(&mut self, rehash: bool) -> Result<Reports> {
        self.run_audit(Audit { rehash, ..Audit::default() })
    }

    /// Whatever has an entry's name and no record may have been placed just before a crash. Such entries are
    /// [recovered](Self::is_recovering), even if the crash has taken the note that they were being worked on.
    pub fn first_audit(&mut self) -> Result<()> {
        self.run_audit(Audit { is_first: true, ..Audit::default() }).map(drop)
    }

    fn run_audit(&mut self, audit: Audit) -> Result<Reports> {
        let rehash = audit.rehash;
        self.begin()?;
        if rehash {
            self.index.check_whole()?;
        }
        let mut audit = Audit { folders: vec![Key::TOP, PARKED_KEY], ..audit };
        while let Some(key) = audit.folders.pop() {
            let (Some(held), Some(path)) = (self.index.held(key)?, self.index.held_path(key)?) else {
                continue;
            };
            match self.audit_folder(&mut audit, &held, &path) {
                Err(error @ Error::Io { .. }) if key != Key::TOP => {
                    audit.strays.add(&escape(&path), &error.to_string())
                }
                result => result?,
            }
        }
        for key in audit.missing {
            if let Some(path) = self.index.held_path(key)?.filter(|_| rehash) {
                audit.mismatched.add(&escape(&path), "");
            }
            self.forget(key)?;
        }
        self.strays = self.list_aside().doing("list what was moved aside")?;
        self.strays.extend(&audit.strays, "");
        self.strays_changed = false;
        self.commit().map(|()| audit.mismatched)
    }

    /// Looks at a file that could not be served, and has it fetched again if it is not as recorded.
    pub fn doubt(&mut self, suspect: Suspect) -> Result<()> {
        self.begin()?;
        let is_meant = |held: &Held| {
            held.owner != Owner::Foreign && held.node.content().is_some_and(|it| it.hash == suspect.hash)
        };
        match self.index.held(suspect.key)?.filter(is_meant).map(|held| self.examine(held, suspect.differs)) {
            Some(Err(Error::Io { .. })) | None => {}
            Some(result) => result?,
        }
        self.commit()
    }

    fn audit_folder(&mut self, audit: &mut Audit, held: &Held, path: &[u8]) -> Result<()> {
        let folder = self.folder(held.key)?;
        for name in self.index.with_held_names(held.key, folder.list().doing("list it")?)? {
            self.progress.check()?;
            if held.key != Key::TOP || name != WORK_FOLDER.as_bytes() {
                self.audit_name(audit, &Within { held, folder: &folder, path }, &name)?;
            }
        }
        Ok(())
    }

    fn audit_name(&mut self, audit: &mut Audit, within: &Within<'_>, name: &[u8]) -> Result<()> {
        let stat = within.folder.stat(name).doing("examine it")?;
        let named = self.index.held_at(within.held.key, name)?;
        let mut own = stat
            .as_ref()
            .map(|stat| self.identify(within, name, named.as_ref(), stat))
            .transpose()?
            .flatten();
        audit.missing.extend(named.map(|held| held.key));
        let Some(stat) = stat else { return Ok(()) };
        let path = || escape(&join(within.path, name));
        if let Some(held) = own.take() {
            audit.missing.remove(&held.key);
            let was_ours = held.owner != Owner::Foreign;
            own = self.confirm(within.folder, held, &stat, audit.rehash && was_ours)?;
            if was_ours && own.as_ref().is_none_or(|held| held.owner == Owner::Foreign) {
                audit.mismatched.add(&path(), "");
            }
        }
        if let Some(held) = own.filter(|held| held.owner != Owner::Foreign) {
            audit.folders.extend(stat.is_folder().then_some(held.key));
            return if audit.is_first && stat.is_folder() {
                self.take_over(within.held.owner, held)
            } else {
                Ok(())
            };
        }
        match self.index.claimant(within.held.owner, name)? {
            // Perhaps made just before a crash, and holding what was moved into it.
            Some(entry) if stat.is_folder() && entry.node.is_folder() => {
                let known = self.index.held_for(entry.id)?.is_some();
                let owner = if known { Owner::Removed } else { Owner::Entry(entry.id) };
                let mut held = Held::new(within.held.key, name, owner, Kind::Folder, &stat);
                self.index.hold(&mut held)?;
                self.index.recheck(Owner::Entry(entry.id))?;
                audit.folders.push(held.key);
            }
            Some(entry) => {
                if audit.is_first {
                    let interrupt = "UPDATE wanted SET rank = ? WHERE id = ? AND state = 1";
                    self.index.run(interrupt, (INTERRUPTED, entry.id.0))?;
                }
                self.index.recheck(Owner::Entry(entry.id))?;
            }
            None if within.held.key == PARKED_KEY => self.set_aside(PARKED_KEY, name)?,
            None => audit.strays.add(&path(), "not from this origin, or changed here; left alone"),
        }
        Ok(())
    }

    /// The record for what has this name: its own if it was renamed to here, else the name's.
    fn identify(
        &mut self,
        within: &Within<'_>,
        name: &[u8],
        named: Option<&Held>,
        stat: &Stat,
    ) -> Result<Option<Held>> {
        if let Some(held) = named.filter(|held| held.is_same_inode(stat)) {
            return Ok(Some(held.clone()));
        }
        let renamed =
            self.index.held_before_rename(|path| self.disk.top.stat_path(path), within.held.key, stat)?;
        let mut held = match (renamed, named) {
            // Whoever has renamed a damaged file means to keep it.
            (Some(held), _) => Held { is_damaged: false, ..held },
            (None, Some(held)) if held.is_same_kind(stat) && !self.has_moved_on(held)? => held.clone(),
            _ => return Ok(None),
        };
        (held.parent, held.name) = (within.held.key, name.to_vec());
        if stat.is_folder() {
            held.restamp(stat);
            self.handles.remove(&held.key);
        }
        self.index.hold(&mut held)?;
        self.index.recheck(held.owner)?;
        Ok(Some(held))
    }

    /// Whether what a record describes is where a step would have moved it: in its entry's place, or parked.
    fn has_moved_on(&self, held: &Held) -> Result<bool> {
        let Owner::Entry(id) = held.owner else { return Ok(false) };
        let parked =
            self.index.held_path(PARKED_KEY)?.map(|path| join(&path, held.key.0.to_string().as_bytes()));
        let is_there = |path: Vec<u8>| {
            self.disk.top.stat_path(&path).is_ok_and(|it| it.is_some_and(|it| held.is_same_inode(&it)))
        };
        Ok(self.index.entry_path(id)?.into_iter().chain(parked).any(is_there))
    }

    /// A step may have given an unwanted folder to the entry that has its name, and have placed things in it.
    fn take_over(&self, parent: Owner, mut held: Held) -> Result<()> {
        if matches!(held.owner, Owner::Removed | Owner::Orphan)
            && let Some(entry) = self.index.claimant(parent, &held.name)?.filter(|it| it.node.is_folder())
            && self.index.held_for(entry.id)?.is_none()
        {
            held.owner = Owner::Entry(entry.id);
            self.index.hold(&mut held)?;
        }
        Ok(())
    }
}
