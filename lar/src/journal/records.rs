//! A journal's records in memory, and the ways to find them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::Draft;
use crate::browse::TOP_INODE;
use crate::change::{Body, Name, Place, Traits};
use crate::content::Content;
use crate::path::{MAX_DEPTH, join};

/// When a record's unsent changes were made, by the journal's serial numbers and by the clock.
#[derive(Clone, Copy)]
pub(super) struct Age {
    pub(super) since: u64,
    pub(super) latest: u64,
    pub(super) first: Instant,
    pub(super) last: Instant,
}

impl Age {
    pub(super) fn new(serial: u64) -> Self {
        let now = Instant::now();
        Self { since: serial, latest: serial, first: now, last: now }
    }

    pub(super) fn and(self, other: Self) -> Self {
        let (since, first) = (self.since.min(other.since), self.first.min(other.first));
        Self { since, first, latest: self.latest.max(other.latest), last: self.last.max(other.last) }
    }

    /// Once all up to `serial` has been sent.
    pub(super) fn after(self, serial: u64) -> Self {
        Self { since: self.since.max(serial + 1).min(self.latest), first: self.last, ..self }
    }
}

/// A refusal by the origin.
pub(super) struct Setback {
    pub(super) reason: String,
    /// Of the attempt.
    pub(super) serial: u64,
    pub(super) time: Instant,
}

pub(super) struct NameRecord {
    pub(super) name: Name,
    pub(super) age: Age,
    /// It is in the sealed batch, and not as an anchor.
    pub(super) is_sealed: bool,
    pub(super) setback: Option<Setback>,
}

impl NameRecord {
    pub(super) fn new(name: Name, serial: u64) -> Self {
        Self { name, age: Age::new(serial), is_sealed: false, setback: None }
    }

    /// Whether it has its place from here, and not from the catalog.
    pub(super) fn overrides(&self) -> bool {
        self.is_sealed || self.name.is_changed()
    }
}

/// One state of a file, on its way to the origin ahead of its batch.
pub(super) struct Shipment {
    pub(super) draft: Draft,
    pub(super) traits: Traits,
    pub(super) serial: u64,
    /// Present once the origin has it all.
    pub(super) content: Option<Content>,
}

pub(super) struct BodyRecord {
    pub(super) body: Body,
    pub(super) draft: Option<Draft>,
    pub(super) age: Age,
    /// Its ctime.
    pub(super) changed: i64,
    /// It has writes that nobody has asked to be made stable, so more are likely.
    pub(super) is_unstable: bool,
    pub(super) shipment: Option<Shipment>,
}

impl BodyRecord {
    pub(super) fn new(body: Body, draft: Option<Draft>, serial: u64) -> Self {
        Self { body, draft, age: Age::new(serial), changed: super::now(), is_unstable: false, shipment: None }
    }

    pub(super) fn size(&self) -> u64 {
        self.draft.as_ref().map_or(0, Draft::size)
    }

    pub(super) fn is_shipped(&self) -> bool {
        self.shipment.as_ref().is_some_and(|shipment| shipment.content.is_some())
    }

    fn stored_bytes(&self) -> u64 {
        self.draft.as_ref().map_or(0, Draft::stored_bytes)
    }
}

/// A record is taken out to be changed, and put back, which keeps the indexes and the sum of bytes true.
#[derive(Default)]
pub(super) struct Records {
    pub(super) names: BTreeMap<u64, NameRecord>,
    pub(super) bodies: BTreeMap<u64, BodyRecord>,
    pub(super) stored_bytes: u64,
    /// The ids in the sealed batch. What it says may become the base of a name that has moved on since.
    pub(super) in_batch: BTreeSet<u64>,
    /// Each with an id. The first two have only what is not removed.
    by_place: BTreeSet<(Place, u64)>,
    by_parent: BTreeSet<(u64, u64)>,
    by_base: BTreeSet<(Place, u64)>,
    by_number: BTreeSet<(u64, u64)>,
    /// What the disk has yet to hear of: ids, numbers, and the drafts that it may name and should not.
    pub(super) unsaved_names: BTreeSet<u64>,
    pub(super) unsaved_bodies: BTreeSet<u64>,
    pub(super) retired: Vec<Draft>,
}

fn within(index: &BTreeSet<(u64, u64)>, key: u64, after: u64) -> impl Iterator<Item = u64> {
    index.range((key, after.saturating_add(1))..=(key, u64::MAX)).map(|it| it.1)
}

fn at<'a>(index: &'a BTreeSet<(Place, u64)>, place: &Place) -> impl Iterator<Item = u64> + use<'a> {
    index.range((place.clone(), 0)..=(place.clone(), u64::MAX)).map(|it| it.1)
}

fn beyond(index: &BTreeSet<(Place, u64)>, Place { parent, name }: Place) -> impl Iterator<Item = u64> {
    index
        .range((Place { parent, name }, u64::MAX)..)
        .take_while(move |it| it.0.parent == parent)
        .map(|it| it.1)
}

impl Records {
    pub(super) fn put_name(&mut self, record: NameRecord) {
        let Name { id, number, base, place, is_removed, .. } = &record.name;
        if *id != TOP_INODE {
            if !is_removed {
                self.by_place.insert((place.clone(), *id));
                self.by_parent.insert((place.parent, *id));
            }
            self.by_base.extend(base.clone().map(|base| (base, *id)));
        }
        self.by_number.insert((*number, *id));
        self.unsaved_names.insert(*id);
        self.names.insert(*id, record);
    }

    pub(super) fn take_name(&mut self, id: u64) -> Option<NameRecord> {
        let record = self.names.remove(&id)?;
        let Name { number, base, place, .. } = &record.name;
        self.by_place.remove(&(place.clone(), id));
        self.by_parent.remove(&(place.parent, id));
        if let Some(base) = base {
            self.by_base.remove(&(base.clone(), id));
        }
        self.by_number.remove(&(*number, id));
        self.unsaved_names.insert(id);
        Some(record)
    }

    pub(super) fn change_name(&mut self, id: u64, change: impl FnOnce(&mut NameRecord)) {
        if let Some(mut record) = self.take_name(id) {
            change(&mut record);
            self.put_name(record);
        }
    }

    pub(super) fn put_body(&mut self, mut record: BodyRecord) {
        record.body.draft = record.draft.as_ref().map_or(0, Draft::id);
        self.stored_bytes += record.stored_bytes();
        self.unsaved_bodies.insert(record.body.number);
        self.bodies.insert(record.body.number, record);
    }

    pub(super) fn take_body(&mut self, number: u64) -> Option<BodyRecord> {
        let record = self.bodies.remove(&number)?;
        self.stored_bytes -= record.stored_bytes();
        self.unsaved_bodies.insert(number);
        Some(record)
    }

    pub(super) fn drop_body(&mut self, number: u64) {
        let draft = self.take_body(number).and_then(|record| record.draft);
        self.retired.extend(draft);
    }

    /// Of an entry that has a record.
    pub(super) fn body_of(&self, id: u64) -> Option<&BodyRecord> {
        self.bodies.get(&self.names[&id].name.number)
    }

    pub(super) fn has_draft(&self, number: u64) -> bool {
        self.bodies.get(&number).is_some_and(|record| record.draft.is_some())
    }

    pub(super) fn placed_at(&self, place: &Place) -> impl Iterator<Item = u64> + use<'_> {
        at(&self.by_place, place)
    }

    pub(super) fn based_at(&self, place: &Place) -> impl Iterator<Item = u64> + use<'_> {
        at(&self.by_base, place)
    }

    /// In the order of their ids.
    pub(super) fn placed_in(&self, folder: u64, after: u64) -> impl Iterator<Item = u64> {
        within(&self.by_parent, folder, after)
    }

    /// In the order of their names.
    pub(super) fn placed_beyond(&self, place: Place) -> impl Iterator<Item = u64> {
        beyond(&self.by_place, place)
    }

    pub(super) fn based_in(&self, folder: u64) -> impl Iterator<Item = u64> {
        beyond(&self.by_base, Place { parent: folder, name: Vec::new() })
    }

    pub(super) fn numbered(&self, number: u64) -> impl Iterator<Item = &NameRecord> {
        within(&self.by_number, number, 0).map(|id| &self.names[&id])
    }

    /// Whether a record's number stands, whatever links the origin has made or removed meanwhile.
    pub(super) fn keeps_number(&self, id: u64) -> bool {
        self.names.get(&id).is_some_and(|it| it.overrides() || self.bodies.contains_key(&it.name.number))
    }

    /// Each name that has something to send, with the age and the bytes of that.
    pub(super) fn changes(&self) -> impl Iterator<Item = (u64, Age, u64)> {
        self.names.iter().filter_map(|(id, record)| {
            let body = self.bodies.get(&record.name.number);
            let own = record.name.is_changed().then_some(record.age);
            let age = own.into_iter().chain(body.map(|body| body.age)).reduce(Age::and)?;
            Some((*id, age, body.map_or(0, BodyRecord::size)))
        })
    }

    pub(super) fn path(&self, mut id: u64) -> Vec<u8> {
        let mut path = Vec::new();
        for _ in 0..2 * MAX_DEPTH {
            let Some(record) = self.names.get(&id).filter(|_| id != TOP_INODE) else { break };
            (path, id) = (join(&record.name.place.name, &path), record.name.place.parent);
        }
        path
    }

    /// Drops these, and the folders above them in turn, as far as they are anchors that hold nothing.
    pub(super) fn prune(&mut self, mut ids: Vec<u64>) {
        while let Some(id) = ids.pop() {
            let Some(Name { number, .. }) = self.names.get(&id).map(|it| &it.name) else { continue };
            let is_needed = self.bodies.contains_key(number)
                || self.in_batch.contains(&id)
                || self.numbered(*number).any(NameRecord::overrides)
                || self.placed_in(id, 0).chain(self.based_in(id)).next().is_some();
            if let Some(record) = (!is_needed).then(|| self.take_name(id)).flatten() {
                ids.extend(
                    record.name.parents().chain(self.numbered(record.name.number).map(|it| it.name.id)),
                );
            }
        }
    }
}
