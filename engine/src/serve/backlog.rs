//! The memory that one peer's requests take, from their first bytes until they are answered. The transport's bounds are
//! for one stream and one connection, and would multiply to 32 GiB.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// More than an honest peer's [admission](crate::admission) lets it have on their way as letters.
const MAX_BYTES: usize = 128 << 20;

#[derive(Clone, Default)]
pub(crate) struct Backlog(Arc<AtomicUsize>);

/// One request's part. It is given back when it is dropped.
pub(super) struct Charge {
    backlog: Backlog,
    bytes: usize,
}

impl Backlog {
    pub(super) fn charge(&self) -> Charge {
        Charge { backlog: self.clone(), bytes: 0 }
    }
}

impl Charge {
    /// Returns `false` if there is no room. The charge is then given back at once, so that the others fit.
    pub(super) fn grow_to(&mut self, bytes: usize) -> bool {
        let mut fits = false;
        self.backlog.0.update(Relaxed, Relaxed, |all| {
            let others = all - self.bytes;
            fits = others + bytes <= MAX_BYTES;
            if fits { others + bytes } else { others }
        });
        self.bytes = if fits { bytes } else { 0 };
        fits
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.backlog.0.fetch_sub(self.bytes, Relaxed);
    }
}
