//! Buffers for full-sized blocks, used again and again. Left to the allocator, their pages keep
//! going back to the kernel and faulting in anew, which is a tenth of a fast sender's CPU time.

use bytes::Bytes;
use longhaul_lar::MAX_CHUNK_BYTES;
use parking_lot::Mutex;

/// Smaller blocks would waste most of a buffer, and larger ones are compressed into another.
const POOLED_BYTES: std::ops::RangeInclusive<usize> = 640 << 10..=1 << 20;
/// A block that ends in a slice has the whole chunk read into it first.
const CAPACITY_BYTES: usize = *POOLED_BYTES.end() + MAX_CHUNK_BYTES as usize;
const MAX_IDLE_BUFFERS: usize = 24;

static IDLE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub(crate) struct Buffer(pub(crate) Vec<u8>);

impl Buffer {
    pub(crate) fn with_room(bytes: usize) -> Self {
        if !POOLED_BYTES.contains(&bytes) {
            return Self(Vec::with_capacity(bytes));
        }
        Self(IDLE.lock().pop().unwrap_or_else(|| Vec::with_capacity(CAPACITY_BYTES)))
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
        let mut idle = IDLE.lock();
        if self.0.capacity() == CAPACITY_BYTES && idle.len() < MAX_IDLE_BUFFERS {
            self.0.clear();
            idle.push(std::mem::take(&mut self.0));
        }
    }
}
