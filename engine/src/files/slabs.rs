//! Checked pieces of files in memory, a step each, so that a file is hashed once and ahead of its reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_lar::Content;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

const MAX_SLABS: usize = 64;
/// After that it is read again, which tells the cache that it is in use.
const MAX_AGE: Duration = Duration::from_secs(10);

/// A content, and an offset that is a multiple of the step.
type Key = (Content, u64);

struct Slab {
    bytes: Arc<OnceCell<Bytes>>,
    made: Instant,
    /// Its end has been read, so it goes before those that are still ahead of a reader.
    is_spent: bool,
}

#[derive(Default)]
pub(crate) struct Slabs(Mutex<HashMap<Key, Slab>>);

impl Slabs {
    /// Whoever finds it empty may fill it.
    pub(super) fn cell(&self, key: Key, is_spent: bool) -> Arc<OnceCell<Bytes>> {
        let mut slabs = self.0.lock();
        if slabs.len() >= MAX_SLABS && !slabs.contains_key(&key) {
            let first = slabs.iter().min_by_key(|(_, slab)| (!slab.is_spent, slab.made)).map(|(key, _)| *key);
            first.map(|key| slabs.remove(&key));
        }
        let slab = slabs.entry(key).or_insert_with(|| Slab {
            bytes: Arc::default(),
            made: Instant::now(),
            is_spent,
        });
        slab.is_spent = is_spent;
        slab.bytes.clone()
    }

    pub(crate) fn expire(&self) {
        self.0.lock().retain(|_, slab| slab.made.elapsed() < MAX_AGE);
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }
}
