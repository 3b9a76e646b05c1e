//! Makes a branch's changes in the published folder and in the catalog.
//!
//! Each change is compared with what its maker saw. Where the origin has changed the same thing meanwhile, nothing
//! is destroyed: the policy only says who keeps the name. A batch is answered once all of it is durable, and one that
//! a crash has cut short can be made again from its start.

mod attributes;
mod conflicts;
mod contents;
mod inbox;
mod objects;
mod permissions;
mod placing;
mod rewriting;
mod snags;
mod sorting;
mod syncing;

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Instant;

pub use inbox::{Inbox, Lack, Slice};
use prost::Message;
use snags::{Snag, Step, changed_meanwhile};

use super::{Origin, Scan, number_of};
use crate::browse::TOP_INODE;
use crate::change::{Batch, Body, Fate, Name, Place, Settlement};
use crate::chunker::Digest;
use crate::content::{Content, Hash};
use crate::error::{Doing, Error, Result};
use crate::folder::{Folder, set_mode};
use crate::path::join;
use crate::progress::Summary;
use crate::source::Directory;
use crate::state::{Held, Key};

/// Who keeps a name that both sides want.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Origin,
    Branch,
    /// By the two sites' clocks.
    Newest,
}

pub struct MergeTerms<'a> {
    pub inbox: &'a Inbox,
    /// What tells the writer from all others, for good.
    pub site_key: &'a str,
    /// For the names of conflict copies.
    pub site_name: &'a str,
    pub own_name: &'a str,
    pub policy: Policy,
    /// Whether user 0 is believed.
    pub is_trusted: bool,
}

/// One batch being made.
struct Merge<'a> {
    origin: &'a mut Origin,
    top: Directory,
    terms: &'a MergeTerms<'a>,
    names: HashMap<u64, &'a Name>,
    bodies: HashMap<u64, &'a Body>,
    digests: HashMap<Content, Digest>,
    /// By id: the row that stands for it, and why its change is not made.
    keys: HashMap<u64, Key>,
    snags: HashMap<u64, Fate>,
    /// By number: the row that has the branch's version.
    carriers: HashMap<u64, Key>,
    /// By number: a file with its new content, ready to be given its name.
    staged: HashMap<u64, contents::Staged>,
    /// The rows that are yet to be moved or removed, each with the name that says so.
    leaving: HashMap<Key, &'a Name>,
    /// By id: the row that it has lost to another's changes.
    rivals: HashMap<u64, Key>,
    made: HashSet<Key>,
    /// The numbers of the rows that have got their new bodies, and of those that are to get a further name.
    updated: HashSet<u64>,
    linked: HashSet<u64>,
    /// The folders that an agent which is not root has made writable for now, each with its mode.
    opened: Option<RefCell<Vec<(Folder, u32)>>>,
    /// Whether a crash has cut an attempt at this batch short.
    is_replay: bool,
    /// The folders whose entries, and the rows whose attributes, are to be synced.
    touched: BTreeSet<Key>,
    conflicts: Vec<String>,
}

impl Origin {
    /// Makes a batch, or gives the same answer again if it has been made. After [`Error::Io`] or
    /// [`Error::DeletionHeld`] the origin remains usable. The batch must be [sound](Batch::is_sound).
    pub fn merge(
        &mut self,
        terms: &MergeTerms<'_>,
        batch: &Batch,
        mut on_commit: impl FnMut(Summary),
    ) -> Result<Settlement> {
        let (record, hash) =
            (format!("settled {}", terms.site_key), Hash::of(&batch.encode_to_vec()).0.to_vec());
        let last: Settlement = self.index.setting(&record)?;
        if batch.sequence <= last.sequence {
            let refusal = Settlement { sequence: last.sequence, ..Settlement::default() };
            return Ok(if last.hash == hash { last } else { refusal });
        }

        self.scan(Scan::Known, &mut on_commit)?;
        let top = self.settings.source.open()?;
        let is_current = batch.generation == self.history.head.generation;
        self.doubt_those_of(&top, batch, is_current)?;
        self.check_reach(&top)?;
        self.scan(Scan::Known, &mut on_commit)?;
        let settlement = self.in_transaction(&mut on_commit, |origin| {
            let (fates, conflicts) = Merge::new(origin, top, terms, batch).run(batch, is_current)?;
            origin.settle()?;
            let settlement =
                Settlement { sequence: batch.sequence, fates, cursor: origin.history.head, conflicts, hash };
            origin.index.set(&record, &settlement).map(|()| settlement)
        })?;
        // No sooner: if it could not be made again, the site would take what it has made for the origin's own change.
        for body in batch.bodies.iter().filter(|body| body.draft != 0 && !settlement.is_void()) {
            terms.inbox.remove(terms.site_key, body.traits.content());
        }
        Ok(settlement)
    }

    /// Has the next scan look at what a batch concerns, if that has changed with no event to say so.
    fn doubt_those_of(&mut self, top: &Directory, batch: &Batch, is_current: bool) -> Result<()> {
        let now = Instant::now();
        if !is_current {
            self.changes.add_everything(now);
            return Ok(());
        }
        for id in batch.names.iter().map(|name| name.id).chain([TOP_INODE]) {
            self.doubt_row(top, Key(id as i64), now)?;
        }
        let mut changed = batch.names.iter().filter(|name| name.is_changed());
        changed.try_for_each(|name| self.doubt_place(top, &name.place, now))
    }

    fn doubt_row(&mut self, top: &Directory, key: Key, now: Instant) -> Result<()> {
        let Some(held) = self.index.held(key)? else { return Ok(()) };
        self.doubt_if_coarse(&held, now)?;
        let stat = match self.stat_of(top, &held) {
            Err(Error::Io { .. }) => None,
            stat => stat?,
        };
        match stat {
            Some(stat)
                if stat.stamp == held.stamp || (held.node.is_folder() && held.is_same_inode(&stat)) => {}
            Some(_) if !held.node.is_folder() => self.changes.add(held.parent, &held.name, now),
            // Only a look at everything can tell whether it was renamed.
            _ => self.changes.add_everything(now),
        }
        Ok(())
    }

    fn doubt_place(&mut self, top: &Directory, place: &Place, now: Instant) -> Result<()> {
        let parent = Key(place.parent as i64);
        let Some(folder) = self.index.held_path(parent)? else { return Ok(()) };
        let stat = top.stat_path(&join(&folder, &place.name)).ok().flatten();
        let is_known = match (self.index.held_at(parent, &place.name)?, stat) {
            (Some(held), Some(stat)) => {
                held.is_same_inode(&stat) && (stat.is_folder() || stat.stamp == held.stamp)
            }
            (held, stat) => held.is_none() && stat.is_none(),
        };
        if !is_known {
            self.changes.add(parent, &place.name, now);
        }
        Ok(())
    }
}

impl<'a> Merge<'a> {
    fn new(origin: &'a mut Origin, top: Directory, terms: &'a MergeTerms<'a>, batch: &'a Batch) -> Self {
        Self {
            origin,
            top,
            terms,
            names: batch.names.iter().map(|name| (name.id, name)).collect(),
            bodies: batch.bodies.iter().map(|body| (body.number, body)).collect(),
            digests: HashMap::new(),
            keys: HashMap::from([(TOP_INODE, Key::TOP)]),
            snags: HashMap::new(),
            carriers: HashMap::new(),
            staged: HashMap::new(),
            leaving: HashMap::new(),
            rivals: HashMap::new(),
            made: HashSet::new(),
            updated: HashSet::new(),
            linked: HashSet::new(),
            opened: Some(RefCell::default()),
            is_replay: terms.inbox.begin(terms.site_key, batch.sequence),
            touched: BTreeSet::new(),
            conflicts: Vec::new(),
        }
    }

    /// There are no fates if content is lacking.
    fn run(mut self, batch: &'a Batch, is_current: bool) -> Result<(Vec<Fate>, Vec<String>)> {
        if !self.check_contents(batch)? {
            return Ok(Default::default());
        }
        batch.names.iter().try_for_each(|name| self.resolve(name, is_current, 0).map(drop))?;
        let mut work = self.sort(batch)?;
        let folders = std::mem::take(&mut work.folders);
        let made = self.stage_all(&work).and_then(|()| self.make(work));
        self.unstage();
        self.close_folders();
        made?;
        self.each(&folders, Self::dress_folder)?;
        self.sync()?;
        self.origin.check_reach(&self.top)?;
        let fates = batch.names.iter().map(|name| self.fate(name)).collect::<Result<Vec<_>>>()?;
        Ok((fates, self.conflicts))
    }

    /// Content goes before names, so that nothing is seen under a new name with its old bytes.
    fn make(&mut self, work: sorting::Work<'a>) -> Result<()> {
        self.each(&work.updates, Self::update)?;
        let mut moves = work.moves.clone();
        // A folder cannot go into another until that has come out from beneath it.
        loop {
            let (count, mut blocked) = (moves.len(), Vec::new());
            self.each(&moves, |merge, name| {
                merge.shift(name).map(|is_done| blocked.extend((!is_done).then_some(name)))
            })?;
            moves = blocked;
            if moves.len() == count {
                break;
            }
        }
        self.postpone_blocked(&moves, &work.moves)?;
        self.leaving.retain(|_, name| name.is_removed);
        self.each(&work.arrivals, Self::create)?;
        let mut removals = Vec::new();
        for (key, name) in &self.leaving {
            removals.push((std::cmp::Reverse(self.origin.index.held_path(*key)?), *name));
        }
        removals.sort_by(|a, b| a.0.cmp(&b.0));
        self.each(&Vec::from_iter(removals.into_iter().map(|it| it.1)), Self::remove)
    }

    fn fate(&mut self, name: &Name) -> Result<Fate> {
        if let Some(snag) = self.snags.get(&name.id) {
            return Ok(Fate { has_body: self.updated.contains(&name.number), ..snag.clone() });
        }
        let held = self.keys.get(&name.id).map(|key| self.origin.index.held(*key)).transpose()?.flatten();
        let known_as =
            held.map(|it| (it.id(), number_of(&it), it.node.file().map_or(0, |file| file.version())));
        let (id, number, version) =
            known_as.filter(|it| *it != (name.id, name.number, name.version)).unwrap_or_default();
        Ok(Fate { id, number, version, ..Fate::default() })
    }

    fn held(&self, key: Key) -> Step<Held> {
        self.origin.index.held(key)?.ok_or_else(changed_meanwhile)
    }

    fn path(&self, key: Key) -> Step<Vec<u8>> {
        self.origin.index.held_path(key)?.ok_or_else(changed_meanwhile)
    }

    fn folder(&self, key: Key) -> Step<Directory> {
        let folder = self.top.descend(&self.path(key)?).doing("open its folder")?;
        let (held, stat) = (self.held(key)?, folder.own_stat().doing("examine its folder")?);
        if !held.is_same_inode(&stat) {
            return Err(changed_meanwhile());
        }
        // A branch's folder may have got its mode in an earlier batch than its files.
        let mode = stat.attributes.mode;
        if let (Some(opened), Directory::Local(folder)) = (&self.opened, &folder)
            && held.claimant.is_some()
            && mode & 0o700 != 0o700
        {
            let own = folder.descend(b"").and_then(|own| set_mode(&own, mode | 0o700).map(|()| own));
            opened.borrow_mut().push((own.doing("open its folder")?, mode));
        }
        Ok(folder)
    }

    fn close_folders(&mut self) {
        for (folder, mode) in self.opened.take().unwrap_or_default().into_inner() {
            // It has just been changed the other way.
            let _ = set_mode(&folder, mode);
        }
    }

    /// Whether the disk has just what the row says. If not, somebody is at work on it.
    fn is_at_rest(&self, held: &Held) -> Result<bool> {
        let stat = self.origin.stat_of(&self.top, held)?;
        Ok(stat.is_some_and(|stat| {
            if stat.is_folder() { held.is_same_inode(&stat) } else { stat.stamp == held.stamp }
        }))
    }
}
