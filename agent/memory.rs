//! Gives freed memory back to the kernel. glibc keeps what lies between blocks that are still in use, so an agent would
//! stay as large as it has been at its busiest.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

const INTERVAL: Duration = Duration::from_secs(5);
/// An agent that has used less of a core than this in an interval is idle.
const IDLE_CPU_TIME: Duration = Duration::from_millis(250);

/// Once after each spell of work, so that no transfer pays for pages to be brought in again.
pub(crate) async fn return_when_idle() {
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let (mut last, mut has_worked) = (cpu_time(), false);
    loop {
        tokio::time::sleep(INTERVAL).await;
        let is_idle = cpu_time().saturating_sub(last) < IDLE_CPU_TIME;
        if is_idle && has_worked {
            tokio::task::spawn_blocking(trim).await.ok();
        }
        (last, has_worked) = (cpu_time(), !is_idle);
    }
}

#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "Rust has no way to ask this of the allocator"))]
fn trim() {
    // SAFETY: it takes no pointer, and locks each arena as the allocator's other calls do.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
