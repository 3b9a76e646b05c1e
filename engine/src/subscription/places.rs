//! Bounds the large files that are fetched at once, since each holds a descriptor or two.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::scheduler::Urgency;

/// Files above [`HUGE_BYTES`] have fewer places, of their own, so that they cannot keep the others
/// waiting. So has each class and each job, and so have files that a peer waits for.
const MAX_LARGE_FILES: usize = 192;
const MAX_HUGE_FILES: usize = 6;
const HUGE_BYTES: u64 = 16 << 20;

/// The urgency, and whether the file is waited for and huge.
type Kind = (Urgency, bool, bool);

#[derive(Default)]
pub(super) struct Places(Mutex<HashMap<Kind, Weak<Semaphore>>>);

impl Places {
    pub(super) async fn take(
        &self,
        (urgency, is_wished): (Urgency, bool),
        bytes: u64,
    ) -> OwnedSemaphorePermit {
        self.of((urgency, is_wished, bytes > HUGE_BYTES)).acquire_owned().await.expect("it is never closed")
    }

    fn of(&self, kind: Kind) -> Arc<Semaphore> {
        let mut kinds = self.0.lock();
        kinds.get(&kind).and_then(Weak::upgrade).unwrap_or_else(|| {
            let places = Arc::new(Semaphore::new(if kind.2 { MAX_HUGE_FILES } else { MAX_LARGE_FILES }));
            kinds.retain(|_, places| places.strong_count() > 0);
            kinds.insert(kind, Arc::downgrade(&places));
            places
        })
    }
}
