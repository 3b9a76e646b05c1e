//! Blocks that were compressed lately, for the next peer that asks for the same.
//!
//! Their content was checked when it was read, and is named by its hashes, so they never go stale.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{Packed, Step};
use crate::class::Class;
use crate::transient::Transient;
use crate::wire::Range;

const MAX_BYTES: usize = 64 << 20;
/// What a block takes beyond its bytes.
const OVERHEAD_BYTES: usize = 256;
const MAX_AGE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct BlockName([u8; 32]);

impl BlockName {
    /// `share` keeps a peer from getting what it may not read. Deltas are each for one peer, and have no name.
    pub(crate) fn of(share: u64, ranges: &[Range]) -> Option<Self> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&share.to_le_bytes());
        for range in ranges {
            hasher
                .update(&range.content)
                .update(&range.offset.to_le_bytes())
                .update(&range.length.to_le_bytes());
        }
        ranges.iter().all(|range| range.signature.is_empty()).then(|| Self(hasher.finalize().into()))
    }
}

#[derive(Default)]
pub(crate) struct Shelf {
    stock: Mutex<Stock>,
    turns: Transient<(BlockName, Class), tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Stock {
    blocks: HashMap<BlockName, Packed>,
    /// The oldest first.
    order: VecDeque<(BlockName, Instant)>,
    bytes: usize,
}

impl Shelf {
    /// It needs a runtime, on which old blocks are let go.
    pub(crate) fn start() -> Arc<Self> {
        let shelf = Arc::<Self>::default();
        let weak = Arc::downgrade(&shelf);
        tokio::spawn(async move {
            while weak.upgrade().map(|shelf| shelf.stock.lock().trim(Instant::now())).is_some() {
                tokio::time::sleep(MAX_AGE / 4).await;
            }
        });
        shelf
    }

    /// Hold it from looking for a block until that has been put here, so that peers who ask at once wait for one.
    pub(crate) async fn turn(&self, name: BlockName, class: Class) -> OwnedMutexGuard<()> {
        self.turns.get((name, class), Default::default).lock_owned().await
    }

    pub(crate) fn get(&self, name: BlockName, wanted: Step) -> Option<Packed> {
        self.stock.lock().blocks.get(&name).filter(|packed| packed.step.will_do_for(wanted)).cloned()
    }

    pub(crate) fn put(&self, name: BlockName, packed: Packed) {
        let (stock, now) = (&mut *self.stock.lock(), Instant::now());
        stock.bytes += weight(&packed);
        match stock.blocks.insert(name, packed) {
            Some(before) => stock.bytes -= weight(&before),
            None => stock.order.push_back((name, now)),
        }
        stock.trim(now);
    }
}

impl Stock {
    fn trim(&mut self, now: Instant) {
        while let Some((name, _)) =
            self.order.pop_front_if(|(_, since)| self.bytes > MAX_BYTES || now - *since > MAX_AGE)
        {
            self.bytes -= self.blocks.remove(&name).as_ref().map_or(0, weight);
        }
    }
}

fn weight(packed: &Packed) -> usize {
    packed.bytes.len() + OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_blocks_make_room_and_all_go_in_the_end() {
        let (shelf, step) = (Shelf::default(), Step::HARDEST);
        let packed = Packed { bytes: vec![0; 1 << 20].into(), step };
        let name = |share| BlockName::of(share, &[]).unwrap();
        (0..200).for_each(|turn| shelf.put(name(turn / 2), packed.clone()));
        assert_eq!((0..100).position(|share| shelf.get(name(share), step).is_some()), Some(37));
        let mut stock = shelf.stock.lock();
        stock.trim(Instant::now() + 2 * MAX_AGE);
        assert_eq!((stock.bytes, stock.blocks.len()), (0, 0));
    }
}
