//! Makes a batch of the changes that have been chosen. What it names stays as it is there until it is settled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Journal;
use super::records::Shipment;
use crate::change::Batch;
use crate::content::Content;
use crate::error::Result;

#[derive(Clone)]
pub struct Sealed {
    pub batch: Arc<Batch>,
    /// The small files that go with it.
    pub inline: Vec<(Content, Vec<u8>)>,
    /// The journal's serial number as of which the batch has its changes, and, by number, those of the bodies that it
    /// has in an earlier state.
    pub(super) serial: u64,
    pub(super) serials: BTreeMap<u64, u64>,
}

impl Sealed {
    pub(super) fn recovered(batch: Batch) -> Self {
        Self { batch: Arc::new(batch), inline: Vec::new(), serial: 0, serials: BTreeMap::new() }
    }
}

/// How a file's bytes get into a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Carriage {
    Shipped,
    Inline,
    /// They do not: only its name does, as that of an empty file.
    Later,
}

impl Journal {
    /// The `chosen` changes, with an anchor for each folder above them.
    pub(super) fn assemble(
        &mut self,
        chosen: &BTreeSet<u64>,
        carried: &BTreeMap<u64, Carriage>,
    ) -> Result<Sealed> {
        let (mut names, mut open) = (BTreeMap::new(), Vec::from_iter(chosen.iter().copied()));
        while let Some(id) = open.pop() {
            let Some(record) = self.records.names.get(&id).filter(|_| !names.contains_key(&id)) else {
                continue;
            };
            let mut name = record.name.clone();
            name.is_exclusive = name.base.is_none() && !name.has_replaced && self.awaited.contains_key(&id);
            if !chosen.contains(&id) {
                let Some(place) = name.base.clone() else { continue };
                (name.place, name.is_removed) = (place, false);
            }
            open.extend(name.parents());
            names.insert(id, name);
        }
        let (mut bodies, mut inline, mut serials) = (Vec::new(), Vec::new(), BTreeMap::new());
        for number in BTreeSet::from_iter(chosen.iter().map(|id| self.records.names[id].name.number)) {
            let Some(record) = self.records.bodies.get(&number) else { continue };
            let mut body = record.body.clone();
            match (carried.get(&number), &record.draft, &record.shipment) {
                (Some(Carriage::Inline), Some(draft), _) => {
                    draft.freeze();
                    let (content, bytes) = (draft.digest()?.0, draft.read(0..draft.size())?);
                    body.traits.set_content(content);
                    inline.extend((content.size > 0).then_some((content, bytes)));
                }
                (
                    Some(Carriage::Shipped),
                    draft,
                    Some(Shipment { draft: shipped, traits, serial, content: Some(content) }),
                ) => {
                    if Some(shipped) != draft.as_ref() {
                        (body.draft, body.traits) = (shipped.id(), traits.clone());
                        serials.insert(number, *serial);
                    }
                    body.traits.set_content(*content);
                }
                (carriage, ..) => {
                    body.draft = 0;
                    body.traits.set_content(body.base.content());
                    serials.extend(carriage.map(|_| (number, 0)));
                }
            }
            bodies.push(body);
        }
        self.sequence = (self.sequence + 1).max(super::now() as u64 / 1000);
        let batch = Batch {
            sequence: self.sequence,
            generation: self.generation,
            names: names.into_values().collect(),
            bodies,
        };
        Ok(Sealed { batch: Arc::new(batch), inline, serial: self.serial, serials })
    }

    pub(super) fn seal(&mut self, sealed: Sealed) {
        let bodies = BTreeMap::from_iter(sealed.batch.bodies.iter().map(|body| (body.number, body.draft)));
        for name in sealed.batch.names.iter().filter(|it| it.is_changed() || bodies.contains_key(&it.number))
        {
            self.records.names.entry(name.id).and_modify(|record| record.is_sealed = true);
        }
        for (number, sent) in bodies {
            let draft = self.records.bodies.get(&number).and_then(|it| it.draft.as_ref());
            draft.filter(|draft| draft.id() == sent).inspect(|draft| draft.freeze());
        }
        self.records.in_batch = sealed.batch.names.iter().map(|name| name.id).collect();
        self.sealed = Some(sealed);
    }
}
