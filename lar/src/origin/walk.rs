//! The first half of a scan: compares names and stamps with the catalog, reading no content.
//!
//! Renames, folders and symlinks go straight into the open transaction. Files to hash and rows
//! that are gone are only listed, so that the caller can still refuse the whole result.

use std::collections::BTreeSet;
use std::io;

use rayon::prelude::*;
use rustix::fs::FileType;

use super::objects::widely;
use super::watch::{Scope, Watcher};
use super::{Arrival, Note, Origin};
use crate::entry::Kind;
use crate::error::{Doing, Result};
use crate::folder::{Keeper, Stat, is_absent};
use crate::path::{MAX_DEPTH, escape, is_reserved, is_too_deep, join};
use crate::source::Directory;
use crate::state::{Held, Key, Owner};

/// Folders are listed this many at a time, in parallel,
const FOLDERS_AT_ONCE: usize = 32;
/// and a large folder's names are examined this many at a time.
const NAMES_AT_ONCE: usize = 1024;

struct Visit {
    key: Key,
    path: Vec<u8>,
    /// `None`: all of them.
    names: Option<Vec<Vec<u8>>>,
}

struct Listing {
    folder: Directory,
    stat: Stat,
    watch: Option<io::Result<i32>>,
    names: Vec<Vec<u8>>,
    /// Of the first names.
    stats: Vec<io::Result<Option<Stat>>>,
}

impl Visit {
    fn list(&self, top: &Directory, watcher: Option<&Watcher>) -> io::Result<Listing> {
        let folder = top.descend(&self.path)?;
        let watch = watcher.filter(|_| self.names.is_none()).map(|watcher| watcher.watch(folder.local()?));
        let names = self.names.clone().map_or_else(|| folder.list(), Ok)?;
        let stats = names.iter().take(NAMES_AT_ONCE).map(|name| folder.stat(name)).collect();
        Ok(Listing { stat: folder.own_stat()?, folder, watch, names, stats })
    }
}

pub(super) struct Walker<'a> {
    origin: &'a mut Origin,
    top: &'a Directory,
    visits: Vec<Visit>,
    /// The inodes of changed files that have, or had, several names.
    changed_links: BTreeSet<u64>,
    /// Folders that are on another device than before.
    pub(super) remounted: Vec<(Key, String)>,
}

impl<'a> Walker<'a> {
    pub(super) fn new(origin: &'a mut Origin, top: &'a Directory) -> Self {
        Self { origin, top, visits: Vec::new(), changed_links: BTreeSet::new(), remounted: Vec::new() }
    }

    pub(super) fn walk(&mut self, scope: Scope) -> Result<()> {
        let stat = self.top.own_stat().doing("examine the folder")?;
        let known = self.origin.index.held(Key::TOP)?;
        if known.is_none() {
            let mut held = Held::new(Key::NONE, b"", Owner::Removed, Kind::Folder, &stat);
            self.origin.history.admit(&mut held);
            self.origin.index.hold(&mut held)?;
        }
        if scope.everything || !known.is_some_and(|held| held.is_same_inode(&stat)) {
            self.origin.index.run("DELETE FROM notes", [])?;
            self.visits.push(Visit { key: Key::TOP, path: Vec::new(), names: None });
            self.finish_visits()?;
            self.origin.watcher.iter_mut().for_each(Watcher::drop_unmet);
        } else {
            self.visit_names(scope)?;
            let linked = self.linked_names()?;
            self.visit_names(linked)?;
        }
        Ok(())
    }

    fn visit_names(&mut self, scope: Scope) -> Result<()> {
        // One folder at a time, since each may change the paths of those after it.
        for (key, names) in scope.names {
            if let Some(path) = self.origin.index.held_path(key)? {
                self.visits.push(Visit { key, path, names: Some(names.into_iter().collect()) });
                self.finish_visits()?;
            }
        }
        Ok(())
    }

    fn finish_visits(&mut self) -> Result<()> {
        while !self.visits.is_empty() {
            self.origin.progress.check()?;
            let batch = self.visits.split_off(self.visits.len().saturating_sub(FOLDERS_AT_ONCE));
            let (top, watcher, waiting) = (self.top, self.origin.watcher.as_ref(), self.visits.len());
            let listings: Vec<_> = widely(&self.origin.pool, || {
                batch.par_iter().rev().map(|visit| visit.list(top, watcher)).collect()
            });
            self.origin.check_reach(top)?;
            for (visit, listing) in batch.iter().rev().zip(listings) {
                match listing {
                    Ok(listing) => self.compare_folder(visit, listing)?,
                    Err(error) if visit.key == Key::TOP => {
                        return Err(error).doing(format_args!("read {}", self.origin.settings.source));
                    }
                    // It has just been moved or removed, which its parent's next scan will find.
                    Err(error) if is_absent(&error) => {}
                    Err(error) => self.origin.note(visit.key, b"", Note::unreadable(&error))?,
                }
            }
            // The stack gives them back in the order of their names.
            self.visits[waiting..].reverse();
        }
        Ok(())
    }

    fn compare_folder(&mut self, visit: &Visit, listing: Listing) -> Result<()> {
        let Listing { folder, stat, watch, mut names, mut stats } = listing;
        let Some(held) = self.origin.index.held(visit.key)? else { return Ok(()) };
        if visit.names.is_some() && !held.is_same_inode(&stat) {
            return Ok(());
        }
        if held.device != stat.device {
            let path = format!("{}/{}", self.origin.settings.source, escape(&visit.path));
            self.remounted.push((visit.key, path.trim_end_matches('/').into()));
        }
        self.origin.bind_watch(visit.key, watch);
        self.update(held, Kind::Folder, &stat, self.origin.settings.filter.wants(&visit.path, true))?;
        if visit.names.is_none() {
            self.origin.index.run("DELETE FROM notes WHERE parent = ?", [visit.key.0])?;
            names = self.origin.index.with_held_names(visit.key, names)?;
        }
        for slice in names.chunks(NAMES_AT_ONCE) {
            self.origin.progress.check()?;
            widely(&self.origin.pool, || {
                stats.par_extend(slice[stats.len()..].par_iter().map(|name| folder.stat(name)))
            });
            for (name, stat) in slice.iter().zip(stats.drain(..)) {
                if visit.names.is_some() {
                    self.origin
                        .index
                        .run("DELETE FROM notes WHERE parent = ? AND name = ?", (visit.key.0, name))?;
                }
                match stat {
                    Ok(stat) => self.compare_name(visit, &folder, name, stat)?,
                    Err(error) => self.origin.note(visit.key, name, Note::unreadable(&error))?,
                }
            }
        }
        Ok(())
    }

    fn compare_name(
        &mut self,
        visit: &Visit,
        folder: &Directory,
        name: &[u8],
        stat: Option<Stat>,
    ) -> Result<()> {
        let path = join(&visit.path, name);
        let stat = self.publishable(visit.key, name, &path, stat)?;
        let held = self.identify(visit.key, name, stat.as_ref())?;
        let Some(stat) = stat else { return Ok(()) };
        let fresh = |kind: Kind| Held::new(visit.key, name, Owner::Removed, kind, &stat);
        match stat.kind {
            FileType::Directory => {
                // A known folder's attributes wait until it has been listed: one that turns
                // unreadable here stays readable at the branches.
                let key = match held {
                    Some(held) => held.key,
                    None => self.update(fresh(Kind::Folder), Kind::Folder, &stat, true)?,
                };
                self.visits.push(Visit { key, path, names: None });
            }
            _ if held.as_ref().is_some_and(|held| held.stamp == stat.stamp) => {
                // The defaults may have been changed.
                if let Some(held) = held.filter(|_| stat.keeper == Keeper::Nobody) {
                    self.update(held.clone(), held.node.kind, &stat, true)?;
                }
            }
            FileType::Symlink => {
                match folder.local().and_then(|folder| folder.target(name)).map(Kind::Symlink) {
                    Ok(kind) => {
                        self.update(held.unwrap_or_else(|| fresh(kind.clone())), kind, &stat, true)?;
                    }
                    Err(error) if is_absent(&error) => {}
                    Err(error) => self.origin.note(visit.key, name, Note::unreadable(&error))?,
                }
            }
            _ => {
                let twins = if held.is_none() && stat.links > 1 {
                    self.origin.index.held_with_inode(stat.stamp.inode)?
                } else {
                    Vec::new()
                };
                let arrival = match held {
                    Some(_) => Arrival::Known,
                    None if twins.iter().any(|twin| stat.stamp.follows(&twin.stamp)) => Arrival::Link,
                    None => Arrival::New,
                };
                let values = (visit.key.0, name, stat.stamp.size, arrival as u8);
                self.origin.index.run("INSERT OR IGNORE INTO unhashed VALUES (?, ?, ?, ?, 0)", values)?;
                self.changed_links.extend((stat.links > 1).then_some(stat.stamp.inode));
                self.changed_links.extend(held.as_ref().and_then(linked_inode));
            }
        }
        Ok(())
    }

    /// `stat`, if it is of something that belongs in the catalog.
    fn publishable(
        &mut self,
        parent: Key,
        name: &[u8],
        path: &[u8],
        stat: Option<Stat>,
    ) -> Result<Option<Stat>> {
        let wanted = |stat: &Stat| self.origin.settings.filter.wants(path, stat.is_folder());
        let reserved = is_reserved(path);
        let Some(stat) = stat.filter(|stat| !reserved && wanted(stat)) else { return Ok(None) };
        let note = match stat.kind {
            FileType::Directory if is_too_deep(path) => {
                Note::Failed(format!("skipped: it is more than {MAX_DEPTH} folders deep"))
            }
            FileType::Directory | FileType::RegularFile | FileType::Symlink => return Ok(Some(stat)),
            FileType::Fifo => Note::Special("a FIFO"),
            FileType::Socket => Note::Special("a socket"),
            FileType::Unknown => Note::Special("not a plain file or folder with a usable name"),
            _ => Note::Special("a device"),
        };
        self.origin.note(parent, name, note).map(|()| None)
    }

    /// The row for what now has this name: its own if it was renamed to here, else the name's.
    /// Any other row with the name is listed as gone, until it turns up elsewhere.
    fn identify(&mut self, parent: Key, name: &[u8], stat: Option<&Stat>) -> Result<Option<Held>> {
        let index = &self.origin.index;
        let named = index.held_all("SELECT * FROM held WHERE parent = ? AND name = ?", (parent.0, name))?;
        let mut own = stat.and_then(|stat| named.iter().find(|held| held.is_same_inode(stat))).cloned();
        if let (None, Some(stat)) = (&own, stat) {
            own = index.held_before_rename(|path| self.top.stat_path(path), parent, stat)?;
            // A file that was written and then renamed over another is that one's next version. As a rename, it would be
            // published before it is read, with the bytes that it had when it was unfinished.
            let replaces = named.iter().any(|held| held.node.file().is_some() && held.is_same_kind(stat));
            own = own.filter(|held| !replaces || held.stamp.same_but_for_rename(&stat.stamp));
            if let Some(held) = &mut own {
                (held.parent, held.name) = (parent, name.to_vec());
                self.origin.history.publish(index, held)?;
            } else {
                own = named.iter().find(|held| held.is_same_kind(stat)).cloned();
                // At once, or the old folder would take the row along if it turned up elsewhere.
                if let Some(held) = own.as_mut().filter(|_| stat.is_folder()) {
                    held.stamp = stat.stamp;
                    index.hold(held)?;
                }
            }
        }
        let own_key = own.as_ref().map(|held| held.key);
        if let Some(key) = own_key {
            index.run("DELETE FROM gone WHERE key = ?", [key.0])?;
        }
        for held in named.iter().filter(|held| Some(held.key) != own_key) {
            index.run("INSERT OR IGNORE INTO gone VALUES (?)", [held.key.0])?;
        }
        Ok(own)
    }

    /// The other names of changed hard links, for which there are no events.
    fn linked_names(&mut self) -> Result<Scope> {
        let gone = "WITH RECURSIVE beneath (key) AS (
                SELECT key FROM gone UNION SELECT held.key FROM held JOIN beneath ON parent = beneath.key)
            SELECT held.* FROM beneath CROSS JOIN held USING (key)";
        // A name may have been written through just before it went.
        self.origin.index.each_held(gone, |held| self.changed_links.extend(linked_inode(&held)))?;
        let mut scope = Scope::default();
        for inode in std::mem::take(&mut self.changed_links) {
            self.origin.index.each(
                "SELECT parent, name FROM held WHERE inode = ?",
                [inode as i64],
                |row| {
                    scope.names.entry(Key(row.get(0)?)).or_default().insert(row.get(1)?);
                    Ok(())
                },
            )?;
        }
        Ok(scope)
    }

    /// Records a folder or symlink as it is now.
    fn update(&mut self, mut held: Held, kind: Kind, stat: &Stat, publish: bool) -> Result<Key> {
        let before = held.clone();
        held.restamp(stat);
        held.node.kind = kind;
        if publish && (held.version == 0 || held.node != before.node) {
            self.origin.history.publish(&self.origin.index, &mut held)?;
        } else if held != before {
            self.origin.index.hold(&mut held)?;
        }
        Ok(held.key)
    }
}

fn linked_inode(held: &Held) -> Option<u64> {
    held.node.file().filter(|file| file.link != 0).map(|_| held.stamp.inode)
}
