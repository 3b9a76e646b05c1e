//! Makes room in the cache, by one of three policies.
//!
//! Each is a kind of greedy dual: a span that is used is worth what the last evicted one was, and a bonus. So what
//! is no longer used sinks, however much it was once worth.

use std::collections::VecDeque;
use std::ops::Range;

use rustix::fs::{FallocateFlags, OFlags};

use super::{Cache, Evicted, SPAN_OVERHEAD_BYTES, name};
use crate::content::{Content, Hash};
use crate::error::{Doing, Result};
use crate::folder::available_bytes;
use crate::state::Index;

/// What has come last is likely to be read-ahead that has not been read yet. This much of it goes last of all, up
/// to a quarter of the cache.
const MAX_YOUNG_BYTES: u64 = 256 << 20;
/// Unless another is set, the reserve is this part of the disk, up to that size.
const RESERVE_DIVISOR: u64 = 50;
const MAX_DEFAULT_RESERVE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    /// What was used longest ago goes first.
    #[default]
    Lru,
    /// What was used least often, with ageing.
    Lfu,
    /// Greedy dual-size: large files go before small ones, which saves the most round trips.
    Gds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// With the cache's own index.
    pub size_bytes: u64,
    /// What is to stay free on its disk.
    pub reserve_bytes: Option<u64>,
    pub eviction: Eviction,
}

pub(super) struct Ledger {
    space: Space,
    /// The worth of what was evicted last.
    inflation: f64,
    /// The clock and the bytes of each of the last puts, and the sum of those bytes.
    young: VecDeque<(u64, u64)>,
    young_bytes: u64,
}

impl Ledger {
    pub(super) fn open(index: &Index) -> Result<Self> {
        let least =
            index.one("SELECT worth FROM spans WHERE worth NOT NULL ORDER BY worth LIMIT 1", [], |row| {
                Ok(row.get(0)?)
            })?;
        let eviction = [Eviction::Lru, Eviction::Lfu, Eviction::Gds]
            .get(index.setting::<u32>("eviction")? as usize)
            .copied();
        let space = Space { eviction: eviction.unwrap_or_default(), ..Space::default() };
        Ok(Self { space, inflation: least.unwrap_or(0.0), young: VecDeque::new(), young_bytes: 0 })
    }

    /// What a span is worth at its first use, and what each further use adds. Of spans with equal worth, the one
    /// that was used longest ago goes first.
    pub(super) fn worth(&self, content: Content) -> (f64, f64) {
        match self.space.eviction {
            Eviction::Lru => (0.0, 0.0),
            Eviction::Lfu => (self.inflation + 1.0, 1.0),
            Eviction::Gds => (self.inflation + 1e6 / (content.size + SPAN_OVERHEAD_BYTES) as f64, 0.0),
        }
    }

    pub(super) fn on_put(&mut self, clock: u64, bytes: u64, size_bytes: u64) {
        self.young.push_back((clock, bytes + SPAN_OVERHEAD_BYTES));
        self.young_bytes += bytes + SPAN_OVERHEAD_BYTES;
        while self.young_bytes > MAX_YOUNG_BYTES.min(size_bytes / 4)
            && let Some((_, bytes)) = self.young.pop_front()
        {
            self.young_bytes -= bytes;
        }
    }
}

impl Cache {
    /// Under a new policy, all that is here begins as equal.
    pub(super) fn adopt(&mut self, space: Space) -> Result<()> {
        if std::mem::replace(&mut self.ledger.space, space).eviction != space.eviction {
            self.index.run("UPDATE spans SET worth = 0 WHERE worth NOT NULL", [])?;
            self.index.set("eviction", &(space.eviction as u32))?;
            self.ledger.inflation = 0.0;
        }
        Ok(())
    }

    /// The most that it may use now, by its size and by what is free on its disk.
    pub fn capacity(&self) -> Result<u64> {
        let disk = rustix::fs::fstatvfs(&self.lock).doing("measure the cache's disk")?;
        let Some(free_bytes) = available_bytes(&disk) else { return Ok(self.size_bytes) };
        let usual =
            MAX_DEFAULT_RESERVE_BYTES.min(disk.f_blocks.saturating_mul(disk.f_frsize) / RESERVE_DIVISOR);
        let within_reach = self.used_bytes.saturating_add(free_bytes);
        Ok(self.size_bytes.min(within_reach.saturating_sub(self.ledger.space.reserve_bytes.unwrap_or(usual))))
    }

    /// Returns `false` if too much is pinned.
    pub(super) fn make_room(&mut self, bytes: u64, evicted: &mut Evicted) -> Result<bool> {
        let (capacity, youth) =
            (self.capacity()?, self.ledger.young.front().map_or(self.clock + 1, |it| it.0));
        while self.used_bytes + bytes > capacity {
            let least = |born_before: u64| {
                let query = "SELECT content, size, start, end, worth FROM spans
                    WHERE worth NOT NULL AND born < ? ORDER BY worth, used LIMIT 1";
                self.index.one(query, [born_before], |row| {
                    Ok((
                        Content { hash: Hash(row.get(0)?), size: row.get(1)? },
                        row.get(2)?..row.get(3)?,
                        row.get(4)?,
                    ))
                })
            };
            let victim = least(youth)?.map_or_else(|| least(self.clock + 1), |old| Ok(Some(old)))?;
            let Some((content, span, worth)) = victim else { return Ok(false) };
            self.ledger.inflation = self.ledger.inflation.max(worth);
            self.evict(content, span, evicted)?;
        }
        Ok(true)
    }

    fn evict(&mut self, content: Content, span: Range<u64>, evicted: &mut Evicted) -> Result<()> {
        let around =
            "SELECT (SELECT end FROM spans WHERE content = ?1 AND start < ?2 ORDER BY start DESC LIMIT 1),
            (SELECT min(start) FROM spans WHERE content = ?1 AND start > ?2)";
        let [before, after] = self.index.numbers(around, (content.hash.0, span.start))?;
        // From neighbour to neighbour, since only whole pages are freed.
        let end = if after == 0 { content.size.next_multiple_of(4096) } else { after };
        let punch = |file| {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            Ok(rustix::fs::fallocate(file, flags, before, end.saturating_sub(before))?)
        };
        let is_alone = (before, after) == (0, 0);
        if is_alone
            || self.folder.open_file(name(content).as_bytes(), OFlags::WRONLY).and_then(punch).is_err()
        {
            return self.forget(content, evicted);
        }
        self.index.run("DELETE FROM spans WHERE content = ? AND start = ?", (content.hash.0, span.start))?;
        self.used_bytes = self.used_bytes.saturating_sub(span.end - span.start + SPAN_OVERHEAD_BYTES);
        evicted.push((content, span));
        Ok(())
    }
}
