//! What a journal has to send next, and who waits for it.
//!
//! Content goes ahead in [parcels](Parcel), which hold nothing up. Names go in one batch at a time, together with all
//! that they depend on, and only once their content is at the origin or is small enough to go along.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::choosing::Choice;
use super::records::{BodyRecord, Shipment};
use super::sealing::Sealed;
use super::{Draft, Journal};
use crate::change::brood_of;
use crate::content::Content;
use crate::error::Result;

/// A copy that no write has taken up by then is dropped.
const COPY_TIME: Duration = Duration::from_secs(60);

/// Somebody waits until what has been changed so far is at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flush {
    /// A number or a brood. With `None`, everything.
    pub object: Option<u64>,
    /// Of a file that is larger, only the name need go.
    pub max_bytes: u64,
    pub(super) serial: u64,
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
            let is_awaited = self.waits_for_name(flush, id) || self.waits_for_body(flush, id);
            if is_awaited && !self.is_local(id, is_local) {
                let setback = record.setback.as_ref().filter(|it| it.serial >= flush.serial)?;
                outcome = outcome.and(Err(setback.reason.clone()));
            }
        }
        Some(outcome)
    }

    /// The bytes that have to cross before an entry's new name can.
    pub fn weight(&self, id: u64) -> u64 {
        let bodies = self.closure(id, &BTreeSet::new()).into_iter().filter_map(|id| self.records.body_of(id));
        bodies.map(BodyRecord::size).sum()
    }

    pub(super) fn waits_for_name(&self, flush: &Flush, id: u64) -> bool {
        let record = &self.records.names[&id];
        let is_concerned =
            flush.covers(record.name.number) || record.name.parents().any(|it| flush.covers(it));
        is_concerned && record.overrides() && record.age.since <= flush.serial
    }

    pub(super) fn waits_for_body(&self, flush: &Flush, id: u64) -> bool {
        let number = self.records.names[&id].name.number;
        let is_awaited = |body: &BodyRecord| body.age.since <= flush.serial && body.size() <= flush.max_bytes;
        flush.covers(number) && self.records.bodies.get(&number).is_some_and(is_awaited)
    }

    /// Whether an entry stays at this site. One that the origin may know of never does.
    pub(super) fn is_local(&self, id: u64, is_local: &dyn Fn(&[u8], bool) -> bool) -> bool {
        let record = &self.records.names[&id];
        let is_new =
            self.records.numbered(record.name.number).all(|it| it.name.base.is_none() && !it.is_sealed);
        is_new && is_local(&self.records.path(id), record.name.is_folder)
    }

    /// Seals a batch if anything is ready, and makes parcels of what has to go ahead.
    pub fn plan(&mut self, demand: &Demand<'_>) -> Result<Plan> {
        self.copies.retain(|_, copy| demand.now < copy.offered + COPY_TIME);
        if self.sealed.is_some() {
            // It may be that saving it has failed.
            self.save_sealed()?;
            return Ok(Plan { sealed: self.sealed.clone(), ..Plan::default() });
        }
        if !demand.is_open && demand.flushes.is_empty() {
            return Ok(Plan::default());
        }
        let Choice { ids, carried, to_ship, pressing, .. } = self.choose(demand);
        if !ids.is_empty() {
            let sealed = self.assemble(&ids, &carried)?;
            self.seal(sealed);
            self.save_sealed()?;
        } else if self.records.changes().next().is_none() {
            // Anchors from before and after a move at the origin may be left, and may even hold each other.
            for id in Vec::from_iter(self.records.names.keys().copied()) {
                self.records.take_name(id);
            }
            self.save()?;
        }
        let parcels = to_ship.into_iter().filter_map(|(number, id)| self.pack(number, id)).collect();
        Ok(Plan { parcels, pressing, sealed: self.sealed.clone() })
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
