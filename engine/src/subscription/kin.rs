//! The chunks that any share is about to fetch, by their hashes, so that bytes which come for one serve all.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use longhaul_lar::Hash;
use parking_lot::Mutex;

use super::Chunk;

/// By the key of the hash, and the chunk's address.
#[derive(Default)]
pub(crate) struct Kin(Mutex<BTreeMap<(i64, usize), Weak<Chunk>>>);

fn place(chunk: &Chunk) -> (i64, usize) {
    (chunk.key(), std::ptr::from_ref(chunk).addr())
}

impl Kin {
    pub(super) fn add(&self, chunk: &Arc<Chunk>) {
        self.0.lock().insert(place(chunk), Arc::downgrade(chunk));
    }

    pub(super) fn remove(&self, chunk: &Chunk) {
        self.0.lock().remove(&place(chunk));
    }

    /// Takes out all that have these bytes.
    pub(super) fn take(&self, hash: Hash, length: u64) -> Vec<Arc<Chunk>> {
        let mut chunks = self.0.lock();
        let twins = chunks.extract_if((hash.key(), 0)..=(hash.key(), usize::MAX), |_, _| true);
        let twins = Vec::from_iter(twins.filter_map(|(_, twin)| twin.upgrade()));
        // Dropping a chunk takes the lock.
        drop(chunks);
        twins
            .into_iter()
            .filter(|twin| twin.extent.hash == Some(hash) && twin.extent.length == length)
            .collect()
    }
}
