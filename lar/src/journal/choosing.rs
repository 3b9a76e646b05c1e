//! Chooses the changes for the next batch, and the files whose bytes have to go ahead of it. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use prost::Message;

use super::records::{Age, BodyRecord, NameRecord};
use super::sealing::Carriage;
use super::{Demand, Flush, Journal};
use crate::change::Name;
use crate::path::MAX_DEPTH;

/// A change is sent once it has been left alone this long, and longer for a large file,
const REST: Duration = Duration::from_secs(1);
const RESTING_BYTES_PER_SECOND: u64 = 100 << 20;
/// or once it is this old, for each so many bytes. A write to a file that is being sent has it copied.
const MAX_AGE: Duration = Duration::from_secs(20);
const AGEING_BYTES: u64 = 256 << 20;
const RETRY: Duration = Duration::from_secs(30);
/// A batch takes no further change past this size, and carries at most that much content itself.
const MAX_BATCH_BYTES: usize = 256 << 10;
const MAX_INLINE_BYTES: u64 = 64 << 10;
const MAX_PARCELS: usize = 4096;

/// A change that should go now. The least is taken first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Seed {
    /// No flush waits for it.
    is_unawaited: bool,
    /// A flush waits for its name, and none for its bytes.
    name_suffices: bool,
    id: u64,
}

#[derive(Default)]
pub(super) struct Choice {
    /// Of the changes in the batch.
    pub(super) ids: BTreeSet<u64>,
    /// By number: how the files among them get their bytes.
    pub(super) carried: BTreeMap<u64, Carriage>,
    /// By number: the files to make parcels of, each with one of its ids.
    pub(super) to_ship: BTreeMap<u64, u64>,
    /// See [`Plan::pressing`](super::Plan::pressing).
    pub(super) pressing: BTreeSet<u64>,
    batch_bytes: usize,
    inline_bytes: u64,
}

impl Journal {
    pub(super) fn choose(&self, demand: &Demand<'_>) -> Choice {
        let mut choice = Choice::default();
        for seed in self.seeds(demand) {
            let has_room = choice.batch_bytes < MAX_BATCH_BYTES || choice.to_ship.len() < MAX_PARCELS;
            if has_room && !choice.ids.contains(&seed.id) && !self.must_wait(seed.id, demand) {
                self.consider(seed, &mut choice);
            }
        }
        let Choice { to_ship, carried, .. } = &mut choice;
        to_ship.retain(|number, _| carried.get(number).is_none_or(|it| *it == Carriage::Later));
        choice
    }

    fn seeds(&self, demand: &Demand<'_>) -> Vec<Seed> {
        let mut seeds = Vec::new();
        for (id, age, bytes) in self.records.changes() {
            let tried = self.records.names[&id].setback.as_ref().map(|it| it.serial);
            let flushes = || demand.flushes.iter().filter(|flush| tried < Some(flush.serial));
            let for_name = flushes().any(|flush| self.waits_for_name(flush, id));
            let for_body = flushes().any(|flush| self.waits_for_body(flush, id));
            let is_shipped = || self.records.body_of(id).is_some_and(BodyRecord::is_shipped);
            let may_go = demand.is_open && (self.is_due(id, age, bytes, demand.now) || is_shipped());
            if (for_name || for_body || may_go) && !self.is_local(id, demand.is_local) {
                seeds.push(Seed {
                    is_unawaited: !for_name && !for_body,
                    name_suffices: for_name && !for_body,
                    id,
                });
            }
        }
        seeds.sort_unstable();
        seeds
    }

    /// Adds a change to the batch with all that it depends on, unless the bytes of any of that have to go ahead.
    fn consider(&self, seed: Seed, choice: &mut Choice) {
        let is_full = choice.batch_bytes >= MAX_BATCH_BYTES;
        // Once the batch is full, only parcels are left to be found.
        let closure = if is_full { BTreeSet::from([seed.id]) } else { self.closure(seed.id, &choice.ids) };
        let is_alone = || closure.iter().all(|id| *id == seed.id || self.records.names[id].name.is_folder);
        let (mut carried, mut inline_bytes, mut is_ready) = (BTreeMap::new(), choice.inline_bytes, !is_full);
        for record in closure.iter().map(|id| &self.records.names[id]) {
            let number = record.name.number;
            let body = self.records.bodies.get(&number).filter(|it| it.draft.is_some());
            let Some(body) = body.filter(|_| !carried.contains_key(&number)) else { continue };
            if self.shipment_will_do(body) {
                carried.insert(number, Carriage::Shipped);
            } else if body.shipment.is_none() && !is_full && inline_bytes + body.size() <= MAX_INLINE_BYTES {
                inline_bytes += body.size();
                carried.insert(number, Carriage::Inline);
            } else if seed.name_suffices && self.was_made_empty(record, body) && is_alone() {
                carried.insert(number, Carriage::Later);
            } else {
                let is_on_its_way = body.shipment.is_some() && !body.is_shipped();
                if !is_on_its_way && choice.to_ship.len() < MAX_PARCELS {
                    choice.to_ship.insert(number, record.name.id);
                }
                choice.pressing.extend((!seed.is_unawaited).then_some(number));
                is_ready = false;
            }
        }
        if is_ready {
            choice.batch_bytes +=
                closure.iter().map(|id| 3 * self.records.names[id].name.encoded_len()).sum::<usize>();
            choice.ids.extend(closure);
            choice.carried.extend(carried);
            choice.inline_bytes = inline_bytes;
        }
    }

    /// Whether the origin has a state of the file that may be shown under its names: the latest, or one that it has
    /// had since they last changed.
    fn shipment_will_do(&self, body: &BodyRecord) -> bool {
        let Some(shipment) = body.shipment.as_ref().filter(|it| it.content.is_some()) else { return false };
        let changed_names = self.records.numbered(body.body.number).filter(|it| it.name.is_changed());
        Some(&shipment.draft) == body.draft.as_ref()
            || changed_names.map(|it| it.age.latest).max() <= Some(shipment.serial)
    }

    /// Whether a file is new, replaces none, and has been empty under this name. After a restart, nothing tells
    /// whether it was renamed.
    fn was_made_empty(&self, record: &NameRecord, body: &BodyRecord) -> bool {
        record.name.base.is_none()
            && self.victim(&record.name).is_none()
            && (1..=body.age.since).contains(&record.age.latest)
    }

    fn is_due(&self, id: u64, age: Age, bytes: u64, now: Instant) -> bool {
        let record = &self.records.names[&id];
        let is_unstable = self.records.body_of(id).is_some_and(|it| it.is_unstable);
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

    /// A folder's removal comes after those of all that was in it, so that no batch has to hold a whole tree.
    fn must_wait(&self, id: u64, demand: &Demand<'_>) -> bool {
        let is_awaited = |flush: &Flush| flush.object.is_some() && self.waits_for_name(flush, id);
        self.records.names[&id].name.is_removed
            && !demand.flushes.iter().any(is_awaited)
            && self.records.based_in(id).any(|id| {
                self.records.names[&id].name.is_removed && self.records.names[&id].setback.is_none()
            })
    }

    /// The file whose place a name takes.
    pub(super) fn victim(&self, name: &Name) -> Option<&Name> {
        let mut former = self.records.based_at(&name.place).map(|id| &self.records.names[&id].name);
        former.find(|it| it.is_removed && it.id != name.id && !it.is_folder)
    }

    /// The changes that an entry's change cannot be made without, and itself, as far as they are not `chosen`.
    pub(super) fn closure(&self, id: u64, chosen: &BTreeSet<u64>) -> BTreeSet<u64> {
        let (records, mut closure, mut open) = (&self.records, BTreeSet::new(), vec![id]);
        let is_changed = |id: &u64| records.names.get(id).is_some_and(|it| it.name.is_changed());
        while let Some(id) = open.pop() {
            let Some(NameRecord { name, .. }) = records.names.get(&id) else { continue };
            if chosen.contains(&id) || !closure.insert(id) {
                continue;
            }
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
            open.extend(above.take(2 * MAX_DEPTH).filter(|it| is_needed(it)).map(|it| it.id));
        }
        closure
    }
}
