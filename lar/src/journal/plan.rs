//! Chooses what to send next.
//!
//! Content goes ahead in [parcels](Parcel), which hold nothing up. Names go in one batch at a time, together with all
//! that they depend on, and only once their content is at the origin or is small enough to go along.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use prost::Message;

use super::records::{Age, BodyRecord, Shipment};
use super::sealing::{Carriage, Sealed};
use super::{Draft, Journal};
use crate::change::{Name, brood_of};
use crate::content::Content;
use crate::error::Result;

/// A change is sent once it has been left alone this long, and longer for a large file,
const REST: Duration = Duration::from_secs(1);
const RESTING_BYTES_PER_SECOND: u64 = 100 << 20;
/// or once it is this old, for each so many bytes. A write to a file that is being sent has it copied.
const MAX_AGE: Duration = Duration::from_secs(20);
const AGEING_BYTES: u64 = 256 << 20;
const RETRY: Duration = Duration::from_secs(30);
const SPARE_TIME: Duration = Duration::from_secs(60);
/// A batch takes no further change past this size, and carries at most that much content itself.
const MAX_BATCH_BYTES: usize = 256 << 10;
const MAX_INLINE_BYTES: u64 = 64 << 10;
const MAX_PARCELS: usize = 4096;

/// Somebody waits until what has been changed so far is at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flush {
    /// A number or a brood. With `None`, everything.
    pub object: Option<u64>,
    /// Of a file that is larger, only the name need go.
    pub max_bytes: u64,
    serial: u64,
}

pub struct Demand<'a> {
    pub flushes: &'a [Flush],
    /// Whether what is merely due may go too.
    pub is_open: bool,
    /// Whether a new file or folder with this path stays at this site.
    pub is_local: &'a dyn Fn(&[u8], bool) -> bool,
    pub now: Instant,
}

/// One state of a file, to be put in the origin's inbox.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub number: u64,
    pub draft: Draft,
    /// What it replaces.
    pub like: Option<Content>,
    pub path: Vec<u8>,
}

#[derive(Default)]
pub struct Plan {
    /// Report on each with [`Journal::on_shipped`].
    pub parcels: Vec<Parcel>,
    /// The numbers of the parcels, new or not, that a flush waits for.
    pub pressing: BTreeSet<u64>,
    /// Send it until there is an answer, and [settle](Journal::settle) that.
    pub sealed: Option<Sealed>,
}

impl Flush {
    fn covers(&self, number: u64) -> bool {
        self.object.is_none_or(|object| object == number || Some(object) == brood_of(number))
    }
}

impl Journal {
    pub fn flush(&mut self, object: Option<u64>, max_bytes: u64) -> Flush {
        self.serial += 1;
        Flush { object, max_bytes, serial: self.serial }
    }

    /// `None` while it is unfinished. Otherwise it gives the first of the origin's refusals, if there is one.
    pub fn outcome(
        &self,
        flush: &Flush,
        is_local: &dyn Fn(&[u8], bool) -> bool,
    ) -> Option<Result<(), String>> {
        let mut outcome = Ok(());
        for (&id, record) in &self.records.names {
            if self.needs(flush, id) != (false, false) && !self.is_local(id, is_local) {
                outcome = outcome.and(Err(record
                    .setback
                    .as_ref()
                    .filter(|it| it.serial >= flush.serial)?
                    .reason
                    .clone()));
            }
        }
        Some(outcome)
    }

    /// The bytes that have to cross before an entry's new name can.
    pub fn weight(&self, id: u64) -> u64 {
        let bodies = self
            .closure(id, &BTreeSet::new())
            .into_iter()
            .filter_map(|id| self.records.bodies.get(&self.records.names[&id].name.number));
        bodies.map(BodyRecord::size).sum()
    }

    /// Whether a flush waits for an entry's name, and for its body.
    fn needs(&self, flush: &Flush, id: u64) -> (bool, bool) {
        let record = &self.records.names[&id];
        let is_own = flush.covers(record.name.number);
        let is_concerned = is_own || record.name.parents().any(|parent| flush.covers(parent));
        let body = || self.records.bodies.get(&record.name.number);
        (
            is_concerned && record.overrides() && record.age.since <= flush.serial,
            is_own && body().is_some_and(|it| it.age.since <= flush.serial && it.size() <= flush.max_bytes),
        )
    }

    pub(super) fn is_local(&self, id: u64, is_local: &dyn Fn(&[u8], bool) -> bool) -> bool {
        let record = &self.records.names[&id];
        let is_new =
            self.records.numbered(record.name.number).all(|it| it.name.base.is_none() && !it.is_sealed);
        is_new && is_local(&self.records.path(id), record.name.is_folder)
    }

    fn is_due(&self, id: u64, age: Age, bytes: u64, now: Instant) -> bool {
        let record = &self.records.names[&id];
        let is_unstable = self.records.bodies.get(&record.name.number).is_some_and(|it| it.is_unstable);
        // Whoever puts a file in another's place has finished it.
        let rest = match self.victim(&record.name) {
            Some(_) if record.age.latest == age.latest => Duration::ZERO,
            _ => MAX_AGE.min(REST + Duration::from_secs(bytes / RESTING_BYTES_PER_SECOND)),
        };
        let is_ripe = (!is_unstable && now >= age.last + rest)
            || now >= age.last + MAX_AGE
            || now >= age.first + MAX_AGE * (bytes / AGEING_BYTES).clamp(1, 1 << 16) as u32;
        is_ripe && record.setback.as_ref().is_none_or(|setback| now >= setback.time + RETRY)
    }

    /// The file whose place a name takes.
    fn victim(&self, name: &Name) -> Option<&Name> {
        let former = self.records.based_at(&name.place).map(|id| &self.records.names[&id].name);
        former.into_iter().find(|it| it.is_removed && it.id != name.id && !it.is_folder)
    }

    /// The changes that an entry's change cannot be made without, and itself, as far as they are not `chosen`.
    fn closure(&self, id: u64, chosen: &BTreeSet<u64>) -> BTreeSet<u64> {
        let (records, mut closure, mut open) = (&self.records, BTreeSet::new(), vec![id]);
        let is_changed = |id: &u64| records.names.get(id).is_some_and(|it| it.name.is_changed());
        while let Some(id) = open.pop() {
            let Some(name) = records
                .names
                .get(&id)
                .map(|it| &it.name)
                .filter(|_| !chosen.contains(&id) && closure.insert(id))
            else {
                continue;
            };
            open.extend(records.numbered(name.number).map(|it| it.name.id));
            if name.is_removed {
                open.extend(records.based_in(id).filter(is_changed));
                // So that no file is gone before the one that replaces it is there.
                open.extend(records.placed_at(&name.place).filter(|id| !name.is_folder && is_changed(id)));
                continue;
            }
            open.extend(records.based_at(&name.place).filter(|id| name.is_changed() && is_changed(id)));
            // A folder may be moving into what used to be beneath it.
            let is_needed = |above: &Name| above.base.is_none() || (name.is_folder && above.is_changed());
            let above = std::iter::successors(records.names.get(&name.place.parent), |it| {
                records.names.get(&it.name.place.parent)
            });
            let above = above.map(|it| &it.name).take_while(|it| it.parents().next().is_some());
            open.extend(above.take(2 * crate::path::MAX_DEPTH).filter(|it| is_needed(it)).map(|it| it.id));
        }
        closure
    }

    pub fn plan(&mut self, demand: &Demand<'_>) -> Result<Plan> {
        self.spares.retain(|_, spare| demand.now < spare.2 + SPARE_TIME);
        let mut plan = Plan { sealed: self.sealed.clone(), ..Plan::default() };
        if plan.sealed.is_some() {
            // It may be that saving it has failed.
            return self.save_sealed().map(|()| plan);
        }
        if !demand.is_open && demand.flushes.is_empty() {
            return Ok(plan);
        }
        // Each with whether a flush waits for it, and whether its bytes are wanted.
        let mut seeds = Vec::new();
        for (id, age, bytes) in self.records.changes() {
            let tried = self.records.names[&id].setback.as_ref().map(|it| it.serial);
            let needs =
                demand.flushes.iter().filter(|it| tried < Some(it.serial)).map(|flush| self.needs(flush, id));
            let (name, body) = needs.fold((false, false), |all, one| (all.0 || one.0, all.1 || one.1));
            let is_due = demand.is_open && self.is_due(id, age, bytes, demand.now);
            let is_shipped = || {
                self.records
                    .bodies
                    .get(&self.records.names[&id].name.number)
                    .is_some_and(BodyRecord::is_shipped)
            };
            if (name || body || is_due || (demand.is_open && is_shipped()))
                && !self.is_local(id, demand.is_local)
            {
                seeds.push((!(name || body), name && !body, id));
            }
        }
        seeds.sort_unstable();
        let (mut chosen, mut carried, mut to_ship) = (BTreeSet::new(), BTreeMap::new(), BTreeMap::new());
        let (mut batch_bytes, mut inline_bytes) = (0, 0);
        for (is_unawaited, name_suffices, id) in seeds {
            let is_full = batch_bytes >= MAX_BATCH_BYTES;
            if chosen.contains(&id) || (is_full && to_ship.len() >= MAX_PARCELS) || self.must_wait(id, demand)
            {
                continue;
            }
            // Once the batch is full, only parcels are left to be found.
            let closure = if is_full { BTreeSet::from([id]) } else { self.closure(id, &chosen) };
            let (mut carriages, mut inlined, mut is_ready) = (BTreeMap::new(), inline_bytes, !is_full);
            for record in closure.iter().map(|id| &self.records.names[id]) {
                let number = record.name.number;
                let Some(body) = self.records.bodies.get(&number).filter(|it| it.draft.is_some()) else {
                    continue;
                };
                let named = self
                    .records
                    .numbered(number)
                    .filter(|it| it.name.is_changed())
                    .map(|it| it.age.latest)
                    .max();
                // It has been empty under this name. After a restart, nothing tells whether it was renamed.
                let was_made_here = (1..=body.age.since).contains(&record.age.latest);
                let is_plain =
                    record.name.base.is_none() && self.victim(&record.name).is_none() && was_made_here;
                let carriage = match &body.shipment {
                    _ if carriages.contains_key(&number) => continue,
                    Some(it)
                        if it.content.is_some()
                            && (Some(&it.draft) == body.draft.as_ref() || named <= Some(it.serial)) =>
                    {
                        Carriage::Shipped
                    }
                    None if !is_full && inlined + body.size() <= MAX_INLINE_BYTES => Carriage::Inline,
                    _ if name_suffices
                        && is_plain
                        && closure.iter().all(|it| *it == id || self.records.names[it].name.is_folder) =>
                    {
                        Carriage::Later
                    }
                    shipment => {
                        if shipment.as_ref().is_none_or(|it| it.content.is_some())
                            && to_ship.len() < MAX_PARCELS
                        {
                            to_ship.insert(number, record.name.id);
                        }
                        plan.pressing.extend((!is_unawaited).then_some(number));
                        is_ready = false;
                        continue;
                    }
                };
                inlined += if carriage == Carriage::Inline { body.size() } else { 0 };
                carriages.insert(number, carriage);
            }
            if is_ready {
                batch_bytes +=
                    closure.iter().map(|id| 3 * self.records.names[id].name.encoded_len()).sum::<usize>();
                chosen.extend(closure);
                carried.extend(carriages);
                inline_bytes = inlined;
            }
        }
        to_ship.retain(|number, _| carried.get(number).is_none_or(|it| *it == Carriage::Later));
        if chosen.is_empty() {
            // Anchors from before and after a move at the origin may be left, and may even hold each other.
            if self.records.changes().next().is_none() {
                for id in Vec::from_iter(self.records.names.keys().copied()) {
                    self.records.take_name(id);
                }
                self.save()?;
            }
        } else {
            let sealed = self.assemble(&chosen, &carried)?;
            self.seal(sealed);
            self.save_sealed()?;
        }
        plan.parcels = to_ship.into_iter().filter_map(|(number, id)| self.pack(number, id)).collect();
        Ok(Plan { sealed: self.sealed.clone(), ..plan })
    }

    /// A folder's removal comes after those of all that was in it, so that no batch has to hold a whole tree.
    fn must_wait(&self, id: u64, demand: &Demand<'_>) -> bool {
        let is_awaited = |flush: &Flush| flush.object.is_some() && self.needs(flush, id).0;
        self.records.names[&id].name.is_removed
            && !demand.flushes.iter().any(is_awaited)
            && self.records.based_in(id).any(|id| {
                self.records.names[&id].name.is_removed && self.records.names[&id].setback.is_none()
            })
    }

    fn pack(&mut self, number: u64, id: u64) -> Option<Parcel> {
        let victim = self.victim(&self.records.names[&id].name).map(|victim| victim.seen.content());
        let (path, record) = (self.records.path(id), self.records.bodies.get_mut(&number)?);
        let draft = record.draft.clone().inspect(Draft::freeze)?;
        let like = [record.body.base.content()].into_iter().chain(victim).find(|content| content.size > 0);
        let traits = record.body.traits.clone();
        record.shipment = Some(Shipment { draft: draft.clone(), traits, serial: self.serial, content: None });
        Some(Parcel { number, draft, like, path })
    }

    /// With `None`, it has not arrived, and is to be sent again.
    pub fn on_shipped(&mut self, parcel: &Parcel, content: Option<Content>) {
        let is_wanted = self.is_wanted(parcel);
        if let Some(record) = self.records.bodies.get_mut(&parcel.number).filter(|_| is_wanted) {
            record.shipment =
                record.shipment.take().filter(|_| content.is_some()).map(|it| Shipment { content, ..it });
        }
    }

    /// Whether anything is still to be gained by sending a parcel.
    pub fn is_wanted(&self, parcel: &Parcel) -> bool {
        let shipment = self.records.bodies.get(&parcel.number).and_then(|it| it.shipment.as_ref());
        shipment.is_some_and(|it| it.draft == parcel.draft)
    }
}

impl BodyRecord {
    fn is_shipped(&self) -> bool {
        self.shipment.as_ref().is_some_and(|shipment| shipment.content.is_some())
    }
}
