//! Runs hashing, compression and file access off the network threads, a few at a time and in the
//! order asked, so that blocks become ready in the order in which they are to be sent. Each class has
//! places of its own, and never waits for another.

use std::cell::Cell;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::class::Class;
use crate::error::{Error, Result};

const WORKER_NICENESS: i32 = 5;

#[derive(Clone)]
pub(crate) struct Workers([Arc<Semaphore>; Class::ALL.len()]);

impl Workers {
    pub(crate) fn new() -> Self {
        // More than the cores, since some will be waiting for the disk.
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        Self::with_places((2 * cores).clamp(4, 16))
    }

    pub(crate) fn with_places(places: usize) -> Self {
        Self(Class::ALL.map(|_| Arc::new(Semaphore::new(places))))
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        class: Class,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.0[class.index()].clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            yield_to_the_network();
            work()
        });
        match task.await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            Err(_) => Err(Error::Stopped),
        }
    }
}

/// A network thread that waits a few milliseconds for a core leaves the link idle; a worker has
/// several round trips to spare. On Linux, niceness belongs to the thread.
fn yield_to_the_network() {
    thread_local!(static DONE: Cell<bool> = const { Cell::new(false) });
    if !DONE.replace(true) {
        let _ = rustix::process::nice(WORKER_NICENESS);
    }
}
