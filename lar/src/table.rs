//! LAR tables: what an agent tells its neighbours that it can serve of one share. They do no I/O.
//!
//! A table is a hint. What it promises may be gone, so whoever asks must be ready for a miss. Most
//! content is covered by one line, "complete up to this version", and only large content beyond that is
//! listed, so a table's size follows what is changing and not what is held.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use prost::Message;
use rangemap::RangeSet;

use crate::content::Content;
use crate::position::Cursor;

/// Past this many items, the eighth that changed longest ago is forgotten.
pub const MAX_TABLE_ITEMS: usize = 16 << 10;
const MAX_ITEM_RANGES: usize = 512;
/// A delta ends once it has this many numbers.
const MAX_DELTA_NUMBERS: usize = 16 << 10;

/// How much of a table a neighbour knows.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Mark {
    /// Differs for each table that an agent ever makes.
    #[prost(fixed64, tag = "1")]
    epoch: u64,
    #[prost(uint64, tag = "2")]
    serial: u64,
}

/// What is to be had of one content.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub ranges: RangeSet<u64>,
    /// The rest is being fetched, or is about to be.
    pub coming: bool,
}

/// The step from any earlier mark of the same epoch to `to`, or else from nothing.
#[derive(Clone, PartialEq, Message)]
pub struct Delta {
    #[prost(message, required, tag = "1")]
    to: Mark,
    /// Items that last changed up to this serial have been forgotten.
    #[prost(uint64, tag = "2")]
    floor: u64,
    #[prost(message, optional, tag = "3")]
    complete: Option<Cursor>,
    #[prost(message, repeated, tag = "4")]
    items: Vec<Item>,
}

#[derive(Clone, PartialEq, Message)]
struct Item {
    #[prost(sfixed64, tag = "1")]
    key: i64,
    #[prost(uint64, tag = "2")]
    serial: u64,
    #[prost(bool, tag = "3")]
    coming: bool,
    /// The lengths of gaps and of held ranges, by turns.
    #[prost(uint64, repeated, tag = "4")]
    lengths: Vec<u64>,
}

/// An agent's own table.
pub struct Table {
    mark: Mark,
    floor: u64,
    complete: Option<Cursor>,
    /// An empty holding stays, so that its removal is told.
    items: HashMap<i64, (u64, Holding)>,
    by_serial: BTreeMap<u64, i64>,
}

/// A neighbour's table.
#[derive(Default)]
pub struct TableCopy {
    mark: Mark,
    floor: u64,
    complete: Option<Cursor>,
    items: HashMap<i64, (u64, Holding)>,
}

impl Delta {
    pub fn mark(&self) -> Mark {
        self.to
    }

    /// The [keys](crate::Hash::key) of the contents that it speaks of.
    pub fn keys(&self) -> impl Iterator<Item = i64> {
        self.items.iter().map(|item| item.key)
    }
}

impl Table {
    pub fn new(epoch: u64) -> Self {
        let (items, by_serial) = Default::default();
        Self { mark: Mark { epoch, serial: 0 }, floor: 0, complete: None, items, by_serial }
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Says that all content of the catalog as it was at `cursor` is held, as far as it could be had.
    pub fn set_complete(&mut self, cursor: Option<Cursor>) {
        self.mark.serial += u64::from(std::mem::replace(&mut self.complete, cursor) != cursor);
    }

    /// Content of one chunk is never listed.
    pub fn change(&mut self, content: Content, change: impl FnOnce(&mut Holding)) {
        if !content.has_manifest() {
            return;
        }
        let (key, serial) = (content.hash.key(), self.mark.serial + 1);
        let (last, holding) = self.items.entry(key).or_default();
        change(holding);
        if *last == 0 && *holding == Holding::default() {
            self.items.remove(&key);
            return;
        }
        self.by_serial.remove(&std::mem::replace(last, serial));
        self.by_serial.insert(serial, key);
        self.mark.serial = serial;
        if self.items.len() > MAX_TABLE_ITEMS {
            for (serial, key) in std::iter::from_fn(|| self.by_serial.pop_first()).take(MAX_TABLE_ITEMS / 8) {
                self.items.remove(&key);
                self.floor = serial;
            }
        }
    }

    /// `None` if `known` is up to date. A long way takes several deltas.
    pub fn delta(&self, known: Mark) -> Option<Delta> {
        if known == self.mark {
            return None;
        }
        let after = if known.epoch == self.mark.epoch { known.serial.min(self.mark.serial) } else { 0 };
        let mut delta =
            Delta { to: self.mark, floor: self.floor, complete: self.complete, items: Vec::new() };
        let mut numbers = 0;
        for (&serial, &key) in self.by_serial.range(after + 1..) {
            if numbers >= MAX_DELTA_NUMBERS {
                delta.to.serial = serial - 1;
                break;
            }
            let Holding { ranges, coming } = &self.items[&key].1;
            if after > 0 || *coming || !ranges.is_empty() {
                let ends = ranges.iter().take(MAX_ITEM_RANGES).flat_map(|range| [range.start, range.end]);
                let lengths: Vec<u64> =
                    ends.scan(0, |last, end| Some(end - std::mem::replace(last, end))).collect();
                numbers += 3 + lengths.len();
                delta.items.push(Item { key, serial, coming: *coming, lengths });
            }
        }
        Some(delta)
    }
}

impl TableCopy {
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Whatever a delta claims, the copy stays within the bounds of a table. Returns whether it concerns
    /// more than the contents that it names.
    pub fn apply(&mut self, delta: &Delta) -> bool {
        let is_sweeping =
            (delta.to.epoch, delta.floor, delta.complete) != (self.mark.epoch, self.floor, self.complete);
        if delta.to.epoch != self.mark.epoch {
            *self = Self::default();
        }
        if std::mem::replace(&mut self.floor, delta.floor) != delta.floor {
            self.items.retain(|_, (serial, _)| *serial > delta.floor);
        }
        (self.mark, self.complete) = (delta.to, delta.complete);
        for item in &delta.items {
            let ends = item.lengths.iter().take(2 * MAX_ITEM_RANGES).scan(0u64, |end, &length| {
                *end = end.saturating_add(length);
                Some(*end)
            });
            let ends: Vec<u64> = ends.collect();
            let ranges = ends.chunks_exact(2).map(|ends| ends[0]..ends[1]).filter(|range| !range.is_empty());
            let holding = Holding { ranges: ranges.collect(), coming: item.coming };
            self.items.remove(&item.key);
            if holding != Holding::default() && self.items.len() < MAX_TABLE_ITEMS {
                self.items.insert(item.key, (item.serial, holding));
            }
        }
        is_sweeping
    }

    /// Whether content that came into the catalog of this generation at `since` or later may be held.
    pub fn is_complete_for(&self, generation: u64, since: u64) -> bool {
        self.complete.is_some_and(|it| it.generation == generation && it.version >= since)
    }

    pub fn holding(&self, content: Content) -> Option<&Holding> {
        self.items.get(&content.hash.key()).map(|(_, holding)| holding)
    }
}

impl Holding {
    pub fn covers(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.ranges.get(&range.start).is_some_and(|held| held.end >= range.end)
    }

    pub fn bytes(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    pub fn add(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.ranges.insert(range);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::content::Hash;

    fn content(number: usize) -> Content {
        Content { hash: Hash::of(&number.to_le_bytes()), size: 1 << 30 }
    }

    /// Returns the bytes that it took.
    fn reconcile(table: &Table, copy: &mut TableCopy, max_deltas: usize) -> usize {
        let pass = || {
            let bytes = table.delta(copy.mark())?.encode_to_vec();
            copy.apply(&Delta::decode(&bytes[..]).unwrap());
            Some(bytes.len())
        };
        std::iter::from_fn(pass).take(max_deltas).sum()
    }

    #[test]
    fn a_copy_equals_the_table_however_often_it_was_cut_off_or_the_table_overflowed() {
        for seed in 0..4 {
            let (mut dice, mut table, mut copy) =
                (SmallRng::seed_from_u64(seed), Table::new(1), TableCopy::default());
            let contents = if seed == 0 { 4 * MAX_TABLE_ITEMS } else { 50 };
            for step in 0..contents * 2 {
                let (start, erases) = (dice.random_range(0..1000), dice.random_ratio(1, 5));
                table.change(content(dice.random_range(0..contents)), |holding| match erases {
                    true => *holding = Holding::default(),
                    false => (holding.coming, ()) = (start % 2 == 0, holding.add(start..start + 9)),
                });
                if dice.random_ratio(10, contents as u32) {
                    reconcile(&table, &mut copy, 1);
                }
                if step == contents / 2 {
                    table = Table::new(2);
                }
            }
            reconcile(&table, &mut copy, usize::MAX);
            let listed = table.items.iter().filter(|(_, (_, holding))| *holding != Holding::default());
            assert!(
                listed.map(|(key, item)| (*key, item.clone())).collect::<HashMap<_, _>>() == copy.items,
                "{seed}"
            );
            assert!(!copy.items.is_empty() && table.items.len() <= MAX_TABLE_ITEMS);
        }
    }

    #[test]
    fn only_what_has_changed_is_sent() {
        let (mut table, mut copy) = (Table::new(1), TableCopy::default());
        (0..10_000).for_each(|number| table.change(content(number), |it| it.add(0..1 << 30)));
        assert!(reconcile(&table, &mut copy, usize::MAX) > 100_000);
        assert_eq!(reconcile(&table, &mut copy, usize::MAX), 0);
        table.change(content(7), |it| it.ranges.remove(10..20));
        assert!(reconcile(&table, &mut copy, usize::MAX) < 60);
        assert!(copy.holding(content(7)).is_some_and(|it| it.covers(&(0..10)) && !it.covers(&(5..25))));
    }
}
