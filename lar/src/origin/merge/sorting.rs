//! Compares each of a batch's changes with the catalog, and decides what is to be done for it.
//!
//! | the branch has | the origin has removed it | has changed its bytes | has moved it |
//! | --- | --- | --- | --- |
//! | changed its bytes | it is made again | both are kept | both are done |
//! | moved it | it stays removed | both are done | the policy picks the name |
//! | removed it | | it stays | it stays |

use std::collections::{BTreeMap, HashSet};

use super::{Merge, Step};
use crate::change::{Batch, Body, Name, Place};
use crate::conflict::Conflict;
use crate::entry::Kind;
use crate::error::Result;
use crate::path::MAX_DEPTH;
use crate::state::{Held, Key};

#[derive(Default)]
pub(super) struct Work<'a> {
    /// The files and symlinks whose rows get a new body.
    pub(super) updates: Vec<&'a Name>,
    pub(super) moves: Vec<&'a Name>,
    /// What has no row to stand for it.
    pub(super) arrivals: Vec<&'a Name>,
    /// Those with attributes to set.
    pub(super) folders: Vec<&'a Name>,
}

impl<'a> Merge<'a> {
    /// By its id, or else by its path if the batch is from another generation.
    pub(super) fn resolve(&mut self, name: &Name, is_current: bool, depth: usize) -> Result<Option<Key>> {
        if let Some(key) = self.keys.get(&name.id) {
            return Ok(Some(*key));
        }
        let Some(base) = name.base.as_ref().filter(|_| depth < 2 * MAX_DEPTH) else { return Ok(None) };
        let held = if is_current {
            self.origin.index.held(Key(name.id as i64))?
        } else {
            let parent = match self.names.get(&base.parent).copied() {
                Some(parent) => self.resolve(parent, false, depth + 1)?,
                None => self.keys.get(&base.parent).copied(),
            };
            parent.map(|parent| self.origin.index.held_at(parent, &base.name)).transpose()?.flatten()
        };
        let is_alike = |held: &Held| match held.node.kind {
            Kind::Folder => name.is_folder,
            Kind::File(_) => name.is_file(),
            Kind::Symlink(_) => !name.is_folder && !name.is_file(),
        };
        let key = held.filter(is_alike).map(|held| held.key);
        self.keys.extend(key.map(|key| (name.id, key)));
        Ok(key)
    }

    pub(super) fn sort(&mut self, batch: &'a Batch) -> Result<Work<'a>> {
        let (mut work, mut names) = (Work::default(), Vec::from_iter(&batch.names));
        // A body goes by a name that stays, if it has one.
        names.sort_by_key(|name| (name.number, name.base.is_none(), name.is_removed));
        for twins in names.chunk_by(|a, b| a.number == b.number) {
            if let Err(snag) = self.sort_body(twins, &mut work) {
                self.refuse(twins[0], snag)?;
                let fate = self.snags[&twins[0].id].clone();
                self.snags.extend(twins.iter().map(|name| (name.id, fate.clone())));
            }
        }
        self.each(&names, |merge, name| merge.sort_name(name, &mut work))?;
        // A file is not given up for one that does not come.
        let coming = HashSet::<u64>::from_iter(work.moves.iter().chain(&work.arrivals).map(|name| name.id));
        let is_in_vain = |name: &&Name| !coming.contains(&name.id) || self.snags.contains_key(&name.id);
        let moved = batch.names.iter().filter(|name| name.is_changed() && !name.is_removed);
        let places = BTreeMap::from_iter(moved.filter(is_in_vain).map(|name| (&name.place, name.id)));
        for (_, victim) in self.leaving.extract_if(|_, it| it.is_removed && places.contains_key(&it.place)) {
            self.snags.extend(self.snags.get(&places[&victim.place]).cloned().map(|fate| (victim.id, fate)));
        }
        Ok(work)
    }

    /// `twins` are the batch's names with one number: the hard links of a file, or else a single name.
    fn sort_body(&mut self, twins: &[&'a Name], work: &mut Work<'a>) -> Step {
        let carrier = twins.iter().find_map(|name| Some((*name, *self.keys.get(&name.id)?)));
        let body = self.bodies.get(&twins[0].number).copied();
        let has_bytes = body.is_some_and(|body| body.draft != 0);
        if twins[0].is_folder && body.is_some() {
            work.folders.push(twins[0]);
        }
        let mut is_lost = true;
        if let Some((name, key)) = carrier {
            let held = self.held(key)?;
            body.map(|body| self.check_body(body, &held)).transpose()?;
            let is_known = |body: &Body| {
                [&body.base, &body.traits].iter().any(|it| held.node.content() == Some(it.content()))
            };
            is_lost = has_bytes && !(body.is_some_and(is_known) && self.is_at_rest(&held)?);
            if is_lost {
                self.keys.remove(&name.id);
                self.rivals.insert(name.id, key);
            } else {
                self.carriers.insert(name.number, key);
                work.updates.extend(body.filter(|_| !name.is_folder).map(|_| name));
            }
        }
        // Without its bytes, a file that has gone cannot be made again.
        let can_be_made =
            !is_lost || has_bytes || (body.is_some() && twins.iter().all(|name| name.base.is_none()));
        let is_arriving = |name: &&&Name| {
            !name.is_removed && !self.keys.contains_key(&name.id) && (has_bytes || name.base.is_none())
        };
        let mut arrivals = Vec::from_iter(twins.iter().filter(is_arriving).filter(|_| can_be_made).copied());
        if arrivals.is_empty() && has_bytes && is_lost {
            // It was written through a hard link that has then been removed.
            arrivals.push(carrier.map_or(twins[0], |it| it.0));
        }
        self.linked.extend(arrivals.first().filter(|_| !is_lost).map(|name| name.number));
        work.arrivals.extend(arrivals);
        Ok(())
    }

    fn sort_name(&mut self, name: &'a Name, work: &mut Work<'a>) -> Step {
        let Some((base, &key)) =
            name.base.as_ref().zip(self.keys.get(&name.id)).filter(|_| name.is_changed())
        else {
            return Ok(());
        };
        let held = self.held(key)?;
        let is_at =
            |place: &Place| self.keys.get(&place.parent) == Some(&held.parent) && place.name == held.name;
        // An earlier attempt may have put it out of another's way.
        let aside = Conflict::parse(&held.name)
            .filter(|it| it.site == self.terms.own_name && it.original == base.name);
        let is_at_base =
            is_at(base) || (aside.is_some() && self.keys.get(&base.parent) == Some(&held.parent));
        let is_leaving = match &held.node.kind {
            _ if !name.is_removed => {
                !is_at(&name.place)
                    && (is_at_base || self.branch_wins(name.time, held.stamp.change_key().into()))
            }
            _ if !is_at_base => false,
            Kind::File(file) => file.content == name.seen.content() && self.is_at_rest(&held)?,
            Kind::Symlink(target) => *target == name.target && self.is_at_rest(&held)?,
            Kind::Folder => true,
        };
        if is_leaving {
            self.check_unlink(&name.author, &held)?;
            self.leaving.insert(key, name);
            work.moves.extend((!name.is_removed).then_some(name));
        }
        Ok(())
    }
}
