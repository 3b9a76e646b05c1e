//! Checked pieces of files in memory, a step each, so that a file is hashed once and ahead of its reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_lar::Content;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

const MAX_SLABS: usize = 64;
/// Checking ahead leaves the rest to what is fetched, and to what is being read.
const MAX_AHEAD_SLABS: usize = 32;
/// Of those that can be had from the disk again. Memory that is used again soon is still in the processor's cache.
const MAX_SPENT_SLABS: usize = 2;
/// After that it is read again, which tells the cache that it is in use.
const MAX_AGE: Duration = Duration::from_secs(10);

/// A content, and an offset that is a multiple of the step.
type Key = (Content, u64);

/// What a slab is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// To be filled from the disk, or from a source, ahead of a reader.
    Ahead,
    Fetched,
    /// To be read, or read to its end.
    Begun,
    Spent,
}

struct Slab {
    bytes: Arc<OnceCell<Bytes>>,
    made: Instant,
    /// Its end has been read, so it goes before those that are still ahead of a reader.
    is_spent: bool,
    /// It may be nowhere else, and another reader may be close behind.
    is_fetched: bool,
}

#[derive(Default)]
pub(crate) struct Slabs(Mutex<HashMap<Key, Slab>>);

impl Slabs {
    /// Whoever finds it empty may fill it.
    pub(super) fn cell(&self, key: Key, purpose: Use) -> Arc<OnceCell<Bytes>> {
        let mut slabs = self.0.lock();
        if slabs.len() >= MAX_SLABS && !slabs.contains_key(&key) {
            let first = slabs.iter().min_by_key(|(_, slab)| (!slab.is_spent, slab.made)).map(|(key, _)| *key);
            first.map(|key| slabs.remove(&key));
        }
        let slab = slabs.entry(key).or_insert_with(|| Slab {
            bytes: Arc::default(),
            made: Instant::now(),
            is_spent: false,
            is_fetched: false,
        });
        (slab.is_spent, slab.is_fetched) =
            (purpose == Use::Spent, slab.is_fetched || purpose == Use::Fetched);
        let bytes = slab.bytes.clone();
        let spent = || slabs.iter().filter(|(_, slab)| slab.is_spent && !slab.is_fetched);
        let oldest = spent().min_by_key(|(_, slab)| slab.made).filter(|_| spent().count() > MAX_SPENT_SLABS);
        oldest.map(|(key, _)| *key).map(|key| slabs.remove(&key));
        bytes
    }

    pub(super) fn has_room(&self) -> bool {
        self.0.lock().values().filter(|slab| !slab.is_spent).count() < MAX_AHEAD_SLABS
    }

    pub(crate) fn expire(&self) {
        self.0.lock().retain(|_, slab| slab.made.elapsed() < MAX_AGE);
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }
}
