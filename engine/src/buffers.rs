//! Buffers for full-sized blocks and for reading ahead, used again and again. Left to the allocator, their pages keep
//! going back to the kernel and faulting in anew, which is a tenth of a fast sender's CPU time.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use parking_lot::Mutex;

const LINE_BYTES: usize = 64;

struct Pool {
    /// Less would waste much of a buffer.
    serves: RangeInclusive<usize>,
    max_idle: usize,
    idle: Mutex<Vec<Vec<u8>>>,
}

static POOLS: [Pool; 2] = [
    Pool { serves: 640 << 10..=1 << 20, max_idle: 24, idle: Mutex::new(Vec::new()) },
    Pool { serves: 4 << 20..=4 << 20, max_idle: 6, idle: Mutex::new(Vec::new()) },
];

impl Pool {
    fn capacity(&self) -> usize {
        LINE_BYTES + self.serves.end()
    }
}

pub(crate) struct Buffer(pub(crate) Vec<u8>);

impl Buffer {
    pub(crate) fn with_room(bytes: usize) -> Self {
        Self(match POOLS.iter().find(|pool| pool.serves.contains(&bytes)) {
            Some(pool) => pool.idle.lock().pop().unwrap_or_else(|| Vec::with_capacity(pool.capacity())),
            None => Vec::with_capacity(LINE_BYTES + bytes),
        })
    }

    /// A range of a file, if `append` says that it has appended that.
    ///
    /// It lies in memory as it does in the file's cache lines. Some AMD processors copy several times slower to an
    /// address that is a few bytes further into its page than the source, and large allocations begin just there.
    pub(crate) fn read<E>(
        range: &Range<u64>,
        append: impl FnOnce(&mut Vec<u8>) -> Result<bool, E>,
    ) -> Result<Option<Bytes>, E> {
        let mut out = Self::with_room((range.end - range.start) as usize);
        let lead = (range.start as usize).wrapping_sub(out.0.as_ptr().addr()) % LINE_BYTES;
        out.0.resize(lead, 0);
        Ok(append(&mut out.0)?.then(|| out.freeze().slice(lead..)))
    }

    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(pool) = POOLS.iter().find(|pool| pool.capacity() == self.0.capacity()) else { return };
        let mut idle = pool.idle.lock();
        if idle.len() < pool.max_idle {
            self.0.clear();
            idle.push(std::mem::take(&mut self.0));
        }
    }
}
