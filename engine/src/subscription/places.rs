//! Bounds the large files that are fetched at once, since each holds a descriptor or two.

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::scheduler::Urgency;
use crate::transient::Transient;

/// Files above [`HUGE_BYTES`] have fewer places, of their own, so that they cannot keep the others
/// waiting. So has each class and each job, and so have files that a peer waits for.
const MAX_LARGE_FILES: usize = 192;
const MAX_HUGE_FILES: usize = 6;
const HUGE_BYTES: u64 = 16 << 20;

/// By urgency, and whether the file is waited for and huge.
#[derive(Default)]
pub(super) struct Places(Transient<(Urgency, bool, bool), Semaphore>);

impl Places {
    pub(super) async fn take(
        &self,
        (urgency, is_wished): (Urgency, bool),
        bytes: u64,
    ) -> OwnedSemaphorePermit {
        let is_huge = bytes > HUGE_BYTES;
        let make = || Semaphore::new(if is_huge { MAX_HUGE_FILES } else { MAX_LARGE_FILES });
        self.0.get((urgency, is_wished, is_huge), make).acquire_owned().await.expect("it is never closed")
    }
}
