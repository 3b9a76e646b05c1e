//! Takes in the origin's answer to a batch. What was sent becomes the base of whatever has been changed since.

use std::collections::HashMap;
use std::time::Instant;

use super::records::Setback;
use super::{Journal, Refusal, Sealed};
use crate::browse::TOP_INODE;
use crate::catalog::Reports;
use crate::change::{Body, Fate, Name, Settlement};
use crate::error::Result;
use crate::path::{escape, printable};

impl Journal {
    /// Until its fate is taken, a change to this entry that the origin refuses is taken back, and its new name gives
    /// way to any that the origin has.
    pub fn await_fate(&mut self, id: u64) {
        self.awaited.insert(id, None);
    }

    pub fn take_fate(&mut self, id: u64) -> Option<Refusal> {
        self.awaited.remove(&id).flatten()
    }

    /// The origin has refused the sealed batch as a whole.
    pub fn on_refusal(&mut self, reason: &str) {
        let (serial, time) = (self.serial, Instant::now());
        let setback = || Some(Setback { reason: reason.into(), serial, time });
        self.records.names.values_mut().for_each(|record| record.setback = setback());
    }

    /// Likewise the parcels of some files.
    pub fn on_refusal_of(&mut self, numbers: &[u64], reason: &str) {
        let (serial, time) = (self.serial, Instant::now());
        let named = numbers.iter().flat_map(|number| self.records.numbered(*number));
        for id in Vec::from_iter(named.map(|it| it.name.id)) {
            let setback = Setback { reason: reason.into(), serial, time };
            self.records.names.entry(id).and_modify(|record| record.setback = Some(setback));
        }
    }

    /// Call it once the catalog here has reached the settlement's cursor.
    pub fn settle(&mut self, settlement: &Settlement) -> Result<()> {
        let Some(sealed) = self.sealed.take() else { return Ok(()) };
        self.sequence = self.sequence.max(settlement.sequence.min(u64::MAX / 2));
        self.records.in_batch.clear();
        let batch = &sealed.batch;
        for body in &batch.bodies {
            if let Some(record) = self.records.bodies.get_mut(&body.number) {
                record.shipment.take_if(|shipment| shipment.draft.id() == body.draft);
            }
        }
        self.apply_fates(&sealed, &settlement.fates);
        let mut left = Vec::from_iter(batch.names.iter().map(|name| name.id));
        for name in &batch.names {
            // The origin has not made it, and it has been removed here meanwhile.
            if self.records.names.get(&name.id).is_some_and(|it| it.name.is_removed && it.name.base.is_none())
            {
                left.extend(self.records.take_name(name.id).map(|it| it.name.place.parent));
            }
        }
        self.records.prune(left);
        if settlement.cursor.generation == self.generation {
            for (name, fate) in batch.names.iter().zip(&settlement.fates).filter(|it| it.1.id != 0) {
                self.renumber(name.id, fate);
            }
            self.records.prune(settlement.fates.iter().map(|fate| fate.id).collect());
        }
        let records = &self.records;
        self.touched.retain(|id, _| records.names.contains_key(id) || *id == TOP_INODE);
        self.save_sealed()
    }

    /// For the names that were sent as changes, and not as anchors.
    fn apply_fates(&mut self, sealed: &Sealed, fates: &[Fate]) {
        let was_sent = |name: &Name| self.records.names.get(&name.id).is_some_and(|record| record.is_sealed);
        let sent = Vec::from_iter(sealed.batch.names.iter().zip(fates).filter(|(name, _)| was_sent(name)));
        self.records.names.values_mut().for_each(|record| record.is_sealed = false);
        let refused = || sent.iter().filter(|(_, fate)| !fate.refusal.is_empty());
        let mut made_bodies =
            HashMap::<_, _>::from_iter(sealed.batch.bodies.iter().map(|body| (body.number, body)));
        for (name, _) in refused().filter(|(_, fate)| !fate.has_body) {
            made_bodies.remove(&name.number);
        }
        for (name, fate) in &sent {
            if fate.refusal.is_empty() {
                self.accept_name(name, sealed.serial);
            }
            if let Some(body) = made_bodies.remove(&name.number) {
                if body.draft != 0 && name.base.is_some() {
                    self.accepted.add(body.base.content(), body.traits.content());
                }
                self.accept_body(body, sealed);
            }
        }
        refused().for_each(|(name, fate)| self.reject(name, fate, sealed.serial));
    }

    fn accept_name(&mut self, sent: &Name, serial: u64) {
        if sent.is_removed {
            self.records.take_name(sent.id);
        }
        self.records.change_name(sent.id, |record| {
            (record.name.base, record.setback) = (Some(sent.place.clone()), None);
            record.age = record.age.after(serial);
            if record.name.is_removed {
                record.name.place = sent.place.clone();
            }
            record.name.has_replaced &= record.name.place != sent.place;
        });
    }

    fn accept_body(&mut self, sent: &Body, sealed: &Sealed) {
        for id in Vec::from_iter(self.records.numbered(sent.number).map(|it| it.name.id)) {
            self.records.change_name(id, |record| record.name.seen = sent.traits.clone());
        }
        let Some(mut record) = self.records.take_body(sent.number) else { return };
        record.body.base = sent.traits.clone();
        if record.body.draft == sent.draft {
            self.records.retired.extend(record.draft.take());
        }
        if record.draft.is_some() || !record.body.traits.has_attributes_of(&sent.traits) {
            record.age = record.age.after(sealed.serials.get(&sent.number).copied().unwrap_or(sealed.serial));
            self.records.put_body(record);
        }
    }

    /// Takes a refused change back if that loses nothing, and otherwise keeps it to be sent again.
    fn reject(&mut self, sent: &Name, fate: &Fate, serial: u64) {
        let (id, reason) = (sent.id, printable(&fate.refusal));
        let Some(record) = self.records.names.get(&id) else { return };
        let has_data = self
            .records
            .bodies
            .get(&sent.number)
            .is_some_and(|it| it.size() > 0 || (it.draft.is_some() && sent.base.is_some()));
        let holds_nothing = !has_data && self.records.placed_in(id, 0).next().is_none();
        let is_awaited = self.awaited.contains_key(&id);
        let is_replaced =
            record.name.is_removed && self.records.placed_at(&record.name.place).next().is_some();
        let is_undone = match record.name.base {
            _ if record.name.has_replaced || is_replaced => false,
            None => is_awaited && holds_nothing,
            Some(_) => !has_data && (is_awaited || fate.is_denied),
        };
        if !is_undone {
            // A name that was taken is sent again at once, and then makes a conflict.
            if fate.is_taken {
                self.awaited.remove(&id);
            }
            let would_fare_alike = !fate.is_taken || sent.is_removed;
            let setback = would_fare_alike.then(|| Setback { reason, serial, time: Instant::now() });
            return self.records.change_name(id, |record| record.setback = setback);
        }
        let refusal = match fate {
            Fate { is_taken: true, .. } if sent.is_removed => Refusal::NotEmpty,
            Fate { is_taken: true, .. } => Refusal::Exists,
            Fate { is_denied: true, .. } => Refusal::Denied,
            _ => Refusal::Failed(reason.clone()),
        };
        if is_awaited {
            self.awaited.insert(id, Some(refusal));
        } else {
            if self.undone.is_full() {
                self.undone = Reports::default();
            }
            self.undone.add(&escape(&self.records.path(id)), &format!("taken back: {reason}"));
        }
        self.undo(id);
    }

    /// Gives up the unsent changes to a path and all beneath it, and counts them. `None` while some are being sent.
    pub fn discard(&mut self, path: &[u8]) -> Result<Option<usize>> {
        let beneath = [path, b"/"].concat();
        let is_meant = |id: &u64| {
            let own = self.records.path(*id);
            path.is_empty() || own == path || own.starts_with(&beneath)
        };
        let ids = Vec::from_iter(self.records.changes().map(|it| it.0).filter(is_meant));
        match ids.iter().map(|id| &self.records.names[id]).find(|record| record.is_sealed) {
            Some(record) if record.setback.is_none() => return Ok(None),
            // The origin refuses the whole batch, perhaps for good.
            Some(_) => self.settle(&Settlement::default())?,
            None => {}
        }
        ids.iter().for_each(|id| self.undo(*id));
        self.records.prune(self.records.names.keys().copied().collect());
        self.undone = Reports::default();
        self.save().map(|()| Some(ids.len()))
    }

    fn undo(&mut self, id: u64) {
        let Some(mut record) = self.records.take_name(id) else { return };
        self.touched.extend(record.name.parents().map(|parent| (parent, super::now())));
        let (number, parent) = (record.name.number, record.name.place.parent);
        if let Some(base) = record.name.base.clone() {
            (record.name.place, record.name.is_removed, record.setback) = (base, false, None);
            self.records.drop_body(number);
            self.records.put_name(record);
        } else if self.records.numbered(number).next().is_none() {
            self.records.drop_body(number);
        }
        self.records.prune(vec![id, parent]);
    }

    /// What is left of an entry's changes goes on under the numbers that the origin has for it. If other changes have
    /// those already, it stays as it is, and the origin takes it for a conflict.
    fn renumber(&mut self, id: u64, fate: &Fate) {
        let records = &mut self.records;
        let Some(&Name { number, is_removed, .. }) = records.names.get(&id).map(|it| &it.name) else {
            return;
        };
        let is_taken = (fate.id != id && records.names.get(&fate.id).is_some_and(|it| it.name.is_changed()))
            || (fate.number != number
                && records.bodies.contains_key(&fate.number)
                && (is_removed || records.bodies.contains_key(&number)));
        if is_taken {
            return;
        }
        let Some(mut record) = records.take_name(id) else { return };
        records.take_name(fate.id);
        (record.name.id, record.name.number, record.name.version) = (fate.id, fate.number, fate.version);
        records.put_name(record);
        if let Some(mut body) = records.take_body(number) {
            (body.body.number, body.shipment) = (fate.number, None);
            records.put_body(body);
        }
        for twin in Vec::from_iter(records.numbered(number).map(|it| it.name.id)) {
            records.change_name(twin, |it| (it.name.number, it.name.version) = (fate.number, fate.version));
        }
        for child in Vec::from_iter(records.placed_in(id, 0).chain(records.based_in(id))) {
            records.change_name(child, |record| {
                let places = record.name.base.iter_mut().chain([&mut record.name.place]);
                places.filter(|place| place.parent == id).for_each(|place| place.parent = fate.id);
            });
        }
    }
}
