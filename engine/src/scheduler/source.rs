//! What has been asked of one source, and whether it may be asked for more.

use std::cmp::Reverse;
use std::time::Duration;

use super::pace::Pace;
use crate::class::Class;

/// Well under the streams that a peer lets us open, to leave some for more urgent blocks, catalogs
/// and manifests.
const MAX_BLOCKS_IN_FLIGHT: usize = 512;
const URGENT_HEADROOM_BLOCKS: usize = 128;

/// What the schedules of the two ends say of a source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Restrictions {
    pub(crate) paused: bool,
    pub(crate) own_streams: Option<usize>,
    /// For all sources that have it, together.
    pub(crate) shared_streams: Option<usize>,
}

impl Restrictions {
    pub(super) fn streams(&self) -> Option<usize> {
        self.own_streams.into_iter().chain(self.shared_streams).min()
    }
}

/// Blocks in flight and their content bytes, by class.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load([(usize, u64); Class::ALL.len()]);

impl Load {
    /// Of this class and the more urgent ones.
    pub(super) fn blocks(&self, class: Class) -> usize {
        self.0[..=class.index()].iter().map(|(blocks, _)| blocks).sum()
    }

    pub(super) fn bytes(&self, class: Class) -> u64 {
        self.0[..=class.index()].iter().map(|(_, bytes)| bytes).sum()
    }

    pub(super) fn remove(&mut self, class: Class, bytes: u64) {
        let own = &mut self.0[class.index()];
        *own = (own.0 - 1, own.1 - bytes);
    }
}

impl std::iter::Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        let add =
            |a: Self, b: Self| Self(std::array::from_fn(|i| (a.0[i].0 + b.0[i].0, a.0[i].1 + b.0[i].1)));
        loads.fold(Self::default(), add)
    }
}

pub(super) struct Source {
    pub(super) up: bool,
    cost: u32,
    pub(super) pace: Pace,
    pub(super) load: Load,
    pub(super) restrictions: Restrictions,
    /// The number of the last block that it was asked for.
    last_asked: u64,
}

impl Source {
    pub(super) fn new(cost: u32, rtt: Duration, load: Load) -> Self {
        Self {
            up: true,
            cost,
            pace: Pace::new(rtt),
            load,
            restrictions: Restrictions::default(),
            last_asked: 0,
        }
    }

    /// Of the sources with room, the least is asked. Scarce streams go to them by turns.
    pub(super) fn rank(&self) -> (u64, u32, Reverse<u64>) {
        let turn = if self.restrictions.shared_streams.is_some() { self.last_asked } else { 0 };
        (turn, self.cost, Reverse(self.pace.rate() as u64))
    }

    pub(super) fn block_wire_bytes(&self) -> u64 {
        self.pace.block_wire_bytes(self.restrictions.streams())
    }

    pub(super) fn block_bytes(&self) -> u64 {
        self.pace.content_bytes(self.block_wire_bytes())
    }

    /// With nothing in flight it needs no budget, so that the others cannot shut it out.
    pub(super) fn has_room(&self, class: Class, budget_left: u64, shared: &Load) -> bool {
        let Restrictions { own_streams, shared_streams, .. } = self.restrictions;
        let (blocks, size) = (self.load.blocks(class), self.block_bytes());
        let has_stream = blocks < own_streams.unwrap_or(usize::MAX).min(MAX_BLOCKS_IN_FLIGHT)
            && self.load.blocks(Class::Low) < MAX_BLOCKS_IN_FLIGHT + URGENT_HEADROOM_BLOCKS
            && shared_streams.is_none_or(|streams| shared.blocks(class) < streams);
        let fits = size <= budget_left && self.load.bytes(class) + size <= self.pace.window_bytes();
        has_stream && (blocks == 0 || fits)
    }

    pub(super) fn on_asked(&mut self, class: Class, bytes: u64, number: u64) {
        let own = &mut self.load.0[class.index()];
        (*own, self.last_asked) = ((own.0 + 1, own.1 + bytes), number);
    }

    pub(super) fn on_starved(&mut self) {
        self.pace.on_starved(self.load.blocks(Class::Low) == 0);
    }
}
