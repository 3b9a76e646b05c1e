//! Bounds the memory of replies. Reads that wait for the WAN have their own half, and so hold up no others.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Local,
    Remote,
}

#[derive(Clone)]
pub(super) struct Budget([Arc<Semaphore>; 2]);

impl Budget {
    pub(super) fn new(bytes: usize) -> Self {
        Self([(); 2].map(|()| Arc::new(Semaphore::new(bytes / 2))))
    }
}

/// Waits for room in each.
pub(super) async fn take(budgets: [&Budget; 2], purpose: Purpose, bytes: u32) -> Vec<OwnedSemaphorePermit> {
    let mut room = Vec::new();
    for budget in budgets {
        room.extend(budget.0[purpose as usize].clone().acquire_many_owned(bytes).await);
    }
    room
}
