//! Bounds the memory of calls and replies. Each purpose has its own share, so what waits for the WAN holds up no more.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Local,
    /// A read that waits for a source.
    Remote,
    /// A call that is large, which only a write is.
    Incoming,
}

#[derive(Clone)]
pub(super) struct Budget([Arc<Semaphore>; 3]);

impl Budget {
    /// For each purpose.
    pub(super) fn new(bytes: usize) -> Self {
        Self([(); 3].map(|()| Arc::new(Semaphore::new(bytes))))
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
